"""Windows: small boxes of a batch, on which the planner runs its trials."""

import math
from typing import NamedTuple

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.paper.foldings import SHORT_AXIS, Foldings
from htrise._codecs.paper.rms_targets import rms_targets
from htrise._codecs.paper.tiled_fit import Tiles
from htrise._model.fields import affine_maps, squared_norms
from htrise._model.layout import Geometry, given_layout
from htrise._model.scaling import scaled
from htrise._types import FLOAT64, Array, Shape

_FEW_SAMPLES = 8
_SAMPLES, _VALUES = 256, 1 << 20  # so many samples are looked at, or as many as hold so many values
_MEASURED = 1 << 17  # values, for the samples' norms
_PLACES, _PROBES = 16, 2048  # positions tried for a window, and values that measure the roughness at each


class Window(NamedTuple):
    values: Array  # in multiples of the root mean square error that the bound allows
    factors: list[int]  # how much of each of the shape's factors it holds
    energy: float


def _spread(size: int, count: int) -> Array:
    return (2 * np.arange(count) + 1) * size // (2 * count)


class Windows:
    """Of samples, or with a `tile` of tiles, whose shape `foldings` is for."""

    def __init__(self, batch: Array, tile: Shape | None, foldings: Foldings, bound: Bound, threads: int) -> None:
        batch = batch[:: math.ceil(len(batch) / max(_SAMPLES, _VALUES * len(batch) // batch.size))]
        self._foldings, self._field_axis, self._threads = foldings, bound.field_axis, threads
        self._batch, self._maps, self.tiles = batch, _maps_for(batch, bound, threads), 1
        if tile is not None:
            geometry = Geometry(batch.shape[1:], given_layout(batch.shape[1:], None, "flat", tile))
            (self.tiles,) = geometry.tiles
            count = len(batch) * self.tiles
            # In steps of the golden ratio, since a whole stride could pick only one column of tiles.
            numbers = np.unique((np.arange(1 + _VALUES // math.prod(tile)) * (5**0.5 - 1) / 2 + 0.5) % 1 * count // 1)
            tiles = Tiles(batch, geometry, bound.field_axis, self._maps, FLOAT64, threads)
            self._batch, self._field_axis = tiles.tensor(numbers.astype(np.intp)), None
            self._maps = affine_maps(1, 0, 1, (len(self._batch), 1))

    @property
    def size(self) -> int:
        return self._batch.size

    def take(self, values: int) -> Window | None:
        """Up to so many values. None if the bound allows them all to be 0, or they are too large to square."""
        count, factors = self._sizes(values)
        samples = _spread(len(self._batch), count)
        runs = self._typical_runs(samples, factors)
        maps = self._maps[samples]
        if self._field_axis is not None:
            maps = maps[:, runs[self._field_axis]]
        part = scaled(self._batch[(slice(None), *runs)][samples], self._field_axis, maps, FLOAT64, self._threads)
        with np.errstate(over="ignore"):
            energy = float(squared_norms(part, False, self._threads).sum())
        return Window(part, factors, energy) if part.size < energy < 2.0**200 else None

    def _sizes(self, values: int) -> tuple[int, list[int]]:
        """The longest axes are cut, by their coarsest factors, so that neighbours stay together."""
        samples, axes, kept = len(self._batch), self._foldings.axes, list(self._foldings.factors)
        while samples * math.prod(kept) > values:
            sizes = [math.prod(kept[axis.start : axis.stop]) for axis in axes]
            longest = max(sizes)
            if samples > 1 and (longest <= SHORT_AXIS or (samples > _FEW_SAMPLES and 2 * samples >= longest)):
                samples = 3 * samples // 4
            else:
                at = next(at for at in axes[sizes.index(longest)] if kept[at] > 1)
                kept[at] = 3 * kept[at] // 4
        return samples, kept

    def _typical_runs(self, samples: Array, kept: list[int]) -> list[slice]:
        """Of some places for the window, the one where neighbours differ as much as they do on average."""
        shape, whole, rng = self._batch.shape[1:], self._foldings.factors, np.random.default_rng(0)
        counts = [math.prod(kept[at] for at in axis) for axis in self._foldings.axes]
        steps = [math.prod(kept[at] for at in axis if kept[at] == whole[at]) for axis in self._foldings.axes]
        starts = [
            step * rng.integers((size - count) // step + 1, size=(_PLACES, 1))
            for size, count, step in zip(shape, counts, steps, strict=True)
        ]
        which = rng.choice(samples, _PROBES)
        points = [start + rng.integers(count, size=_PROBES) for start, count in zip(starts, counts, strict=True)]
        here, roughness = self._batch[(which, *points)].astype(float), np.zeros(_PLACES)
        with np.errstate(all="ignore"):
            for axis in np.flatnonzero(np.less(counts, shape)):
                beside = self._batch[(which, *points[:axis], np.abs(points[axis] - 1), *points[axis + 1 :])]
                roughness += np.square((beside - here) / np.abs(here).max()).mean(axis=1)
            best = np.abs(np.log(roughness / roughness.mean())).argmin()
        return [slice(start[best, 0], start[best, 0] + count) for start, count in zip(starts, counts, strict=True)]


def _maps_for(batch: Array, bound: Bound, threads: int) -> Array:
    """Maps that scale each field to multiples of its allowed RMS error, estimated from evenly spread values."""
    counts = list(batch.shape)
    axes = [axis for axis in range(1, batch.ndim) if axis - 1 != bound.field_axis]
    while axes and math.prod(counts) > _MEASURED and counts[longest := max(axes, key=counts.__getitem__)] > 1:
        counts[longest] = 3 * counts[longest] // 4
    drawn = batch[np.ix_(*map(_spread, batch.shape, counts))]
    metric = ErrorMetric(drawn, bound, threads)
    targets = rms_targets(metric, bound, drawn.size // metric.allowed.size, bound.rtol**2)
    return affine_maps(targets, metric.sizes.centre, metric.sizes.unit, targets.shape)
