"""What the plugins need: chunks that are decoded and packed again, and fill values."""

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits
from htrise._api.packing import pack_chunk

from .cases import EFFORTS, TYPES, any_bounds, any_max_error, any_pointwise, any_values, generators, pick, waves
from .promises import assert_kept, needs_long_double

pytestmark = needs_long_double


def round_trip(values, bounds, effort="balanced", **options):
    return htrise.unpack(pack_chunk(values, bounds, effort=effort, threads=1, **options))


@pytest.mark.parametrize("dtype", TYPES)
def test_errors_do_not_add_up_in_a_repeatable_chunk(dtype):
    """Rows are written one at a time, over others of any size."""
    for rng in generators(40, "repeatable", dtype):
        values, stored = any_values(rng, (8, 300), dtype), any_values(rng, (8, 300), dtype)
        limit, pointwise = {"max_error": any_max_error(rng, values)}, any_pointwise(rng, values)
        bounds = pick(rng, [limit, limit, pointwise, limit | pointwise]) | {"keep_sign": rng.random() < 0.3}
        for row in rng.permutation(8):
            stored[row] = values[row]
            stored = round_trip(stored, bounds, pick(rng, EFFORTS), repeatable=True)
        assert_kept(values, stored, in_range=False, **bounds)


@pytest.mark.parametrize("bounds", [{"max_error": 0.01}, {"pointwise_rtol": 1e-4}], ids=str)
def test_a_repeatable_chunk_compresses_and_settles_at_once(bounds):
    values = (300 + 10 * waves(np.random.default_rng(0), (100, 200), 0.1)).astype(np.float32)
    chunk = pack_chunk(values, bounds, effort="balanced", threads=1, repeatable=True)
    assert len(chunk) < values.nbytes / 10
    assert_same_bits(round_trip(htrise.unpack(chunk), bounds, repeatable=True), htrise.unpack(chunk))


@pytest.mark.parametrize("bound", ["rtol", "range_error"])
def test_a_bound_that_depends_on_the_data_is_not_repeatable(bound):
    with pytest.raises(ValueError, match="would add up"):
        round_trip(np.ones(3), {bound: 0.1}, repeatable=True)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "u1", "i2", ">i4", "i8", "u8"])
def test_a_fill_value_is_exact_and_counts_in_no_bound(dtype):
    kind = np.dtype(dtype)
    info = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    for rng in generators(40, "fill", dtype):
        values = any_values(rng, pick(rng, [(40,), (60, 90)]), kind.newbyteorder("=")).astype(kind)
        fill = np.array(pick(rng, [0, info.max, info.min, pick(rng, values.ravel())]), kind)
        values[waves(rng, values.shape) > 0.2] = fill
        is_fill = (values == fill) & (np.signbit(values) == np.signbit(fill))
        bounds = any_bounds(rng, values)
        found = round_trip(values, bounds, pick(rng, EFFORTS), fill=fill)
        assert_same_bits(found[is_fill], values[is_fill])
        assert fill == 0 or not (found[~is_fill] == fill).any()
        assert_kept(values[~is_fill], found[~is_fill], **bounds)
