"""Every operation on a decomposition agrees with NumPy on the full arrays."""

import json
import pickle
import tracemalloc
from copy import deepcopy

import numpy as np
import pytest

import htrise
from htrise import Decomposition
from tensors.networks import (
    close,
    random_cores,
    random_pair,
    random_tree,
    relative_error,
    train_to_array,
    tucker_to_array,
    unfolding_rank,
    values,
)

seeds = pytest.mark.parametrize("seed", range(60))


@seeds
def test_values_by_index_and_at_points(seed):
    rng, a, x, b, y = random_pair(seed)
    for tensor, full in (a, x), (a + b, x + y):
        close(tensor, full)
        for _ in range(8):
            items = [
                [int(rng.integers(-size, size)), slice(None), slice(size, 0, -2), rng.integers(size, size=3)][kind]
                for size, kind in zip(x.shape, rng.integers(4, size=x.ndim), strict=True)
            ]
            cut = rng.integers(x.ndim + 1)
            for key in tuple(items), tuple(items[:cut]), (..., *items[cut:]), (*items[:cut], None, ...):
                close(tensor[key], full[key], 1e-10)
                assert type(tensor[key]) is type(full[key])
        for count in 0, 5, 400:
            indices = rng.integers(np.negative(x.shape), x.shape, (count, x.ndim))
            close(tensor.at(indices), full[tuple(indices.T)], 1e-10)
            close(tensor[tuple(indices.T)], full[tuple(indices.T)], 1e-10)


@seeds
def test_sums_and_products(seed):
    _, a, x, b, y = random_pair(seed)
    close(a - b, x - y)
    close(a * b, x * y)
    close((a + b) * a + b, (x + y) * x + y)
    close(np.float64(2) * a - b / 4 + 1, 2 * x - y / 4 + 1)
    close(3 - 1j * -b, 3 + 1j * y)
    for first, second, expected in (a, b, np.vdot(x, y)), (a + b, b, np.vdot(x + y, y)), (b, a * b, np.vdot(y, x * y)):
        assert first.dot(second) == pytest.approx(expected, abs=1e-12 * first.norm() * second.norm())
        assert isinstance(first.dot(second), complex) == np.iscomplexobj(expected)
    assert (a + b).norm() == pytest.approx(np.linalg.norm((x + y).ravel()), rel=1e-12)


@seeds
def test_sums_and_products_along_axes(seed):
    rng, a, x, b, y = random_pair(seed)
    for tensor, full in (a, x), (a + b, x + y):
        for axis in None, -1, (), tuple(np.flatnonzero(rng.random(x.ndim) < 0.5).tolist()):
            close(tensor.sum(axis), full.sum(axis), 1e-10)
            close(np.mean(tensor, axis), full.mean(axis), 1e-10)
        matrix = values(rng, (3, x.shape[mode := rng.integers(x.ndim)]), seed % 3 == 0)
        close(tensor.mode_dot(matrix, mode), np.moveaxis(np.tensordot(matrix, full, (1, mode)), 0, mode))
        close(tensor.mode_dot(matrix[0], mode - x.ndim), np.tensordot(matrix[0], full, (0, mode)), 1e-10)


@seeds
def test_a_sum_keeps_shared_subtrees_once(seed):
    rng, a, x, _, _ = random_pair(seed)
    matrix = rng.standard_normal((x.shape[0],) * 2)
    total = 2 * a - a.mode_dot(matrix, 0)
    close(total, 2 * x - np.tensordot(matrix, x, 1))
    assert all(total.ranks[modes] <= rank for modes, rank in a.ranks.items() if 0 not in modes)


@seeds
def test_other_forms(seed):
    _, a, x, b, y = random_pair(seed)
    for tensor, full in (a, x), (a + b, x + y), (0 * a, 0 * x), ((0 * a).truncate(0.1), 0 * x):
        train, (core, factors) = tensor.to_tt(), tensor.to_tucker()
        assert relative_error(train_to_array(train), full) < 1e-12
        assert relative_error(tucker_to_array(core, factors), full) < 1e-12
        assert core.shape == tuple(max(unfolding_rank(full, [mode]), 1) for mode in range(x.ndim))
        assert [len(it) for it in train[1:]] == [unfolding_rank(full, range(cut)) or 1 for cut in range(1, x.ndim)]
        for back in Decomposition.from_tt(train), Decomposition.from_tucker(core, factors):
            assert relative_error(back, full) < 1e-12
        assert relative_error(Decomposition.from_cores(tensor.cores), full) < 1e-12


@seeds
def test_from_cp(seed):
    rng = np.random.default_rng(seed)
    shape, terms = rng.integers(1, 6, rng.integers(1, 6)), rng.integers(1, 12)
    factors, weights = [values(rng, (size, terms), seed % 2) for size in shape], rng.random(terms)
    operands = [it for mode, factor in enumerate(factors) for it in (factor, [mode, 9])]
    for tree in "balanced", "flat", "train", random_tree(rng, len(shape)):
        close(Decomposition.from_cp(factors, tree), np.einsum(*operands, range(len(shape))))
        close(Decomposition.from_cp((weights, factors), tree), np.einsum(*operands, weights, [9], range(len(shape))))


def test_a_train_of_long_modes_stores_no_square_leaves():
    rng = np.random.default_rng(0)
    train = [rng.standard_normal(shape) for shape in [(1, 3, 2), (2, 5000, 3), (3, 4, 1)]]
    tensor = Decomposition.from_tt(train)
    assert tensor.ranks[1,] == 6
    close(tensor, train_to_array(train))


@seeds
def test_truncation_is_within_its_bound_and_minimal(seed):
    _, a, x, b, y = random_pair(seed)
    tensor, full = a + 1e-2 * b + 1e-9 * a * b, x + 1e-2 * y + 1e-9 * x * y
    for rtol, max_rank in (0.5, None), (0.01, None), (1e-5, None), (1e-11, None), (None, 2), (0.1, 1):
        cut = tensor.truncate(rtol, max_rank)
        assert relative_error(cut, full) <= cut.error <= (2 if max_rank else rtol)
        assert max(cut.ranks.values()) <= (max_rank or 99)
        if rtol != 1e-11:
            assert cut.ranks == {modes: unfolding_rank(cut.full(), modes) for modes in cut.ranks}
    assert (a + deepcopy(a)).truncate(0).ranks == {modes: unfolding_rank(x, modes) for modes in a.ranks}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("tree", [((0, 1), (2, 3)), (((0, 1), 2), 3), (0, 1, (2, 3))], ids=str)
def test_truncation_of_large_cores(tree, is_complex):
    """These go through Gram matrices: well conditioned, graded, and singular."""
    rng = np.random.default_rng(1)
    x = values(rng, (18,) * 4, is_complex)
    graded = tucker_to_array(x, [values(rng, (18, 18), False) * np.logspace(0, -12, 18) for _ in range(4)])
    a, b = (htrise.decompose(it, 1e-14, tree=tree) for it in (x, graded))
    x, graded = a.full(), b.full()
    for tensor, full in (a + deepcopy(a), 2 * x), (b + deepcopy(b), 2 * graded), (1e-7 * a + b, 1e-7 * x + graded):
        assert tensor.norm() == pytest.approx(np.linalg.norm(full.ravel()), rel=1e-13)
        for rtol in 0.3, 1e-4, 1e-8, 1e-12:
            cut = tensor.truncate(rtol)
            assert relative_error(cut, full) <= cut.error <= rtol
    assert (a + deepcopy(a)).truncate(1e-12).ranks == a.ranks


def test_truncation_is_near_the_best_and_leaves_no_direction_unused():
    weights = 0.5 ** np.arange(12)
    tensor = Decomposition.from_cp((weights, [np.eye(12)] * 5))
    cut = tensor.truncate(max_rank=4)
    assert relative_error(cut, tensor) == pytest.approx(np.linalg.norm(weights[4:]) / np.linalg.norm(weights))
    for rtol in 0.3, 0.1, 0.02, 0.004:
        assert len(set(tensor.truncate(rtol).ranks.values())) == 1


@pytest.mark.parametrize("gap", [1e-6, 1e-10, 1e-12])
@pytest.mark.parametrize("most_rank", [4, 30])
def test_the_norm_of_a_small_difference(gap, most_rank):
    rng, tree = np.random.default_rng(2), (((0, 1), 2), (3, 4))
    a, b = (Decomposition.from_cores(random_cores(rng, (9,) * 5, tree, True, most_rank)[0]) for _ in range(2))
    near = (a + gap * a.norm() / b.norm() * b).truncate(0)
    assert (a - near).norm() / a.norm() == pytest.approx(gap, abs=2e-14)
    assert (a - deepcopy(a)).norm() < 1e-14 * a.norm()


def test_the_bound_holds_where_the_error_passes_the_norm():
    errors = []
    for seed in range(20):
        x = np.random.default_rng(seed).standard_normal((2,) * 6)
        cut = htrise.decompose(x, 1e-12).truncate(max_rank=1)
        errors.append(relative_error(cut, x))
        assert errors[-1] <= cut.error <= 1 + 1.001 * cut.norm() / np.linalg.norm(x)
    assert max(errors) > 1.01


def test_zeros_convert_at_rank_one():
    zeros = htrise.decompose(np.zeros((3, 4, 5)), 0.1)
    core, factors = zeros.to_tucker()
    assert core.shape == (1, 1, 1)
    assert [(it.T @ it).item() for it in factors] == [1, 1, 1]
    close(tucker_to_array(core, factors), zeros)
    close(train_to_array(zeros.to_tt()), zeros)


@pytest.mark.parametrize("tree", ["balanced", "train"])
@pytest.mark.parametrize("size", [2, 50, 1000])
def test_256_modes(tree, size, path):
    """The sum of the coordinates. At these sizes its squared norm, and then its norm, pass the range of float64."""
    x, rng = np.linspace(0, 1, size), np.random.default_rng(0)
    ones = Decomposition.from_cp([np.ones((size, 1))] * 256, tree)
    first, last = (ones.mode_dot(np.diag(x), mode) for mode in (0, 255))
    total = (first + last).truncate(1e-10) + ones
    cut, indices = total.truncate(1e-10), rng.integers(size, size=(50, 256))
    assert max(cut.ranks.values()) == 2
    cut.save(path)
    train = Decomposition.from_tt(cut.to_tt())
    for tensor in total, cut, train, htrise.load_decomposition(path), Decomposition.from_cores(cut.cores):
        close(tensor.at(indices), 1 + x[indices[:, 0]] + x[indices[:, -1]], 1e-10)
        assert tensor.mean() == pytest.approx(2)
    close(pickle.loads(pickle.dumps(cut))[(slice(None), *indices[0, 1:])], 1 + x + x[indices[0, -1]], 1e-10)
    close(cut[tuple(indices.T)], cut.at(indices))
    close(cut[(None, slice(None), *[0] * 255)], 1 + x[None], 1e-10)
    close(cut[(slice(None), *[0] * 254, [1, 0])], 1 + x[:, None] + x[[1, 0]], 1e-10)
    close(cut[(1, slice(1), *[0] * 253, [1, 0])], 1 + x[1] + x[[1, 0], None], 1e-10)
    close(cut.mean(range(1, 256)), 1.5 + x, 1e-10)
    assert "element ratio" in repr(cut)
    if size == 50:
        assert total.norm() == pytest.approx(50.0**128 * np.sqrt(np.mean((1 + x + x[:, None]) ** 2)))
        assert (1e-200 * total).dot(1e-234 * total) == pytest.approx((1e-217 * total.norm()) ** 2)


@pytest.mark.parametrize("reshape", [(2, 3, 4, 5, 2), (12, 2, 10), (240,)])
def test_folded_axes_are_still_the_arrays(reshape):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6, 4, 10))
    a, indices = htrise.decompose(x, 1e-12, reshape=reshape), rng.integers(x.shape, size=(9, 3))
    for key in (4, slice(None), [7, 1]), (..., 3), slice(0), (1, 2, 3):
        close(a[key], x[key], 1e-10)
    close(a.at(indices), x[tuple(indices.T)], 1e-10)
    close((a * a + a).truncate(1e-12).sum(1), (x * x + x).sum(1), 1e-10)
    close(a.mode_dot(x[0], 2), x @ x[0].T, 1e-10)
    assert a.mean() == pytest.approx(x.mean())


def test_whole_modes_of_a_folded_tensor_need_no_full_array(monkeypatch):
    x = np.random.default_rng(0).standard_normal((6, 4, 5, 7))
    a, matrix = htrise.decompose(x, 1e-12, reshape=(2, 3, 20, 7)), x[0, 0]
    monkeypatch.delattr("htrise._model.entries.box")
    results = a.sum(0), a.mean((1, 2)), a.mode_dot(matrix, -1), a.mode_dot(matrix[0], 3), a + a.mode_dot(np.eye(7), 3)
    monkeypatch.undo()
    for found, expected in zip(results, (x.sum(0), x.mean((1, 2)), x @ matrix.T, x @ matrix[0], 2 * x), strict=True):
        close(found, expected, 1e-10)


def test_a_single_number_and_single_precision():
    number, single = htrise.decompose(2.0, 0.1), htrise.decompose(np.ones((3, 4), "f4"), 0.1)
    assert ((number * number + 1)[()], number.sum(), number.at(np.empty((1, 0), int))[0]) == pytest.approx((5, 2, 2))
    assert [it.dtype for it in (2.0 * single, 1j * single, single.truncate(0.1), single.sum())] == [
        "f4",
        "c8",
        "f4",
        "f4",
    ]


def test_nothing_is_shared_with_the_caller():
    vector = np.ones(3)
    tensor = Decomposition.from_cores({(0,): vector})
    vector[0] = tensor.full()[1] = tensor.cores[0,][2] = 7
    close(tensor, np.ones(3))


@pytest.mark.parametrize("seed", range(4))
def test_saving(seed, path):
    _, a, x, b, _ = random_pair(seed)
    exact = htrise.decompose(x.astype("c8" if seed % 2 else "f4"), 0)
    for tensor in a + b, (a * b).truncate(0.1), (0 * a).truncate(0), exact:
        tensor.save(path)
        loaded = htrise.load_decomposition(path)
        np.testing.assert_array_equal(loaded.full(), tensor.full(), strict=True)
        assert (loaded.ranks, loaded.layout, loaded.error) == (tensor.ranks, tensor.layout, tensor.error)


@pytest.mark.parametrize(
    "change", [{"version": 2}, {"shape": [7]}, {"tree": [0, 1, 2]}, {"cores": [[1, 6]]}, {"corrections": 1}, None]
)
def test_a_file_that_holds_no_decomposition(change, path, tmp_path):
    Decomposition.from_cp([np.ones((3, 2))] * 2).save(good := tmp_path / "good.htr")
    with htrise.File(good) as source, htrise.File(path, "w") as file:
        for name, array in source.items():
            file.store(name, array[...])
        if change:
            file.attrs["decomposition"] = json.dumps(json.loads(source.attrs["decomposition"]) | change)
    with pytest.raises(htrise.FormatError, match="decomposition"):
        htrise.load_decomposition(path)


A = Decomposition.from_cp([np.ones((size, 2)) for size in (3, 4, 5)])
M = np.ones((3, 2))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: A + A.sum(0), ValueError, r"\(3, 4, 5\) and \(4, 5\)"),
        (lambda: A.dot(Decomposition.from_tt(A.to_tt()).sum(0)), ValueError, r"\(3, 4, 5\) and \(4, 5\)"),
        (lambda: A * Decomposition.from_tucker(*A.to_tucker()), ValueError, r"\(\(0, 1\), 2\).*\(0, 1, 2\)"),
        (lambda: A.full() * A, TypeError, "ndarray"),
        (lambda: A / A, TypeError, "give a number"),
        (lambda: A * np.nan, ValueError, "finite"),
        (lambda: A.dot(A.full()), TypeError, "not a Decomposition"),
        (lambda: A.mode_dot(M, 1), ValueError, r"\(3, 2\).*\(3, 4, 5\)"),
        (lambda: A.sum(3), ValueError, "axis 3"),
        (lambda: A.sum((0, -3)), ValueError, "twice"),
        (lambda: A[3], IndexError, "out of bounds"),
        (lambda: A.at([0, 0, 0]), ValueError, r"\(3,\).*\(3, 4, 5\)"),
        (lambda: A.at([[0, 4, 0]]), IndexError, "axis 1 with size 4"),
        (lambda: A.at([[0.5, 0, 0]]), TypeError, "integers"),
        (lambda: A.truncate(), TypeError, "rtol is missing"),
        (lambda: A.truncate(0.1, 0), ValueError, "at least 1"),
        (lambda: Decomposition.from_cp([M, M.T]), ValueError, r"\(3, 2\).*\(2, 3\)"),
        (lambda: Decomposition.from_cp([M] * 257), ValueError, "256 modes"),
        (lambda: Decomposition.from_cp([]), ValueError, "1 to 256"),
        (lambda: Decomposition.from_cp([M * np.inf]), ValueError, "infinity"),
        (lambda: Decomposition.from_tucker(M, [M, M]), ValueError, r"\(3, 2\).*\(3, 2\), \(3, 2\)"),
        (lambda: Decomposition.from_tt([M[None], M[..., None]]), ValueError, r"\(1, 3, 2\).*\(3, 2, 1\)"),
        (lambda: Decomposition.from_tt([M[None]]), ValueError, "rank 1"),
        (lambda: Decomposition.from_cores({(0,): M, (1,): M, (0, 1): M}), ValueError, r"\(0, 1\) of shape \(3, 2\)"),
        (lambda: Decomposition.from_cores({(0,): M, (1,): M}), ValueError, "root"),
        (lambda: Decomposition.from_cores({(0,): M, (0, 1): M}), ValueError, "mode 1"),
        (lambda: Decomposition.from_cores([M]), TypeError, "mapping"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_what_is_too_large_is_refused_before_it_is_allocated():
    long = Decomposition.from_cp([np.ones((10, 2))] * 40)
    wide = Decomposition.from_cp([np.ones((10_000, 90))] * 4)
    tracemalloc.start()
    try:
        for call in lambda: np.asarray(long), lambda: long[0], lambda: wide * wide:
            with pytest.raises(ValueError, match="too large to hold"):
                call()
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
