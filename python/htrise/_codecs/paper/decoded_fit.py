"""The general way to fit a batch: scale it as needed, and decode it to measure the error."""

import math

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import LEAST_RTOL, ErrorMetric
from htrise._codecs.paper.checker import Checker
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.growth import Growth
from htrise._codecs.paper.method import Fitted, Method
from htrise._codecs.paper.rms_targets import differ_by_field, outlier_excess, rms_targets, tightening
from htrise._model import scaling
from htrise._model.cores import Cores
from htrise._model.fields import FieldSizes, affine_maps, measure_fields, reciprocal
from htrise._model.precision import LEAST_ENERGY, MOST_ENERGY, precision_for
from htrise._types import Array


def first_gains(batch: Array, bound: Bound, threads: int, missing_mask: Array | None) -> Array | None:
    """What `Basis.encode` divides each field by, if the fields have different bounds."""
    if not differ_by_field(bound):
        return None
    batch = np.asarray(batch)
    if bound.max_error is None:
        return scaling.field_gains(measure_fields(batch, bound.field_axis, None, threads, missing_mask))
    metric = ErrorMetric(batch, bound, threads, missing_mask=missing_mask)
    targets = rms_targets(metric, bound, batch.size // metric.allowed.size, bound.rtol**2)
    return scaling.field_gains(metric.sizes._replace(scale=np.where(metric.sizes.energy > 0, targets, 0)))


def _maps_for(sizes: FieldSizes, method: Method, targets: Array | None) -> Array | None:
    """How the batch is scaled before the sweep, as `_model.scaling` describes. None leaves it as it is."""
    bound = method.bound
    if bound.normalize is not None:
        return scaling.normalising_maps(sizes)
    if differ_by_field(bound):
        if targets is None:
            return scaling.balancing_maps(sizes, method.gains)
        return affine_maps(np.where(sizes.energy > 0, targets, 0), 0, sizes.unit, targets.shape)
    units = sizes.unit[sizes.energy > 0]
    if not method.group.any(not ((units >= math.sqrt(LEAST_ENERGY)) & (units <= math.sqrt(MOST_ENERGY / 2**40))).all()):
        return None
    if bound.per_sample or targets is not None:
        return scaling.balancing_maps(sizes, None)
    return scaling.common_maps(sizes, method.group.max(float(units.max(initial=0))))


class DecodedFit(Growth):
    def __init__(self, batch: Array, rounded: bool, cores: Cores, method: Method, missing_mask: Array | None) -> None:
        bound, self._size = method.bound, batch.size // len(batch)
        metric = ErrorMetric(batch, bound, method.threads, rounded, missing_mask)
        self._checker, self._checked_order = Checker(metric, method), tuple[int, ...]()
        count = batch.size // metric.allowed.size
        targets = None if bound.max_error is None else rms_targets(metric, bound, count, method.precision.aim)
        self._maps = _maps_for(metric.sizes, method, targets)
        self._max_error_allowances = None if targets is None else self._allowances_for(targets)
        self._take(
            batch,
            cores,
            method
            if self._max_error_allowances is None
            else self._with_precision_for(method, cores, self._max_error_allowances),
        )

    def _take(self, batch: Array, cores: Cores, method: Method) -> None:
        if self._maps is not None:
            dtype = method.precision.latent_dtype
            batch = scaling.scaled(batch, method.bound.field_axis, self._maps, dtype, method.threads)
        super().__init__(batch, cores, method)

    def _to_values(self) -> Array:
        """Factors from squared errors in each field's unit to those of the scaled values that are swept."""
        sizes, maps = self._checker.metric.sizes, self._maps
        factors = sizes.unit if maps is None else sizes.unit / maps[..., 2] * reciprocal(maps[..., 0])
        return np.where(sizes.energy > 0, factors, 0) ** 2

    def _allowances_for(self, targets: Array) -> Array:
        """Each sample's squared error at these RMS targets. It spreads evenly, so the lowest field's target sets it."""
        to_values = self._to_values()
        least = (targets**2 * to_values).min(axis=1, where=to_values > 0, initial=np.inf)
        return np.where(least < np.inf, self._size * least, 0)

    def _with_precision_for(self, method: Method, cores: Cores, allowances: Array) -> Method:
        """With the arithmetic that `max_error` needs on these values."""
        energy = (self._checker.metric.sizes.energy * self._to_values()).sum(axis=1)
        share = np.divide(allowances, energy, out=np.ones(len(energy)), where=energy > 0).min(initial=1)
        share = min(method.group.gather(share))
        # Half the relative error, since later sweeps aim lower than the first.
        precision = precision_for(
            math.sqrt(share) / 2, cores.geometry.sizes, False, method.budget == "sequential", method.arrays is None
        )
        return method._replace(precision=precision)

    def fit(self) -> Fitted:
        if any(self.cores.ranks):
            self.project()
            self.grow(self.excess(None))
        else:
            self.measure_energy()
            self.grow(np.full(len(self.energy), np.inf))
        outside = (self._checker.excess() > 1) | (self.method.bound.rtol < LEAST_RTOL)
        stored = self._checker.correct(self.cores, self._stored(), outside)
        return Fitted(self.cores, stored, self._checker.error(), self._checker.squared)

    def excess(self, picks: Array | None) -> Array:
        # Other samples only gain zeros, which change no bit of their values; a new order of the nodes does.
        if picks is None or self.cores.generation.order != self._checked_order:
            picks, self._checked_order = np.arange(len(self.latents)), self.cores.generation.order
        self._checker.check(self.cores, self._stored(), picks)
        excess = self._checker.excess()
        return excess if self._max_error_allowances is None else np.maximum(excess, self._outlier_excess())

    def _outlier_excess(self) -> Array:
        latent_size = math.prod((*self.cores.geometry.tiles, *self.cores.latent_shape))
        return outlier_excess(self._checker.outliers, latent_size, self._size)

    def _has_own_bounds(self) -> bool:
        return super()._has_own_bounds() or self._max_error_allowances is not None

    def _tightened(self, allowances: Array) -> Array:
        """Lower ones for samples that kept to theirs and still miss the bound, since their errors are uneven."""
        with np.errstate(all="ignore"):
            measured = (self._checker.squared * self._to_values()).sum(axis=1)
            excess, outliers = self._checker.excess(), self._outlier_excess()
            lower = measured * np.minimum(np.where(outliers > 1, tightening(outliers), 1), 1 / excess.clip(1))
        return np.where((measured > 0) & (measured < 2 * allowances), np.fmin(lower, allowances), allowances)

    def allowances(self) -> Array:
        if self._max_error_allowances is not None:
            return self._tightened(self._max_error_allowances)
        if self._maps is None or not self.method.bound.each_field:
            if self._checker.metric.missing_mask is None and self.cores.geometry.tiling is None:
                return super().allowances()
            # The norm of the valid values: what is filled in, or lies in two tiles, must not add to the allowance.
            energy = self._checker.metric.reference * self._to_values()
            return np.asarray(self.method.precision.aim * energy.sum(axis=1))
        # The field of the smallest norm sets the bound. Until measured, errors are taken to spread evenly.
        checker, to_values = self._checker, reciprocal(self._maps[..., 0]) ** 2
        energies = checker.metric.reference * to_values
        even = (energies > 0).sum(axis=1) * energies.min(axis=1, where=energies > 0, initial=MOST_ENERGY)
        with np.errstate(all="ignore"):
            as_measured = (checker.squared * to_values).sum(axis=1) / checker.excess() / self.method.bound.rtol**2
        return np.asarray(self.method.precision.aim * np.where(as_measured > 0, np.fmin(as_measured, even), even))

    def _stored(self) -> LatentBatch:
        return LatentBatch(self.latents, self.method.precision.decode_single, self._maps)
