import numpy as np
import pytest
import tensorly
from tensorly import tenalg
from tensorly.decomposition import tucker

from helpers import noise, restrided, smooth
from htrise import linalg

TENSOR = noise(5, (6, 1, 7))
MODES = range(TENSOR.ndim)


def same(found, expected, tolerance=1e-13):
    assert found.shape == np.shape(expected)
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


@pytest.mark.parametrize("mode", [*MODES, -1])
def test_unfolding_and_folding_are_tensorlys(mode):
    matrix = linalg.unfold(TENSOR, mode)
    same(matrix, tensorly.unfold(TENSOR, mode), 0)
    same(linalg.fold(matrix, mode, TENSOR.shape), TENSOR, 0)


@pytest.mark.parametrize("kind", ["contiguous", "fortran", "reversed", "gaps", "unaligned"])
@pytest.mark.parametrize("mode", MODES)
def test_products_along_a_mode_are_tensorlys(mode, kind):
    tensor, matrix = restrided(TENSOR, kind), restrided(noise(3, (TENSOR.shape[mode],)), kind)
    for arguments in ((matrix, mode), (matrix.T, mode, True), (matrix[0], mode)):
        same(linalg.mode_dot(tensor, *arguments), tenalg.mode_dot(TENSOR, *arguments))
    unfolded = tensorly.unfold(TENSOR, mode)
    same(linalg.gram(tensor, mode), unfolded @ unfolded.T)
    basis = np.linalg.qr(matrix.T)[0][:, : TENSOR.shape[mode] // 2]
    same(linalg.residual(tensor, basis, mode), TENSOR - tenalg.mode_dot(TENSOR, basis @ basis.T, mode))


@pytest.mark.parametrize("skip", [None, 0, 1])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("modes", [None, [3, 0], [1, 3, 0]])
@pytest.mark.parametrize("vectors", [(), (0,), (0, 1, 2, 3)])
def test_products_along_several_modes_are_tensorlys(vectors, modes, transpose, skip):
    factors = [noise(9 - 2 * mode, (TENSOR.shape[mode],), mode) for mode in modes or MODES]
    factors = [it[0] if at in vectors else it.T if transpose else it for at, it in enumerate(factors)]
    arguments = TENSOR, factors, modes, skip, transpose
    same(linalg.multi_mode_dot(*arguments), tenalg.multi_mode_dot(*arguments))


def test_a_mode_may_be_multiplied_twice():
    arguments = TENSOR, [noise(4, (6,)), noise(2, (4,))], [1, 1]
    same(linalg.multi_mode_dot(*arguments), tenalg.multi_mode_dot(*arguments))


@pytest.mark.parametrize(("given", "result"), [("f2", "f4"), ("f4", "f4"), (">f8", "f8"), ("i2", "f8"), ("?", "f8")])
def test_the_type_of_results(given, result):
    matrix, eye = (9 * noise(40, (4,))).astype(given), np.eye(4, dtype=given)
    core, factors = linalg.hosvd(matrix)
    results = linalg.mode_dot(matrix, eye, 1), linalg.gram(matrix, 1), linalg.residual(matrix, eye, 1), core
    assert {it.dtype for it in (*results, *factors, *linalg.truncated_svd(matrix))} == {np.dtype(result)}
    same(results[0], matrix.astype(float), 0)


def test_empty_arrays_give_empty_or_zero_results():
    empty = np.empty((3, 0, 2))
    same(linalg.mode_dot(empty, np.empty((4, 0)), 1), np.zeros((3, 4, 2)))
    same(linalg.gram(empty, 0), np.zeros((3, 3)))
    assert linalg.unfold(empty, 1).shape == (0, 6)
    assert [it.shape for it in linalg.truncated_svd(empty[..., 0])] == [(3, 0), (0,), (0, 0)]
    assert linalg.hosvd(np.zeros((3, 4, 5)), rtol=0.1)[0].shape == (0, 0, 0)


def graded(rows, decades):
    return noise(rows, (12,)) * np.logspace(0, -decades, 12) @ np.linalg.qr(noise(12, (12,), 1))[0]


MATRICES = {
    **{f"{decades} decades": graded(3000, decades) for decades in (0, 1, 4, 7, 8, 12, 15, 18, 40)},
    **{f"{decades} decades, long": graded(13000, decades) for decades in (9, 14, 30)},
    "a few loud rows": graded(13000, 14) + np.pad(noise(3, (12,)), ((500, 12497), (0, 0))),
    "a few rows alone": np.pad(graded(12, 14), ((500, 12488), (0, 0))),
    "long repeated columns": np.repeat(noise(13000, (4,)), 3, axis=1),
    "graded columns": noise(3000, (12,)) * np.logspace(0, -100, 12),
    "repeated columns": np.repeat(noise(3000, (4,)), 3, axis=1),
    "a zero column": noise(3000, (12,)) * np.arange(12),
    "ones": np.ones((500, 12)),
    "zeros": np.zeros((500, 12)),
    "one value": np.pad([[3.0]], ((20, 479), (5, 6))),
    "identity": np.eye(500, 12),
    "one column": noise(50, (1,)),
    "nearly square": graded(15, 9),
}


@pytest.mark.parametrize("scale", [1, 2.0**-600, 2.0**600])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_the_svd_is_as_accurate_as_numpys(name, wide, scale):
    matrix = MATRICES[name].T if wide else MATRICES[name]
    u, s, v = linalg.truncated_svd(matrix * scale)
    same(s / scale, np.linalg.svd(matrix, compute_uv=False), 1e-14)
    assert np.linalg.norm(u * (s / scale) @ v - matrix) <= 1e-14 * np.linalg.norm(matrix)
    same(u.T @ u, np.eye(len(s)), 2e-14)
    same(v @ v.T, np.eye(len(s)), 2e-14)


def test_what_lapack_leaves_off_the_diagonal_is_not_lost():
    for seed in range(100):
        matrix = noise(600, (12,), seed) * np.logspace(0, -12, 12) @ np.linalg.qr(noise(12, (12,), seed + 1))[0]
        u, s, v = linalg.truncated_svd(matrix)
        assert np.linalg.norm(u * s @ v - matrix) <= 6e-15 * np.linalg.norm(matrix)


@pytest.mark.parametrize("matrix", [graded(400, 3), graded(400, 3).T, graded(14, 3)])
def test_the_truncated_svd_is_tensorlys_but_for_signs(matrix):
    for ours, theirs in zip(linalg.truncated_svd(matrix, 5), tenalg.svd.truncated_svd(matrix, 5), strict=True):
        same(np.abs(ours), np.abs(theirs), 1e-12)


@pytest.mark.parametrize("rtol", [0.3, 1e-3, 1e-9])
def test_the_svd_keeps_the_fewest_values_within_rtol(rtol):
    matrix = graded(400, 12)
    u, s, v = linalg.truncated_svd(matrix, rtol=rtol)
    errors = [np.linalg.norm(u[:, :end] * s[:end] @ v[:end] - matrix) for end in (None, -1)]
    assert errors[0] <= rtol * np.linalg.norm(matrix) < errors[1]


@pytest.mark.parametrize("shape", [(6, 7, 8), (90, 3, 4)])
def test_the_hosvd_is_where_tensorlys_tucker_starts(shape):
    tensor, ranks = noise(shape[0], shape[1:]), [4, 2, 3]
    core, factors = linalg.hosvd(tensor, ranks)
    assert core.shape == tuple(ranks)
    expected = tucker(tensor, ranks, n_iter_max=0, init="svd")
    same(tensorly.tucker_to_tensor((core, factors)), tensorly.tucker_to_tensor(expected), 1e-11)


@pytest.mark.parametrize("rtol", [0.1, 1e-4, 1e-8])
def test_the_hosvd_keeps_rtol(rtol):
    tensor = smooth(20, (21, 22))
    core, factors = linalg.hosvd(tensor, rtol=rtol)
    assert core.size < tensor.size / 4
    assert np.linalg.norm(linalg.multi_mode_dot(core, factors) - tensor) <= rtol * np.linalg.norm(tensor)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (linalg.unfold, (TENSOR, 4), "no mode 4"),
        (linalg.fold, (np.ones((2, 3)), 0, (3, 2)), r"not to \(2, 3\)"),
        (linalg.mode_dot, (TENSOR, np.ones((5, 2)), 0), "5 values"),
        (linalg.multi_mode_dot, (TENSOR, [np.ones(5)], [0, 1]), "1 factors for 2 modes"),
        (linalg.residual, (TENSOR, np.ones((2, 5)), 0), "5 rows"),
        (linalg.truncated_svd, (TENSOR,), "not a matrix"),
        (linalg.truncated_svd, (np.eye(2), -1), "at least 0"),
        (linalg.truncated_svd, (np.full((2, 2), np.inf),), "infinity"),
        (linalg.truncated_svd, (np.pad([[np.nan]], ((70, 9), (1, 0))),), r"NaN at index \(70, 1\)"),
        (linalg.hosvd, (TENSOR, [2, 2]), "2 numbers"),
    ],
)
def test_wrong_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def complex_noise(count, shape, seed=0):
    return noise(count, shape, seed) + 1j * noise(count, shape, seed + 100)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("real", ["neither", "tensor", "matrix"])
def test_complex_products(mode, real):
    tensor = (noise if real == "tensor" else complex_noise)(5, (6, 7))
    matrix = (noise if real == "matrix" else complex_noise)(3, (tensor.shape[mode],), 1)
    for arguments in ((matrix, mode), (matrix.T, mode, True), (matrix[0], mode)):
        same(linalg.mode_dot(tensor, *arguments), tenalg.mode_dot(tensor, *arguments))
    unfolded, basis = tensorly.unfold(tensor, mode), np.linalg.qr(matrix.T)[0]
    same(linalg.gram(tensor, mode), unfolded @ unfolded.conj().T)
    same(linalg.residual(tensor, basis, mode), tensor - tenalg.mode_dot(tensor, basis @ basis.conj().T, mode))


@pytest.mark.parametrize(("dtype", "tolerance"), [("c8", 1e-5), ("c16", 1e-13)])
@pytest.mark.parametrize("shape", [(60, 5), (5, 60), (9, 9)])
def test_the_complex_svd(shape, dtype, tolerance):
    matrix = complex_noise(shape[0], shape[1:]).astype(dtype)
    (u, s, v), (left, values, right) = linalg.truncated_svd(matrix, 3), np.linalg.svd(matrix)
    assert (u.dtype, s.dtype, v.dtype) == (left.dtype, values.dtype, right.dtype)
    same(u * s @ v, left[:, :3] * values[:3] @ right[:3], tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("limit", [0.1, 1e-3, 1e-5, 1e-10, 2, 5, 9, 14, 40])
def test_each_way_of_the_hosvd_is_as_exact_as_the_svd(limit, dtype):
    tensor = (smooth(36, (30, 22)) ** (1 + 2j if dtype[0] == "c" else 1)).astype(dtype)
    core, factors = linalg.hosvd(tensor, limit) if limit > 1 else linalg.hosvd(tensor, rtol=limit)
    exact, norm = tensor.astype(complex), np.linalg.norm(tensor.astype(complex))
    for mode, factor in enumerate(factors):
        left, values, _ = np.linalg.svd(tensorly.unfold(tensor.astype(complex), mode), full_matrices=False)
        tails = np.hypot.accumulate(values[::-1])
        rank = min(limit, len(values)) if limit > 1 else np.count_nonzero(tails > limit * norm / 3**0.5)
        assert factor.shape[1] == rank
        exact = tenalg.mode_dot(exact, left[:, :rank] @ left[:, :rank].conj().T, mode)
    assert core.dtype == dtype
    found, best = (np.linalg.norm(it - tensor) / norm for it in (linalg.multi_mode_dot(core, factors), exact))
    assert found <= 1.01 * best + 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("make", [noise, complex_noise])
@pytest.mark.parametrize(
    ("rank", "level", "arguments", "fast"),
    [
        (10, 0, {"n_eigenvecs": 10}, True),
        (10, 0, {"n_eigenvecs": 14}, True),
        (10, 0, {"rtol": 1e-12}, True),
        (10, 1e-3, {"rtol": 0.01}, True),
        (10, 1e-3, {"rtol": 0.5, "n_eigenvecs": 40}, False),
        (10, 1e-3, {"rtol": 1e-9, "n_eigenvecs": 4}, True),
        (10, 1e-3, {"n_eigenvecs": 14}, False),
        (10, 1e-3, {"rtol": 1e-4}, False),
        (99, 0, {"rtol": 0.5}, False),
    ],
)
def test_few_leading_values_of_a_large_matrix_are_numpys(rank, level, arguments, fast, make, monkeypatch):
    matrix = make(200, (rank,)) @ make(rank, (260,), 1) + level * make(200, (260,), 2)
    if fast:
        monkeypatch.delattr("htrise._api.tensor_algebra.ModeSvd")
    (u, s, v), (left, values, right) = linalg.truncated_svd(matrix, **arguments), np.linalg.svd(matrix, False)
    needed = np.count_nonzero(np.hypot.accumulate(values[::-1]) > arguments.get("rtol", 0) * np.linalg.norm(matrix))
    count = min(needed, arguments.get("n_eigenvecs", 999))
    same(s, values[:count])
    same(u * s @ v, left[:, :count] * values[:count] @ right[:count], 1e-11)
    same(u.conj().T @ u, np.eye(count))
    same(v @ v.conj().T, np.eye(count))


@pytest.mark.parametrize("level", [0, 1e-12])
def test_low_ranks_at_a_tight_bound_need_no_gram_matrix_but_noise_is_not_lost(level, monkeypatch):
    tensor = linalg.multi_mode_dot(noise(3, (4, 5)), [noise(30, (rank,), rank) for rank in (3, 4, 5)])
    tensor = tensor / tensor.std() + level * noise(30, (30, 30))
    if not level:
        monkeypatch.delattr("htrise._model.hosvd.mode_gram")
    core, factors = linalg.hosvd(tensor, rtol=3e-13)
    assert np.linalg.norm(linalg.multi_mode_dot(core, factors) - tensor) <= 3e-13 * np.linalg.norm(tensor)
    assert level or core.shape == (3, 4, 5)
