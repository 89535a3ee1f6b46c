"""Finds the vectors to add to one node's basis: the leading singular vectors of its residual."""

import numpy as np

from htrise import _core
from htrise._model.cores import mode_product
from htrise._model.frontier import Frontier
from htrise._model.group import ALONE, Group
from htrise._model.precision import Precision
from htrise._types import Array

_FEW_ROWS = 64  # up to this many, the Gram matrix of the rows is cheap even if there are fewer columns


def _is_tall(size: float, rows: int) -> bool:
    return rows > _FEW_ROWS and rows > 2 * (size // rows)


def wants_gram(size: int, rows: int, precision: Precision) -> bool:
    return not precision.exact and not _is_tall(size, rows)


def new_directions(
    frontier: Frontier,
    node: int,
    basis: Array,
    allowance: float,
    most: int,
    precision: Precision,
    threads: int,
    group: Group = ALONE,
) -> tuple[Array, float]:
    """The fewest orthonormal rows to add to `basis` for a squared error of at most `allowance`, and that error.

    There are at most `most`. The first process of a group works them out for all, from their Gram matrices or
    triangular factors.
    """
    rows, found = basis.shape[1], None
    if not precision.exact and not (rows > _FEW_ROWS and _is_tall(group.sum(frontier.size), rows)):
        gram = group.add(frontier.gram(node))
        if not group.rank:
            found = _core.leading_eigenvectors(gram, basis, allowance, most, precision.sweep_single, threads)
    else:
        matrix = frontier.unfolding(node) if _is_tall(frontier.size, rows) else frontier.triangle(node)
        if group.size > 1:
            matrix = group.fold(_factor(matrix), _factor)
        if not group.rank:
            found = _from_columns(matrix, basis, allowance, most, precision, threads)
    return group.broadcast(found)


def _factor(*matrices: Array) -> Array:
    """F with F @ F.T equal to the sum of each M @ M.T, and no more columns than rows."""
    return np.asarray(np.linalg.qr(np.hstack(matrices).T, mode="r")).T.copy()


def _from_columns(
    matrix: Array, basis: Array, allowance: float, most: int, precision: Precision, threads: int
) -> tuple[Array, float]:
    single = precision.sweep_single
    for _ in range(2 if len(basis) else 0):
        _core.residual(matrix[None], 0, 1, basis, matrix[None], threads)
    if precision.exact:
        vectors, lost = _core.truncated_svd(matrix, allowance, most)
    else:
        gram = _core.Chain(matrix.shape[1:], [], False).gram(matrix, None, 0, 1, threads)
        right, lost = _core.leading_eigenvectors(gram, np.empty((0, len(gram))), allowance, most, single, threads)
        vectors = mode_product(matrix, [right], threads).T
    return _core.orthonormalise(vectors, basis, threads), lost
