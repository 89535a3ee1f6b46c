"""Rounds a batch to a stream's type that cannot hold it, and finds what that leaves of the bound.

With given values x, rounded ones y and decoded ones z: |z - x| <= |z - y| + |y - x|, and |y| <= |x| + |y - x|.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import LIMITS, Bound
from htrise._codecs.error_metric import LEAST_RTOL, ErrorMetric
from htrise._codecs.error_shares import ErrorShares
from htrise._codecs.interface import Job
from htrise._codecs.missing import cleared, find_missing, restore_missing
from htrise._codecs.value_errors import value_errors
from htrise._model.group import Group
from htrise._model.precision import ROUNDOFF
from htrise._types import Array

_MARGIN = 1 - 2e-6  # for the rounding of these sums


class Rounded(NamedTuple):
    values: Array
    bound: Bound  # on these values, so that the given one holds on the batch
    error: float  # of the rounding, as `rtol` measures it


def rounded(job: Job) -> Rounded:
    """Raises ValueError if the rounding alone passes the bound. All processes of the group get the same `rtol`."""
    batch, dtype, bound, threads, group = job.batch, job.dtype, job.bound, job.threads, job.group
    kinds = find_missing(batch)
    missing_mask = None if kinds is None else kinds != 0
    exact = np.asarray(batch) if missing_mask is None else cleared(batch, missing_mask)
    given, inexact = intake.as_numbers(exact), intake.loses_digits(exact)
    with np.errstate(over="ignore", under="ignore"):
        values = given.astype(dtype)
    values.clip(np.finfo(dtype).min, np.finfo(dtype).max, out=values)

    shares = ErrorShares(group, given, missing_mask, bound, threads) if job.subdomain else None
    bound = bound if shares is None else shares.bound
    metric, samples = ErrorMetric(given, bound, threads, inexact, missing_mask), np.arange(len(values))
    squared, rest = metric.squared_errors(values, samples), bound
    if bound.on_values():
        rest = rest._replace(**_rest_on_values(job, metric, values, inexact))
    if bound.rtol < math.inf:
        vanished = bound.rtol < LEAST_RTOL and not np.array_equal(values, given)
        if vanished or metric.ratios(squared, metric.allowed).max() > 1:
            raise metric.unreachable("rtol", dtype.name)
        by_batch = not bound.per_sample and bound.normalize is None
        # Normalising weighs y's samples otherwise than x's, and a bound on each holds under any weights.
        rest = rest._replace(per_sample=not by_batch)
        measure = (
            metric if rest.per_sample == bound.per_sample else ErrorMetric(given, rest, threads, inexact, missing_mask)
        )
        rest = rest._replace(rtol=min(_rest_of_rtol(measure, squared, group), bound.rtol))
    if group.any(rest.rtol == 0 or any(0 in (getattr(rest, name) or ()) for name in LIMITS[1:])):
        rest = Bound(0.0, rest.per_sample, rest.field_axis, rest.normalize)
    if kinds is not None:
        restore_missing(values, kinds)
    return Rounded(
        values, rest._replace(shares=None), metric.relative_error(squared) if shares is None else shares.error(squared)
    )


def _rest_on_values(job: Job, metric: ErrorMetric, values: Array, inexact: bool) -> dict[str, Any]:
    """What is left of each bound on values, for each field. Rounding takes no value across 0."""
    bound, given, missing_mask = job.bound, metric.batch, metric.missing_mask
    if missing_mask is not None:
        given = np.ma.MaskedArray(given, np.broadcast_to(missing_mask, given.shape))
    errors, unseen = value_errors(given, values, bound, job.threads), ROUNDOFF[False] * inexact
    if job.subdomain:
        lows, highs = np.stack(job.group.gather(np.stack([errors.lows, errors.highs])), axis=1)
        errors = errors._replace(lows=lows.min(axis=0), highs=highs.max(axis=0))
    if inexact:  # the values lost digits before they could be compared
        peaks = np.maximum(errors.highs, -errors.lows).clip(0)
        errors = errors._replace(largest=errors.largest + unseen * peaks, pointwise=errors.pointwise + unseen)
    rest = {}
    for name, (used, limits) in errors.of_bounds(bound).items():
        if name != "keep_sign":
            if (used > limits).any():
                raise metric.unreachable(name, job.dtype.name)
            # The rounded values may have a larger range, or be larger, than the given ones.
            growth = 1 + {"max_error": 0, "range_error": 2, "pointwise_rtol": 1}[name] * used
            rest[name] = tuple((_MARGIN * (limits - used) / growth).min(axis=0).tolist())
    return rest


def _rest_of_rtol(metric: ErrorMetric, squared: Array, group: Group) -> float:
    """The largest relative error of z from y, given the squared errors of y from x."""
    used = math.sqrt(group.max(metric.ratios(squared, metric.allowed).max()))  # as a share of the allowed error
    if used >= 1:
        return 0.0
    norm = math.sqrt(group.max(metric.ratios(metric.reference, metric.allowed).max()))  # in allowed errors
    return (1 - used) / (norm + used) if norm else math.inf
