"""Decodes samples as a reader will, a few values at a time, to measure their errors and to correct them."""

import math
from collections.abc import Iterator

import numpy as np

from htrise._codecs.error_metric import ErrorMetric, joint_ratio
from htrise._codecs.paper.corrections import Corrections, correct
from htrise._codecs.paper.decoding import DECODED_AT_ONCE, LatentBatch, RegionDecoder
from htrise._codecs.paper.method import Method
from htrise._model.cores import Cores
from htrise._model.region import Region
from htrise._model.tiling import Box
from htrise._types import Array


class Checker:
    def __init__(self, metric: ErrorMetric, method: Method) -> None:
        self.metric, self._method = metric, method
        self.squared = np.zeros(metric.allowed.shape)
        self.outliers = np.zeros(len(self.squared), int)  # each sample's values outside max_error

    def excess(self) -> Array:
        """Each sample's squared error as a share of what `rtol` allows."""
        if self._method.bound.rtol == math.inf:
            return np.zeros(len(self.squared))
        return self._ratios(self.metric.allowed)

    def error(self) -> float:
        return math.sqrt(self._ratios(self.metric.sizes.energy).max())

    def _ratios(self, reference: Array) -> Array:
        group, metric = self._method.group, self.metric
        if group.size == 1 or self._method.bound.per_sample:
            return metric.ratios(self.squared, reference)
        return np.full(len(self.squared), joint_ratio(group, metric.sums(self.squared, reference)))

    def check(self, cores: Cores, stored: LatentBatch, samples: Array) -> None:
        self.squared[samples] = self.outliers[samples] = 0
        for picks, box, decoded in self._decode(cores, stored, samples):
            self.squared[picks] += self.metric.squared_errors(decoded, picks, box)
            if self._method.bound.max_error is not None:
                self.outliers[picks] += self.metric.outliers(decoded, picks, box).reshape(len(picks), -1).sum(axis=1)

    def correct(self, cores: Cores, stored: LatentBatch, outside: Array) -> LatentBatch:
        """`outside` marks the samples that miss `rtol`. Outliers are corrected wherever `check` has found them."""
        samples = np.flatnonzero(outside | (self.outliers > 0))
        allowed = np.where(outside[:, None], self.metric.allowed, np.inf)
        parts = self._corrections(cores, stored, samples, allowed)
        # A tiled sample is corrected a box at a time, each within a share of the bound. If rounding still leaves
        # the sample outside, all of its values are stored exactly.
        if cores.geometry.tiling is not None and (self.squared > allowed).any():
            parts = self._corrections(cores, stored, samples, np.where(self.squared > allowed, 0, allowed))
            if (self.squared > allowed).any():
                raise self.metric.unreachable("rtol", self._method.dtype.name)
        if not any(len(part.positions) for part in parts):
            return stored
        positions, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(positions, kind="stable")
        return stored._replace(corrections=Corrections(positions[order], values[order]))

    def _corrections(self, cores: Cores, stored: LatentBatch, samples: Array, allowed: Array) -> list[Corrections]:
        parts, left = [], np.zeros(allowed.shape)
        if cores.geometry.tiling is not None:
            self.check(cores, stored, samples)
        for picks, box, decoded in self._decode(cores, stored, samples):
            own = allowed[picks]
            if box:
                with np.errstate(invalid="ignore"):
                    share = self.metric.squared_errors(decoded, picks, box) / self.squared[picks]
                    own = np.where(own < np.inf, (1 - 1e-9) * np.nan_to_num(share) * own, own)
            corrections, squared = correct(self.metric, decoded, picks, box, own)
            left[picks] += squared
            parts.append(corrections)
        self.squared[samples] = left[samples]
        return parts

    def _decode(self, cores: Cores, stored: LatentBatch, samples: Array) -> Iterator[tuple[Array, Box, Array]]:
        method, geometry = self._method, cores.geometry
        boxes = [()] if geometry.tiling is None else (it.box for it in geometry.tiling.blocks({}, DECODED_AT_ONCE))
        for box in boxes if len(samples) else ():
            region = Region(geometry, [np.arange(part.start, part.stop) for part in box])
            decoder = RegionDecoder(cores, cores.generation, method.bound.field_axis, method.threads, region)
            count = 1 + DECODED_AT_ONCE // math.prod(region.shape)
            decoded = np.empty((min(count, len(samples)), *region.shape), method.dtype)
            for start in range(0, len(samples), count):
                picks = samples[start : start + count]
                decoder.decode(stored, picks, decoded[: len(picks)])
                yield picks, box, decoded[: len(picks)]
