"""A few leading singular triplets of a large matrix, at a small share of the cost of all."""

import math

import numpy as np

from htrise._model.dense import CLEAR, GRAM_NOISE, adjoint, count_within
from htrise._model.svd import SAFE_ENERGY
from htrise._types import Array

_SPARE = 10  # vectors in a subspace beyond those that are wanted
_MOST_ITERATIONS = 12
_ROWS_AT_ONCE = 128


def svd_by_subspace(matrix: Array, most: int | None, rtol: float | None) -> tuple[Array, Array, Array] | None:
    """Subspace iteration from random vectors (Halko, Martinsson and Tropp), until the triplets are exact to rounding.

    So the result is the truncated SVD itself, and the error that `rtol` bounds is measured. It serves where a few
    singular values stand out, and gives up at a small share of the whole SVD's cost where none do.
    It then returns None.
    """
    width = (_SPARE if most is None else min(most, 4 * _SPARE) if rtol else most) + _SPARE
    if 8 * width > min(matrix.shape) or (most is None and rtol is None):
        return None
    tolerance = 2.0**-22 if matrix.real.itemsize <= 4 and matrix.dtype.kind in "fc" else 2.0**-47
    matrix = np.ascontiguousarray(matrix, complex if matrix.dtype.kind == "c" else float)
    with np.errstate(all="ignore"):
        total = float(np.vdot(matrix, matrix).real)
    rng = np.random.default_rng(0)
    while 1 / SAFE_ENERGY < total < SAFE_ENERGY and 8 * width <= min(matrix.shape):
        image, before = matrix @ rng.standard_normal((matrix.shape[1], width)), math.inf
        for turn in range(_MOST_ITERATIONS):
            basis = np.linalg.qr(image)[0]
            right, values, small = np.linalg.svd(adjoint(adjoint(basis) @ matrix), full_matrices=False)
            left, image, count = basis @ adjoint(small), matrix @ right, width if most is None else most
            if rtol is not None:
                allowance = rtol**2 * total - _outside(matrix, total, left * values, right, rtol)
                count = count_within(values**2, allowance, count)[0]
            residual = np.linalg.norm(image[:, :count] - left[:, :count] * values[:count], axis=0).max(initial=0)
            if count + _SPARE // 2 <= width and residual <= tolerance * values[0]:
                return left[:, :count], values[:count], adjoint(right[:, :count])
            # The residual falls by a steady factor, which tells whether the remaining turns will do.
            slow = residual * min(residual / before, 1) ** (_MOST_ITERATIONS - 1 - turn) > tolerance * values[0]
            if turn and (slow or count + _SPARE // 2 > width):
                break
            before = residual or math.inf
        width *= 3
    return None


def _outside(matrix: Array, total: float, left: Array, right: Array, rtol: float) -> float:
    """The squared norm of what `left @ adjoint(right)` leaves out: by a difference of squares if `rtol` allows."""
    if rtol**2 > 2**10 * CLEAR * GRAM_NOISE:
        return float(total - np.vdot(left, left).real + CLEAR * GRAM_NOISE * total)
    starts = range(0, len(matrix), _ROWS_AT_ONCE)
    parts = (matrix[at : at + _ROWS_AT_ONCE] - left[at : at + _ROWS_AT_ONCE] @ adjoint(right) for at in starts)
    return float(sum(np.vdot(part, part).real for part in parts))
