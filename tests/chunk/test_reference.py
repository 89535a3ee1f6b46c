"""Chunks that are predicted from a reference, which only streams supply."""

import math

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits
from htrise import _core

from .cases import EFFORTS, any_max_error, any_rtol, any_shape, any_values, generators, pick
from .promises import assert_kept, needs_long_double


def pack(values, reference, rtol=None, max_error=None, effort="small"):
    limits = () if max_error is None else (max_error,)
    return _core.pack(values, values.dtype, rtol or math.inf, limits, effort, 1, reference=reference)[0]


def decode(data, reference, selection=None):
    chunk = _core.Chunk(data)
    selection = selection or list(map(range, chunk.shape))
    found = np.empty(list(map(len, selection)), chunk.dtype)
    box = reference[(*(slice(*side) for side in chunk.box(selection)), ...)]
    chunk.decode(selection, [(0, data)], found, None, 1, box)
    return found


@pytest.fixture(scope="module")
def pair():
    """Noise, and nearly the same noise."""
    rng = np.random.default_rng(0)
    before = rng.normal(size=(900, 1300)).astype("f4")
    return before + 0.02 * rng.normal(size=before.shape).astype("f4"), before


@needs_long_double
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c8"])
def test_bounds_hold_whatever_the_reference(dtype):
    predicted = 0
    for rng in generators(150, dtype):
        values = any_values(rng, shape := any_shape(rng, 20_000), dtype)
        reference = np.where(rng.random(shape) < pick(rng, [0, 0, 0.01, 1]), any_values(rng, shape, dtype), values)
        bounds = pick(rng, [{"rtol": any_rtol(rng) or 0.01}, {"max_error": any_max_error(rng, values)}])
        data = pack(values, reference, **bounds, effort=pick(rng, EFFORTS))
        predicted += _core.Chunk(data).needs_reference
        assert_kept(values, decode(data, reference), **bounds)
    assert predicted


@pytest.mark.parametrize("bounds", [{"rtol": 0.01}, {"max_error": 0.02}], ids=str)
def test_a_near_reference_saves_most_bytes(pair, bounds):
    assert len(pack(*pair, **bounds)) < 0.35 * len(pack(pair[0], None, **bounds))


def test_an_unrelated_reference_is_not_needed(pair):
    assert not _core.Chunk(pack(pair[0], pair[1][::-1], 0.01)).needs_reference


def test_a_selection_needs_the_reference_of_its_own_tiles_alone(pair):
    data, selection = pack(*pair, 0.01), [range(800, 850), range(5, 1300, 7)]
    assert _core.Chunk(data).box(selection)[0][0] > 0
    assert_same_bits(decode(data, pair[1], selection), decode(data, pair[1])[np.ix_(*selection)])


def test_unpack_refuses_a_chunk_that_needs_a_reference(pair):
    with pytest.raises(htrise.FormatError, match="only its stream can read it"):
        htrise.unpack(pack(*pair, 0.01))
