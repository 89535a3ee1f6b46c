"""Truncated eigenvectors and singular vectors, and orthonormalisation."""

import numpy as np
import pytest

import reference
from htrise import _core

SIZES = [1, 2, 3, 8, 33, 70, 200]
EPSILON = np.finfo(float).eps


def orthonormal_rows(rng, count, length):
    return np.linalg.qr(rng.standard_normal((length, count)))[0].T


def decaying(rng, rows, columns):
    count = min(rows, columns)
    values = np.geomspace(1, 0.05, count)
    return orthonormal_rows(rng, count, rows).T * values @ orthonormal_rows(rng, count, columns)


def allowance_for(matrix, rank):
    """Midway between what `rank` vectors leave and what one fewer do."""
    energies = np.linalg.svd(matrix, compute_uv=False) ** 2
    return energies[rank:].sum() + (energies[rank - 1] / 2 if rank else 1)


def assert_truncation(found, matrix, allowance, tolerance):
    (vectors, lost), (expected, expected_lost) = found, reference.truncate(matrix, allowance)
    assert vectors.shape == expected.T.shape
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), rtol=0, atol=tolerance)
    # Energies are well conditioned where the vectors are not. These also show the order, strongest first.
    energies = (np.sum((rows @ matrix) ** 2, axis=1) for rows in (vectors, expected.T))
    np.testing.assert_allclose(*energies, rtol=0, atol=tolerance)
    assert abs(lost - expected_lost) <= tolerance * max(np.sum(matrix**2), 1)


@pytest.mark.parametrize("rows", SIZES)
def test_leading_eigenvectors(isa, dtype, rng, rows):
    matrix, tolerance = decaying(rng, rows, rows + 3), 8 * rows * np.finfo(dtype).eps
    for known in {0, rows // 3}:
        basis = orthonormal_rows(rng, known, rows)
        outside = matrix - basis.T @ (basis @ matrix)
        for rank in {0, 1, (rows - known) // 2, rows - known}:
            allowance = allowance_for(outside, rank)
            found = _core.leading_eigenvectors(matrix @ matrix.T, basis, allowance, rows, dtype == np.float32, 2)
            assert_truncation(found, outside, allowance, tolerance)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_eigenvectors_of_a_matrix_beyond_float32(dtype, rng, scale):
    matrix = decaying(rng, 9, 12)
    allowance, gram = allowance_for(matrix, 4), matrix @ matrix.T
    vectors, lost = _core.leading_eigenvectors(gram * scale, gram[:0], allowance * scale, 9, dtype == np.float32, 1)
    assert_truncation((vectors, lost / scale), matrix, allowance, 8 * 9 * np.finfo(dtype).eps)


@pytest.mark.parametrize("rows", [6, 90])
def test_equal_eigenvalues(dtype, rng, rows):
    matrix = orthonormal_rows(rng, rows // 2, rows).T
    found = _core.leading_eigenvectors(matrix @ matrix.T, np.empty((0, rows)), 1.5, rows, dtype == np.float32, 1)
    assert_truncation(found, matrix, 1.5, 8 * rows * np.finfo(dtype).eps)


def assert_eigenvectors_outside(basis, gram, count, dtype, threads):
    vectors, lost = _core.leading_eigenvectors(gram, basis, 0, count, dtype == np.float32, threads)
    projector = np.eye(len(gram)) - basis.T @ basis
    outside = projector @ gram @ projector
    values, kept = np.linalg.eigvalsh(outside)[::-1], len(vectors)
    tolerance = (32 + len(gram)) * np.finfo(dtype).eps
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(kept), rtol=0, atol=tolerance)
    np.testing.assert_allclose(vectors @ outside, values[:kept, None] * vectors, rtol=0, atol=tolerance * gram.max())
    assert abs(lost - values[kept:].sum()) <= tolerance * np.trace(gram)
    assert kept == count or lost == 0


@pytest.mark.parametrize("rows", [2, 3, 15, 16, 17, 49])
def test_matrices_that_need_few_reflections(isa, dtype, rows):
    groups, identity = np.arange(rows) % 3, np.eye(rows)
    banded = 2 * identity + np.eye(rows, k=1) + np.eye(rows, k=-1)
    for gram in [identity, np.diag(1.0 * groups), banded, 1.0 * (groups[:, None] == groups)]:
        for known in {0, rows // 3}:
            assert_eigenvectors_outside(identity[:known], gram, rows - known, dtype, 1)


def test_threads_share_a_large_eigenproblem(dtype, rng):
    matrix = rng.standard_normal((803, 300))
    assert_eigenvectors_outside(orthonormal_rows(rng, 9, 803), matrix @ matrix.T, 130, dtype, 2)


@pytest.mark.parametrize("rows", SIZES)
def test_truncated_svd(dtype, rng, rows):
    for columns in {1, rows // 2 + 1, rows + 5}:
        matrix = decaying(rng, rows, columns)
        for rank in {0, 1, min(rows, columns) // 2, min(rows, columns)}:
            allowance = allowance_for(matrix, rank)
            found = _core.truncated_svd(matrix.astype(dtype), allowance, rows)
            assert_truncation(found, matrix, allowance, 8 * max(rows, columns) * np.finfo(dtype).eps)


def test_the_svd_resolves_values_whose_squares_are_below_rounding(rng):
    matrix = orthonormal_rows(rng, 4, 9).T * [1, 1e-6, 1e-11, 1e-13] @ orthonormal_rows(rng, 4, 20)
    vectors, lost = _core.truncated_svd(matrix, 1e-24, 9)
    assert len(vectors) == 3
    assert abs(lost**0.5 - 1e-13) <= 20 * EPSILON


def test_most_caps_the_count(dtype, rng):
    matrix = decaying(rng, 10, 12)
    for found in [
        _core.truncated_svd(matrix.astype(dtype), 0, 3),
        _core.leading_eigenvectors(matrix @ matrix.T, np.empty((0, 10)), 0, 3, dtype == np.float32, 1),
    ]:
        assert_truncation(found, matrix, allowance_for(matrix, 3), 8 * 12 * np.finfo(dtype).eps)


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_zeros_need_no_vectors(dtype, rows):
    zeros = np.zeros((rows, rows))
    for vectors, lost in [
        _core.truncated_svd(zeros.astype(dtype), 0, rows),
        _core.leading_eigenvectors(zeros, zeros[:0], 0, rows, dtype == np.float32, 1),
    ]:
        assert (vectors.shape, lost) == ((0, rows), 0)


def assert_extends(found, basis):
    joined = np.vstack([basis, found])
    np.testing.assert_allclose(joined @ joined.T, np.eye(len(joined)), rtol=0, atol=(joined.shape[1] + 8) * EPSILON)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("length", SIZES)
def test_orthonormalise_keeps_each_leading_span(isa, rng, length, threads):
    for known, count in {(0, 0), (0, length), (length // 2, 1), (length // 3, length - length // 3)}:
        basis, vectors = orthonormal_rows(rng, known, length), rng.standard_normal((count, length))
        found = _core.orthonormalise(vectors, basis, threads)
        assert found.shape == vectors.shape
        assert_extends(found, basis)
        assert (np.abs(np.triu(vectors @ found.T, 1)) <= 8 * length**1.5 * EPSILON).all()


@pytest.mark.parametrize("outside", [1e-4, 1e-8, 1e-13])
def test_vectors_almost_within_the_basis(rng, outside):
    basis, fresh = np.split(orthonormal_rows(rng, 13, 40), [10])
    found = _core.orthonormalise(rng.standard_normal((3, 10)) @ basis + outside * fresh, basis, 1)
    assert_extends(found, basis)
    np.testing.assert_allclose(np.abs(found @ fresh.T), np.eye(3), rtol=0, atol=40 * EPSILON / outside)


def test_dependent_vectors_never_spoil_the_basis(rng):
    basis, vector = np.eye(6)[:2], rng.standard_normal(6)
    for vectors in [basis[:1], np.zeros((2, 6)), np.stack([vector, vector]), np.stack([vector, basis[0]])]:
        assert_extends(_core.orthonormalise(vectors, basis, 1), basis)


def test_a_basis_that_does_not_fit_is_refused():
    for vectors in [np.ones((1, 4)), np.ones((2, 3))]:
        with pytest.raises(ValueError, match="does not fit"):
            _core.orthonormalise(vectors, np.eye(3)[:2], 1)
    with pytest.raises(ValueError, match="does not fit"):
        _core.leading_eigenvectors(np.eye(4), np.eye(3), 0, 1, False, 1)


def test_a_matrix_within_the_allowance_loses_only_what_is_outside_the_basis():
    vectors, lost = _core.leading_eigenvectors(np.eye(2), np.eye(2)[:1], 5, 1, False, 1)
    assert (len(vectors), lost) == (0, pytest.approx(1))


def test_orthonormalising_in_order_leaves_the_first_rows_and_drops_a_dependent_one(rng):
    matrix = np.rint(9 * rng.standard_normal((6, 21)))
    dependent = matrix[0] + matrix[4]
    assert 0.5 < _core.orthonormalise_in_order(matrix[:3], 0) <= 1
    first = matrix[:3].copy()
    assert 0.5 < _core.orthonormalise_in_order(matrix[:5], 3) < 1
    matrix[5] = dependent
    assert _core.orthonormalise_in_order(matrix, 5) == 0
    np.testing.assert_array_equal(matrix[:3], first)
    np.testing.assert_allclose(matrix[:5] @ matrix[:5].T, np.eye(5), rtol=0, atol=1e-13)
    assert not matrix[5].any()
