"""Sweeps over a batch until its samples are within their bound."""

from abc import ABC, abstractmethod

import numpy as np

from htrise._codecs.paper.method import Method
from htrise._model.array_frontier import projected
from htrise._model.cores import Cores, as_matrix, padded
from htrise._model.fields import reciprocal, squared_norms
from htrise._model.frontier import Samples
from htrise._model.sweep import Sweep
from htrise._types import Array

# For each sweep in turn, the share of their squared bound that its samples get on average. Later ones aim lower,
# since about half of the samples end above the mean, and corrections cost more than ranks.
_SAMPLE_SHARES = (1.0, 0.97, 0.9, 0.7)
# Under the batch bound, only rounding calls for a second sweep.
_BATCH_SHARES = (1.0, 0.98, 0.9, 0.5)


class Growth(ABC):
    """The bases and latents of one append as they change. A subclass knows the error that they leave."""

    latents: Array
    # For each sample, its squared norm and its latent's.
    energy: Array
    kept: Array
    _first_sweep: Sweep | None = None

    def __init__(self, values: Array, cores: Cores, method: Method) -> None:
        self.values, self.tensor, self.cores, self.method = values, cores.geometry.tensor(values), cores, method
        if method.arrays:
            self.tensor = method.arrays.take(self.tensor)

    @abstractmethod
    def excess(self, picks: Array | None) -> Array:
        """Each sample's squared error over what is allowed. Only the samples `picks` have changed; None is all."""

    def allowances(self) -> Array:
        """The squared error that the next sweep may leave in each sample."""
        return self.method.precision.aim * self.energy

    def project(self) -> None:
        precision = self.method.precision
        if arrays := self.method.arrays:
            self.latents, self.energy, self.kept = projected(self.cores, self.tensor, arrays, precision.latent_dtype)
            return
        self.latents = np.empty((len(self.tensor), *self.cores.latent_shape), precision.latent_dtype)
        energies = self.cores.encoder(precision.sweep_single).measure(self.tensor, self.latents, self.method.threads)
        self.energy, self.kept = energies[0], energies[1]

    def measure_energy(self) -> None:
        """Sets `energy` without a projection, for a batch that is about to be swept whole."""
        if arrays := self.method.arrays:
            self.energy = arrays.squared_norms(as_matrix(self.tensor))
        elif self._uses_weights(len(self.tensor)):
            self.energy = squared_norms(self.tensor, self.method.precision.sweep_single, self.method.threads)
        else:
            self._first_sweep = self._new_sweep(Samples(self.tensor))
            self.energy = self._first_sweep.energies()

    def grow(self, excess: Array) -> Array:
        """Sweep over the samples outside their bound, a few times at most. Returns the new excess."""
        shares = _SAMPLE_SHARES if self.method.bound.per_sample else _BATCH_SHARES
        for share in shares[:1] if self.method.precision.at_floor else shares:
            if self.method.group.max(float(excess.max())) <= 1:
                break
            picks = None if excess.min() > 1 else np.flatnonzero(excess > 1)
            self._sweep(picks, share)
            excess = self.excess(picks)
        return excess

    def _uses_weights(self, samples: int) -> bool:
        return self._has_own_bounds() and (samples > 1 or self.method.group.size > 1)

    def _has_own_bounds(self) -> bool:
        return self.method.bound.per_sample

    def _new_sweep(self, samples: Samples) -> Sweep:
        method = self.method
        return Sweep(
            self.cores, samples, method.budget, method.precision, method.threads, None, method.group, method.arrays
        )

    def _sweep(self, picks: Array | None, share: float) -> None:
        method, chosen = self.method, slice(None) if picks is None else picks
        energy, allowances, weights = self.energy[chosen], share * self.allowances()[chosen], None
        if not len(energy):  # only other processes have samples outside their bound
            self.cores = self._new_sweep(Samples(self.tensor[:1], None, np.zeros(1))).run(0, 0)[0]
            self.latents = padded(self.latents, (len(self.latents), *self.cores.latent_shape))
            return
        if self._uses_weights(len(energy)):
            squares = reciprocal(allowances) * method.precision.aim
            energy, allowances, weights = energy * squares, allowances * squares, np.sqrt(squares)
        sweep, self._first_sweep = self._first_sweep or self._new_sweep(Samples(self.tensor, picks, weights)), None
        self.cores, latents, kept = sweep.run(float(energy.sum()), float(allowances.sum()))
        if picks is None:
            self.latents, self.kept = latents, kept
        else:
            self.latents = padded(self.latents, (len(self.latents), *latents.shape[1:]))
            self.latents[picks], self.kept[picks] = latents, kept
