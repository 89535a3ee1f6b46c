"""The careful way to fit a batch: scale it as needed, and decode it to know the error."""

import math
from collections.abc import Iterator

import numpy as np

from htrise._codec.bound import LEAST_RTOL, Yardstick
from htrise._codec.coded import Coded, Corrections, Decoder
from htrise._codec.growth import Growth
from htrise._codec.method import Fitted, Method
from htrise._model import scaling
from htrise._model.cores import Cores
from htrise._model.fields import FieldSizes, reciprocal
from htrise._model.precision import LEAST_ENERGY, MOST_ENERGY
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 20  # values


class Checker:
    """Decodes samples as a reader will, and keeps their squared errors."""

    def __init__(self, yardstick: Yardstick, method: Method) -> None:
        self.yardstick, self._method = yardstick, method
        self.squared = np.zeros(yardstick.allowed.shape)

    def excess(self) -> Array:
        return self.yardstick.ratios(self.squared, self.yardstick.allowed)

    def error(self) -> float:
        return self.yardstick.relative_error(self.squared)

    def check(self, cores: Cores, coded: Coded, samples: Array) -> None:
        for picks, decoded in self._decode(cores, coded, samples):
            self.squared[picks] = self.yardstick.squared_errors(decoded, picks)

    def correct(self, cores: Cores, coded: Coded, samples: Array) -> Coded:
        parts = []
        for picks, decoded in self._decode(cores, coded, samples):
            corrections, self.squared[picks] = self.yardstick.correct(decoded, picks)
            parts.append(corrections)
        if not any(len(part.positions) for part in parts):
            return coded
        return coded._replace(corrections=Corrections(*map(np.concatenate, zip(*parts, strict=True))))

    def _decode(self, cores: Cores, coded: Coded, samples: Array) -> Iterator[tuple[Array, Array]]:
        method, shape = self._method, cores.geometry.sample_shape
        decoder = Decoder(cores, cores.generation, method.bound.field_axis, method.threads)
        count = 1 + _DECODED_AT_ONCE // math.prod(shape)
        decoded = np.empty((min(count, len(samples)), *shape), method.dtype)
        for start in range(0, len(samples), count):
            picks = samples[start : start + count]
            decoder.decode(coded, picks, decoded[: len(picks)])
            yield picks, decoded[: len(picks)]


def _maps_for(sizes: FieldSizes, method: Method) -> Array | None:
    bound = method.bound
    if bound.normalize is not None:
        return scaling.normalising_maps(sizes)
    if bound.each_field:
        return scaling.balancing_maps(sizes, method.gains)
    units = sizes.unit[sizes.energy > 0]
    if ((units >= math.sqrt(LEAST_ENERGY)) & (units <= math.sqrt(MOST_ENERGY / 2**40))).all():
        return None
    return scaling.balancing_maps(sizes, None) if bound.per_sample else scaling.common_maps(sizes)


class Measured(Growth):
    def __init__(self, batch: Array, rounded: bool, cores: Cores, method: Method, holes: Array | None) -> None:
        self._checker = Checker(Yardstick(batch, method.bound, method.threads, rounded, holes), method)
        self._checked_order: tuple[int, ...] = ()
        self._maps = _maps_for(self._checker.yardstick.sizes, method)
        if self._maps is not None:
            dtype = method.precision.latent_dtype
            batch = scaling.scaled(batch, method.bound.field_axis, self._maps, dtype, method.threads)
        super().__init__(batch, cores, method)

    def fit(self) -> Fitted:
        if any(self.cores.ranks):
            self.project()
            excess = self.grow(self.excess(None))
        else:
            self.measure_energy()
            excess = self.grow(np.full(len(self.energy), np.inf))
        outside = np.flatnonzero((excess > 1) | (self.method.bound.rtol < LEAST_RTOL))
        return Fitted(self.cores, self._checker.correct(self.cores, self._coded(), outside), self._checker.error())

    def excess(self, picks: Array | None) -> Array:
        # Other samples only gain zeros, which change no bit of their values; a new order of the nodes does.
        if picks is None or self.cores.generation.order != self._checked_order:
            picks, self._checked_order = np.arange(len(self.latents)), self.cores.generation.order
        self._checker.check(self.cores, self._coded(), picks)
        return self._checker.excess()

    def allowances(self) -> Array:
        if self._maps is None or not self.method.bound.each_field:
            if self._checker.yardstick.holes is None:
                return super().allowances()
            # What fills the holes has errors like the rest, but adds nothing to the norm.
            sizes = self._checker.yardstick.sizes
            maps = self._maps
            to_values = sizes.unit if maps is None else sizes.unit / maps[..., 2] * reciprocal(maps[..., 0])
            return np.asarray(self.method.precision.aim * (sizes.energy * to_values**2).sum(axis=1))
        # The faintest field sets the bound. Errors are taken to spread evenly, until they have been measured.
        checker, to_values = self._checker, reciprocal(self._maps[..., 0]) ** 2
        energies = checker.yardstick.sizes.energy * to_values
        even = (energies > 0).sum(axis=1) * energies.min(axis=1, where=energies > 0, initial=MOST_ENERGY)
        with np.errstate(all="ignore"):
            as_measured = (checker.squared * to_values).sum(axis=1) / checker.excess() / self.method.bound.rtol**2
        return np.asarray(self.method.precision.aim * np.where(as_measured > 0, np.fmin(as_measured, even), even))

    def _coded(self) -> Coded:
        return Coded(self.latents, self.method.precision.decode_single, self._maps)
