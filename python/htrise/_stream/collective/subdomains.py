"""Where each process's block lies in the samples, and its share of their error."""

from typing import Any

import numpy as np

from htrise._codec.bound import Bound
from htrise._model.fields import by_field, measure_fields, reciprocal
from htrise._model.group import Group
from htrise._stream.intake import Batch
from htrise._stream.options import integer
from htrise._stream.parts import Place
from htrise._types import Array, Shape

# A subdomain that may lose this many times its squared norm is stored as next to nothing.
_AMPLE = 3.0
_LEAST_SHARED_RTOL = 1e-30


def place_of(offset: Any, block: Shape, sample_shape: Shape | None, field_axis: int | None) -> Place:
    if sample_shape is None:
        raise ValueError("offset= needs the whole sample's shape; give sample_shape= when the stream is made")
    start = tuple(integer("each offset", at, least=0) for at in (offset if np.ndim(offset) else [offset]))
    if not len(start) == len(block) == len(sample_shape) or np.greater(np.add(start, block), sample_shape).any():
        raise ValueError(
            f"a block of shape {block} at offset {start} does not lie in a sample of shape {sample_shape}; "
            "give the batch axis first in the block, and none in the offset"
        )
    if field_axis is not None and block[field_axis] != sample_shape[field_axis]:
        raise ValueError(f"a block of shape {block} lacks some fields; split the samples along other axes")
    return Place(start, block)


class Allotment:
    """Shares out the error so that each value gets alike much, but for subdomains too faint to use that."""

    def __init__(self, group: Group, batch: Batch | None, bound: Bound, threads: int) -> None:
        """`batch` is None in a process with no subdomain."""
        own = None
        if batch is not None:
            unit, centre, _, energy = measure_fields(
                batch.values, bound.field_axis, bound.normalize, threads, batch.holes
            )
            counts = np.full(unit.shape, float(batch.values.size // unit.size))
            if batch.holes is not None:
                holes = by_field(batch.holes, bound.field_axis)
                counts -= holes.sum(axis=tuple(range(2, holes.ndim)))
            own = np.stack([unit, centre, energy, counts])
        found = group.gather(own)
        # Each is (subdomains, samples, fields).
        units, centres, energies, counts = np.stack([it for it in found if it is not None], axis=1)
        # Normalising weighs the samples by their whole norms, and a bound on each holds under any weights.
        self.bound = bound = bound._replace(per_sample=bound.per_sample or bound.normalize is not None)
        self._group, self._over = group, () if bound.per_sample else (-2, -1)
        units = np.where((energies > 0) | (centres != 0), units, 0)
        scales = units / units.max(axis=(0, *self._over), keepdims=True).clip(2.0**-1022)
        energies, centres = energies * scales**2, centres * scales
        mean = (centres * counts).sum(axis=0) / counts.sum(axis=0).clip(1) if bound.normalize == "zscore" else 0
        apart = (np.abs(centres - mean) - 2.0**-48 * np.abs(centres).max(axis=0)).clip(0)
        self._energy = (energies + counts * apart**2).sum(axis=0).sum(axis=self._over, keepdims=True)
        number = sum(it is not None for it in found[: group.rank])
        self._scale = None if own is None else scales[number]
        if own is not None and _LEAST_SHARED_RTOL < bound.rtol < 1:
            energies, counts = (it.sum(axis=self._over, keepdims=True) for it in (energies, counts))
            shares = _shares(energies, counts, bound.rtol**2 * self._energy)[number] / bound.rtol**2
            self.bound = bound._replace(shares=np.broadcast_to(shares, own[0].shape))

    def error(self, squared: Array | None) -> float:
        """Of the whole samples, from the yardstick's errors in each subdomain; None is none."""
        own = 0 if squared is None or self._scale is None else squared * self._scale**2
        total = np.zeros(self._energy.shape) + sum(self._group.gather(np.sum(own, self._over if np.ndim(own) else ())))
        return float(np.sqrt((total * reciprocal(self._energy)).max()))


def _shares(energies: Array, counts: Array, allowed: Array) -> Array:
    """Each subdomain's squared error over its squared norm. The level only rises, and never allows too much."""
    level = np.zeros(allowed.shape)
    for _ in range(8):
        faint = _AMPLE * energies <= level * counts
        left = allowed - _AMPLE * energies.sum(axis=0, where=faint)
        level = np.maximum(level, left * reciprocal(counts.sum(axis=0, where=~faint)))
    loud = _AMPLE * energies > level * counts
    return np.asarray(np.divide(level * counts, energies, out=np.full(energies.shape, _AMPLE), where=loud))
