"""Stores a batch in quantised growing bases where they are given or pay, and else as a plain chunk."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.fitting import Fitted, fit
from htrise._codecs.bases.scaled import UnsuitedError
from htrise._codecs.bases.trial import Trials, run_trial
from htrise._codecs.chunk import writing as chunk_writing
from htrise._codecs.interface import BasesPayload, Encoded, Job
from htrise._codecs.missing import find_missing
from htrise._codecs.options import Options
from htrise._codecs.rounding import rounded
from htrise._model.cores import Cores
from htrise._model.layout import Geometry
from htrise._storage.records import Kind

# The bytes that bases may take for each byte of the chunk: if the user asked for them, if a trial found them, and
# to replace chunks in the first place.
_GIVEN_RATIO, _KEPT_RATIO, _ADOPTED_RATIO = 3.0, 1.0, 0.75
_SPARE_BYTES, _SPARE_ELEMENTS = 16, 1 << 13  # beyond any ratio, which would be too strict for tiny sizes
# New vectors are taken to serve twice the samples so far, and at least this many.
_LEAST_SERVED = 24
# Stored bases may lag behind their ratio by the bytes of this many batches.
_MOST_BATCHES = 8
# After this many plain chunks in a row, new bases are tried too.
_MOST_MISSES = 2


class _Memory(NamedTuple):
    chunk: Any = None  # the chunk codec's own
    cores: Cores | None = None  # of the stream's bases, which are then not built again
    samples: float = 0  # since the stream was opened
    misses: int = 0  # batches in a row that the stream's bases did not serve
    debt: float = 0  # bytes by which those bases are over their ratio, since they were last within it
    trials: Trials = Trials()
    mask_checksum: int | None = None  # of the missing values of the last sample that had any


def asks_for_bases(options: Options) -> bool:
    return options.gives_layout or options.budget != "sequential"


def encode(job: Job) -> Encoded:
    memory: _Memory = job.memory or _Memory()
    plain = chunk_writing.encode(job._replace(memory=memory.chunk))
    memory = memory._replace(chunk=plain.memory)
    job, rounding_error = _in_stream_type(job)
    # Subdomains can share bases only through tiles.
    if job.group.any(job.bound.rtol == 0) or (job.subdomain and job.settings.options.tile is None):
        return plain._replace(memory=memory)
    choice = _Choice(job, memory, job.group.sum(sum(len(record.payload) for record in plain.samples)))
    fitted, stored = choice.in_stored_bases(), choice.stored
    if fitted is None:
        fitted, stored = choice.in_new_bases(), None
    if fitted is None:
        return plain._replace(memory=choice.memory._replace(misses=memory.misses + 1))

    bases, first, records = fitted.bases, 0 if stored is None else stored.version, []
    if stored is None:
        epoch = QuantisedBases(bases.geometry, bases.field_codes)
        records.append(BasesPayload(Kind.QUANTISED_EPOCH, epoch.pack_epoch(), epoch))
    if bases.version > first:
        records.append(BasesPayload(Kind.QUANTISED_GROWTH, bases.pack_growths(first), bases))
    memory = choice.memory._replace(chunk=None, cores=fitted.cores, misses=0)
    error = rounding_error + fitted.error * (1 + rounding_error)
    return Encoded(fitted.samples, error, records, bool(records), choice.steady_mask, memory)


def _in_stream_type(job: Job) -> tuple[Job, float]:
    """With values that `job.dtype` holds exactly and what that leaves of the bound, and the error of rounding them."""
    values = np.asarray(job.batch)
    if not job.bound.rtol or not job.group.any(not chunk_writing.holds_exactly(job.dtype, values)):
        return job, 0.0
    values, bound, error = rounded(job)
    batch = np.ma.MaskedArray(values, np.ma.getmask(job.batch)) if np.ma.isMaskedArray(job.batch) else values
    return job._replace(batch=batch, bound=bound), error


class _Choice:
    """Whether one batch is worth storing in bases. `memory` follows what is tried."""

    def __init__(self, job: Job, memory: _Memory, chunk_bytes: float) -> None:
        options, self._job, self._chunk_bytes = job.settings.options, job, chunk_bytes
        self._given, self._shape = asks_for_bases(options), options.sample_shape or ()
        self._values = job.group.sum(job.batch.size)
        count = self._values / math.prod(self._shape)
        self.memory = memory._replace(samples=memory.samples + count, trials=memory.trials.after_append(self._values))
        self._batches = max(2 * self.memory.samples, _LEAST_SERVED) / count  # that new vectors will serve
        # A mask that stays the same is left to the container, which stores it once. Others are smaller in a chunk.
        self.steady_mask = None
        if (missing := find_missing(job.batch)) is not None:
            checksum = zlib.crc32(missing[-1:].data)
            if len(missing) == 1 and (len(job.batch) > 1 or memory.mask_checksum in (None, checksum)):
                self.steady_mask = missing
            self.memory = self.memory._replace(mask_checksum=checksum)
        self.stored = job.bases if isinstance(job.bases, QuantisedBases) else None
        if self._given and self.stored and self.stored.geometry.layout != options.layout_for(self._shape):
            self.stored = None

    def in_stored_bases(self) -> Fitted | None:
        memory, bases = self.memory, self.stored
        on_trial = not self._given and memory.misses >= _MOST_MISSES
        if bases is None or (on_trial and not memory.trials.may_run(math.prod(self._shape))):
            return None
        self.memory = memory = memory._replace(cores=bases.cores())
        allowed = (_GIVEN_RATIO if self._given else _KEPT_RATIO) * self._chunk_bytes + _SPARE_BYTES
        if (fitted := self._fitted(bases)) is not None:
            owed = memory.debt + fitted.growth_bytes
            if fitted.latent_bytes + owed / min(self._batches, _MOST_BATCHES) <= allowed:
                self.memory = memory._replace(debt=max(owed + fitted.latent_bytes - allowed, 0))
                return fitted
        if on_trial:
            self.memory = memory._replace(trials=memory.trials.charged(self._values))
        return None

    def in_new_bases(self) -> Fitted | None:
        if self.stored is not None and self.memory.misses + 1 < _MOST_MISSES:
            return None
        bases = QuantisedBases(Geometry(self._shape, self._job.settings.options.layout_for(self._shape)))
        trials = self.memory.trials
        if not self._given:
            trials, wins = run_trial(self._job, trials, bases, self._chunk_bytes, self.steady_mask is not None)
            self.memory = self.memory._replace(trials=trials)
            if not wins or trials.bases is None:
                return None
            bases = trials.bases
        allowed = (_GIVEN_RATIO if self._given else _ADOPTED_RATIO) * self._chunk_bytes + _SPARE_BYTES
        if (fitted := self._fitted(bases)) is not None:
            growth_bytes = sum(len(growth.levels) for growth in fitted.bases.growths)
            if fitted.latent_bytes + growth_bytes / self._batches <= allowed:
                self.memory = self.memory._replace(debt=0, trials=trials.keeping(None))
                return fitted
        if not self._given:  # a longer stream may yet repay these bases
            self.memory = self.memory._replace(trials=trials.charged(self._values).keeping(fitted))
        return None

    def _fitted(self, bases: QuantisedBases) -> Fitted | None:
        # Unless bases were asked for, a batch that would triple them is not worth the time.
        most_elements = math.inf if self._given else 3 * bases.elements + _SPARE_ELEMENTS
        try:
            return fit(self._job, bases, most_elements, self.steady_mask is not None)
        except UnsuitedError:
            return None
