"""Bounds that suit some values, and what each costs and saves on them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise._api.functions import compress
from htrise._api.loss import FieldLoss, Loss
from htrise._types import Array

LEVELS = ("tight", "middle", "loose")
# The largest error at each level: as a share of the values' variation, or under pointwise_rtol of each value.
_SHARES = (0.001, 0.01, 0.1)
# Values of one sign get pointwise_rtol if their mean is this many times their lower quartile, as for rain.
_SKEWED = 8
_FLOOR_SHARE = 0.01  # of the mean size
_MANY_ZEROS = 0.01  # a share of the values
_NOISE_ORDER = 4
_MOST_SORTED = 1 << 18  # values


class Trial(NamedTuple):
    bound: dict[str, Any]  # options of a stream
    ratio: float
    largest_error: float
    rms_error: float
    gradient_error: float  # the RMS error of differences between neighbours, over the RMS of those differences


class Advice(NamedTuple):
    values: FieldLoss  # its range and variation
    noise: float  # the standard deviation of white noise that would be as rough as the values
    rounding: float  # the step that all values are multiples of, or 0
    trials: dict[str, Trial]  # by level


def advise(excerpts: Sequence[Array], itemsize: int, threads: int | None) -> Advice | None:
    """From runs of samples of one shape. `itemsize` is the source's. None if no value is valid."""
    excerpts = [np.ma.filled(it.astype(np.result_type(it.dtype, np.float32)), np.nan) for it in excerpts]
    if (values := _loss(excerpts, excerpts)) is None:
        return None
    some = np.concatenate([it.ravel()[:: it.size * len(excerpts) // _MOST_SORTED | 1] for it in excerpts])
    some = some[np.isfinite(some)]
    rounding = _rounding(some.real)
    trials = {
        level: _trial(excerpts, bound, itemsize, threads)
        for level, bound in zip(LEVELS, _bounds(values, some), strict=True)
    }
    return Advice(values, max(_noise(excerpts), rounding / math.sqrt(12)), rounding, trials)


def _loss(originals: Sequence[Array], decoded: Sequence[Array]) -> FieldLoss | None:
    loss = Loss()
    for pair in zip(originals, decoded, strict=True):
        loss.add(*pair)
    return loss.by_field().get(0)


def _bounds(values: FieldLoss, some: Array) -> list[dict[str, Any]]:
    sizes = np.abs(some[some != 0]).astype(float)
    if values.low == values.high or not sizes.size:  # others may vary, and a share of their range suits any units
        return [{"range_error": share / 10} for share in _SHARES]
    mean = float((sizes / sizes.size).sum())
    # Such data are often a little negative, from the model's own rounding.
    one_sign = min(-values.low, values.high) <= _FLOOR_SHARE * mean
    if one_sign and mean > _SKEWED * np.quantile(sizes, 0.25):
        floor = _round(_FLOOR_SHARE * mean)
        return [{"pointwise_rtol": share, "pointwise_floor": floor, "keep_sign": True} for share in _SHARES]
    varied = [size for size in values.of_values[1:] if size > 0] or [values.high / 2 - values.low / 2]
    signs = {"keep_sign": True} if 1 - sizes.size / some.size > _MANY_ZEROS else {}
    return [{"max_error": _round(share * min(varied)), **signs} for share in _SHARES]


def _round(number: float) -> float:
    """The largest 1, 2 or 5 times a power of ten that is not above it."""
    mantissa, _, exponent = f"{min(max(number, 1e-300), 1e300):.6e}".partition("e")
    return float(f"{max(it for it in (1, 2, 5) if it <= float(mantissa))}e{exponent}")


def _trial(excerpts: Sequence[Array], bound: dict[str, Any], itemsize: int, threads: int | None) -> Trial:
    streams = [compress(it, threads=threads, **bound) for it in excerpts]
    decoded = [stream[...] for stream in streams]
    loss = _loss(excerpts, decoded)
    assert loss is not None
    with np.errstate(all="ignore"):
        of_errors = _gradient_norm([found - given for given, found in zip(excerpts, decoded, strict=True)])
        of_values = _gradient_norm(excerpts)
    ratio = itemsize * sum(it.size for it in excerpts) / sum(stream.stored_bytes for stream in streams)
    return Trial(bound, ratio, loss.largest, loss.rms, of_errors / of_values if 0 < of_values < math.inf else 0.0)


def _axes(excerpt: Array, least: int) -> list[int]:
    """A sample's axes of at least that size; or the samples' own, if a sample has none."""
    return [axis for axis in range(1, excerpt.ndim) if excerpt.shape[axis] >= least] or [0] * (len(excerpt) >= least)


def _gradient_norm(excerpts: Sequence[Array]) -> float:
    norm = 0.0
    for excerpt in excerpts:
        for axis in _axes(excerpt, 2):
            sizes = np.abs(np.diff(excerpt, axis=axis))
            sizes = np.where(np.isfinite(sizes), sizes, 0)
            if peak := float(sizes.max()):
                norm = math.hypot(norm, peak * math.sqrt(np.square(sizes / peak).sum(dtype=float)))
    return norm


def _noise(excerpts: Sequence[Array]) -> float:
    """High differences remove what is smooth. Their median leaves out fronts, and the smoothest axis counts."""
    found: dict[int, list[Array]] = {}
    for excerpt in excerpts:
        for axis in _axes(excerpt, 2 * _NOISE_ORDER):
            with np.errstate(all="ignore"):
                sizes = np.abs(np.diff(excerpt.real, _NOISE_ORDER, axis)).ravel()[:: excerpt.size // _MOST_SORTED | 1]
            found.setdefault(axis, []).append(sizes[np.isfinite(sizes)])
    medians = [float(np.median(sizes)) for parts in found.values() if (sizes := np.concatenate(parts)).size]
    # The median size of a normal variable is 0.6745 deviations.
    return min(medians, default=0) / 0.6745 / math.sqrt(math.comb(2 * _NOISE_ORDER, _NOISE_ORDER))


def _rounding(some: Array) -> float:
    """The least gap between distinct values, if all gaps are multiples of it, and it is not just their type's."""
    distinct = np.unique(some)
    if len(distinct) < 3:
        return 0.0
    spacing = float(np.spacing(np.abs(distinct).max() / 2)) * 2
    with np.errstate(all="ignore"):
        gaps = np.diff(distinct.astype(float))
        step = float(gaps[gaps < 1.5 * gaps.min()].mean()) if gaps.min() > 3 * spacing else 0.0
        near = gaps[gaps < 20 * step] / step
    repeated = len(distinct) < 0.9 * len(some)
    return step if step and repeated and np.abs(near - np.rint(near)).max() < 0.35 else 0.0
