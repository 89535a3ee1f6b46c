"""`linalg.truncated_svd` beside NumPy's SVD and a randomised one, and `linalg.hosvd` beside Gram matrices in NumPy."""

from functools import partial
from typing import Any

import numpy as np

from htrise import linalg
from htrise._types import Array

from .output import table
from .timing import best_times
from .workloads import random_fields


def _errors(matrix: Array, factors: Any) -> tuple[float, float]:
    u, s, v = factors
    return float(np.linalg.norm(u * s @ v - matrix) / np.linalg.norm(matrix)), np.abs(u.T @ u - np.eye(len(s))).max()


def _compare(matrix: Array) -> list[str]:
    found: dict[str, Any] = {}
    times = best_times(
        lambda: found.update(ours=linalg.truncated_svd(matrix)),
        lambda: found.update(theirs=np.linalg.svd(matrix, full_matrices=False)),
        rounds=2,
    )
    ours, theirs = (_errors(matrix, factors) for factors in found.values())
    errors = (f"{our:.0e} / {their:.0e}" for our, their in zip(ours, theirs, strict=True))
    return [f"{1e3 * times[0]:.0f}", f"{times[1] / times[0]:.1f}", *errors]


def _few_values(matrix: Array, **limit: Any) -> list[str]:
    from sklearn.utils.extmath import randomized_svd

    runs = (lambda: linalg.truncated_svd(matrix, **limit), lambda: randomized_svd(matrix, 10, random_state=0))
    ours, theirs = best_times(*runs)
    errors = " / ".join(f"{_errors(matrix, run())[0]:.1e}" for run in runs)
    return [f"{1e3 * ours:.0f}", f"{theirs / ours:.1f}", errors]


def _gram_hosvd(tensor: Array, ranks: tuple[int, ...]) -> tuple[Array, list[Array]]:
    core, factors = tensor, []
    for mode, rank in enumerate(ranks):
        matrix = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
        factors.append(np.linalg.eigh(matrix @ matrix.T)[1][:, : -rank - 1 : -1])
        core = np.tensordot(core, factors[-1], (0, 0))
    return core, factors


def _hosvd(tensor: Array, **limit: Any) -> list[str]:
    ranks = linalg.hosvd(tensor, **limit)[0].shape
    runs = partial(linalg.hosvd, tensor, **limit), partial(_gram_hosvd, tensor, ranks)
    ours, theirs = best_times(*runs)
    errors = (np.linalg.norm(linalg.multi_mode_dot(*run()) - tensor) / np.linalg.norm(tensor) for run in runs)
    return [f"{1e3 * ours:.0f}", f"{theirs / ours:.1f}", " / ".join(f"{error:.1e}" for error in errors)]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    noise, rotation = rng.standard_normal((1_000_000, 32)), np.linalg.qr(rng.standard_normal((32, 32)))[0]
    rows = [[f"1e{power}", *_compare(noise * np.logspace(0, -power, 32) @ rotation)] for power in (0, 6, 12)]
    header = ["condition number", "ms", "times NumPy's speed", "residual: ours / NumPy's", "orthogonality"]
    table("SVD of 1,000,000 x 32", header, rows)

    exact = rng.standard_normal((2000, 10)) @ rng.standard_normal((10, 2000))
    noisy = exact + 1e-3 * rng.standard_normal(exact.shape)
    rows = [
        ["n_eigenvecs=10", *_few_values(exact, n_eigenvecs=10)],
        ["rtol=1e-10", *_few_values(exact, rtol=1e-10)],
        ["with noise, rtol=0.01", *_few_values(noisy, rtol=0.01)],
    ]
    table("SVD of 2000 x 2000, of rank 10", ["case", "ms", "times scikit-learn's speed", "error: ours / theirs"], rows)

    cube, four = (random_fields(rng, 1, shape, 3)[0] for shape in ((256,) * 3, (48,) * 4))
    smooth = 1 / (1 + sum(np.ix_(*[np.linspace(0, 1, 200)] * 3)))
    rows = [
        ["256^3, rtol=0.01", *_hosvd(cube, rtol=0.01)],
        ["256^3, rank=20", *_hosvd(cube, rank=20)],
        ["256^3, float32, rank=20", *_hosvd(cube.astype(np.float32), rank=20)],
        ["256^3, float32, rtol=0.01", *_hosvd(cube.astype(np.float32), rtol=0.01)],
        ["48^4, rtol=0.1", *_hosvd(four, rtol=0.1)],
        ["smooth 200^3, rtol=1e-6", *_hosvd(np.asarray(smooth), rtol=1e-6)],
        ["smooth 200^3, rtol=1e-12", *_hosvd(np.asarray(smooth), rtol=1e-12)],
    ]
    table("HOSVD beside Gram matrices in NumPy", ["tensor", "ms", "times NumPy's speed", "error: ours / NumPy's"], rows)
