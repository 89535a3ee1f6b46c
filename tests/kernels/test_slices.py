"""Samples so large that a chain takes them a slice at a time."""

import math

import numpy as np
import pytest

import reference
from helpers import assert_same_bits, restrided
from htrise import _core

# Each leaves over 2 MiB between two passes, which is more than one thread's share.
ROUTES = {
    "an axis stays idle": ((5, 44, 50, 56), [(1, 2, (43,)), (3, 4, (9,))]),
    "the idle axis moves": ((6, 7, 5, 50, 56), [(0, 2, (41,)), (3, 4, (9,))]),
    "no axis stays idle": ((5, 44, 50, 56), [(1, 2, (43,)), (3, 4, (9,)), (2, 3, (7,)), (0, 1, (2, 2))]),
}
PICKS, WEIGHTS = np.array([2, 0]), np.array([0.5, 3])


@pytest.fixture(params=ROUTES)
def case(request, rng, dtype):
    """A chain, its input, and the picked samples' result from one step at a time."""
    shape, spans = ROUTES[request.param]
    array = rng.standard_normal((3, *shape), np.float32)
    steps, values = [], array[PICKS]
    for first, last, new in spans:
        old = values.shape[1:]
        steps.append((first, last, new, rng.standard_normal((math.prod(new), math.prod(old[first:last])))))
        out = np.empty((len(PICKS), *old[:first], *new, *old[last:]), dtype)
        _core.Chain(old, steps[-1:], dtype == np.float32).apply(values, out, 1)
        values = out
    return _core.Chain(shape, steps, dtype == np.float32), array, values


def assert_energies_of(found, values, dtype):
    expected = np.sum(values.reshape(len(values), -1).astype(float) ** 2, axis=1)
    np.testing.assert_allclose(found, expected, rtol=_core.RUN * np.finfo(dtype).eps + 1e-12)


def test_slices_change_no_bits(case):
    chain, array, values = case
    for source, picks, strides in [(array, PICKS, "contiguous"), (array[::-2], None, "fortran")]:
        for threads in [1, 3]:
            out = restrided(np.full_like(values, np.nan), strides)
            chain.apply(source, out, threads, picks)
            assert_same_bits(out, values)


def test_the_slices_energies_add_up(case, dtype):
    chain, array, values = case
    for out in [None, np.empty_like(values)]:
        before, after = chain.measure(array, out, 1, PICKS)
        assert_energies_of(before, array[PICKS], dtype)
        assert_energies_of(after, values, dtype)
    assert_same_bits(out, values)


def test_the_slices_reductions_add_up(case, dtype):
    chain, array, values = case
    for axis in range(values.ndim - 1):
        expected = reference.gram(values, axis, axis + 1, WEIGHTS)
        out, energy = np.full_like(values, np.nan), np.zeros(len(PICKS))
        gram = chain.gram(array, out, axis, axis + 1, 1, PICKS, WEIGHTS, energy)
        factor = chain.tsqr(array, None, axis, axis + 1, 1, PICKS, WEIGHTS)
        for found in [gram, factor @ factor.T]:
            np.testing.assert_allclose(found, expected, rtol=0, atol=1000 * np.finfo(dtype).eps * expected.max())
        assert_same_bits(out, values)
        assert_energies_of(energy, array[PICKS], dtype)
