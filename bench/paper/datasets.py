"""A data set, and the paper's settings for each of its four kinds."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from htrise._model.default_layout import plan_layout
from htrise._types import Array, Shape

_FEWEST_BATCHES = 10
_SPLITS = 5


class Kind(NamedTuple):
    name: str
    reshape: Shape
    batch_size: int
    tolerances: tuple[float, ...]
    picture: Callable[[Array], Array]  # of a sample: a plane of values, or of red, green and blue
    normalisations: tuple[str | None, ...] = (None,)
    field_axis: int = 0
    splits: int = 0  # random ones, to average over; with none, the order stands and the last samples are the test


class Split(NamedTuple):
    """The samples of each batch."""

    train: list[Array]
    test: list[Array]


class DataSet(NamedTuple):
    name: str
    kind: Kind
    shape: Shape  # with the sample axis first
    read: Callable[[Array], Array]  # the samples at these places

    @property
    def train_count(self) -> int:
        return self.shape[0] - math.ceil(self.shape[0] / 5)

    @property
    def batch_size(self) -> int:
        """The paper's, unless that leaves too few batches to make a stream."""
        return max(min(self.kind.batch_size, self.train_count // _FEWEST_BATCHES), 1)

    def splits(self, seed: int) -> Iterator[Split]:
        rng, count, size = np.random.default_rng(seed), self.shape[0], self.batch_size
        for order in [rng.permutation(count) for _ in range(self.kind.splits)] or [np.arange(count)]:
            parts = np.split(order, [self.train_count])
            yield Split(*(np.split(part, range(size, len(part), size)) for part in parts))

    def batch(self, places: Array, normalisation: str | None = None) -> Array:
        """In float64, with each field of each sample normalised on its own."""
        batch = np.array(self.read(places), float, order="C")
        if not np.isfinite(batch).all():
            raise SystemExit(f"{self.name} holds NaN or infinities, which the paper's methods do not take")
        if normalisation is None:
            return batch
        axes = tuple(axis for axis in range(1, batch.ndim) if axis != self.kind.field_axis + 1)
        if normalisation == "zscore":
            batch -= batch.mean(axes, keepdims=True)
        if normalisation == "maxabs":
            scale = np.abs(batch).max(axes, keepdims=True)
        else:
            total = np.sum if normalisation == "unitvec" else np.mean
            scale = np.sqrt(total(np.square(batch), axes, keepdims=True))
        batch /= np.where(scale > 0, scale, 1)
        return batch


def in_memory(name: str, kind: Kind, samples: Array) -> DataSet:
    return DataSet(name, kind, samples.shape, samples.__getitem__)


def factors(size: int, count: int) -> Shape:
    """At most `count` factors above 1, as even as can be."""
    least = size if count == 1 else max(it for it in range(1, size + 1) if size % it == 0 and it**count <= size)
    rest = factors(size // least, count - 1) if count > 1 else ()
    return tuple(sorted(it for it in (least, *rest) if it > 1))


def grid_reshape(shape: Shape, count: int) -> Shape:
    """A flow's modes, with each axis of its grid in `count` factors."""
    return (*(factor for size in shape[:3] for factor in factors(size, count)), *shape[3:])


def _from_above(run: Array) -> Array:
    """The height of a sheet's nodes at the last step."""
    x, y, z = run[..., -1].T
    total, count = (np.histogram2d(y, x, math.isqrt(len(x)) * 3 // 4, weights=it)[0] for it in (z, None))
    return np.asarray(total / np.where(count, count, np.nan))


def _plane(sample: Array) -> Array:
    """The middle one of those along the two longest axes."""
    longest = np.argsort(sample.shape, kind="stable")[-2:]
    return np.atleast_2d(sample[tuple(np.s_[:] if at in longest else it // 2 for at, it in enumerate(sample.shape))])


def gels(shape: Shape) -> Kind:
    """Samples of (node, coordinate, time)."""
    reshape = (*factors(shape[0], 3), *shape[1:])
    return Kind("gels", reshape, 1, (0.1, 0.01), _from_above, (None, "unitvec", "zscore"), 1)


def flow(shape: Shape) -> Kind:
    """Samples of (x, y, z, field, time)."""
    normalisations = (None, "maxabs", "unitvec", "zscore")
    return Kind(
        "flow", grid_reshape(shape, 2), 1, (0.1, 0.05), lambda run: run[:, :, 0, 0, -1], normalisations, 3, _SPLITS
    )


def other(shape: Shape) -> Kind:
    """Data of a kind that the paper lacks. It gets short modes, and the tolerances of the paper's flows."""
    return Kind("other", plan_layout(shape).reshape, 20, (0.1, 0.05), _plane)


FRAME_SHAPE, PATCH_SHAPE = (128, 128, 3), (120, 120, 12)
BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B11", "B12")
_RGB = [BANDS.index(band) for band in ("B04", "B03", "B02")]
VIDEO = Kind("video", (2, 4, 4, 4, 8, 8, 2, 3), 20, (0.3, 0.2, 0.1), lambda frame: frame)
PATCHES = Kind(
    "patches", (12, 10, 12, 10, 12), 100, (0.3, 0.2, 0.15, 0.1, 0.05), lambda patch: patch[..., _RGB], splits=_SPLITS
)
