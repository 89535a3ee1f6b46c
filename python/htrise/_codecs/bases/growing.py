"""Grows quantised bases to fit some samples, by HT-RISE's sweep."""

import math

import numpy as np

from htrise._codecs.bases.bases import MOST_GROWTHS, QuantisedBases, elements, orthonormal_vectors, within_limits
from htrise._codecs.bases.levels import pack_levels
from htrise._codecs.bases.projection import Projection, tiles_of
from htrise._codecs.bases.scaled import ScaledSamples, UnsuitedError
from htrise._model.cores import Cores
from htrise._model.fields import reciprocal, squared_norms
from htrise._model.frontier import Samples
from htrise._model.group import Group
from htrise._model.layout import Geometry
from htrise._model.precision import precision_for
from htrise._model.sweep import Sweep
from htrise._types import Array, Shape

# Shares of the allowed squared error: what truncation may take before the bases grow, what it takes once they have,
# and what the rounding of the new vectors adds. Quantising the latents has the rest.
_TOLERATED, _TRUNCATED, _ROUNDED = 0.4, 0.1, 0.05
_MOST_SWEEPS = 4  # each allows a quarter of the error of the one before
_FINEST_STEP = 2.0**-50


class _VectorQuantiser:
    """Turns a sweep's new vectors into whole numbers. One that carries more energy gets a finer step."""

    def __init__(self, geometry: Geometry, ranks: Shape, allowance: float, most_elements: float) -> None:
        self._geometry, self._ranks, self._most_elements = geometry, list(ranks), most_elements
        self._allowance = allowance / len(ranks)  # the squared error that each node may add
        self._packed: dict[int, bytes] = {}

    def __call__(self, node: int, basis: Array, vectors: Array, energies: Array, rows: Shape) -> Array:
        geometry, ranks = self._geometry, self._ranks
        ranks[node] += len(vectors)
        if not within_limits(geometry, ranks) or elements(geometry, ranks) > self._most_elements:
            raise UnsuitedError
        # Rounding to a step d adds d^2 / 12 of the vector's energy for each of its values.
        steps = np.sqrt(12 * self._allowance / vectors.size * reciprocal(energies))
        steps = steps.clip(_FINEST_STEP, 0.7 * np.abs(vectors).max(axis=1))
        while steps.min() >= _FINEST_STEP:
            levels = np.rint(vectors / steps[:, None]) + 0.0  # -0.0 is stored as 0
            if (rounded := orthonormal_vectors(basis, levels)) is not None:
                self._packed[node] = pack_levels(levels.reshape(len(levels), *rows))
                return rounded
            steps = steps / 2
        raise UnsuitedError

    def levels(self) -> bytes:
        return b"".join(packed for _, packed in sorted(self._packed.items()))


def grow(
    bases: QuantisedBases, samples: ScaledSamples | None, budget: str, most_elements: float, threads: int, group: Group
) -> tuple[QuantisedBases, Cores, Projection | None]:
    """Bases that truncate the samples of all processes little enough, and this one's samples in them.

    Raises `UnsuitedError`, on all processes, if the cores would need more than `most_elements`.
    """
    cores = bases.cores()
    tiles = None if samples is None else tiles_of(samples.values, cores.geometry)
    for sweeps in range(_MOST_SWEEPS + 1):
        projection = None if samples is None or tiles is None else Projection(samples, tiles, cores)
        outside = np.arange(0) if projection is None else np.flatnonzero(~(projection.truncation <= _TOLERATED))
        if not group.any(bool(len(outside))):
            return bases, cores, projection
        if sweeps == _MOST_SWEEPS or len(bases.growths) == MOST_GROWTHS:
            break
        picked = None
        if samples is not None and tiles is not None and len(outside):
            count = len(tiles) // len(samples.values)
            picked = Samples(tiles, (outside[:, None] * count + np.arange(count)).ravel())
        cores, levels = _swept(cores, picked, 0.25**sweeps, budget, most_elements, threads, group)
        if levels:
            bases = bases.grown(cores, levels)
    raise UnsuitedError


def _swept(
    cores: Cores, picked: Samples | None, share: float, budget: str, most_elements: float, threads: int, group: Group
) -> tuple[Cores, bytes]:
    """The cores after one sweep that is allowed this share of the usual error, and the new vectors' levels."""
    geometry, allowed, energy = cores.geometry, 0.0, 0.0
    if picked is None or picked.picks is None:  # this process takes part with a sample of zeros
        picked = Samples(np.zeros((1, *geometry.leaf_sizes)))
    else:
        # Scaled values may each be off by 1.
        allowed = share * len(picked.picks) * math.prod(geometry.leaf_sizes)
        energy = float(squared_norms(picked.tensor, False, threads)[picked.picks].sum())
    all_allowed = group.sum(allowed)
    rtol = math.sqrt(_TRUNCATED * all_allowed / max(group.sum(energy), all_allowed))
    precision = precision_for(rtol, geometry.sizes, False, budget == "sequential")
    quantiser = _VectorQuantiser(geometry, cores.ranks, _ROUNDED * all_allowed, most_elements)
    sweep = Sweep(cores, picked, budget, precision, threads, quantiser, group)
    return sweep.run(energy, _TRUNCATED * allowed)[0], quantiser.levels()
