"""The leaves of a flat tree, and bases from whole numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from helpers import STRIDES, assert_same_bits, restrided, using_isa
from htrise import _core

LAPPED = st.integers(4, 200).flatmap(lambda size: st.tuples(st.just(size), st.integers(2, size // 2)))
LEVELS = st.sampled_from([0.0, 1.0, -1.0, 7.0, -300.0, 2.0**51])


def applied(leaf, array, axis=0, inverse=False, threads=1):
    out = np.full(array.shape, np.nan, array.dtype)
    leaf.apply(array, out, axis, inverse, threads)
    return out


def assert_orthonormal_rows(matrix, atol=1e-13):
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), rtol=0, atol=atol)


@settings(max_examples=80)
@given(LAPPED)
def test_a_lapped_leaf_is_orthonormal_and_a_constant_does_not_leak(sizes):
    (size, blocks), leaf = sizes, _core.Leaf.lapped(*sizes, False)
    matrix = applied(leaf, np.eye(size))
    assert_orthonormal_rows(matrix)
    np.testing.assert_allclose(applied(leaf, np.eye(size), inverse=True), matrix.T, rtol=0, atol=1e-14)
    np.testing.assert_allclose(applied(leaf, np.ones(size))[blocks:], 0, atol=1e-13)
    assert (np.count_nonzero(matrix, axis=1) <= 2 * -(-size // blocks)).all()


@pytest.mark.parametrize("strides", STRIDES)
@pytest.mark.parametrize("axis", range(3))
def test_any_axis_and_strides(isa, dtype, rng, axis, strides):
    array = rng.standard_normal((9, 37, 22)).astype(dtype)
    leaf = _core.Leaf.lapped(size := array.shape[axis], 3, dtype == np.float32)
    expected = np.moveaxis(np.tensordot(applied(leaf, np.eye(size)), array, (1, axis)), 0, axis)
    found = restrided(array, strides)
    leaf.apply(found, found, axis, False, 1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=50 * np.finfo(dtype).eps)
    assert_same_bits(found, applied(leaf, array, axis))


@pytest.mark.parametrize(("size", "blocks"), [(5, 2), (67, 8), (150, 2), (2, 1), (300, 1)])
def test_one_set_of_bits_in_any_slice_with_any_threads_and_instructions(dtype, rng, size, blocks):
    latent, outcomes = rng.standard_normal((3, size, 211)).astype(dtype), []
    levels, single = np.rint(9 * rng.standard_normal((2, size))), dtype == np.float32
    for threads, isa in enumerate(_core.available_isas(), 1):
        with using_isa(isa):
            dense = blocks == 1 and _core.Leaf.dense(_core.learned_basis(levels), single)
            leaf = dense or _core.Leaf.lapped(size, blocks, single)
            outcomes.append(applied(leaf, latent, 1, True, threads))
            assert_same_bits(outcomes[-1], outcomes[0])
            assert_same_bits(applied(leaf, latent[1, :, 7], 0, True), outcomes[0][1, :, 7])


@pytest.mark.parametrize("size", [1, 2, 7, 512])
def test_with_no_levels_a_learned_leaf_is_the_cosines(size):
    expected = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(_core.learned_basis(np.zeros((0, size))), expected, rtol=0, atol=1e-13)


@given(arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2, max_side=12), elements=LEVELS))
def test_any_levels_give_an_orthonormal_leaf(levels):
    assert_orthonormal_rows(_core.learned_basis(levels))


@pytest.mark.parametrize("step", [1e-2, 1e-6])
def test_learned_vectors_are_as_near_as_their_steps(rng, step):
    wanted = np.linalg.qr(rng.standard_normal((30, 5)))[0].T
    levels = _core.learned_levels(wanted, np.full(5, step))
    assert (levels % 1 == 0).all()
    found = _core.learned_basis(levels)[:5] @ _core.learned_basis(levels[:0]).T
    found *= np.sign(np.sum(found * wanted, axis=1, keepdims=True))
    assert step / 10 < np.abs(found - wanted).max() < 2 * step


def test_orthonormalising_leaves_the_first_rows_and_drops_a_dependent_one(rng):
    matrix = np.rint(9 * rng.standard_normal((6, 21)))
    dependent = matrix[0] + matrix[4]
    assert 0.5 < _core.orthonormalise_in_order(matrix[:3], 0) <= 1
    first = matrix[:3].copy()
    assert 0.5 < _core.orthonormalise_in_order(matrix[:5], 3) < 1
    matrix[5] = dependent
    assert _core.orthonormalise_in_order(matrix, 5) == 0
    assert_same_bits(matrix[:3], first)
    assert_orthonormal_rows(matrix[:5])
    assert not matrix[5].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _core.Leaf.lapped(8, 1, True), "two blocks"),
        (lambda: _core.Leaf.lapped(7, 4, True), "two values"),
        (lambda: _core.Leaf.dense(np.eye(2, 3), True), "square"),
        (lambda: applied(_core.Leaf.lapped(8, 2, True), np.ones(9)), "shape"),
        (lambda: applied(_core.Leaf.lapped(8, 2, True), np.ones(8), 1), "axis"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
