"""Divides the error that whole samples may have among their subdomains, for codecs that meet a bound in one process."""

import numpy as np

from htrise._codecs.bound import Bound
from htrise._model.fields import by_field, measure_fields, reciprocal
from htrise._model.group import Group
from htrise._types import Array

# No subdomain gets more squared error than this many times its squared norm, at which it takes next to no bytes.
_LARGEST_SHARE = 3.0
# Below this, rtol^2 could underflow in the shares, so each subdomain keeps `rtol` for itself.
_LEAST_SHARED_RTOL = 1e-30
_ROUNDS = 8  # of sharing out again the error that subdomains of small norm cannot use


class ErrorShares:
    """Every value gets the same squared error, and what faint subdomains cannot use goes to the others.

    Its constructor and `error` are collective. `bound` is what this process's subdomain must keep.
    """

    def __init__(self, group: Group, values: Array, missing_mask: Array | None, bound: Bound, threads: int) -> None:
        """`values` and `missing_mask` are as `ErrorMetric` takes them."""
        unit, centre, _, energy = measure_fields(values, bound.field_axis, bound.normalize, threads, missing_mask)
        count = np.full(unit.shape, float(values.size // unit.size))
        if missing_mask is not None:
            missing_mask = by_field(missing_mask, bound.field_axis)
            count -= missing_mask.sum(axis=tuple(range(2, missing_mask.ndim)))
        # Each is (subdomains, samples, fields).
        units, centres, energies, counts = np.stack(group.gather(np.stack([unit, centre, energy, count])), axis=1)
        # Normalising weighs the samples by their whole norms, and a bound on each holds under any weights.
        self.bound = bound = bound._replace(per_sample=bound.per_sample or bound.normalize is not None)
        self._group, self._axes = group, () if bound.per_sample else (-2, -1)  # those that one bound spans

        # All subdomains are brought to the largest of their units.
        units = np.where((energies > 0) | (centres != 0), units, 0)
        scales = units / units.max(axis=(0, *self._axes), keepdims=True).clip(2.0**-1022)
        self._scale, energies, centres = scales[group.rank], energies * scales**2, centres * scales
        # Under "zscore", a sample also deviates by the distances between its subdomains' means, less their rounding.
        mean = (centres * counts).sum(axis=0) / counts.sum(axis=0).clip(1) if bound.normalize == "zscore" else 0
        distances = (np.abs(centres - mean) - 2.0**-48 * np.abs(centres).max(axis=0)).clip(0)
        self._energy = (energies + counts * distances**2).sum(axis=0).sum(axis=self._axes, keepdims=True)

        if _LEAST_SHARED_RTOL < bound.rtol < 1:
            energies, counts = (it.sum(axis=self._axes, keepdims=True) for it in (energies, counts))
            shares = _shares(energies, counts, bound.rtol**2 * self._energy)[group.rank] / bound.rtol**2
            self.bound = bound._replace(shares=np.broadcast_to(shares, unit.shape))

    def error(self, squared: Array | None) -> float:
        """The whole samples' relative error, from this subdomain's `ErrorMetric.squared_errors`, or None if exact."""
        own = np.zeros(self._scale.shape) if squared is None else squared * self._scale**2
        total = self._group.total(own.sum(axis=self._axes).ravel()).reshape(self._energy.shape)
        return float(np.sqrt((total * reciprocal(self._energy)).max()))


def _shares(energies: Array, counts: Array, allowed: Array) -> Array:
    """Each subdomain's squared error over its squared norm, by reverse water-filling.

    `level` is the squared error of a value. It only rises, and the errors never sum to more than `allowed`.
    """
    level = np.zeros(allowed.shape)
    for _ in range(_ROUNDS):
        faint = _LARGEST_SHARE * energies <= level * counts
        left = allowed - _LARGEST_SHARE * energies.sum(axis=0, where=faint)
        level = np.maximum(level, left * reciprocal(counts.sum(axis=0, where=~faint)))
    strong = _LARGEST_SHARE * energies > level * counts
    return np.asarray(np.divide(level * counts, energies, out=np.full(energies.shape, _LARGEST_SHARE), where=strong))
