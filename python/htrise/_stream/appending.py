"""Turns a batch into records. Nothing here changes a stream."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from htrise._codec.coded import Coded
from htrise._codec.filling import fill
from htrise._codec.fit import fit
from htrise._codec.holes import cleared, find_holes
from htrise._codec.measured import first_gains
from htrise._codec.method import Fitted, Method, method_for
from htrise._codec.planner import tried_layout
from htrise._model.cores import Cores
from htrise._model.fields import NonFiniteError
from htrise._model.layout import Geometry
from htrise._storage.log import Log
from htrise._storage.records import Kind
from htrise._stream import intake, payloads
from htrise._stream.coded_reading import CodedReader
from htrise._stream.coded_writing import CodedWriter, add_lossless, is_worth_coding
from htrise._stream.draft import Draft
from htrise._stream.intake import Batch
from htrise._stream.missing import StoredHoles
from htrise._stream.payloads import Epoch, Settings
from htrise._stream.reading import Reader
from htrise._stream.state import State, ranks_of
from htrise._types import FLOAT32, FLOAT64, Array, DType

# A chunk is read and checked whole: this bounds the waste in reading one sample.
_CHUNK_BYTES = 1 << 17
# Up to this many values, a projection costs too little beside a sweep to be worth skipping.
SMALL_BATCH = 1 << 19


@dataclass(slots=True)
class Report:
    """What an append did.

    Attributes:
        error: The relative error that `rtol` bounds: the worst sample's (and field's), or the batch's.
        grew: Whether the bases grew.
        ranks: The ranks after the append, keyed by each node's modes.
        seconds: The time that the append took.
    """

    __module__ = "htrise"

    error: float
    grew: bool
    ranks: dict[tuple[int, ...], int]
    seconds: float

    @classmethod
    def _of(cls, draft: Draft, seconds: float) -> "Report":
        return cls(draft.error, draft.grew, ranks_of(draft.state.latest), seconds)


class Appender:
    """Remembers how the last batch was fitted, since working that out takes as long as a small batch."""

    def __init__(self, threads: int, holes: StoredHoles, log: Log) -> None:
        self._threads, self._holes = threads, holes
        self._expects_holes = False
        self._coded = CodedWriter(threads, lambda state: Reader(log, state, threads, holes, CodedReader()).chain())
        self._last: tuple[Settings, Geometry, Method] | None = None

    def prepare(self, variable: int, state: State, settings: Settings, batch: Array) -> Draft:
        """`settings` are the state's, but for bounds that have changed since the file was last written."""
        if settings.source_itemsize != batch.itemsize:
            settings = settings_for(batch, settings)
        masked = type(batch) is not np.ndarray
        if masked and not settings.masked:
            settings = settings._replace(masked=True)
        if not masked and not self._expects_holes:
            # The codec's first pass notices what is not finite, so most batches need no search for it.
            with suppress(NonFiniteError):
                return self._draft(Draft(variable, state), settings, batch, None)
        # At rtol=0, NaN and infinity are values like any other.
        kinds = find_holes(batch, non_finite=settings.options.rtol != 0)
        self._expects_holes = kinds is not None
        return self._draft(Draft(variable, state), settings, np.asarray(batch), kinds)

    def _draft(self, draft: Draft, settings: Settings, batch: Array, kinds: Array | None) -> Draft:
        if settings is not draft.state.settings:
            draft.set_settings(settings)
        holes = None
        if kinds is not None:
            self._holes.add(draft, kinds)
            holes = kinds != 0
        if settings.options.rtol == 0:
            add_without_loss(draft, batch, holes, self._threads)
        elif settings.options.quantize:
            self._coded.add(draft, for_codec(batch, holes, settings.options.field_axis), lossy_dtype(settings))
        else:
            self._add_latents(draft, for_codec(batch, holes, settings.options.field_axis))
        return draft

    def _add_latents(self, draft: Draft, batch: Batch) -> None:
        """The paper's codec: growing bases, and latents as floats."""
        values, state = batch.values, draft.state
        growing, epoch = state.epoch is None or (state.growing and values.size > SMALL_BATCH), state.epoch
        if epoch is None:
            epoch = first_epoch(batch, state.settings, self._threads)
            draft.begin_epoch(Kind.EPOCH, payloads.pack_epoch(epoch), epoch)
        method = self._method(state.settings, epoch)
        fitted = fit(values, batch.rounded, epoch.cores, method, growing, batch.holes)
        if (cores := fitted.cores) is not epoch.cores:
            draft.revise_epoch(Kind.GROWTH, payloads.pack_growth(epoch.cores.ranks, cores), epoch._replace(cores=cores))
            draft.grew = True
        add_fitted(draft, batch, fitted, method.dtype, values[0, ...].size)

    def _method(self, settings: Settings, epoch: Epoch) -> Method:
        geometry, last = epoch.cores.geometry, self._last
        if last is None or last[0] is not settings or last[1] is not geometry:
            options, dtype = settings.options, lossy_dtype(settings)
            method = method_for(options.error_bound(), options.budget, dtype, geometry, epoch.gains, self._threads)
            last = self._last = settings, geometry, method
        return last[2]


def add_without_loss(draft: Draft, batch: Array, holes: Array | None, threads: int) -> None:
    settings = draft.state.settings
    same_type = batch.dtype.newbyteorder("<") == np.dtype(settings.dtype).newbyteorder("<")
    exact = batch if holes is None or same_type else cleared(batch, holes)
    if settings.options.quantize and is_worth_coding(exact, np.dtype(settings.dtype)):
        add_lossless(draft, exact, threads)
    else:
        _add_exact(draft, exact)


def add_fitted(draft: Draft, batch: Batch, fitted: Fitted, dtype: DType, sample_size: int) -> bool:
    """Returns whether it has added the latents, and not the values."""
    stored = fitted.coded.nbytes
    if stored > batch.values.size * dtype.itemsize:
        # The values themselves are smaller, if the stream's type holds them. The bases still grow, for `encode`.
        with suppress(ValueError):
            _add_exact(draft, batch.exact)
            return False
    draft.add_samples(Kind.LATENTS, _coded_chunks(fitted.coded, stored, fitted.error, sample_size), needs_bases=True)
    draft.error = fitted.error
    return True


def lossy_dtype(settings: Settings) -> DType:
    dtype = np.dtype(settings.dtype).newbyteorder("=")
    if dtype not in (FLOAT32, FLOAT64):
        raise ValueError(f"this stream holds {dtype} values exactly, and cannot hold rounded ones; keep rtol=0")
    return dtype


def settings_for(batch: Array, settings: Settings) -> Settings:
    if settings.dtype is not None:
        return settings._replace(source_itemsize=batch.itemsize)
    options = settings.options.updated({"sample_shape": batch.shape[1:]})
    return Settings(options, batch.dtype if options.rtol == 0 else intake.decoded_dtype(batch.dtype), batch.itemsize)


def for_codec(batch: Array, holes: Array | None, field_axis: int | None) -> Batch:
    if holes is None:
        return Batch(batch, intake.as_numbers(batch), intake.loses_digits(batch), None)
    exact = cleared(batch, holes)
    values = intake.as_numbers(exact).astype(intake.decoded_dtype(exact.dtype), copy=False)
    fill(values, holes, field_axis)
    return Batch(exact, values, intake.loses_digits(exact), holes)


def first_epoch(batch: Batch, settings: Settings, threads: int) -> Epoch:
    options, shape = settings.options, batch.values.shape[1:]
    bound, planned = options.error_bound(), not options.gives_layout
    gains = first_gains(batch.values, bound, threads, batch.holes)
    layout = (
        tried_layout(batch.values, options.tile, bound, options.budget, threads)
        if planned
        else options.layout_for(shape)
    )
    return Epoch(Cores.empty(Geometry(shape, layout)), gains)


def _coded_chunks(coded: Coded, stored: int, error: float, sample_size: int) -> list[tuple[bytes, int]]:
    count, parts = len(coded.latents), [coded]
    if stored > _CHUNK_BYTES:
        parts = [coded.part(start, stop, sample_size) for start, stop in _chunk_ranges(count, stored // count)]
    return [(payloads.pack_latents(part, error, sample_size), len(part.latents)) for part in parts]


def _add_exact(draft: Draft, batch: Array) -> None:
    values = intake.as_exact(batch, np.dtype(draft.state.settings.dtype))
    parts = [values[start:stop] for start, stop in _chunk_ranges(len(values), values.nbytes // len(values))]
    draft.add_samples(Kind.VALUES, [(payloads.pack_values(part), len(part)) for part in parts], needs_bases=False)


def _chunk_ranges(samples: int, sample_bytes: int) -> list[tuple[int, int]]:
    step = math.ceil(_CHUNK_BYTES / (sample_bytes + 1))
    return [(start, min(start + step, samples)) for start in range(0, samples, step)]
