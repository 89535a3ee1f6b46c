"""A chunk's bytes, and the bits that it decodes to, depend on nothing but the values and the options."""

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, using_isa
from htrise import _core

from .cases import TYPES, any_case, generators, of_each_mode, pick, waves


def assert_same_everywhere(values, options):
    chunk = htrise.pack(values, threads=1, **options)
    expected = htrise.unpack(chunk, threads=1)
    for threads, isa in enumerate(_core.available_isas(), 2):
        with using_isa(isa):
            assert htrise.pack(values, threads=threads, **options) == chunk, isa
            assert_same_bits(htrise.unpack(chunk, threads=threads), expected)
    # Buffers are reused, and now hold what other calls left there.
    assert htrise.pack(values.copy(), threads=1, **options) == chunk


@pytest.mark.parametrize("shape", [(4099,), (67, 93), (18, 35, 70), (3001, 3)], ids=str)
def test_each_mode(shape):
    for values, options in of_each_mode(shape).values():
        assert_same_everywhere(values, options)


@pytest.mark.parametrize("dtype", TYPES)
def test_any_small_array(dtype):
    for rng in generators(60 if dtype[0] in "fc" else 15, "same", dtype):
        assert_same_everywhere(*any_case(rng, dtype, pick(rng, [100, 5000, 60_000])))


@pytest.mark.parametrize("bounds", [{"rtol": 1e-3}, {"max_error": 1e-3}, {"rtol": 0}], ids=str)
def test_several_tiles_of_correlated_bands(bounds):
    rng = np.random.default_rng(0)
    values = waves(rng, (250, 260, 3)) @ rng.random((3, 12)) + 1e-3 * rng.random((250, 260, 12))
    assert_same_everywhere(values.astype(np.float32), bounds)
