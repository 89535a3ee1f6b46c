"""TT-ICE*, the rival in HT-RISE's paper (Aksoy et al., "An incremental tensor train decomposition algorithm").

A tensor train whose last axis counts the samples, so that its last core holds their latents.
"""

import math
from typing import NamedTuple

import numpy as np

from htrise import linalg
from htrise._types import Array, Shape

_LEAST_RTOL = 1e-5  # well clear of the rounding of float64 Gram matrices


class Update(NamedTuple):
    error: float  # of the batch, relative
    grew: bool


def _energies(batch: Array) -> Array:
    rows = batch.reshape(len(batch), -1)
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


class TensorTrain:
    """A core is skipped once its rank is `occupancy` of its rows, even if the batch then misses `rtol`."""

    def __init__(self, rtol: float, reshape: Shape, occupancy: float = 0.8, threads: int | None = None) -> None:
        if not _LEAST_RTOL <= rtol < 1:
            raise ValueError(f"rtol is {rtol}; give one from {_LEAST_RTOL} to below 1")
        self._rtol, self._reshape, self._occupancy, self._threads = rtol, reshape, occupancy, threads
        # Each has orthonormal columns, and a row for each pair (column of the core before, index of its mode).
        self.cores = [np.empty((0 if mode else size, 0)) for mode, size in enumerate(reshape)]
        self._latents: list[Array] = []

    @property
    def ranks(self) -> Shape:
        return tuple(core.shape[1] for core in self.cores)

    @property
    def element_ratio(self) -> float:
        count = sum(map(len, self._latents))
        stored = sum(core.size for core in self.cores) + count * self.ranks[-1]
        return count * math.prod(self._reshape) / stored if stored else math.inf

    @property
    def reduction_ratio(self) -> float:
        return math.prod(self._reshape) / self.ranks[-1] if self.ranks[-1] else math.inf

    def append(self, batch: Array) -> Update:
        batch, ranks = np.asarray(batch, float), self.ranks
        energies, latents = _energies(batch), self.encode(batch)
        allowed, lost = self._rtol**2 * energies, energies - _energies(latents)
        if lost.sum() > allowed.sum():
            outside = lost > allowed
            # The error that the other samples leave unused is added to the tolerance of these.
            share = (allowed.sum() - lost[~outside].sum()) / len(self.cores)
            if outside.all():
                latents = self._sweep(batch, share)
            else:
                self._sweep(batch[outside], share)
                latents = self.encode(batch)
        self._latents.append(latents)
        error = max(1 - _energies(latents).sum() / energies.sum(), 0) if energies.any() else 0
        return Update(math.sqrt(error), self.ranks != ranks)

    def latents(self) -> Array:
        """The last core, padded with zeros to the present rank."""
        return np.concatenate([np.pad(part, ((0, 0), (0, self.ranks[-1] - part.shape[1]))) for part in self._latents])

    def encode(self, batch: Array) -> Array:
        return self._sweep(np.asarray(batch, float), None)

    def decode(self, latents: Array) -> Array:
        """Samples in the shape of the modes."""
        tensor = latents
        for mode, core in reversed(list(enumerate(self.cores))):
            slabs = tensor.reshape(len(latents), core.shape[1], math.prod(self._reshape[mode + 1 :]))
            tensor = self._times(core, slabs)
        return tensor.reshape(len(latents), *self._reshape)

    def _sweep(self, batch: Array, share: float | None) -> Array:
        """The latents. With a share, each core first grows until it loses no more energy than that."""
        tensor, rank = batch, 1
        for mode, size in enumerate(self._reshape):
            slabs = tensor.reshape(len(batch), rank * size, math.prod(self._reshape[mode + 1 :]))
            if share is not None:
                self.cores[mode] = self._grown(self.cores[mode], slabs, share)
            tensor, rank = self._times(self.cores[mode].T, slabs), self.ranks[mode]
        return tensor.reshape(len(batch), rank)

    def _times(self, matrix: Array, slabs: Array) -> Array:
        return linalg.mode_dot(slabs, matrix, 1, threads=self._threads)

    def _grown(self, core: Array, slabs: Array, share: float) -> Array:
        rows = slabs.shape[1]
        if len(core) < rows:
            core = np.pad(core, ((0, rows - len(core)), (0, 0)))
        if core.shape[1] >= self._occupancy * rows:
            return core
        residual = linalg.residual(slabs, core, 1, threads=self._threads)
        # Faint directions come out of the residual with rounding along the old ones.
        new = linalg.residual(self._directions(residual, share), core, 0, threads=self._threads)
        return np.hstack([core, np.linalg.qr(new)[0]]) if new.size else core

    def _directions(self, residual: Array, share: float) -> Array:
        """The leading left singular directions, from the Gram matrix of the shorter side, as in HT-RISE."""
        tall = residual.shape[1] ** 2 > residual.size
        side = linalg.unfold(residual, 1) if tall else residual
        energies, vectors = np.linalg.eigh(linalg.gram(side, 1, threads=self._threads))
        kept = np.flatnonzero(np.cumsum(energies.clip(0)) > share)[::-1]
        return np.asarray(side @ vectors[:, kept] if tall else vectors[:, kept])
