"""Turns the pieces of a batch, one in each process, into the records of one append."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from htrise._api.appending import settings_for
from htrise._codecs import intake, payloads
from htrise._codecs.bound import Bound, Yardstick, joint_ratio
from htrise._codecs.filling_codec import convertible, filled
from htrise._codecs.holes import find_holes
from htrise._codecs.intake import Batch
from htrise._codecs.interface import lossy_dtype
from htrise._codecs.legacy.blocks import RECORD_VALUES
from htrise._codecs.legacy.drafting import Candidate
from htrise._codecs.legacy.record import Chain
from htrise._codecs.legacy.team import Team
from htrise._codecs.legacy.writing import Choice, add_codebook, add_coded, add_lossless
from htrise._codecs.paper import paper_writing
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.method import method_for
from htrise._codecs.payloads import Settings
from htrise._codecs.values_writing import add_values
from htrise._container.contents import Variable, check_axes
from htrise._container.draft import Draft
from htrise._container.hints import Hints
from htrise._container.missing import StoredHoles, pack_holes, unpack_holes
from htrise._container.parts import Place, check_cover, pack_parts
from htrise._container.state import State
from htrise._model.fields import NonFiniteError
from htrise._model.group import Group
from htrise._mpi.relay import Relay
from htrise._mpi.shared import BULK_KINDS
from htrise._mpi.subdomains import Allotment, place_of
from htrise._storage.records import Kind, Record
from htrise._types import Array, Shape

_NEED_BASES = (Kind.LATENTS, Kind.CODED)


class _Piece(NamedTuple):
    """What a process brings."""

    shape: Shape
    dtype: str
    masked: bool
    place: Place | None


class _Memory(NamedTuple):
    """As it was after a batch."""

    team: Team
    chain: Chain | None  # of the subdomain at that place
    place: Place | None
    relay: Relay


class _Turn(NamedTuple):
    """One append. `own` takes this process's samples, and `draft` what all share."""

    draft: Draft
    own: Draft
    pieces: dict[int, _Piece]  # by process, of those that bring any
    place: Place | None

    @property
    def by_subdomains(self) -> bool:
        return next(iter(self.pieces.values())).place is not None

    @property
    def samples(self) -> int:
        return (max if self.by_subdomains else sum)([piece.shape[0] for piece in self.pieces.values()])


class CollectiveAppender:
    def __init__(self, group: Group, threads: int, holes: StoredHoles, stores: bool) -> None:
        """`stores` says that every process keeps the records, and not only the first."""
        self._group, self._threads, self._holes, self._stores = group, threads, holes, stores
        self._expects_holes = False
        self._hints = Hints[_Memory]()

    def prepare(self, number: int, variable: Variable, settings: Settings, given: Any, offset: Any) -> Draft:
        state, group = variable.body, self._group
        assert isinstance(state, State)
        batch, piece = _taken(given, offset, settings)
        group.check_same(
            "the variable and bounds", (variable.name, *settings.options.error_bound()[:2], settings.options.max_error)
        )
        pieces = {rank: found for rank, found in enumerate(group.gather(piece)) if found is not None}
        if not pieces:
            return Draft(number, state)
        settings = _agreed(pieces, settings)
        check_axes(variable.name, variable.dims, 1 + len(settings.options.sample_shape or ()))

        def attempt(kinds: Array | None) -> Draft:
            draft, place = Draft(number, state, settings), piece and piece.place
            turn = _Turn(draft, Draft(number, _own_state(draft.state, place)), pieces, place)
            self._add_piece(turn, None if batch is None else np.asarray(batch), None if kinds is None else kinds != 0)
            return self._joined(turn, kinds)

        if not self._expects_holes and not any(found.masked for found in pieces.values()):
            with suppress(NonFiniteError), group.together():
                return attempt(None)
        kinds = None if batch is None else find_holes(batch, non_finite=settings.options.rtol != 0)
        self._expects_holes = group.any(kinds is not None)
        return attempt(kinds)

    def _add_piece(self, turn: _Turn, values: Array | None, holes: Array | None) -> None:
        options = turn.draft.state.settings.options
        if options.rtol == 0:
            exact = None if values is None else convertible(values, holes, turn.draft.state.settings)
            if exact is not None and options.quantize:
                add_lossless(turn.own, exact, self._threads)
            elif exact is not None:
                add_values(turn.own, exact)
            return
        batch = None if values is None else filled(values, holes, options.field_axis)
        allotment = (
            Allotment(self._group, batch, options.error_bound(), options.quantize, self._threads)
            if turn.by_subdomains
            else None
        )
        bound = options.error_bound() if allotment is None else allotment.bound
        squared = (self._add_coded if options.quantize else self._add_latents)(turn, batch, bound)
        turn.draft.error = self._group.max(turn.draft.error) if allotment is None else allotment.error(squared)

    def _add_latents(self, turn: _Turn, batch: Batch | None, bound: Bound) -> Array | None:
        """The paper's codec. Returns the yardstick's errors, if they were measured."""
        draft, group, threads = turn.draft, self._group, self._threads
        state, dtype = draft.state, lossy_dtype(draft.state.settings)
        options, sample_shape, epoch = state.settings.options, state.sample_shape or (), state.epoch
        large = sum(math.prod(piece.shape) for piece in turn.pieces.values()) > paper_writing.SMALL_BATCH
        growing = epoch is None or (state.growing and large)
        tile = options.tile if turn.by_subdomains and options.tile else sample_shape
        least = tuple(sample_shape[axis] if axis == options.field_axis else side for axis, side in enumerate(tile))
        # A process with no piece takes part with a sample of zeros, which asks nothing of the bases.
        values, holes = (np.zeros((1, *least), dtype), None) if batch is None else _padded(batch, least)
        if epoch is None:
            leader = max(turn.pieces, key=lambda rank: math.prod(turn.pieces[rank].shape))
            if batch is not None and group.rank == leader:
                epoch = paper_writing.first_epoch(batch._replace(values=values, holes=holes), state.settings, threads)
            epoch = group.broadcast(epoch, leader)
            epoch = epoch._replace(cores=epoch.cores.for_samples(sample_shape))
            draft.begin_epoch(Kind.EPOCH, payloads.pack_epoch(epoch), epoch)
        cores = epoch.cores.for_samples(values.shape[1:])
        method = method_for(bound, options.budget, dtype, cores.geometry, epoch.gains, threads)._replace(group=group)
        fitted = fit(values, batch is not None and batch.rounded, cores, method, growing, holes)
        if fitted.cores.ranks != cores.ranks:
            grown = fitted.cores.for_samples(sample_shape)
            draft.revise_epoch(Kind.GROWTH, payloads.pack_growth(cores.ranks, grown), epoch._replace(cores=grown))
            draft.grew = True
        draft.error = fitted.error
        kept = batch is not None and paper_writing.add_fitted(turn.own, batch, fitted, dtype, values[0, ...].size)
        return fitted.squared if kept else None

    def _add_coded(self, turn: _Turn, batch: Batch | None, bound: Bound) -> Array | None:
        draft, own, group, pieces = turn.draft, turn.own, self._group, turn.pieces
        state, dtype = draft.state, lossy_dtype(draft.state.settings)
        choice = None if batch is None else Choice(own.state, batch, bound, dtype, self._threads)
        demand = choice.demand if choice is not None and choice.is_worth_coding else None
        team, chain, place, relay = self._hints.recall(state, self._fresh)
        team, shape, counts = team.copy(), state.sample_shape or (), {rank: it.shape[0] for rank, it in pieces.items()}
        extent = tuple(map(max, zip(*(piece.shape[1:] for piece in pieces.values()), strict=True)))
        # A record follows its own subdomain's last, or the last of the file. A reader keeps only so much for that.
        chains = max(counts.values()) * math.prod(shape) <= RECORD_VALUES
        relay = relay if chains and not turn.by_subdomains else Relay(appends=1)
        chain = (
            (chain if place == turn.place else None)
            if turn.by_subdomains
            else relay.chain
            if group.rank == min(pieces)
            else None
        )
        waits = relay.waits(counts, group.rank)
        book, candidate = team.encode(demand, state.book, chain, state.length, (shape, extent), waits)

        def add(found: Candidate | None) -> list[Record]:
            nonlocal candidate
            own.records, own.error, candidate = [], 0.0, None
            if choice is not None and not choice.add_if_exact(own, found, book, len(pieces)) and found is not None:
                add_coded(own, choice.demand, candidate := found)
            return own.records

        def add_after(before: Chain | None) -> list[Record]:
            return add(None if demand is None or book is None else team.follow(demand, book, before))

        alone = [] if waits and book is not None else add(candidate)
        if book is not None and chains and not turn.by_subdomains:
            relay = relay.run(group, counts, book, alone, add_after, self._threads)
        else:
            relay = relay._replace(chain=None)
        if group.any(candidate is not None) and book is not None:
            add_codebook(draft, book)
        squared, draft.error = None if candidate is None else candidate.squared, own.error
        if not bound.per_sample and not turn.by_subdomains:
            draft.error = _batch_error(group, None if choice is None else choice.demand.yardstick, squared)
        chain = candidate.chain if candidate is not None and chains and turn.by_subdomains else None
        self._hints.keep_if_stored(state, turn.samples, _Memory(team, chain, turn.place, relay))
        return squared

    def _fresh(self, state: State) -> _Memory:
        options = state.settings.options
        layout = options.layout_for(state.sample_shape or ()) if options.gives_layout else None
        return _Memory(Team(self._group, options.tile, layout, options.budget), None, None, Relay())

    def _joined(self, turn: _Turn, kinds: Array | None) -> Draft:
        """The first process puts the records in order, and tells the others."""
        draft, group, shared = turn.draft, self._group, len(turn.draft.records)
        found = group.collect((turn.own.records, None if kinds is None else (len(kinds), pack_holes(kinds))))
        if any(holes for _, holes in found):
            self._holes.add(draft, _all_kinds(turn, [holes for _, holes in found]))
        records: list[Record] = [record for own, _ in found for record in own]
        if found and turn.by_subdomains:
            payload = pack_parts({piece.place: found[rank][0] for rank, piece in turn.pieces.items() if piece.place})
            records = [Record(Kind.PARTS, payload, turn.samples, epoch=any(it.kind in _NEED_BASES for it in records))]
        for record in records:
            draft.add_samples(
                Kind(record.kind), [(record.payload, record.samples)], record.kind in _NEED_BASES or bool(record.epoch)
            )
        told = [
            it if self._stores or it.kind not in BULK_KINDS else it._replace(payload=b"")
            for it in draft.records[shared:]
        ]
        told = group.broadcast(told)
        if group.rank:
            draft.records += told
            for record in told:
                draft.state = draft.state.with_codec(record.kind, bool(record.epoch))
        return draft


def _batch_error(group: Group, yardstick: Yardstick | None, squared: Array | None) -> float:
    if yardstick is None:
        return math.sqrt(joint_ratio(group, None))
    energy = yardstick.sizes.energy
    return math.sqrt(joint_ratio(group, yardstick.sums(np.zeros(energy.shape) if squared is None else squared, energy)))


def _taken(given: Any, offset: Any, settings: Settings) -> tuple[Array | None, _Piece | None]:
    options, batch = settings.options, intake.as_array([] if given is None else given, masks=True)
    if batch.ndim and (not len(batch) or (offset is not None and not batch.size)):
        return None, None
    batch = intake.as_batch(batch, options.sample_shape if offset is None else None, "use append_sample", masks=True)
    place = None if offset is None else place_of(offset, batch.shape[1:], options.sample_shape, options.field_axis)
    return batch, _Piece(batch.shape, batch.dtype.str, type(batch) is not np.ndarray, place)


def _agreed(pieces: dict[int, _Piece], settings: Settings) -> Settings:
    """The settings of the append, once the pieces are seen to fit together."""
    (leader, first), options = next(iter(pieces.items())), settings.options
    for rank, piece in pieces.items():
        if (piece.place is None) != (first.place is None):
            raise ValueError(f"of processes {leader} and {rank}, only one gives offset=; give it in all or in none")
        alike = piece.shape[1:] == first.shape[1:] if first.place is None else piece.shape[0] == first.shape[0]
        if not alike or piece.dtype != first.dtype:
            what = "samples of one shape" if first.place is None else "blocks of the same samples"
            raise ValueError(
                f"process {leader} gives {np.dtype(first.dtype)} values of shape {first.shape}, and process {rank} "
                f"{np.dtype(piece.dtype)} values of shape {piece.shape}; give {what}, in one type"
            )
    shape = options.sample_shape or first.shape[1:]
    if places := tuple(piece.place for piece in pieces.values() if piece.place is not None):
        check_cover(places, shape)
        if options.tile is None and (not options.quantize or options.gives_layout):
            if options.reshape is not None or (settings.dtype is not None and options.rtol != 0):
                raise ValueError("this stream's bases span whole samples; for offset=, start one with tile= set")
            if settings.dtype is None:
                extent = tuple(map(max, zip(*(place.shape for place in places), strict=True)))
                settings = settings._replace(options=options.updated({"tile": extent}))
    example = np.empty((0, *shape), first.dtype)
    if settings.source_itemsize != example.itemsize:
        settings = settings_for(example, settings)
    masked = not settings.masked and any(piece.masked for piece in pieces.values())
    return settings._replace(masked=True) if masked else settings


def _own_state(state: State, place: Place | None) -> State:
    """That of a stream of one subdomain."""
    if place is None:
        return state
    options = state.settings.options
    options = replace(
        options, sample_shape=place.shape, tile=options.tile and tuple(map(min, options.tile, place.shape))
    )
    return state._replace(settings=state.settings._replace(options=options))


def _padded(batch: Batch, least: Shape) -> tuple[Array, Array | None]:
    """Values and holes. A subdomain that is smaller than a tile repeats its last values, which count for nothing."""
    shape = batch.values.shape[1:]
    lacking = [(0, 0), *((0, max(side - size, 0)) for side, size in zip(least, shape, strict=True))]
    if not np.any(lacking):
        return batch.values, batch.holes
    holes = np.zeros((1, *shape), bool) if batch.holes is None else batch.holes
    return np.pad(batch.values, lacking, "edge"), np.pad(holes, lacking, constant_values=True)


def _all_kinds(turn: _Turn, packed: list[tuple[int, bytes] | None]) -> Array:
    """The holes of the whole batch, or one sample's if all have the same."""
    steady = all(it is None or it[0] == 1 for it in packed)
    owns = [packed[rank] for rank in turn.pieces]
    count = 1 if steady and (turn.by_subdomains or len(set(owns)) == 1) else turn.samples
    kinds, start = np.zeros((count, *(turn.draft.state.sample_shape or ())), np.uint8), 0
    for piece, own in zip(turn.pieces.values(), owns, strict=True):
        target = (
            kinds[start : start + piece.shape[0]] if piece.place is None else kinds[(slice(None), *piece.place.box)]
        )
        start += piece.shape[0]
        if own is not None:
            target[...] = unpack_holes(own[1], (own[0], *piece.shape[1:]))
    return kinds
