"""What a looser bound on some originals leaves for values that were decoded within an older one.

With originals x, decoded values y and new ones z: |z - x| <= |z - y| + |y - x|. A bound on z - y is relative to y,
whose norm, range or size may exceed that of x by the old error.
"""

import math
from typing import Any

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import LIMITS, Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.missing import cleared, find_missing
from htrise._codecs.value_errors import ValueErrors, value_errors
from htrise._types import Array

_MARGIN = 1 - 1e-9  # for the rounding of these sums


def check_looser(old: Bound, new: Bound, sample: int) -> None:
    """Raises ValueError if the bounds alone show that nothing is left. `sample` is for the message."""
    if old.rtol == 0:
        return
    for name in LIMITS:
        before, after = getattr(old, name), getattr(new, name)
        if not {before, after} & {None, math.inf} and np.min(np.subtract(after, before)) <= 0:
            raise ValueError(
                f"sample {sample} already has {name}={_shown(before)}; give a larger one, such as 5 times that"
            )
    if new.rtol == 0:
        raise ValueError(f"sample {sample} is lossy already, so it cannot be made lossless; give a looser bound")
    if (new.max_error or new.range_error) and not (old.max_error or old.range_error or old.pointwise_rtol):
        raise ValueError(f"sample {sample} has no max_error, so no single value's error is known; give only rtol")
    if new.pointwise_rtol is not None and not (_pointwise_used(old, new) < new.pointwise_rtol).all():
        raise ValueError(
            f"sample {sample} may already be outside pointwise_rtol={_shown(new.pointwise_rtol)} near zero; "
            "give a larger pointwise_floor, or another kind of bound"
        )
    kept = np.logical_or(old.keep_sign or False, np.equal(old.pointwise_floor or 0, 0) & bool(old.pointwise_rtol))
    if np.any(np.logical_and(new.keep_sign or False, ~kept)):
        raise ValueError(f"sample {sample} was stored without keep_sign, so its signs are not known; leave that out")


def rest_of(old: Bound, new: Bound, batch: Array, start: int, threads: int) -> Bound:
    """The bound that z must keep to `batch`, which is y from sample `start` on. `check_looser` has passed."""
    if old.rtol == 0:
        return new
    rest: dict[str, Any] = {}
    if new.rtol < math.inf and old.rtol < math.inf:
        rest["rtol"] = (new.rtol - old.rtol) / (1 + old.rtol)
    if new.pointwise_rtol is not None:
        used = _pointwise_used(old, new)
        rest["pointwise_rtol"] = tuple((_MARGIN * (new.pointwise_rtol - used) / (1 + used)).tolist())
    if new.max_error or new.range_error or new.rtol < math.inf == old.rtol:
        sizes = value_errors(batch, batch, Bound(1, True, old.field_axis, None), threads)
        with np.errstate(all="ignore"):
            largest = _largest_errors(old, sizes, batch.dtype.kind == "c")
            left = _rest_on_values(old, new, sizes, largest)
        if new.rtol < math.inf == old.rtol:
            left["rtol"] = new.rtol - (1 + new.rtol) * _relative_errors(old, batch, sizes, largest, threads)[:, None]
        for name, own in left.items():
            if not (own > 0).all():
                raise ValueError(
                    f"{_described(old)} may already put sample {start + np.argwhere(~(own > 0))[0, 0]} outside "
                    f"{name}={_shown(getattr(new, name))}; give a larger {_first_name(old)} instead"
                )
            rest[name] = float(own.min()) if name == "rtol" else tuple(own.min(axis=0).tolist())
    return new._replace(**rest)


def _pointwise_used(old: Bound, new: Bound) -> Array:
    """For each field, the most that |y - x| can be over max(|x|, the new floor)."""
    floor, used = np.array(new.pointwise_floor or (0.0,)), np.array([np.inf])
    with np.errstate(all="ignore"):
        if old.pointwise_rtol is not None:
            used = np.multiply(old.pointwise_rtol, np.fmax(np.divide(old.pointwise_floor or 0.0, floor), 1))
        return np.asarray(np.minimum(used, np.divide(old.max_error or np.inf, floor)))


def _largest_errors(old: Bound, sizes: ValueErrors, is_complex: bool) -> Array:
    """For each sample and field, the most that a value of y can be off."""
    largest = np.full(sizes.counts.shape, old.max_error or np.inf)
    if old.range_error is not None:
        share = np.array(old.range_error)
        largest = np.minimum(largest, np.where(share < 0.5, 2 * share / (1 - 2 * share) * sizes.half_ranges, np.inf))
    if old.pointwise_rtol is not None:
        share = np.array(old.pointwise_rtol)
        peaks = np.maximum(sizes.highs, -sizes.lows) * (math.sqrt(2) if is_complex else 1)
        largest = np.minimum(largest, share * np.maximum(peaks / (1 - share), old.pointwise_floor or 0))
    return np.where(sizes.counts > 0, largest, 0)


def _rest_on_values(old: Bound, new: Bound, sizes: ValueErrors, largest: Array) -> dict[str, Array]:
    left = {}
    if new.max_error is not None:
        left["max_error"] = np.subtract(new.max_error, largest)
    if new.range_error is not None:
        share = np.array(new.range_error)
        # The range of x is at least that of y, less twice the error; and with range_error, y's over 1 + 2 * that.
        rest = share - (1 + 2 * share) * np.where(largest > 0, largest / sizes.half_ranges / 2, 0)
        if old.range_error is not None:
            rest = np.fmax(rest, (share - old.range_error) / (1 + 2 * np.array(old.range_error)))
        left["range_error"] = _MARGIN * rest
    return left


def _relative_errors(old: Bound, batch: Array, sizes: ValueErrors, largest: Array, threads: int) -> Array:
    """For each sample, the most that its error can be, as a share of y's norm. That exceeds x's by at most so much."""
    kinds = find_missing(batch, non_finite=True)
    missing_mask = None if kinds is None else kinds != 0
    values = np.asarray(batch) if missing_mask is None else cleared(batch, missing_mask)
    metric = ErrorMetric(intake.as_numbers(values), old._replace(per_sample=True), threads, missing_mask=missing_mask)
    unit, centre, _, energy = metric.sizes
    with np.errstate(over="ignore"):
        squared = (largest / unit) ** 2 * sizes.counts
        if old.pointwise_rtol is not None:
            share, floors = np.array(old.pointwise_rtol), np.divide(old.pointwise_floor or 0, unit)
            bodies = (energy + sizes.counts * centre**2 * (1 + (batch.dtype.kind == "c"))) / (1 - share) ** 2
            squared = np.minimum(squared, share**2 * (bodies + sizes.counts * floors**2))
    return metric.sample_errors(squared)


def _shown(limits: float | tuple[float, ...]) -> object:
    return limits[0] if isinstance(limits, tuple) and len(limits) == 1 else limits


def _first_name(bound: Bound) -> str:
    return next(name for name in bound.on_values() if name in LIMITS)


def _described(bound: Bound) -> str:
    return f"{_first_name(bound)}={_shown(getattr(bound, _first_name(bound)))}"
