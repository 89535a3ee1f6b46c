"""Turns a batch into the records of an append: checks it, has a codec encode it, and labels the payloads."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.interface import Encoded, Encoder, Job
from htrise._codecs.options import Options
from htrise._codecs.registry import encoder_for
from htrise._codecs.settings import Settings, check_takes_complex, settings_for, stream_dtype
from htrise._container.contents import Variable, check_axes
from htrise._container.missing_masks import MissingMasks
from htrise._container.pending import PendingCommit
from htrise._container.state import MOST_SAMPLES, State, check_length
from htrise._container.stored import last_record
from htrise._model.device import Device, DeviceBatch, check_quantize, left_in_place
from htrise._storage.log import Log
from htrise._types import Array, DType


class _Derived(NamedTuple):
    """What follows from the settings alone. It is kept, to save its time in each small append."""

    settings: Settings
    encode: Encoder
    bound: Bound
    dtype: DType


class Writer:
    """One stream's. It changes nothing: the archive stores what it prepares."""

    device: Device | None = None
    packings: tuple[tuple[float, float], ...] = ()  # see `Job`

    def __init__(self, log: Log, number: int, state: State, options: Options, threads: int) -> None:
        """`number` is the variable's. `options` may differ from the state's, if they were given on reopening."""
        self._log, self.number, self.threads = log, number, threads
        self._reopened = None if options == state.settings.options else (state.settings, options)
        self._masks = MissingMasks(log)
        self._derived: _Derived | None = None

    def settings(self, state: State) -> Settings:
        """With the options that were given on reopening, until a batch has stored them."""
        if self._reopened is not None and self._reopened[0] is state.settings:
            return state.settings._replace(options=self._reopened[1])
        return state.settings

    def prepare(self, variable: Variable, given: Any, offset: Any = None) -> PendingCommit:
        """`given` and `offset` are the arguments of `Stream.append`."""
        state = variable.body
        assert isinstance(state, State)
        settings = self.settings(state)
        if self.device:
            check_quantize(settings.options.quantize)
            given = left_in_place(given)
        if isinstance(batch := given, DeviceBatch):
            intake.as_batch(batch.zeros(), settings.options.sample_shape, "use append_sample")
        else:
            batch = intake.as_batch(given, settings.options.sample_shape, "use append_sample", masks=True)
        if batch.dtype.kind == "c":
            check_takes_complex(settings)
        if not len(batch):
            return PendingCommit(self.number, state)
        if state.length + len(batch) > MOST_SAMPLES:  # a steady append makes no call for this
            check_length(state.length + len(batch))
        if settings.options.sample_shape is None:
            check_axes(variable.name, variable.dims, batch.ndim)
        if settings.source_itemsize != batch.itemsize:
            settings = settings_for(batch, settings)
        if isinstance(batch, np.ma.MaskedArray) and not settings.masked:
            settings = settings._replace(masked=True)
        encode, job = self.job(state, settings, batch)
        return self.label(state, settings, encode(job))

    def job(self, state: State, settings: Settings, batch: Array) -> tuple[Encoder, Job]:
        """The codec for these settings, and what it gets."""
        derived = self._derived
        if derived is None or derived.settings is not settings:
            bound = settings.options.error_bound()
            derived = self._derived = _Derived(settings, encoder_for(settings), bound, stream_dtype(settings))
        return derived.encode, Job(
            batch,
            settings,
            derived.bound,
            derived.dtype,
            self.threads,
            bases=state.epochs[-1] if state.epochs else None,
            growing=state.growing,
            had_missing=state.had_missing,
            memory=state.memory if settings is state.settings else None,
            last_record=partial(last_record, self._log, state),
            device=self.device,
            packings=self.packings,
        )

    def label(self, state: State, settings: Settings, encoded: Encoded) -> PendingCommit:
        pending = PendingCommit(self.number, state, settings)
        if encoded.missing is not None:
            self._masks.add(pending, encoded.missing)
        pending.add_batch(encoded)
        return pending
