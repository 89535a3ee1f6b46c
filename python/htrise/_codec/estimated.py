"""The fast way to fit a batch: the error is a difference of squared norms, so nothing is decoded."""

import math

import numpy as np

from htrise._codec.bound import Yardstick
from htrise._codec.coded import Coded
from htrise._codec.growth import Growth
from htrise._codec.measured import Checker
from htrise._codec.method import Fitted, Method
from htrise._model.cores import Cores, corner
from htrise._model.fields import in_single_range, squared_norms
from htrise._types import Array


class Estimated(Growth):
    def __init__(self, batch: Array, cores: Cores, method: Method) -> None:
        super().__init__(batch, cores, method)
        self._batch = batch

    def fit(self, growing: bool) -> Fitted | None:
        """None if the values are too large or too small to be squared as they are."""
        old, limit = self.cores, self.method.precision.limit
        if growing:
            self.measure_energy()
        else:
            self.project()
        if not in_single_range(self._batch, self.energy, self.method.threads):
            return None
        if growing:
            self.grow(np.full(len(self.energy), np.inf))
            self._return_to(old)
        worst = self._worst()
        if worst > limit and not growing:
            self.grow(self.excess(None))
            worst = self._worst()
        coded = Coded(self.latents, self.method.precision.decode_single)
        return Fitted(self.cores, coded, math.sqrt(worst)) if worst <= limit else self._corrected(coded)

    def excess(self, picks: Array | None) -> Array:
        return np.broadcast_to(self._losses() / self.method.precision.limit, self.energy.shape)

    def _losses(self) -> Array:
        """Relative squared errors: each sample's, or the batch's."""
        energy, kept = self.energy, self.kept
        if not self.method.bound.per_sample:
            energy, kept = energy.sum(keepdims=True), kept.sum(keepdims=True)
        return np.asarray((energy - kept) / (energy + 1e-300))

    def _worst(self) -> float:
        return max(float(self._losses().max()), 0.0)

    def _return_to(self, old: Cores) -> None:
        """Drop the growth if the batch fits without it. Its latents in the old bases are a corner of the new."""
        if self.cores is old:
            return
        inside, beyond, grown_kept = corner((len(self.latents), *old.latent_shape)), self.latents.copy(), self.kept
        # Measured by what the corner leaves out, since the rounding of its own float32 values can exceed the bound.
        beyond[inside] = 0
        self.kept = grown_kept - squared_norms(beyond, False, self.method.threads)
        if self._worst() <= self.method.precision.limit:
            self.cores, self.latents = old, np.ascontiguousarray(self.latents[inside])
        else:
            self.kept = grown_kept

    def _corrected(self, coded: Coded) -> Fitted:
        outside = self.excess(None) > 1
        checker = Checker(Yardstick(self._batch, self.method.bound, self.method.threads), self.method)
        coded = checker.correct(self.cores, coded, np.flatnonzero(outside))
        others = np.broadcast_to(self._losses(), outside.shape).max(where=~outside, initial=0)
        return Fitted(self.cores, coded, max(checker.error(), math.sqrt(others)))
