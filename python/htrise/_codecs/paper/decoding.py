"""Decodes latents into samples. Every bit of the result is part of the format."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.paper.corrections import Corrections
from htrise._model.cores import Cores, Generation
from htrise._model.region import Region, locate
from htrise._model.scaling import unscale
from htrise._model.tiling import Box
from htrise._types import Array, DType, float_type

DECODED_AT_ONCE = 1 << 20  # values


class LatentBatch(NamedTuple):
    """What is stored for some samples."""

    latents: Array
    single: bool  # decodes in float32
    maps: Array | None = None  # undo the scaling; see `_model.scaling`
    corrections: Corrections | None = None

    @property
    def nbytes(self) -> int:
        """Without the corrections' positions, which take at most a bit for each value."""
        size = self.latents.nbytes + (0 if self.maps is None else self.maps.nbytes)
        return size + (0 if self.corrections is None else self.corrections.values.nbytes)

    def part(self, start: int, stop: int, sample_size: int) -> "LatentBatch":
        corrections = self.corrections
        if corrections is not None:
            first, last = np.searchsorted(corrections.positions, (start * sample_size, stop * sample_size))
            positions = corrections.positions[first:last] - start * sample_size
            corrections = Corrections(positions, corrections.values[first:last]) if last > first else None
        maps = None if self.maps is None else self.maps[start:stop]
        return LatentBatch(self.latents[start:stop], self.single, maps, corrections)


class RegionDecoder:
    """Decodes one region of the samples that were written with one generation of the bases."""

    def __init__(
        self, cores: Cores, generation: Generation, field_axis: int | None, threads: int, region: Region | None = None
    ) -> None:
        self._cores, self._generation, self._field_axis, self._threads = cores, generation, field_axis, threads
        self._region = region or Region(cores.geometry)

    def decode(self, stored: LatentBatch, picks: Array | None, out: Array) -> None:
        """Fill the contiguous `out` with the samples at the ascending `picks`, or with all."""
        geometry, region = self._cores.geometry, self._region
        chain = self._cores.decoder(self._generation, stored.single, region.kept)
        maps = stored.maps
        if maps is not None:
            maps = maps if picks is None else maps[picks]
            if self._field_axis in region.indices:
                maps = maps[:, region.indices[self._field_axis]]
        arithmetic = float_type(stored.single)
        dtype = out.dtype if maps is None or out.itemsize >= arithmetic.itemsize else arithmetic
        if geometry.tiling is None:
            values = out if dtype == out.dtype else np.empty(out.shape, dtype)
            chain.apply(stored.latents, geometry.tensor(values, region.modes), self._threads, picks)
            if maps is not None:
                unscale(values, self._field_axis, maps, out, self._threads)
        else:
            samples = np.arange(len(stored.latents)) if picks is None else picks
            for place, box, values in self._blocks(chain, stored.latents, samples, dtype):
                if maps is None:
                    out[(place, *box)] = values
                else:
                    own = maps[place] if self._field_axis is None else maps[place, box[self._field_axis]]
                    unscale(values, self._field_axis, own, out[(place, *box)], self._threads)
        if stored.corrections is not None:
            self._correct(stored.corrections, picks, out)

    def _blocks(
        self, chain: _core.Chain, latents: Array, samples: Array, dtype: DType
    ) -> Iterator[tuple[slice, Box, Array]]:
        """The region's values, from only the tiles that hold them, with where they go."""
        geometry, tiling = self._cores.geometry, self._cores.geometry.tiling
        assert tiling is not None
        rows = latents.reshape(len(latents) * tiling.count, *latents.shape[2:])
        for block in tiling.blocks(self._region.indices, DECODED_AT_ONCE):
            step = max(DECODED_AT_ONCE // (block.tiles.size * math.prod(tiling.tile)), 1)
            for start in range(0, len(samples), step):
                numbers = (samples[start : start + step, None] * tiling.count + block.tiles.ravel()).ravel()
                tiles = np.empty((len(numbers), *tiling.tile), dtype)
                chain.apply(rows, geometry.tensor(tiles), self._threads, numbers)
                yield slice(start, start + step), block.box, tiling.join(tiles, block)

    def _correct(self, corrections: Corrections, picks: Array | None, out: Array) -> None:
        shape = self._cores.geometry.sample_shape
        samples, within = np.divmod(corrections.positions, math.prod(shape))
        located = [(samples, np.ones(len(samples), bool)) if picks is None else locate(picks, samples)]
        if shape:
            located += [self._region.locate(*pair) for pair in enumerate(np.unravel_index(within, shape))]
        inside = np.logical_and.reduce([found for _, found in located])
        out[tuple(places[inside] for places, _ in located)] = corrections.values[inside]
