"""Rounds a batch to a stream's type that cannot hold it, and finds what that leaves of the bound.

With given values x, rounded ones y and decoded ones z: |z - x| <= |z - y| + |y - x|, and |y| <= |x| + |y - x|.
"""

import math
from typing import NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import LEAST_RTOL, ErrorMetric
from htrise._codecs.error_shares import ErrorShares
from htrise._codecs.interface import Job
from htrise._codecs.missing import cleared, find_missing, restore_missing
from htrise._model.fields import by_field
from htrise._model.group import Group
from htrise._types import Array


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
    if bound.max_error is not None:
        errors = by_field(metric.absolute_errors(values, samples), bound.field_axis)
        limits = (metric.tolerance - errors.max(axis=tuple(range(2, errors.ndim)))).min(axis=0)
        if limits.min() < 0:
            raise metric.unreachable("max_error", dtype.name)
        rest = rest._replace(max_error=tuple(limits.tolist()))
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
    if group.any(rest.rtol == 0 or 0 in (rest.max_error or ())):
        rest = rest._replace(rtol=0.0, max_error=None)
    if kinds is not None:
        restore_missing(values, kinds)
    return Rounded(
        values, rest._replace(shares=None), metric.relative_error(squared) if shares is None else shares.error(squared)
    )


def _rest_of_rtol(metric: ErrorMetric, squared: Array, group: Group) -> float:
    """The largest relative error of z from y, given the squared errors of y from x."""
    used = math.sqrt(group.max(metric.ratios(squared, metric.allowed).max()))  # as a share of the allowed error
    if used >= 1:
        return 0.0
    norm = math.sqrt(group.max(metric.ratios(metric.reference, metric.allowed).max()))  # in allowed errors
    return (1 - used) / (norm + used) if norm else math.inf
