"""The options that streams give a chunk: bounds for each sample and field, normalising, masks and tiles."""

import math

import numpy as np
import pytest

from helpers import NORMALISATIONS, assert_same_bits
from htrise import _core

from .cases import EFFORTS, any_layout, any_max_error, any_rtol, any_shape, any_values, generators, pick, waves
from .promises import assert_kept_on_values, needs_long_double

pytestmark = needs_long_double


def any_batch(rng, dtype, most):
    """Its fields' axis is the second. Its groups are alike, or differ in size or altogether."""
    groups, shape = (pick(rng, [1, 2, 5, 17, 40]), pick(rng, [1, 1, 2, 3])), ()
    shape = any_shape(rng, max(most // math.prod(groups), 1))[:4] if rng.random() < 0.95 else shape
    batch = any_values(rng, groups + shape, dtype)
    for group in np.ndindex(*groups) if rng.random() < 0.6 else ():
        if (chance := rng.random()) < 0.1:
            batch[group] = pick(rng, [0, 0, 1, any_values(rng, shape, dtype)])
        elif chance < 0.5 and batch.dtype.kind == "f":
            with np.errstate(under="ignore"):
                batch[group] *= 10 ** -rng.uniform(0, pick(rng, [0.1, 1, 4]))
    return batch


def decode(data):
    chunk = _core.Chunk(data)
    found, mask = np.empty(chunk.shape, chunk.dtype), np.zeros(chunk.shape, bool)
    chunk.decode(list(map(range, chunk.shape)), [(0, data)], found, mask, 1)
    assert chunk.masked == mask.any()
    return found, mask


def relative_error(given, errors, valid, per_sample, normalize):
    """As in `reference.relative_errors`, over the valid values of arrays of (samples, fields, values)."""
    count = np.maximum(valid.sum(-1, keepdims=True), 1)
    if normalize:
        low = given.min(-1, keepdims=True, where=valid, initial=np.inf)
        constant = low >= given.max(-1, keepdims=True, where=valid, initial=-np.inf)
        if normalize == "zscore":
            given = np.where(valid, given - np.where(constant, 0, low), 0)
            given = np.where(valid, given - given.sum(-1, keepdims=True) / count, 0)
        norm = np.sqrt(np.square(given).sum(-1, keepdims=True))
        scale = {"maxabs": abs(given).max(-1, keepdims=True), "unitvec": norm, "zscore": norm / np.sqrt(count)}
        scale = np.where(constant, 1, scale[normalize])
        assert not (constant * errors).any()
        given, errors = np.where(constant, 0, given / scale), errors / scale
    wrong, size = (np.square(it).sum(-1 if per_sample else None, keepdims=True) for it in (errors, given))
    assert not wrong[size == 0].any()
    return np.sqrt((wrong / np.where(size > 0, size, 1)).max())


def any_others(rng, groups):
    """The bounds besides rtol and max_error, for all fields or for each."""
    draws = {
        "range_error": lambda _: any_rtol(rng),
        "pointwise_rtol": lambda _: any_rtol(rng),
        "pointwise_floor": lambda field: pick(rng, [0, any_max_error(rng, groups[:, field])]),
        "keep_sign": lambda _: rng.random() < 0.7,
    }
    names = [name for name in draws if rng.random() < (0.5 if name == "pointwise_floor" else 0.25)]
    names = [name for name in names if name != "pointwise_floor" or "pointwise_rtol" in names]
    return {name: [draws[name](field) for field in range(pick(rng, [1, groups.shape[1]]))] for name in names}


def check_batch(rng, dtype, most):
    batch = any_batch(rng, dtype, most)
    fields = batch.shape[1] if rng.random() < 0.7 else 1
    axis = int(rng.integers(1, batch.ndim))
    values = any_layout(rng, np.moveaxis(batch, 1, axis))
    stored = pick(rng, [values.dtype, values.dtype, np.dtype("f8")]) if values.itemsize < 8 else values.dtype

    def grouped(array):
        return (np.moveaxis(array, axis, 1) if fields > 1 else array).reshape(len(array), fields, -1)

    rtol = pick(rng, [any_rtol(rng)] * 5 + [math.inf] * 2 + [0])
    limits = [any_max_error(rng, grouped(values)[:, field]) for field in range(pick(rng, [1, fields]))]
    others = any_others(rng, grouped(values)) if rtol > 0 else {}
    limited = others.keys() & {"range_error", "pointwise_rtol"}
    limits = limits if (rtol == math.inf and not limited) or (rtol > 0 and rng.random() < 0.3) else []
    options = {"per_sample": rng.random() < 0.6, "normalize": pick(rng, ["", "", *NORMALISATIONS])}
    tile = [int(rng.integers(1, size + 2)) for size in values.shape[1:]] if rng.random() < 0.4 else []
    mask = None
    if rng.random() < 0.3 and (stored.kind == "f" or rtol == 0):
        mask = pick(rng, [rng.random(values.shape) < rng.random(), waves(rng, values.shape) > 0])
        mask[rng.integers(len(mask))] |= rng.random() < 0.3
        mask = any_layout(rng, mask)
    arguments = values, stored, rtol, limits, pick(rng, EFFORTS)
    layout = {"samples": True, "field_axis": axis if fields > 1 else -1, "tile": tile, "mask": mask} | others
    data, reported = _core.pack(*arguments, 1, **options, **layout)
    assert _core.pack(*arguments, 3, **options, **layout) == (data, reported)

    found, masked = decode(data)
    assert found.dtype == stored
    np.testing.assert_array_equal(masked, False if mask is None else mask)
    assert stored.kind != "f" or np.isnan(found[masked]).all()
    if rtol == 0:
        assert_same_bits(found[~masked], values[~masked].astype(stored))
        return
    given, decoded, masked = (
        grouped(values).astype(np.longdouble),
        grouped(found).astype(np.longdouble),
        grouped(masked),
    )
    valid = np.isfinite(given) & ~masked
    np.testing.assert_array_equal(decoded[~valid & ~masked], given[~valid & ~masked])
    for field in range(fields):
        if (own := given[:, field][valid[:, field]]).size:
            assert own.min() <= decoded[:, field][valid[:, field]].min()
            assert own.max() >= decoded[:, field][valid[:, field]].max()
    for group in np.ndindex(*given.shape[:2]) if others else ():
        own = {name: numbers[group[1] % len(numbers)] for name, numbers in others.items()}
        assert_kept_on_values(given[group][valid[group], None], decoded[group][valid[group], None], **own)
    given = np.where(valid, given, 0)
    errors = np.where(valid, decoded, 0) - given
    assert not limits or (abs(errors).max((0, 2)) <= limits).all()
    if rtol < math.inf:
        error = relative_error(given, errors, valid, **options)
        assert error <= rtol
        assert error * 0.999 <= reported <= rtol or error < 1e-150  # whose square float64 cannot hold


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "u1", "i2", "i4", "i8"])
def test_any_small_batch(dtype):
    for rng in generators(200 if dtype[0] == "f" else 50, "small batch", dtype):
        check_batch(rng, dtype, pick(rng, [200, 20_000]))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_any_batch_of_several_tiles(dtype):
    for rng in generators(10, "large batch", dtype):
        check_batch(rng, dtype, pick(rng, [200_000, 200_000, 1_500_000]))


@pytest.mark.parametrize(("tile", "expected"), [((), [16, 100, 120]), ((50, 40), [16, 50, 40])])
def test_a_tile_has_at_most_16_samples_and_the_given_shape(tile, expected):
    values = waves(np.random.default_rng(0), (40, 100, 120))
    data, _ = _core.pack(values, values.dtype, 0.01, (), "fast", 1, samples=True, tile=tile)
    assert _core.Chunk(data).tile == expected


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("normalize", ["", *NORMALISATIONS])
def test_a_sample_of_the_largest_floats(normalize, per_sample):
    """Its root mean square must not round up to infinity."""
    for rng in generators(30, "largest"):
        values = np.stack([np.finfo(float).max * rng.choice([-1, 1], 100), 1e300 * rng.standard_normal(100)])
        options = {"per_sample": per_sample, "normalize": normalize}
        data, reported = _core.pack(values, values.dtype, 0.01, (), "balanced", 1, samples=True, **options)
        given = values[:, None].astype(np.longdouble)
        error = relative_error(given, decode(data)[0][:, None] - given, np.isfinite(given), **options)
        assert error * 0.999 <= reported <= 0.01
