"""What a sweep aims for under `max_error`: a root mean square error that leaves few values to be corrected."""

import math

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._model.fields import reciprocal
from htrise._types import Array

# Errors of a normal distribution pass this many deviations once in 370.
_DEVIATIONS = 3.0
# A correction is paid for once; a higher rank in the bases, and in every latent that follows.
_OUTLIERS_A_LATENT = 2.0
_MOST_OUTLIERS = 0.02  # of the values
# In a field's unit. Beyond these, nothing or all of it is kept.
_LEAST, _MOST = 2.0**-60, 2.0**10


def differ_by_field(bound: Bound) -> bool:
    """Whether the fields have to be scaled, for errors that spread evenly to suit them all."""
    if bound.field_axis is None or bound.normalize is not None:
        return False
    return len(bound.max_error or ()) > 1 or (bound.per_sample and bound.rtol < math.inf)


def deviations(metric: ErrorMetric, bound: Bound, count: int, aim: float) -> Array:
    """For each sample and field of `count` values, in its unit. `aim` is the squared relative error for `rtol`."""
    sizes = metric.sizes
    with np.errstate(over="ignore"):
        found = metric.tolerance / _DEVIATIONS / sizes.unit
    if 0 < bound.rtol < math.inf:
        allowed = reciprocal(metric.weights()) / (1 if bound.per_sample else np.count_nonzero(sizes.energy) or 1)
        found = np.minimum(found, np.where(allowed > 0, np.sqrt(allowed * aim / count) / bound.rtol, np.inf))
    return np.asarray(found.clip(_LEAST, _MOST))


def outlier_excess(outliers: Array, latent_size: int, sample_size: int) -> Array:
    """Each sample's values outside `max_error`, over as many as are cheaper to correct than to grow the bases for."""
    return np.asarray(outliers / (1 + min(_OUTLIERS_A_LATENT * latent_size, _MOST_OUTLIERS * sample_size)))


def tightening(excess: Array) -> Array:
    """By how much the squared error should fall, for this excess of outliers to go."""
    return np.asarray((0.7 / np.sqrt(excess.clip(1))).clip(0.2))
