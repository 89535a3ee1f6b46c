"""Turns a batch into records. Nothing here changes a stream."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from htrise._codec.coded import Coded
from htrise._codec.fit import fit
from htrise._codec.method import Method, method_for
from htrise._model.cores import Cores
from htrise._model.fields import measure_fields
from htrise._model.layout import Geometry
from htrise._model.scaling import field_gains
from htrise._storage.records import Kind
from htrise._stream import intake, payloads
from htrise._stream.draft import Draft
from htrise._stream.payloads import Epoch, Settings
from htrise._types import FLOAT32, FLOAT64, Array

# A chunk is read and checked whole: this bounds the waste in reading one sample.
_CHUNK_BYTES = 1 << 17
# Up to this many values, a projection costs too little beside a sweep to be worth skipping.
_SMALL_BATCH = 1 << 19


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
    def _of(cls, draft: Draft, began: float) -> "Report":
        epoch = draft.state.epoch
        ranks = {} if epoch is None else epoch.cores.ranks_by_modes()
        return cls(draft.error, draft.grew, ranks, time.perf_counter() - began)


class Appender:
    """Remembers how the last batch was fitted, since working that out takes as long as a small batch."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._last: tuple[Settings, Geometry, Method] | None = None

    def prepare(self, draft: Draft, settings: Settings, batch: Array) -> None:
        """`settings` are the state's, but for bounds that have changed since the file was last written."""
        if settings.source_itemsize != batch.itemsize:
            settings = _settings_for(batch, settings)
        if settings is not draft.state.settings:
            draft.set_settings(settings)
        if settings.options.rtol == 0:
            _add_exact(draft, batch)
        else:
            self._add_latents(draft, batch)

    def _add_latents(self, draft: Draft, batch: Array) -> None:
        """The paper's codec: growing bases, and latents as floats."""
        values, state = intake.as_numbers(batch), draft.state
        growing, epoch = state.epoch is None or (state.growing and batch.size > _SMALL_BATCH), state.epoch
        if epoch is None:
            epoch = _first_epoch(values, state.settings, self._threads)
            draft.begin_epoch(Kind.EPOCH, payloads.pack_epoch(epoch), epoch)
        method = self._method(state.settings, epoch)
        cores, coded, error = fit(values, intake.loses_digits(batch), epoch.cores, method, growing)
        if cores is not epoch.cores:
            draft.revise_epoch(Kind.GROWTH, payloads.pack_growth(epoch.cores.ranks, cores), epoch._replace(cores=cores))
            draft.grew = True

        stored = coded.nbytes
        if stored > batch.size * method.dtype.itemsize:
            # The values themselves are smaller, if the stream's type holds them. The bases still grow, for `encode`.
            with suppress(ValueError):
                _add_exact(draft, batch)
                return
        draft.add_samples(Kind.LATENTS, _coded_chunks(coded, stored, error, batch.size // len(batch)), needs_bases=True)
        draft.error = error

    def _method(self, settings: Settings, epoch: Epoch) -> Method:
        geometry, last = epoch.cores.geometry, self._last
        if last is None or last[0] is not settings or last[1] is not geometry:
            options, dtype = settings.options, np.dtype(settings.dtype).newbyteorder("=")
            if dtype not in (FLOAT32, FLOAT64):
                raise ValueError(f"this stream holds {dtype} values exactly, and cannot hold rounded ones; keep rtol=0")
            method = method_for(options.error_bound(), options.budget, dtype, geometry, epoch.gains, self._threads)
            last = self._last = settings, geometry, method
        return last[2]


def _settings_for(batch: Array, settings: Settings) -> Settings:
    if settings.dtype is not None:
        return settings._replace(source_itemsize=batch.itemsize)
    options = settings.options.updated({"sample_shape": batch.shape[1:]})
    return Settings(options, intake.decoded_dtype(batch.dtype) if options.rtol else batch.dtype, batch.itemsize)


def _first_epoch(values: Array, settings: Settings, threads: int) -> Epoch:
    options, shape, gains = settings.options, values.shape[1:], None
    if options.normalize is None and options.error_bound().each_field:
        gains = field_gains(measure_fields(values, options.field_axis, None, threads))
    return Epoch(Cores.empty(Geometry(shape, options.layout_for(shape))), gains)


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
