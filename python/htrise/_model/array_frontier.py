"""What `Frontier` and `new_directions` do on our kernels, in the operations of an `Arrays`."""

import math
from typing import Any

import numpy as np

from htrise._model.arrays import Arrays
from htrise._model.cores import Cores, as_matrix
from htrise._model.dense import adjoint, along, count_within, gram, unfolding
from htrise._model.frontier import Samples
from htrise._model.tree import Tree
from htrise._types import Array, DType

# A Gram matrix of few rows is one block of work for a GPU, so its columns are cut into up to so many parts.
_PARTS, _PART_COLUMNS = 1024, 16  # the second for each row


class ArrayFrontier:
    """The samples stay where `arrays` computes. Only basis vectors, latents and squared norms come back."""

    def __init__(self, tree: Tree, samples: Samples, arrays: Arrays) -> None:
        self._tree, self._arrays, self._weights = tree, arrays, samples.weights
        tensor = arrays.take(samples.tensor)
        self._tensor = tensor if samples.picks is None else tensor[samples.picks.tolist()]
        self._axes, self._shape = list(tree.leaves), list(tensor.shape[1:])

    @property
    def size(self) -> int:
        return len(self._tensor) * math.prod(self._shape)

    def start(self, node: int | None = None) -> Array:
        """Each sample's squared norm."""
        return self._arrays.squared_norms(as_matrix(self._tensor))

    def contract(self, node: int, core: Array) -> None:
        first, last = self._tree.span(self._axes, node)
        self._tensor = along(self._rows(node), self._taken(as_matrix(core)).conj(), 2)
        self._axes[first:last], self._shape[first:last] = [node], [len(core)]

    def energy(self) -> float:
        """The weighted squared norm."""
        return float(np.sum(self.start() * (1 if self._weights is None else self._weights**2)))

    def finish(self, dtype: DType) -> tuple[Array, Array]:
        """The result, and each sample's squared norm in it."""
        return self._arrays.fetch(self._tensor, dtype).reshape(len(self._tensor), *self._shape), self.start()

    def new_directions(self, node: int, basis: Array, allowance: float, most: int, exact: bool) -> tuple[Array, float]:
        """The fewest orthonormal rows to add to `basis` for a squared error of at most `allowance`, and that error."""
        arrays, linalg, tensor = self._arrays, self._arrays.linalg, self._rows(node)
        if self._weights is not None:
            tensor = tensor * arrays.take(self._weights).reshape(-1, 1, 1, 1)
        matrix, known = unfolding(tensor, 2), self._taken(basis).T
        rows, columns = matrix.shape

        def outside(vectors: Any) -> Any:
            """Twice, since the first projection's rounding may be as large as what it leaves."""
            for _ in range(2 if len(basis) else 0):
                vectors = vectors - known @ (adjoint(known) @ vectors)
            return vectors

        if exact:
            matrix = adjoint(linalg.qr(adjoint(matrix))[1]) if columns > rows else matrix
            vectors, values, _ = linalg.svd(outside(matrix), full_matrices=False)
            count, lost = count_within(arrays.fetch(values) ** 2, allowance, most)
            vectors = vectors[:, :count]
        else:
            matrix = outside(matrix) if rows > columns else matrix
            products = _gram(adjoint(matrix)) if rows > columns else outside(adjoint(outside(_gram(matrix))))
            values, vectors = linalg.eigh(-products)  # negated, so that the largest comes first
            count, lost = count_within((-arrays.fetch(values)).clip(0), allowance, most)
            vectors = matrix @ vectors[:, :count] if rows > columns else vectors[:, :count]
        for _ in range(2 if len(basis) else 1):
            vectors = linalg.qr(outside(vectors))[0] if count else vectors
        return arrays.fetch(vectors.T), lost

    def _rows(self, node: int) -> Any:
        """The tensor as (samples, before, the node's rows, after)."""
        first, last = self._tree.span(self._axes, node)
        parts = self._shape[:first], self._shape[first:last], self._shape[last:]
        return self._tensor.reshape(len(self._tensor), *map(math.prod, parts))

    def _taken(self, matrix: Array) -> Any:
        """In the tensor's type, since PyTorch does not multiply real by complex matrices."""
        return self._arrays.take(matrix.astype(complex, copy=False) if self._tensor.itemsize > 8 else matrix)


def _gram(matrix: Any) -> Any:
    rows, columns = matrix.shape
    parts = math.gcd(columns, _PARTS, 1 << max(columns // (_PART_COLUMNS * rows), 1).bit_length() - 1)
    return gram(matrix.reshape(rows, parts, columns // parts).swapaxes(0, 1)).sum(0)


def projected(cores: Cores, tensor: Any, arrays: Arrays, dtype: DType) -> tuple[Array, Array, Array]:
    """The samples' latents in the bases as they are, their own squared norms, and the latents'."""
    frontier = ArrayFrontier(cores.geometry.tree, Samples(tensor), arrays)
    energy = frontier.start()
    for node in cores.generation.order:
        frontier.contract(node, cores.arrays[node])
    with np.errstate(over="ignore"):  # the caller refuses such norms
        latents, kept = frontier.finish(dtype)
    return latents, energy, kept
