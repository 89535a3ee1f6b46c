"""The basis vectors that one node lacks."""

import numpy as np

from htrise import _core
from htrise._model.cores import mode_product
from htrise._model.frontier import Frontier
from htrise._model.precision import Precision
from htrise._types import Array

_FEW_ROWS = 64  # these are cheap on either side


def _is_tall(frontier: Frontier, rows: int) -> bool:
    return rows > _FEW_ROWS and rows > 2 * (frontier.size // rows)


def wants_gram(frontier: Frontier, rows: int, precision: Precision) -> bool:
    return not precision.exact and not _is_tall(frontier, rows)


def new_directions(
    frontier: Frontier, node: int, basis: Array, allowance: float, precision: Precision, threads: int
) -> tuple[Array, float]:
    """The fewest orthonormal rows to add to `basis` so that the node loses at most `allowance`, and its loss."""
    rank, rows = basis.shape
    most, single = rows - rank, precision.sweep_single
    if wants_gram(frontier, rows, precision):
        return _core.leading_eigenvectors(frontier.gram(node), basis, allowance, most, single, threads)

    matrix = frontier.unfolding(node) if _is_tall(frontier, rows) else frontier.triangle(node)
    for _ in range(2 if rank else 0):
        _core.residual(matrix[None], 0, 1, basis, matrix[None], threads)
    if precision.exact:
        vectors, lost = _core.truncated_svd(matrix, allowance, most)
    else:
        gram = _core.Chain(matrix.shape[1:], [], False).gram(matrix, None, 0, 1, threads)
        right, lost = _core.leading_eigenvectors(gram, np.empty((0, len(gram))), allowance, most, single, threads)
        vectors = mode_product(matrix, [right], threads).T
    return _core.orthonormalise(vectors, basis, threads), lost
