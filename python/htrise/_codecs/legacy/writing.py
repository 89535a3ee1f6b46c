"""The codec of `effort="small"` and of given layouts: coded latents, or exact values where those are smaller."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.filling_codec import FillingCodec
from htrise._codecs.intake import Batch
from htrise._codecs.interface import lossy_dtype
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.corrections import UnreachableError
from htrise._codecs.legacy.demand import Demand
from htrise._codecs.legacy.drafting import Candidate
from htrise._codecs.legacy.lossless import as_whole, pack_lossless
from htrise._codecs.legacy.planner import Planner
from htrise._codecs.legacy.record import Chain
from htrise._codecs.values_writing import add_values
from htrise._container.draft import Draft
from htrise._container.hints import Hints
from htrise._container.missing import StoredHoles
from htrise._container.state import State
from htrise._storage.records import Kind
from htrise._types import Array, DType

# Whole numbers are smaller kept exactly than within a root mean square error under the first figure.
# Up to the second they may be, and so may any values whose latents take this share of their bytes.
_SURELY_EXACT, _PERHAPS_EXACT, _LARGE_SHARE = 0.1, 0.6, 0.4
_VERDICT_HOLDS = 15  # batches
# Fewer values than this are not worth coding.
_LEAST_VALUES = 24


class _Memory(NamedTuple):
    """The planner after a batch, and that batch's last record."""

    planner: Planner
    chain: Chain | None
    verdict: "_Verdict | None" = None


class _Verdict(NamedTuple):
    """Whether whole numbers were smaller kept exactly, when both ways were last tried."""

    exact: bool
    error: float  # that was allowed then
    batches: int  # that it still holds for


def add_lossless(draft: Draft, batch: Array, threads: int) -> None:
    if batch.size < _LEAST_VALUES or np.dtype(draft.state.settings.dtype).itemsize > 8:
        add_values(draft, batch)
        return
    whole = as_whole(batch) if batch.dtype == draft.state.settings.dtype else None
    parts = _lossless(draft.state, batch if whole is None else whole, threads)
    draft.add_samples(Kind.LOSSLESS, parts, needs_bases=False)


def _lossless(state: State, batch: Array, threads: int) -> list[tuple[bytes, int]]:
    """Raises ValueError if the stream's type cannot hold the values."""
    dtype = np.dtype(state.settings.dtype)
    if batch.dtype != dtype:
        step = 1 + (1 << 22) // batch[0, ...].size
        surely_held = dtype.kind == "f" and batch.dtype.kind in "fiub" and 2 * batch.itemsize <= dtype.itemsize
        for start in () if surely_held else range(0, len(batch), step):
            intake.as_exact(batch[start : start + step], dtype)
        if dtype.kind != "f" or batch.itemsize > dtype.itemsize:
            batch = batch.astype(dtype)
    return pack_lossless(batch, dtype, state.settings.options.tile, threads)


class Choice:
    """Whether a batch is coded, or is kept exactly since that is smaller or the only way."""

    def __init__(self, state: State, batch: Batch, bound: Bound, dtype: DType, threads: int) -> None:
        self.demand = Demand(batch.values, bound, dtype, threads, batch.rounded, batch.holes)
        whole = as_whole(batch.exact) if self.demand.largest_error < _PERHAPS_EXACT else None
        self._state, self._raw, self._whole = state, batch.exact.nbytes, whole is not None
        self._surely_exact = self._whole and self.demand.largest_error < _SURELY_EXACT
        self._values = batch.exact if whole is None else whole

    @cached_property
    def _exact(self) -> list[tuple[bytes, int]] | None:
        with suppress(ValueError):
            return _lossless(self._state, self._values, self.demand.threads)
        return None

    def follow(self, verdict: _Verdict | None) -> _Verdict | None:
        """Trying both ways takes twice as long, so a recent verdict stands. Returns it if it does."""
        error = self.demand.largest_error
        if verdict is None or not (
            self._whole and verdict.batches and verdict.error / 1.5 < error < 1.5 * verdict.error
        ):
            return None
        self._surely_exact, self._whole = verdict.exact, verdict.exact
        return verdict._replace(batches=verdict.batches - 1)

    def verdict(self, exact: bool) -> _Verdict | None:
        return _Verdict(exact, self.demand.largest_error, _VERDICT_HOLDS) if self._whole else None

    @property
    def is_worth_coding(self) -> bool:
        return not self.demand.is_hopeless and not (self._surely_exact and self._exact)

    def add_if_exact(self, draft: Draft, candidate: Candidate | None, book: Codebook | None, sharers: int = 1) -> bool:
        """Returns whether it has added the samples. So many processes share the cost of the candidate's `book`."""
        size, raw = math.inf, self._raw
        if candidate is not None and book is not None:
            # A codebook serves later batches too, so it counts by half, unless that hides growth past the raw size.
            shared = len(_changes(book, self._state.book)[1]) / sharers
            size = candidate.size + (shared / 2 if candidate.size + shared < raw else shared)
        doubtful = size > _LARGE_SHARE * raw or self._whole
        if doubtful and (parts := self._exact) and sum(len(payload) for payload, _ in parts) <= size:
            draft.add_samples(Kind.LOSSLESS, parts, needs_bases=False)
            return True
        if candidate is None:
            raise self.demand.unreachable()
        return False


class QuantisedCodec(FillingCodec):
    def __init__(self, threads: int, holes: StoredHoles, resume: Callable[[State], Chain | None]) -> None:
        """`resume` reads the chain at a stream's end."""
        super().__init__(threads, holes)
        self._resume, self._hints = resume, Hints[_Memory]()

    def _add_lossless(self, draft: Draft, batch: Array) -> None:
        add_lossless(draft, batch, self._threads)

    def _add_lossy(self, draft: Draft, batch: Batch) -> None:
        state, candidate, dtype = draft.state, None, lossy_dtype(draft.state.settings)
        choice = Choice(state, batch, state.settings.options.error_bound(), dtype, self._threads)
        planner, chain, verdict = self._hints.recall(state, self._fresh)
        planner, verdict = planner.copy(), choice.follow(verdict)
        if choice.is_worth_coding:
            with suppress(UnreachableError):
                candidate = planner.encode(choice.demand, state.book, chain, state.length)
        chain = None
        if not (exact := choice.add_if_exact(draft, candidate, candidate and candidate.book)):
            assert candidate is not None
            add_codebook(draft, candidate.book)
            add_coded(draft, choice.demand, candidate)
            chain = candidate.chain
        self._hints.keep_if_stored(state, len(batch.values), _Memory(planner, chain, verdict or choice.verdict(exact)))

    def _fresh(self, state: State) -> _Memory:
        options = state.settings.options
        layout = options.layout_for(state.sample_shape or ()) if options.gives_layout else None
        chain = self._resume(state)
        return _Memory(Planner(options.tile, layout, options.budget, chain), chain)


def add_codebook(draft: Draft, book: Codebook) -> None:
    old = draft.state.book
    kind, payload = _changes(book, old)
    if kind == Kind.CODEBOOK:
        if old is not None and old.bases is not None:
            old.bases.forget()
        draft.begin_epoch(kind, payload, book)
    elif payload:
        draft.revise_epoch(kind, payload, book)
    draft.grew = book.bases is not None and book.bases.elements > 0 and (old is None or book.bases is not old.bases)


def add_coded(draft: Draft, demand: Demand, candidate: Candidate) -> None:
    draft.error = demand.yardstick.relative_error(candidate.squared)
    errors, parts = demand.yardstick.sample_errors(candidate.squared), []
    for record in candidate.records:
        own, errors = errors[: record.head.samples], errors[record.head.samples :]
        error = float(own.max()) if demand.bound.per_sample else draft.error
        parts.append((record._replace(error=error).pack(), len(own)))
    draft.add_samples(Kind.CODED, parts, needs_bases=True)


def _changes(book: Codebook, old: Codebook | None) -> tuple[Kind, bytes]:
    if old is not None and book.revises(old):
        return Kind.REVISION, book.pack_changes(old)
    return Kind.CODEBOOK, book.pack()
