"""Turns `max_error` into a root mean square (RMS) error for the sweep, low enough that few values need correcting."""

import math

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._model.fields import reciprocal
from htrise._types import Array

# max_error over the RMS error. A normally distributed error passes 3 standard deviations once in 370.
_DEVIATIONS = 3.0
# Values outside max_error that are corrected before the bases grow, for each number in a latent. A correction
# costs bytes once, but a higher rank costs them in every later latent.
_OUTLIERS_A_LATENT = 2.0
_MOST_OUTLIERS = 0.02  # as a share of a sample's values
# Limits of a target, in its field's unit: the first keeps every digit, and the second none.
_LEAST, _MOST = 2.0**-60, 2.0**10


def differ_by_field(bound: Bound) -> bool:
    """Whether the fields have different bounds. A sweep spreads its error evenly, so they must then be scaled."""
    if bound.field_axis is None or bound.normalize is not None:
        return False
    return len(bound.max_error or ()) > 1 or (bound.per_sample and bound.rtol < math.inf)


def rms_targets(metric: ErrorMetric, bound: Bound, count: int, aim: float) -> Array:
    """For each sample and field of `count` values, in its unit. `aim` is `Precision.aim`, for `rtol`."""
    sizes = metric.sizes
    with np.errstate(over="ignore"):
        found = metric.tolerance / _DEVIATIONS / sizes.unit
    if 0 < bound.rtol < math.inf:
        allowed = reciprocal(metric.weights()) / (1 if bound.per_sample else np.count_nonzero(sizes.energy) or 1)
        found = np.minimum(found, np.where(allowed > 0, np.sqrt(allowed * aim / count) / bound.rtol, np.inf))
    return np.asarray(found.clip(_LEAST, _MOST))


def outlier_excess(outliers: Array, latent_size: int, sample_size: int) -> Array:
    """Each sample's count of values outside `max_error`, over the most that are corrected without growing."""
    return np.asarray(outliers / (1 + min(_OUTLIERS_A_LATENT * latent_size, _MOST_OUTLIERS * sample_size)))


def tightening(excess: Array) -> Array:
    """The factor on the squared error, from 0.2 to 0.7, that should bring this `outlier_excess` below 1."""
    return np.asarray((0.7 / np.sqrt(excess.clip(1))).clip(0.2))
