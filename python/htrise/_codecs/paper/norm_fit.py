"""The fast way to fit a batch: with orthonormal bases, |error|^2 = |sample|^2 - |latent|^2, so nothing is decoded."""

import math

import numpy as np

from htrise import _core
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.paper.checker import Checker
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.growth import Growth
from htrise._codecs.paper.method import Fitted
from htrise._model.cores import Cores, corner
from htrise._model.fields import in_single_range, squared_norms
from htrise._model.precision import LEAST_ENERGY, MOST_ENERGY
from htrise._types import Array


class NormFit(Growth):
    def fit(self, growing: bool) -> Fitted | None:
        """None if the values are too large or too small to be squared as they are."""
        old, limit = self.cores, self.method.precision.limit
        if growing:
            self.measure_energy()
            self.kept = self.energy
        else:
            self.project()
        plain, worst = self._summary()
        if self.method.group.any(not plain and not self._in_single_range()):
            return None
        if growing:
            self.grow(np.full(len(self.energy), np.inf))
            self._drop_needless_growth(old)
            worst = self._summary()[1]
        elif worst > limit:
            self.grow(self.excess(None))
            worst = self._summary()[1]
        stored = LatentBatch(self.latents, self.method.precision.decode_single)
        return Fitted(self.cores, stored, math.sqrt(worst)) if worst <= limit else self._corrected(stored)

    def _in_single_range(self) -> bool:
        return in_single_range(np.asarray(self.values), self.energy, self.method.threads)

    def excess(self, picks: Array | None) -> Array:
        return self._losses() / self.method.precision.limit

    def _losses(self) -> Array:
        """For each sample, the relative squared error that its bound is on."""
        if self.method.bound.per_sample:
            return np.asarray((self.energy - self.kept) / (self.energy + 1e-300))
        return np.full(len(self.energy), self._summary()[1])

    def _summary(self) -> tuple[bool, float]:
        """Whether no sample is zero, tiny or huge, and the largest of `_losses`."""
        plain, sample, batch = _core.losses(self.energy, self.kept, LEAST_ENERGY, MOST_ENERGY)
        group, per_sample = self.method.group, self.method.bound.per_sample
        if group.size > 1 and not per_sample:
            with np.errstate(all="ignore"):  # `fit` has yet to see whether they are finite
                lost, energy = np.sum(
                    group.gather((float((self.energy - self.kept).sum()), float(self.energy.sum()))), axis=0
                )
                batch = max(float(lost / (energy + 1e-300)), 0)
        return plain, group.max(sample) if per_sample else batch

    def _drop_needless_growth(self, old: Cores) -> None:
        """Drop the growth if the batch fits without it. Its latents in the old bases are a corner of the new."""
        if self.cores is old or not any(old.ranks):
            return
        inside, beyond, grown_kept = corner((len(self.latents), *old.latent_shape)), self.latents.copy(), self.kept
        # Measured by what the corner leaves out, since the rounding of its own float32 values can exceed the bound.
        beyond[inside] = 0
        self.kept = grown_kept - squared_norms(beyond, False, self.method.threads)
        if self._summary()[1] <= self.method.precision.limit:
            self.cores, self.latents = old, np.ascontiguousarray(self.latents[inside])
        else:
            self.kept = grown_kept

    def _corrected(self, stored: LatentBatch) -> Fitted:
        outside = self.excess(None) > 1
        checker = Checker(ErrorMetric(np.asarray(self.values), self.method.bound, self.method.threads), self.method)
        stored = checker.correct(self.cores, stored, outside)
        others = self._losses().max(where=~outside, initial=0)
        return Fitted(self.cores, stored, max(checker.error(), math.sqrt(others)))
