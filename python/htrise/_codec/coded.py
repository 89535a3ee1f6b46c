"""What is stored for some samples, and how it decodes. Every bit of the result is part of the format."""

import math
from typing import NamedTuple

import numpy as np

from htrise._codec.region import Region, locate
from htrise._model.cores import Cores, Generation
from htrise._model.scaling import unscale
from htrise._types import Array, float_type


class Corrections(NamedTuple):
    """Values that replace decoded ones, at ascending flat positions in (samples, *sample_shape)."""

    positions: Array
    values: Array


class Coded(NamedTuple):
    latents: Array
    single: bool  # decodes in float32
    maps: Array | None = None
    corrections: Corrections | None = None

    @property
    def nbytes(self) -> int:
        """But for the corrections' positions, which take at most a bit for each value."""
        size = self.latents.nbytes + (0 if self.maps is None else self.maps.nbytes)
        return size + (0 if self.corrections is None else self.corrections.values.nbytes)

    def part(self, start: int, stop: int, sample_size: int) -> "Coded":
        corrections = self.corrections
        if corrections is not None:
            first, last = np.searchsorted(corrections.positions, (start * sample_size, stop * sample_size))
            positions = corrections.positions[first:last] - start * sample_size
            corrections = Corrections(positions, corrections.values[first:last]) if last > first else None
        maps = None if self.maps is None else self.maps[start:stop]
        return Coded(self.latents[start:stop], self.single, maps, corrections)


class Decoder:
    """Decodes one region of the samples that were written with one generation of the bases."""

    def __init__(
        self, cores: Cores, generation: Generation, field_axis: int | None, threads: int, region: Region | None = None
    ) -> None:
        self._cores, self._generation, self._field_axis, self._threads = cores, generation, field_axis, threads
        self._region = region or Region(cores.geometry)

    def decode(self, coded: Coded, picks: Array | None, out: Array) -> None:
        """Fill the contiguous `out` with the samples at the ascending `picks`, or with all."""
        region = self._region
        arithmetic = float_type(coded.single)
        values = out if coded.maps is None or out.itemsize >= arithmetic.itemsize else np.empty(out.shape, arithmetic)
        chain = self._cores.decoder(self._generation, coded.single, region.kept)
        chain.apply(coded.latents, self._cores.geometry.tensor(values, region.modes), self._threads, picks)
        if coded.maps is not None:
            maps = coded.maps if picks is None else coded.maps[picks]
            if self._field_axis in region.indices:
                maps = maps[:, region.indices[self._field_axis]]
            unscale(values, self._field_axis, maps, out, self._threads)
        if coded.corrections is not None:
            self._correct(coded.corrections, picks, out)

    def _correct(self, corrections: Corrections, picks: Array | None, out: Array) -> None:
        shape = self._cores.geometry.sample_shape
        samples, within = np.divmod(corrections.positions, math.prod(shape))
        located = [(samples, np.ones(len(samples), bool)) if picks is None else locate(picks, samples)]
        if shape:
            located += [self._region.locate(*pair) for pair in enumerate(np.unravel_index(within, shape))]
        inside = np.logical_and.reduce([found for _, found in located])
        out[tuple(places[inside] for places, _ in located)] = corrections.values[inside]
