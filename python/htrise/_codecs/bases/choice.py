"""Weighs the bytes of a batch in the stream's bases, or in new ones, against those of a plain chunk."""

import math
import zlib
from typing import Any, NamedTuple

from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.fitting import Fitted, fit
from htrise._codecs.bases.scaled import UnsuitedError
from htrise._codecs.bases.trial import Trials, run_trial
from htrise._codecs.interface import Job
from htrise._codecs.missing import find_missing
from htrise._model.cores import Cores
from htrise._model.layout import Geometry

# The bytes that bases may take for each byte of the chunk: if the user asked for them, if a trial found them, and
# to replace chunks in the first place.
_GIVEN_RATIO, _KEPT_RATIO, _ADOPTED_RATIO = 3.0, 1.0, 0.75
# Added to the limits on bytes and on the cores' elements, since a ratio alone is too strict for tiny sizes.
_SPARE_BYTES, _SPARE_ELEMENTS = 16, 1 << 13
# To compare bases with chunks, new vectors' bytes are spread over max(2 * the samples so far, this) samples.
_LEAST_SERVED = 24
# Once bases are stored, those bytes are spread over at most this many batches.
_MOST_BATCHES = 8
# After this many plain chunks in a row, new bases are tried too.
_MOST_MISSES = 2


class Memory(NamedTuple):
    chunk: Any = None  # the chunk codec's own
    cores: Cores | None = None  # of the stream's bases, which are then not built again
    samples: float = 0  # since the stream was opened
    misses: int = 0  # batches in a row that the stream's bases did not serve
    # Of bases that a trial found: their bytes less the allowed ones, summed over the batches since that was last 0.
    excess_bytes: float = 0
    chunk_bytes_per_value: float = 0  # of the last chunk that was larger than the batch in bases
    uncompared: int = 0  # batches to come whose chunk's size is estimated from that, and not measured
    trials: Trials = Trials()
    mask_checksum: int | None = None  # of the missing values of the last sample that had any


class Choice:
    """Whether one batch is worth storing in bases. `memory` follows what is tried.

    `stored` are the stream's bases, or None if it has none that may serve, or once new ones have been chosen.
    """

    def __init__(self, job: Job, memory: Memory, chunk_bytes: float) -> None:
        options, self._job, self._chunk_bytes = job.settings.options, job, chunk_bytes
        self._given, self._shape = options.asks_for_bases, options.sample_shape or ()
        self._values = job.group.sum(job.batch.size)
        count = self._values / math.prod(self._shape)
        self.memory = memory._replace(samples=memory.samples + count, trials=memory.trials.after_append(self._values))
        self._batches = max(2 * self.memory.samples, _LEAST_SERVED) / count  # over which new vectors' bytes are spread
        # A mask that stays the same is left to the container, which stores it once. Others are smaller in a chunk.
        self.steady_mask = None
        if find_missing(job.batch[:1]) is not None and (missing := find_missing(job.batch)) is not None:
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
            extra_bytes = memory.excess_bytes + fitted.growth_bytes
            if fitted.latent_bytes + extra_bytes / min(self._batches, _MOST_BATCHES) <= allowed:
                if not self._given:
                    self.memory = memory._replace(excess_bytes=max(extra_bytes + fitted.latent_bytes - allowed, 0))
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
                self.stored, self.memory = None, self.memory._replace(excess_bytes=0, trials=trials.keeping(None))
                return fitted
        if not self._given:  # kept, since a longer stream spreads their bytes over more samples
            self.memory = self.memory._replace(trials=trials.charged(self._values).keeping(fitted))
        return None

    def _fitted(self, bases: QuantisedBases) -> Fitted | None:
        # Unless bases were asked for, fitting stops when the batch would triple their elements.
        most_elements = math.inf if self._given else 3 * bases.elements + _SPARE_ELEMENTS
        try:
            return fit(self._job, bases, most_elements, self.steady_mask is not None)
        except UnsuitedError:
            return None
