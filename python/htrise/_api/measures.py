"""The mean, norms and inner products of stored samples: from their latents if those tell all, or by decoding."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby, product
from typing import Any

import numpy as np

from htrise._api.latents import load
from htrise._api.stored_tiles import tile_of
from htrise._api.validation import complex_or_numeric
from htrise._arguments import integer
from htrise._codecs import intake
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.records import FloatBases
from htrise._container.index import SampleRecord
from htrise._container.reading import Reader
from htrise._model.arrays import NUMPY
from htrise._model.cores import Cores, as_matrix, padded
from htrise._model.dense import adjoint
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array

_AT_ONCE = 1 << 21  # numbers in a block
_MOST_BYTES = 1 << 28  # of a part of all samples, for their inner products


class _Projection:
    """The present bases U, as a map between flat samples and flat latents, in float64."""

    def __init__(self, cores: Cores, threads: int) -> None:
        self.cores, self._threads = cores, threads
        self.size = math.prod(cores.geometry.sample_shape)

    def project(self, rows: Array) -> Array:
        latents = np.empty((len(rows), *self.cores.latent_shape))
        self.cores.encoder(False).apply(self.cores.geometry.tensor(rows), latents, self._threads)
        return as_matrix(latents)

    def expand(self, latents: Array) -> Array:
        rows, cores = np.empty((len(latents), self.size)), self.cores
        chain = cores.decoder(cores.generation, False, {})
        chain.apply(latents.reshape(len(rows), *cores.latent_shape), cores.geometry.tensor(rows), self._threads)
        return rows

    @cached_property
    def ones(self) -> Array:
        return np.asarray(self.project(np.ones((1, self.size)))[0])


def _finite(rows: Array) -> Array:
    """In double precision, with zeros for what is not finite."""
    return np.asarray(NUMPY.take(complex_or_numeric(np.where(np.isfinite(rows), rows, np.zeros((), rows.dtype)))))


class _Values:
    """Samples as `rows` times `units`, which keep squares in range. Missing values are zeros."""

    def __init__(self, samples: Array, projection: _Projection | None) -> None:
        rows = _finite(as_matrix(np.ma.filled(samples, 0)))
        self.units = np.ldexp(0.5, np.frexp(np.abs(rows).max(axis=1).clip(2.0**-1000))[1])
        self.rows, self._projection = rows / self.units[:, None], projection
        self.energies, self.totals = np.einsum("ij,ij->i", self.rows.conj(), self.rows).real, self.rows.sum(axis=1)

    @cached_property
    def projections(self) -> Array:
        assert self._projection is not None
        real = self._projection.project(self.rows.real)
        return real + 1j * self._projection.project(self.rows.imag) if self.rows.dtype.kind == "c" else real

    def products(self, other: "_Block") -> Array:
        return (
            adjoint(other.products(self))
            if isinstance(other, _Latents)
            else np.asarray(self.rows.conj() @ other.rows.T)
        )


class _Latents:
    """Samples as (U `latents` + `offsets`) times `units`."""

    def __init__(self, latents: Array, maps: Array, projection: _Projection) -> None:
        self.latents, self.offsets, self.units = latents * maps[:, :1], maps[:, 1], maps[:, 2]
        self.projections = self.latents + self.offsets[:, None] * projection.ones
        inside = self.latents @ projection.ones
        self.totals = inside + self.offsets * projection.size
        self.energies = np.einsum("ij,ij->i", self.latents, self.latents) + self.offsets * (inside + self.totals)

    def products(self, other: "_Block") -> Array:
        return np.asarray(self.latents @ other.projections.T + np.outer(self.offsets, other.totals))


_Block = _Values | _Latents


class Measures:
    """Of the samples that indexing gives, up to its rounding. Memory does not grow with their number."""

    def __init__(self, reader: Reader, threads: int) -> None:
        self._reader, state = reader, reader.state
        self._length, self._shape = state.length, state.sample_shape
        self._dtype = np.dtype(state.settings.dtype)
        options = state.settings.options
        plain = not options.quantize and options.tile is None  # tiles can overlap, so their latents have other norms
        self._projection = (
            _Projection(state.bases.cores, threads) if plain and isinstance(state.bases, FloatBases) else None
        )

    @property
    def has_latents(self) -> bool:
        """Whether `mean` serves: there are samples, none is masked, and most may need no decoding."""
        return self._projection is not None and self._length > 0 and not self._reader.state.settings.masked

    def mean(self) -> Array:
        """The mean sample, in float64."""
        assert self._projection is not None
        total, latent = np.zeros(self._projection.size), np.zeros(math.prod(self._projection.cores.latent_shape))
        for _, part in self._parts():
            if isinstance(part, _Latents):
                shares = part.units / self._length
                latent += shares @ part.latents
                total += shares @ part.offsets
            else:
                total += (as_matrix(part).astype(float) / self._length).sum(axis=0)
        return np.asarray(total + self._projection.expand(latent[None])[0]).reshape(self._shape or ())

    def norms(self) -> Array:
        norms = np.empty(self._length)
        for place, block in self._blocks():
            norms[place] = np.sqrt(block.energies.clip(0)) * block.units
        return norms

    def inner(self, batch: Any) -> Array:
        if batch is None:
            return self._inner_of_latents() if self._has_few_latents() else self._inner_of_values()
        given = self._given(batch)
        dtype = complex if "c" in (self._dtype.kind, given.rows.dtype.kind) else float
        products = np.empty((self._length, len(given.units)), dtype)
        for place, block in self._blocks():
            products[place] = block.products(given) * block.units[:, None] * given.units
        return products

    def _has_few_latents(self) -> bool:
        """Whether latents give all samples, and fit in the room that decoding would take."""
        if self._projection is None or 8 * self._length * math.prod(self._projection.cores.latent_shape) > _MOST_BYTES:
            return False
        return all(self._plain(record) is not None for record in self._reader.state.all_records())

    def _inner_of_latents(self) -> Array:
        products, blocks = np.empty((self._length, self._length)), list(self._blocks())
        for at, (rows, block) in enumerate(blocks):
            for columns, other in blocks[at:]:
                products[rows, columns] = block.products(other) * block.units[:, None] * other.units
                products[columns, rows] = products[rows, columns].T
        return products

    def _inner_of_values(self) -> Array:
        """A sum over boxes of the samples, each taken from all samples at once, so that no tile is decoded twice."""
        wide = complex if self._dtype.kind == "c" else float
        products, step = np.zeros((self._length, self._length), wide), max(_AT_ONCE // 8 // (self._length + 1), 1024)
        for box in self._boxes() if self._length else ():
            rows = as_matrix(np.ma.filled(self._reader.read(np.arange(self._length), box), 0))
            for start in range(0, rows.shape[1], step):
                part = NUMPY.take(complex_or_numeric(rows[:, start : start + step]))
                with np.errstate(invalid="ignore"):
                    own = part.conj() @ part.T
                if not np.isfinite(own.diagonal()).all():
                    own = (part := _finite(part)).conj() @ part.T
                products += own
            del rows, part  # before the next are decoded
        return products

    def _boxes(self) -> Iterator[list[Array | None]]:
        """Of whole tiles, unless one of each sample would pass `_MOST_BYTES`."""
        shape, records = self._shape or (), list(self._reader.state.all_records())
        sides = list(tile_of(self._reader, max(records, key=lambda record: record.samples))[1:])
        while math.prod(sides) > max(_MOST_BYTES // self._dtype.itemsize // self._length, 1):
            axis = next(axis for axis, side in enumerate(sides) if side > 1)
            sides[axis] = -(-sides[axis] // 2)
        for axis in reversed(range(len(shape))):
            sides[axis] = min(sides[axis] * max(2 * _AT_ONCE // self._length // math.prod(sides), 1), shape[axis])
        runs = [
            [None] if side == size else np.split(np.arange(size), range(side, size, side))
            for side, size in zip(sides, shape, strict=True)
        ]
        return map(list, product(*runs))

    def nearest(self, batch: Any, k: int) -> tuple[Array, Array]:
        if integer("k", k, least=1) > self._length:
            raise ValueError(f"k={k} is more than the stream's {self._length} samples; give at most that")
        given = self._given(batch)
        indices, distances = np.empty((len(given.units), 0), np.intp), np.empty((len(given.units), 0))
        for place, block in self._blocks(width=len(given.units)):
            unit = np.maximum.outer(given.units, block.units)
            ours, theirs = given.units[:, None] / unit, block.units / unit
            squares = given.energies[:, None] * ours**2 + block.energies * theirs**2
            found = unit * np.sqrt((squares - 2 * ours * theirs * given.products(block).real).clip(0))
            distances = np.hstack([distances, found])
            indices = np.hstack([indices, np.broadcast_to(np.arange(place.start, place.stop), found.shape)])
            best = np.argsort(distances, axis=1, kind="stable")[:, :k]
            indices, distances = np.take_along_axis(indices, best, 1), np.take_along_axis(distances, best, 1)
        return indices, distances

    def _given(self, batch: Any) -> _Values:
        return _Values(intake.as_batch(batch, self._shape, "add one with sample[None]", masks=True), self._projection)

    def _blocks(self, width: int = 1) -> Iterator[tuple[slice, _Block]]:
        for place, part in self._parts(width):
            yield place, part if isinstance(part, _Latents) else _Values(part, self._projection)

    def _parts(self, width: int = 1) -> Iterator[tuple[slice, _Latents | Array]]:
        """Runs of samples, as latents or decoded. Each leaves room for `width` results a sample."""
        if self._length:
            complex_or_numeric(np.empty(0, self._dtype))  # refuses dates
        stored, start = ((record, self._plain(record)) for record in self._reader.state.all_records()), 0
        for decoded, run in groupby(stored, lambda pair: pair[1] is None):
            if decoded:
                stop, step = (
                    max(record.stop for record, _ in run),
                    1 + _AT_ONCE // (math.prod(self._shape or ()) + width),
                )
                for first in range(start, stop, step):
                    place = slice(first, min(first + step, stop))
                    yield place, self._reader.read(np.arange(place.start, place.stop))
                start = stop
            else:
                for block in self._gathered(((record, batch) for record, batch in run if batch), width):
                    yield slice(start, start := start + len(block.units)), block

    def _gathered(self, run: Iterator[tuple[SampleRecord, LatentBatch]], width: int) -> Iterator[_Latents]:
        assert self._projection is not None
        shape, latents, maps, held = self._projection.cores.latent_shape, [], [], 0
        step = 1 + _AT_ONCE // (math.prod(shape) + width + 8)
        for record, batch in run:
            for first in range(0, record.stop - record.start, step):
                own = slice(first, min(first + step, record.stop - record.start))
                count = own.stop - own.start
                latents.append(as_matrix(padded(batch.latents[own], (count, *shape))))
                maps.append(np.tile([1.0, 0.0, 1.0], (count, 1)) if batch.maps is None else batch.maps[own, 0])
                if (held := held + count) >= step:
                    yield _Latents(np.concatenate(latents, dtype=FLOAT64), np.concatenate(maps), self._projection)
                    latents, maps, held = [], [], 0
        if held:
            yield _Latents(np.concatenate(latents, dtype=FLOAT64), np.concatenate(maps), self._projection)

    def _plain(self, record: SampleRecord) -> LatentBatch | None:
        """Its latents, if they and one map for each sample give its values."""
        context = record.context
        if self._projection is None or context.kind != Kind.LATENTS or context.mask_records:
            return None
        batch = load(self._reader, record)
        assert batch is not None
        alike = batch.maps is None or (batch.maps == batch.maps[:, :1]).all()
        return batch if alike and batch.corrections is None else None
