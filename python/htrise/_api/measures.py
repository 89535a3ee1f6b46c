"""Means, norms and inner products of stored samples: from their latents, or by decoding where those are not enough."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from htrise._api.latents import load
from htrise._arguments import integer
from htrise._codecs import intake
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.records import FloatBases
from htrise._container.index import SampleRecord
from htrise._container.reading import Reader
from htrise._model.cores import Cores, as_matrix, padded
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array

_AT_ONCE = 1 << 21  # numbers in a block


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


class _Values:
    """Samples as `rows` times `units`, which keep squares in range. Missing values are zeros."""

    def __init__(self, samples: Array, projection: _Projection | None) -> None:
        rows = as_matrix(np.ma.filled(samples, 0))
        rows = intake.as_numbers(np.where(np.isfinite(rows), rows, np.zeros((), rows.dtype))).astype(float, copy=False)
        self.units = np.ldexp(0.5, np.frexp(np.abs(rows).max(axis=1).clip(2.0**-1000))[1])
        self.rows, self._projection = rows / self.units[:, None], projection
        self.energies, self.totals = np.einsum("ij,ij->i", self.rows, self.rows), self.rows.sum(axis=1)

    @cached_property
    def projections(self) -> Array:
        assert self._projection is not None
        return self._projection.project(self.rows)

    def products(self, other: "_Block") -> Array:
        return other.products(self).T if isinstance(other, _Latents) else np.asarray(self.rows @ other.rows.T)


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
        self._length, self._shape, self.masked = state.length, state.sample_shape, state.settings.masked
        options = state.settings.options
        plain = not options.quantize and options.tile is None  # tiles can overlap, so their latents have other norms
        self._projection = (
            _Projection(state.bases.cores, threads) if plain and isinstance(state.bases, FloatBases) else None
        )

    def mean(self) -> Array:
        """As NumPy's along the first axis, in float64."""
        if not self._length or self._shape is None:
            raise ValueError("a stream with no samples has no mean; append a batch first")
        size = math.prod(self._shape)
        total, counts, latent = np.zeros(size), np.full(size, self._length), None
        for _, part in self._parts():
            if isinstance(part, _Latents):
                shares = part.units / self._length
                latent = shares @ part.latents + (0 if latent is None else latent)
                total += shares @ part.offsets
            else:
                with np.errstate(invalid="ignore"):
                    total += (as_matrix(np.ma.filled(part, 0)).astype(float) / self._length).sum(axis=0)
                counts -= as_matrix(np.ma.getmaskarray(part)).sum(axis=0)
        if latent is not None and self._projection is not None:
            total += self._projection.expand(latent[None])[0]
        mean = (total * (self._length / counts.clip(1))).reshape(self._shape)
        return np.ma.MaskedArray(mean, counts.reshape(self._shape) == 0) if self.masked else mean

    def norms(self) -> Array:
        norms = np.empty(self._length)
        for place, block in self._blocks():
            norms[place] = np.sqrt(block.energies.clip(0)) * block.units
        return norms

    def inner(self, batch: Any) -> Array:
        given = None if batch is None else self._given(batch)
        products = np.empty((self._length, self._length if given is None else len(given.units)))
        for place, block in self._blocks():
            for columns, other in self._blocks(place.start) if given is None else [(slice(None), given)]:
                products[place, columns] = block.products(other) * block.units[:, None] * other.units
                if given is None:
                    products[columns, place] = products[place, columns].T
        return products

    def nearest(self, batch: Any, k: int) -> tuple[Array, Array]:
        if integer("k", k, least=1) > self._length:
            raise ValueError(f"k={k} is more than the stream's {self._length} samples; give at most that")
        given = self._given(batch)
        indices, distances = np.empty((len(given.units), 0), np.intp), np.empty((len(given.units), 0))
        for place, block in self._blocks(width=len(given.units)):
            unit = np.maximum.outer(given.units, block.units)
            ours, theirs = given.units[:, None] / unit, block.units / unit
            squares = given.energies[:, None] * ours**2 + block.energies * theirs**2
            found = unit * np.sqrt((squares - 2 * ours * theirs * given.products(block)).clip(0))
            distances = np.hstack([distances, found])
            indices = np.hstack([indices, np.broadcast_to(np.arange(place.start, place.stop), found.shape)])
            best = np.argsort(distances, axis=1, kind="stable")[:, :k]
            indices, distances = np.take_along_axis(indices, best, 1), np.take_along_axis(distances, best, 1)
        return indices, distances

    def _given(self, batch: Any) -> _Values:
        return _Values(intake.as_batch(batch, self._shape, "add one with sample[None]", masks=True), self._projection)

    def _blocks(self, start: int = 0, width: int = 1) -> Iterator[tuple[slice, _Block]]:
        for place, part in self._parts(start, width):
            yield place, part if isinstance(part, _Latents) else _Values(part, self._projection)

    def _parts(self, start: int = 0, width: int = 1) -> Iterator[tuple[slice, _Latents | Array]]:
        """Runs of samples from `start` on, as latents or decoded. Each leaves room for `width` results a sample."""
        if self._length and self._reader.state.settings.dtype is not None:
            intake.as_numbers(np.empty(0, self._reader.state.settings.dtype))  # refuses dates
        records = (record for record in self._reader.state.all_records() if record.stop > start)
        stored = ((record, self._plain(record)) for record in records)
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
                for block in self._gathered(((record, batch) for record, batch in run if batch), start, width):
                    yield slice(start, start := start + len(block.units)), block

    def _gathered(self, run: Iterator[tuple[SampleRecord, LatentBatch]], start: int, width: int) -> Iterator[_Latents]:
        assert self._projection is not None
        shape, latents, maps, held = self._projection.cores.latent_shape, [], [], 0
        step = 1 + _AT_ONCE // (math.prod(shape) + width + 8)
        for record, batch in run:
            for first in range(max(start - record.start, 0), record.stop - record.start, step):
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


def mean(measures: Measures, stream: Any, axis: Any, dtype: Any, out: Any, **options: Any) -> Any:
    """`numpy.mean(stream)` calls the stream's own `mean`, so that takes NumPy's arguments."""
    axes = np.arange(stream.ndim) if axis is None else np.atleast_1d(axis)
    # Under a mask, the mean sample's values stand for unequal numbers of samples.
    uneven = measures.masked and len(axes) > 1
    if uneven or options.keys() - {"keepdims"} or not np.isin((0, -stream.ndim), axes).any():
        return stream[...].mean(axis, dtype, out, **options)
    result = measures.mean()[None].mean(axis, None, out, **options)
    kept = dtype or (stream.dtype.newbyteorder("=") if stream.dtype.kind == "f" else FLOAT64)
    return result if out is not None else result.astype(kept)
