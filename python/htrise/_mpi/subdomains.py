"""Where each process's block lies in the samples, and its share of their error."""

from typing import Any

import numpy as np

from htrise._arguments import integer
from htrise._codecs.bound import Bound
from htrise._codecs.filling import FilledBatch
from htrise._codecs.legacy.spectrum import spectrum
from htrise._container.parts import Place
from htrise._model.fields import by_field, measure_fields, reciprocal
from htrise._model.group import Group
from htrise._types import Array, Shape

# A subdomain that may lose this many times its squared norm is stored as next to nothing.
_AMPLE = 3.0
_LEAST_SHARED_RTOL = 1e-30
_STEPS = 2.0 ** np.arange(1, 10, 0.75)
# A few boxes may miss all that there is in a subdomain.
_LEAST_APPETITE = 0.1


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
    """Shares out the error as one quantiser step would, or else alike to each value. Faint subdomains get less."""

    def __init__(self, group: Group, batch: FilledBatch | None, bound: Bound, quantize: bool, threads: int) -> None:
        """`batch` is None in a process with no subdomain."""
        own = None
        if batch is not None:
            unit, centre, _, energy = measure_fields(
                batch.values, bound.field_axis, bound.normalize, threads, batch.missing_mask
            )
            counts = np.full(unit.shape, float(batch.values.size // unit.size))
            if batch.missing_mask is not None:
                missing_mask = by_field(batch.missing_mask, bound.field_axis)
                counts -= missing_mask.sum(axis=tuple(range(2, missing_mask.ndim)))
            own = np.stack([unit, centre, energy, counts])
        found = group.gather(own)
        # Each is (subdomains, samples, fields).
        units, centres, energies, counts = np.stack([it for it in found if it is not None], axis=1)
        # Normalising weighs the samples by their whole norms, and a bound on each holds under any weights.
        self.bound = bound = bound._replace(per_sample=bound.per_sample or bound.normalize is not None)
        self._group, self._over = group, () if bound.per_sample else (-2, -1)
        units = np.where((energies > 0) | (centres != 0), units, 0)
        common = units.max(axis=(0, *self._over), keepdims=True).clip(2.0**-1022)
        scales = units / common
        energies, centres = energies * scales**2, centres * scales
        mean = (centres * counts).sum(axis=0) / counts.sum(axis=0).clip(1) if bound.normalize == "zscore" else 0
        apart = (np.abs(centres - mean) - 2.0**-48 * np.abs(centres).max(axis=0)).clip(0)
        self._energy = (energies + counts * apart**2).sum(axis=0).sum(axis=self._over, keepdims=True)
        number = sum(it is not None for it in found[: group.rank])
        self._scale = None if own is None else scales[number]
        if not _LEAST_SHARED_RTOL < bound.rtol < 1:
            return
        energies, counts = (it.sum(axis=self._over, keepdims=True) for it in (energies, counts))
        allowed = bound.rtol**2 * self._energy
        if quantize:
            errors = np.broadcast_to(np.sqrt(allowed / counts.sum(axis=0).clip(1)) * common[0], units.shape[1:])
            counts = counts * _appetites(group, batch, errors, bound.field_axis)[:, None, None]
        if own is not None:
            shares = _shares(energies, counts, allowed)[number] / bound.rtol**2
            self.bound = bound._replace(shares=np.broadcast_to(shares, own[0].shape))

    def error(self, squared: Array | None) -> float:
        """Of the whole samples, from the metric's errors in each subdomain; None is none."""
        own = 0 if squared is None or self._scale is None else squared * self._scale**2
        total = np.zeros(self._energy.shape) + sum(self._group.gather(np.sum(own, self._over if np.ndim(own) else ())))
        return float(np.sqrt((total * reciprocal(self._energy)).max()))


def _appetites(group: Group, batch: FilledBatch | None, errors: Array, field_axis: int | None) -> Array:
    """Each subdomain's mean squared error in multiples of `errors`, at the step that gives those overall."""
    own = None
    if batch is not None:
        sample = spectrum(batch.values, errors, field_axis)
        own = np.array([batch.values.size, *(sample.errors(np.full(1, step))[0] for step in _STEPS)])
    found = np.array([it for it in group.gather(own) if it is not None])
    sizes, curves = found[:, 0], found[:, 1:]
    step = np.abs(curves.sum(axis=0) - sizes.sum()).argmin()
    return np.asarray((curves[:, step] / sizes).clip(_LEAST_APPETITE))


def _shares(energies: Array, counts: Array, allowed: Array) -> Array:
    """Each subdomain's squared error over its squared norm. The level only rises, and never allows too much."""
    level = np.zeros(allowed.shape)
    for _ in range(8):
        faint = _AMPLE * energies <= level * counts
        left = allowed - _AMPLE * energies.sum(axis=0, where=faint)
        level = np.maximum(level, left * reciprocal(counts.sum(axis=0, where=~faint)))
    loud = _AMPLE * energies > level * counts
    return np.asarray(np.divide(level * counts, energies, out=np.full(energies.shape, _AMPLE), where=loud))
