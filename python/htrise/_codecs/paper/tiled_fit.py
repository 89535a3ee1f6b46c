"""Fits a batch whose samples are cut into tiles. Few tiles are copied at a time; the bound is on whole samples."""

import math
from collections.abc import Iterator

import numpy as np

from htrise._codecs.paper.decoded_fit import DecodedFit
from htrise._codecs.paper.method import Method
from htrise._model import scaling
from htrise._model.cores import Cores, padded
from htrise._model.fields import reciprocal, squared_norms
from htrise._model.frontier import Samples
from htrise._model.layout import Geometry
from htrise._types import Array, DType

_SWEPT_AT_ONCE = 1 << 23  # values
_PROJECTED_AT_ONCE = 1 << 20


class Tiles:
    """A batch's tiles as the bases see them: scaled by their samples' `maps`, if any, to `dtype`."""

    def __init__(
        self, batch: Array, geometry: Geometry, field_axis: int | None, maps: Array | None, dtype: DType, threads: int
    ) -> None:
        assert geometry.tiling is not None
        self._batch, self._geometry, self.tiling = batch, geometry, geometry.tiling
        self._field_axis, self._maps, self._dtype, self._threads = field_axis, maps, dtype, threads

    def numbers(self, samples: Array) -> Array:
        return np.ravel(samples[:, None] * self.tiling.count + np.arange(self.tiling.count))

    def tensor(self, numbers: Array) -> Array:
        tiling, axis = self.tiling, self._field_axis
        values = tiling.cut(self._batch, numbers)
        if self._maps is not None:
            fields = [0] if axis is None else tiling.starts(axis, numbers)[:, None] + np.arange(tiling.tile[axis])
            maps = self._maps[numbers[:, None] // tiling.count, fields]
            values = scaling.scaled(values, axis, maps, self._dtype, self._threads)
        return self._geometry.tensor(values)

    def project(self, cores: Cores, single: bool, samples: Array, latents: Array) -> Array:
        """Fills in these samples' part of the contiguous `latents`, and returns their tiles' squared norms."""
        rows = latents.reshape(len(latents) * self.tiling.count, *cores.latent_shape)
        numbers, step = self.numbers(samples), 1 + _PROJECTED_AT_ONCE // math.prod(self.tiling.tile)
        energy = np.empty(len(numbers))
        for start in range(0, len(numbers), step):
            part = numbers[start : start + step]
            found = np.empty((len(part), *cores.latent_shape), latents.dtype)
            energy[start : start + step] = cores.encoder(single).measure(self.tensor(part), found, self._threads)[0]
            rows[part] = found
        return np.asarray(energy.reshape(len(samples), self.tiling.count).sum(axis=1))


class TiledFit(DecodedFit):
    def _take(self, batch: Array, cores: Cores, method: Method) -> None:
        axis, dtype = method.bound.field_axis, method.precision.latent_dtype
        self._tiles = Tiles(batch, cores.geometry, axis, self._maps, dtype, method.threads)
        self.cores, self.method = cores, method
        self.energy = np.zeros(len(batch))
        self.latents = np.empty((len(batch), *cores.geometry.tiles, *cores.latent_shape), dtype)

    def project(self) -> None:
        self.energy = self._project(np.arange(len(self.energy)))

    def measure_energy(self) -> None:
        self.project()

    def _project(self, samples: Array) -> Array:
        return self._tiles.project(self.cores, self.method.precision.sweep_single, samples, self.latents)

    def _sweep(self, picks: Array | None, share: float) -> None:
        samples, tiling = np.arange(len(self.energy)) if picks is None else picks, self._tiles.tiling
        # Each tile gets an equal share. That counts its errors where it overlaps another, which are never read.
        allowances = share * self.allowances() / tiling.count
        weighs = self._uses_weights(len(samples))
        squares = reciprocal(allowances) * self.method.precision.aim if weighs else np.ones(len(allowances))
        groups = list(_groups(self._tiles.numbers(samples), math.prod(tiling.tile))) if len(samples) else []
        # All processes must sweep equally often, so one with fewer groups takes part with a tile of weight 0.
        for numbers in groups + [np.zeros(0, int)] * (int(self.method.group.max(len(groups))) - len(groups)):
            if not len(numbers):
                self._grow_for(Samples(self._tiles.tensor(np.zeros(1, int)), None, np.zeros(1)), np.zeros(1), 0)
                continue
            owners = numbers // tiling.count
            group = Samples(self._tiles.tensor(numbers), None, np.sqrt(squares[owners]) if weighs else None)
            self._grow_for(group, squares[owners], float(allowances[owners] @ squares[owners]))
            del group  # before the next is copied
        self.latents = padded(self.latents, (*self.latents.shape[:2], *self.cores.latent_shape))
        self._project(samples)

    def _grow_for(self, group: Samples, squares: Array, allowance: float) -> None:
        precision, threads = self.method.precision, self.method.threads
        if any(self.cores.ranks) and not precision.exact:
            energy, kept = self.cores.encoder(precision.sweep_single).measure(group.tensor, None, threads)
            if self.method.group.sum(float((energy - kept) @ squares) - allowance) <= 0:
                return
        else:
            energy = squared_norms(group.tensor, precision.sweep_single, threads)
        self.cores = self._new_sweep(group).run(float(energy @ squares), allowance)[0]


def _groups(numbers: Array, size: int) -> Iterator[Array]:
    """The tiles to sweep together. Each group is spread over the batch, so all can have the same mean error."""
    count = min(math.ceil(len(numbers) * size / _SWEPT_AT_ONCE), len(numbers))
    spread = np.argsort(np.arange(len(numbers)) * (5**0.5 - 1) / 2 % 1, kind="stable")
    for part in np.array_split(spread, count):
        yield numbers[np.sort(part)]
