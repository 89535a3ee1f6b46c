"""An append by several processes: they agree on the batch, the usual codec encodes it, and all label all payloads.

Coded bytes stay in the process that made them, until `shared_log.py` writes them. The others get only their size and
checksum, unless the stream is in memory, where each process keeps it whole.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs.interface import BasesPayload, Encoded, SamplePayload
from htrise._codecs.options import Options
from htrise._codecs.registry import EPOCHS
from htrise._codecs.settings import Settings, check_takes_complex
from htrise._container.archive import Archive
from htrise._container.contents import Variable, check_axes
from htrise._container.missing_masks import pack_missing, unpack_missing
from htrise._container.parts import Part, pack_table, part_checksum
from htrise._container.pending import PendingCommit
from htrise._container.state import State, check_length
from htrise._container.writer import Writer
from htrise._model.group import check_equal
from htrise._mpi.contributions import Contributions, agreed_settings, own_values, sample_count
from htrise._mpi.shared_log import SharedLog
from htrise._storage.records import Kind
from htrise._storage.scattered import Scattered, Segment
from htrise._types import Array, Shape


class _Payload(NamedTuple):
    """A `SamplePayload` as the other processes learn of it."""

    kind: Kind
    segment: Segment
    samples: int
    needs_bases: bool
    checksum: int  # for a table of subdomains


class _Result(NamedTuple):
    """What a process tells the others once it has encoded its values."""

    payloads: Sequence[_Payload]
    error: float
    grew: bool
    has_missing: bool


class _Memory(NamedTuple):
    """A codec's, which serves only a batch that is divided among the processes as this one was."""

    division: object
    memory: object


class CollectiveWriter(Writer):
    """For every append with `comm` or `offset`."""

    def __init__(self, archive: Archive, number: int, state: State, options: Options, threads: int) -> None:
        super().__init__(archive.log, number, state, options, threads)
        self._group = archive.group

    def prepare(self, variable: Variable, given: Any, offset: Any = None) -> PendingCommit:
        state, group = variable.body, self._group
        assert isinstance(state, State)
        settings = self.settings(state)
        options = settings.options
        batch, own = own_values(given, offset, options)
        if batch is not None and batch.dtype.kind == "c":
            check_takes_complex(settings)
        found = group.gather(((variable.name, options.error_bound(), options.effort), own))
        check_equal("the variable, bounds and effort", [asked for asked, _ in found])
        contributions = {rank: it for rank, (_, it) in enumerate(found) if it is not None}
        if not contributions:
            return PendingCommit(self.number, state)
        settings = agreed_settings(contributions, settings)
        check_length(state.length + sample_count(contributions))
        check_axes(variable.name, variable.dims, 1 + len(settings.options.sample_shape or ()))
        if batch is not None and group.size == 1:
            encode, job = self.job(state, settings, batch)
            return self.label(state, settings, encode(job))

        encoded = self._encode(state, settings, batch, contributions)
        results = self._exchange(encoded)
        pending = PendingCommit(self.number, state, settings)
        if any(result.has_missing for result in results):
            self._add_mask(pending, contributions, encoded.missing)
        if len(contributions) < group.size:
            encoded = encoded._replace(bases=self._bases_for_all(pending.state, encoded.bases, min(contributions)))
        error, grew = max(result.error for result in results), any(result.grew for result in results)
        pending.add_batch(encoded._replace(samples=self._joined(contributions, results), error=error, grew=grew))
        return pending

    def _encode(self, state: State, settings: Settings, batch: Array | None, contributions: Contributions) -> Encoded:
        """This process's values. A codec's group has only the processes that bring some."""
        division = [(rank, it.subdomain) for rank, it in contributions.items()]
        with self._group.among(list(contributions)) as group:
            if batch is None:
                return Encoded([])
            encode, job = self.job(state, settings, batch)
            kept = job.memory.memory if isinstance(job.memory, _Memory) and job.memory.division == division else None
            encoded = encode(job._replace(group=group, memory=kept, last_record=lambda: None))
        return encoded._replace(memory=_Memory(division, encoded.memory))

    def _exchange(self, encoded: Encoded) -> list[_Result]:
        """Each process's result, by rank."""
        payloads = []
        for kind, payload, samples, needs_bases in encoded.samples:
            assert isinstance(payload, bytes)
            segment = Segment.of(payload)
            checksum = part_checksum(kind, payload) if kind == Kind.CHUNK else segment.checksum
            payloads.append(_Payload(kind, segment, samples, needs_bases, checksum))
        own = told = _Result(payloads, encoded.error, encoded.grew, encoded.missing is not None)
        if isinstance(self._log, SharedLog):
            told = own._replace(payloads=[it._replace(segment=it.segment.without_data()) for it in payloads])
        results = self._group.gather(told)
        results[self._group.rank] = own
        return results

    def _joined(self, contributions: Contributions, results: Sequence[_Result]) -> list[SamplePayload]:
        """The records of samples: each process's in the order of the ranks, or one that holds all subdomains."""
        payloads = [payload for result in results for payload in result.payloads]
        table = {
            own.subdomain: [Part(it.kind, it.samples, it.segment.size, it.checksum) for it in results[rank].payloads]
            for rank, own in contributions.items()
            if own.subdomain is not None
        }
        if len(table) < 2:  # a single subdomain is the whole sample
            return [SamplePayload(it.kind, self._payload([it.segment]), it.samples, it.needs_bases) for it in payloads]
        front = Segment.of(pack_table(table))
        if self._group.rank and isinstance(self._log, SharedLog):
            front = front.without_data()
        payload = self._payload([front, *(it.segment for it in payloads)])
        needs_bases = any(it.needs_bases for it in payloads)
        return [SamplePayload(Kind.SUBDOMAINS, payload, sample_count(contributions), needs_bases)]

    def _payload(self, segments: Sequence[Segment]) -> bytes | Scattered:
        return Scattered(segments) if isinstance(self._log, SharedLog) else b"".join(it.data or b"" for it in segments)

    def _bases_for_all(self, state: State, changes: Sequence[BasesPayload], root: int) -> Sequence[BasesPayload]:
        """A process that brought nothing learns the new bases from their payloads, as a reader would."""
        payloads = self._group.broadcast([(it.kind, it.payload) for it in changes], root)
        if changes:
            return changes
        bases, found = state.bases, []
        for kind, payload in payloads:
            if kind in EPOCHS:
                bases = EPOCHS[kind](payload, state.settings.options)
            else:
                assert bases is not None
                bases = bases.revised(kind, payload)
            found.append(BasesPayload(kind, payload, bases))
        return found

    def _add_mask(self, pending: PendingCommit, contributions: Contributions, missing: Array | None) -> None:
        """For a codec that leaves missing values to the container. The first process joins the masks of all."""
        group, of_first = self._group, PendingCommit(self.number, pending.state)
        packed = group.collect(None if missing is None else (len(missing), pack_missing(missing)))
        if not group.rank:
            self._masks.add(of_first, _joined_mask(contributions, packed, pending.state.sample_shape or ()))
        payloads = [(it.payload, it.samples) for it in of_first.records if isinstance(it.payload, bytes)]
        if payloads := group.broadcast(payloads):
            pending.add_mask(payloads)
        else:
            pending.share_mask()


def _joined_mask(contributions: Contributions, packed: Sequence[tuple[int, bytes] | None], shape: Shape) -> Array:
    """As `Encoded.missing`: that of the whole batch, or of one sample if all have the same."""
    masks = [packed[rank] for rank in contributions]
    by_subdomains = next(iter(contributions.values())).subdomain is not None
    steady = all(it is None or it[0] == 1 for it in masks) and (by_subdomains or len(set(masks)) == 1)
    whole, start = np.zeros((1 if steady else sample_count(contributions), *shape), np.uint8), 0
    for (own, _, _, subdomain), mask in zip(contributions.values(), masks, strict=True):
        target = whole[start : start + own[0]] if subdomain is None else whole[(slice(None), *subdomain.slices)]
        start += own[0]
        if mask is not None:
            target[...] = unpack_missing(mask[1], (mask[0], *own[1:]))
    return whole
