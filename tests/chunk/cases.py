"""Seeded arrays and bounds that are hard to keep."""

import math
import os

import numpy as np

from helpers import DTYPES, STRIDES, restrided

TYPES = [*DTYPES, "c8", "c16"]
EFFORTS = ["fast", "balanced", "small"]


def generators(count, *names, least=1):
    """`HTRISE_TEST_SEEDS=20` runs 20 times as many, and 0.1 a tenth. A failure names its seed."""
    for seed in range(max(math.ceil(count * float(os.environ.get("HTRISE_TEST_SEEDS", "1"))), least)):
        print("seed", seed)
        yield np.random.default_rng([seed, *repr(names).encode()])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def any_shape(rng, most):
    """Of about `most` values at the most, on a few axes or on many."""
    axes = pick(rng, [1, 1, 2, 2, 2, 3, 3, 3, 4, 5, int(rng.integers(31))])
    shape = [1] * axes
    for axis, share in enumerate(rng.dirichlet([1.5] * axes) if axes else []):
        shape[axis] = round(most ** (share * rng.uniform(0.7, 1)))
    while math.prod(shape) > 2 * most:
        shape[shape.index(max(shape))] //= 2
    return tuple(shape)


def waves(rng, shape, finest=0.5):
    """A few plane waves of at most `finest` radians a point, within [-1, 1]."""
    total = np.zeros(shape)
    for _ in range(4):
        phase = sum(np.ix_(*(rng.uniform(0, finest) * np.arange(size) for size in shape)), rng.uniform(0, 6))
        total += np.sin(phase) / 4
    return total


def pattern(rng, shape):
    """Within [-1, 1]."""
    smooth, noise = waves(rng, shape, pick(rng, [0.02, 0.3, 1.5])), rng.uniform(-1, 1, shape)
    patterns = [
        lambda: smooth,
        lambda: smooth,
        lambda: 0.99 * smooth + 10 ** rng.uniform(-7, -2) * noise,
        lambda: noise,
        lambda: np.maximum(smooth, 0),  # rain
        lambda: np.sign(smooth) * 0.9 + 0.1 * smooth,  # shocks
        lambda: np.where(rng.random(shape) < 0.003, np.sign(noise), smooth * 10 ** rng.uniform(-12, -1)),  # spikes
        lambda: rng.uniform(-1, 1, 9)[(4.4 * (smooth + 1)).astype(int)],  # categories
        lambda: np.sign(noise),
        lambda: smooth * 10 ** (pick(rng, [3, 20, 150]) * (waves(rng, shape, 0.1) - 1)),  # many decades
        lambda: np.full(shape, rng.uniform(-1, 1)),
    ]
    return np.asarray(pick(rng, patterns)())


def _floats(rng, shape, dtype):
    info = np.finfo(dtype)
    least, most = math.log2(info.smallest_subnormal), info.maxexp
    exponent = pick(rng, [0, 0, 8, rng.uniform(least, most), rng.uniform(least, info.minexp + 30), most - 1, most])
    offset = pick(rng, [0, 0, 0, 1, -3, 2 ** rng.uniform(0, info.nmant + 2)])
    values = (pattern(rng, shape) + offset) / (1 + abs(offset)) * np.longdouble(2) ** np.longdouble(exponent)
    values = np.rint(values) if rng.random() < 0.1 else values
    return np.asarray(np.clip(values, -info.max, info.max)).astype(dtype)


def _integers(rng, shape, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    width = np.longdouble(pick(rng, [high, high, 2 ** rng.uniform(0, 8 * dtype.itemsize)]))
    # 2^50 is where the codec stops working in float64.
    centre = pick(rng, [0, 0, low, high, high // 2, min(high, 2**50) - width, rng.uniform(low, high)])
    values = np.rint(np.longdouble(centre) + 1.2 * width * pattern(rng, shape))
    return np.asarray(np.clip(values, np.longdouble(low), np.longdouble(high))).astype(dtype)


def _with_missing(rng, values):
    fills = [np.nan, np.nan, np.inf, -np.inf, -0.0, -9999, *([9.97e36, -1e20] if values.itemsize > 2 else [])]
    while rng.random() < 0.3:
        scattered = rng.random(values.shape) < pick(rng, [0.001, 0.1, 0.99])
        values[pick(rng, [scattered, waves(rng, values.shape, 0.2) > rng.uniform(-0.5, 0.5)])] = pick(rng, fills)
    return values


def any_values(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.asarray(pattern(rng, shape) > 0)
    if dtype.kind == "c":
        values = np.empty(shape, dtype)
        values.real = any_values(rng, shape, values.real.dtype)
        values.imag = np.flip(values.real) if rng.random() < 0.7 else any_values(rng, shape, values.real.dtype)
        return values
    with np.errstate(under="ignore"):
        return _with_missing(rng, _floats(rng, shape, dtype)) if dtype.kind == "f" else _integers(rng, shape, dtype)


def any_layout(rng, values):
    """In either byte order and any strides. Broadcasting repeats some of the values."""
    values = values.astype(values.dtype.newbyteorder(pick(rng, "<<>")))
    if values.ndim == 0:
        return values
    if rng.random() < 0.1:
        return np.broadcast_to(values.take([0], rng.integers(values.ndim)), values.shape)
    return restrided(values, pick(rng, STRIDES))


def any_max_error(rng, values):
    """A share of the values' range or size, or near the spacing of their type."""
    finite = values.real[np.isfinite(values.real)].astype(np.longdouble)
    finite = finite if finite.size else np.ones(1)
    value = abs(pick(rng, [finite.min(), finite.max(), pick(rng, finite)]))
    spacing = 1
    if values.dtype.kind in "fc":
        info = np.finfo(values.dtype)
        spacing = max(np.ldexp(np.longdouble(1), np.frexp(value)[1] - 1 - info.nmant), info.smallest_subnormal)
    limits = [
        np.ptp(finite) * 10 ** rng.uniform(-5, 0.3),
        np.ptp(finite) * 10 ** rng.uniform(-4, -1),
        value * 10 ** rng.uniform(-18, 0),
        spacing * pick(rng, [0.25, 0.4999, 0.5, 0.5001, 0.75, 1 - 2**-40, 1, 1.001, 1.5, 2, 3]),
        spacing * 2 ** rng.uniform(0, 10),
    ]
    return float(np.clip(pick(rng, limits), 5e-324, np.finfo(float).max))


def any_rtol(rng):
    return pick(rng, [10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-8, -0.01), 10 ** rng.uniform(-18, -5)])


def any_pointwise(rng, values):
    floor = {"pointwise_floor": min(any_max_error(rng, values) * pick(rng, [1, 30, 1000]), 1e308)}
    return {"pointwise_rtol": any_rtol(rng)} | pick(rng, [{}, floor])


def any_bounds(rng, values):
    rtol, max_error = {"rtol": any_rtol(rng)}, {"max_error": any_max_error(rng, values)}
    share, pointwise = {"range_error": any_rtol(rng)}, any_pointwise(rng, values)
    singles = [rtol, rtol, max_error, max_error, max_error, share, pointwise, pointwise]
    bounds = pick(rng, [pick(rng, singles)] * 6 + [pick(rng, singles) | pick(rng, singles)] * 3 + [{"rtol": 0}])
    return bounds | ({"keep_sign": True} if rng.random() < 0.25 else {})


def any_case(rng, dtype, most):
    """An array, and options for `pack`."""
    values = any_layout(rng, any_values(rng, any_shape(rng, most), dtype))
    return values, any_bounds(rng, values) | {"effort": pick(rng, ["balanced", *EFFORTS])}


def of_each_mode(shape):
    """By the mode's name: float32 values that take it, and their bounds."""
    rng = np.random.default_rng(0)
    smooth = waves(rng, shape)
    random_bits = rng.integers(2**32, size=shape, dtype=np.uint32).view(np.float32)
    cases = {
        "raw": (random_bits, {"rtol": 0}),
        "constant": (np.full(shape, 0.1), {"rtol": 0.01}),
        "bits": (smooth + 3, {"rtol": 0}),
        "whole": (np.floor(100 * smooth), {"rtol": 0}),
        "table": (rng.standard_normal(5)[rng.integers(5, size=shape)], {"max_error": 1e-5}),
        "grid": (rng.standard_normal(shape).cumsum(-1), {"max_error": 1e-2, "effort": "fast"}),
        "logarithmic": (smooth * 10 ** (3 * waves(rng, shape, 0.1)), {"pointwise_rtol": 0.01}),
        "transform": (smooth, {"max_error": 1e-3}),
    }
    return {mode: (values.astype(np.float32), bounds) for mode, (values, bounds) in cases.items()}
