"""`linalg.truncated_svd` beside NumPy's SVD, on a tall matrix."""

from typing import Any

import numpy as np

from htrise import linalg
from htrise._types import Array

from .output import table
from .timing import best_times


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


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    noise, rotation = rng.standard_normal((1_000_000, 32)), np.linalg.qr(rng.standard_normal((32, 32)))[0]
    rows = [[f"1e{power}", *_compare(noise * np.logspace(0, -power, 32) @ rotation)] for power in (0, 6, 12)]
    header = ["condition number", "ms", "times NumPy's speed", "residual: ours / NumPy's", "orthogonality"]
    table("SVD of 1,000,000 x 32", header, rows)
