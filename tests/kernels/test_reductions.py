"""Chain.gram, Chain.tsqr and residual."""

import numpy as np
import pytest

import reference
from helpers import DTYPES, STRIDES, assert_same_bits, cast, restrided
from htrise import _core

ROWS = [0, 1, 2, 3, 4, 5, 9, 16, 31, 64, 65, 192, 193, 260]


@pytest.fixture(params=["gram", "tsqr"])
def kernel(request):
    return request.param


def assert_gram_of(found, kernel, values, first, last, dtype, weights=None):
    expected = reference.gram(values.astype(float), first, last, weights)
    assert found.shape == expected.shape
    if kernel == "tsqr":
        assert not np.triu(found, 1).any()
        found = found @ found.T
    else:
        assert_same_bits(found, found.T)
    # Each entry is a dot product, whose terms' magnitudes add up to at most the product of two rows' norms.
    # Householder reflections move a row by a like share of its norm.
    norms, terms = np.sqrt(np.diag(expected)), values.size // max(len(expected), 1)
    roundings = 4 + terms + (4 * len(expected) if kernel == "tsqr" else 0)
    assert (np.abs(found - expected) <= roundings * np.finfo(dtype).eps * np.outer(norms, norms)).all()


@pytest.mark.parametrize("rows", ROWS)
def test_any_row_count(isa, dtype, rng, kernel, rows):
    for samples, before, after in [(0, 2, 2), (1, 1, 1), (3, 7, 1), (2, 2, 37)]:
        array = rng.standard_normal((samples, before, rows, after)).astype(dtype)
        found = getattr(_core.Chain(array.shape[1:], [], dtype == np.float32), kernel)(array, None, 1, 2, 1)
        assert_gram_of(found, kernel, array, 1, 2, dtype)


def test_every_source_type_in_any_strides(isa, dtype, rng, kernel):
    reduce = getattr(_core.Chain((5, 3, 18), [], dtype == np.float32), kernel)
    for source in DTYPES:
        array = cast(rng.standard_normal((2, 5, 3, 18)), source)
        weights = np.full(2, 1 / float(array.max()))  # as in a sweep, these keep the squares in range
        for strides in STRIDES:
            for span in [(0, 2), (2, 3)]:
                found = reduce(restrided(array, strides), None, *span, 1, None, weights)
                assert_gram_of(found, kernel, array, *span, dtype, weights)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("shape", [(19, 5, 4, 3), (7, 33, 20, 24)])
def test_after_contractions_with_picks_and_weights(isa, dtype, rng, kernel, shape, threads):
    array, picks = rng.standard_normal(shape), np.array([6, 0, 2, 2, 5])
    weights = np.array([1, 0, 0.3, 2.5, 1e-2])
    steps = [(2, 3, (4,), rng.standard_normal((4, shape[3]))), (0, 1, (6,), rng.standard_normal((6, shape[1])))]
    chain, values = _core.Chain(shape[1:], steps, dtype == np.float32), np.empty((5, 6, shape[2], 4), dtype)
    chain.apply(array, values, 1, picks)
    for span in [(0, 1), (1, 2), (1, 3), (2, 2)]:
        out = np.empty_like(values)
        found = getattr(chain, kernel)(array, out, *span, threads, picks, weights)
        assert_gram_of(found, kernel, values, *span, dtype, weights)
        assert_same_bits(out, values)  # without the weights
        assert_gram_of(getattr(chain, kernel)(array, None, *span, threads, picks), kernel, values, *span, dtype)


@pytest.mark.parametrize("shape", [(6, 12, 4000), (2, 200, 2500)])
def test_threads_repeat_their_bits(dtype, rng, kernel, shape):
    array = rng.standard_normal(shape).astype(dtype)
    reduce = getattr(_core.Chain(shape[1:], [], dtype == np.float32), kernel)
    found = reduce(array, None, 0, 1, 3)
    assert_gram_of(found, kernel, array, 0, 1, dtype)
    assert_same_bits(reduce(array, None, 0, 1, 3), found)


@pytest.mark.parametrize("threads", [1, 3])
def test_gram_adds_the_unweighted_energies_before_the_contractions(isa, dtype, rng, threads):
    array, picks, energy = rng.standard_normal((4, 33, 20, 24)), np.array([3, 0, 3]), np.array([0, 1e3, 2e3])
    expected = energy + np.sum(array[picks] ** 2, axis=(1, 2, 3))
    chain = _core.Chain(array.shape[1:], [(0, 1, (6,), rng.standard_normal((6, 33)))], dtype == np.float32)
    chain.gram(array, None, 2, 3, threads, picks, np.array([2, 0, 0.5]), energy)
    np.testing.assert_allclose(energy, expected, rtol=_core.RUN * np.finfo(dtype).eps)


def test_energies_that_cannot_be_added_to_are_refused():
    chain, array = _core.Chain((3,), [], False), np.ones((2, 3))
    for copied in [np.zeros(2, np.float32), np.zeros(4)[::2]]:
        with pytest.raises(TypeError):
            chain.gram(array, None, 0, 1, 1, energy=copied)
    with pytest.raises(ValueError, match="one energy"):
        chain.gram(array, None, 0, 1, 1, energy=np.zeros(3))


def test_a_long_float32_gram_does_not_drift(isa):
    array = np.broadcast_to(np.float32(0.1), (1, 3, 1 << 20))
    found = _core.Chain(array.shape[1:], [], True).gram(array, None, 0, 1, 1)
    np.testing.assert_allclose(found, 2**20 * float(array[0, 0, 0]) ** 2, rtol=_core.RUN * np.finfo(np.float32).eps)


def test_tsqr_keeps_singular_values_that_a_gram_matrix_loses(isa, dtype, rng):
    epsilon = np.finfo(dtype).eps
    values = np.geomspace(1, 1000 * epsilon, 8)
    left, right = (np.linalg.qr(rng.standard_normal((size, 8)))[0] for size in (8, 5000))
    array = (left * values @ right.T).astype(dtype)[None]
    factor = _core.Chain((8, 5000), [], dtype == np.float32).tsqr(array, None, 0, 1, 2)
    np.testing.assert_allclose(np.linalg.svd(factor, compute_uv=False), values, rtol=0, atol=4 * 8 * epsilon)


def test_spans_and_weights_that_do_not_fit_are_refused(kernel):
    reduce, array = getattr(_core.Chain((3, 4), [], False), kernel), np.ones((2, 3, 4))
    for span in [(-1, 1), (1, 3), (2, 1)]:
        with pytest.raises(ValueError, match="outside"):
            reduce(array, None, *span, 1)
    with pytest.raises(ValueError, match="one weight for each"):
        reduce(array, None, 0, 1, 1, None, np.ones(3))


def assert_residual_of(found, array, first, last, basis):
    # Two products with an orthonormal basis, then a subtraction.
    rank, rows = basis.shape
    norms = np.linalg.norm(reference.unfold(array, first, last), axis=0)
    errors = reference.unfold(found - reference.residual(array.astype(float), first, last, basis), first, last)
    assert (np.abs(errors) <= (rows + rank + 4) * np.finfo(found.dtype).eps * norms).all()


@pytest.mark.parametrize("rows", ROWS)
def test_residual_for_any_row_count(isa, dtype, rng, rows):
    for rank in {0, min(rows, 1), rows // 3, rows}:
        basis = np.linalg.qr(rng.standard_normal((rows, rank)))[0].T
        for samples, before, after in [(0, 1, 2), (1, 1, 1), (2, 3, 13)]:
            array = rng.standard_normal((samples, before, rows, after))
            out = np.full(array.shape, np.nan, dtype)
            _core.residual(array, 1, 2, basis, out, 1)
            assert_residual_of(out, array, 1, 2, basis)


def test_residual_of_every_source_type_in_any_strides(isa, dtype, rng):
    basis = np.linalg.qr(rng.standard_normal((12, 5)))[0].T
    for source in DTYPES:
        array = cast(rng.standard_normal((2, 3, 4, 19)), source)
        for strides in STRIDES:
            out = restrided(np.empty(array.shape, dtype), strides)
            _core.residual(restrided(array, strides), 0, 2, basis, out, 1)
            assert_residual_of(out, array, 0, 2, basis)


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_residual_in_place_over_threads(dtype, rng, threads):
    array, basis = rng.standard_normal((3, 50, 1001)).astype(dtype), np.linalg.qr(rng.standard_normal((50, 20)))[0].T
    out = array.copy()
    _core.residual(out, 0, 1, basis, out, threads)
    assert_residual_of(out, array, 0, 1, basis)


def test_residual_refuses_a_basis_of_another_length():
    with pytest.raises(ValueError, match="differ in shape"):
        _core.residual(np.ones((1, 4)), 0, 1, np.eye(5), np.ones((1, 4)), 1)
