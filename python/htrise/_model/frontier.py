"""A batch during a sweep: contracted with the bases of the nodes that are done, with an axis for each frontier node."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._model.cores import as_matrix, mode_product
from htrise._model.tree import Tree
from htrise._types import Array, DType, float_type

# A partial result is stored if it takes at most this share of the batch's bytes, or at most these bytes.
_STORED_SHARE, _ALWAYS_STORED = 0.3, 4 << 20
# One above this share of its input's bytes costs more to write than to compute again.
_MOST_SHARE_OF_INPUT = 0.8


class Samples(NamedTuple):
    """A tensor with an axis for each leaf; which of its samples count, and how much."""

    tensor: Array
    picks: Array | None = None
    weights: Array | None = None


class Frontier:
    """Contractions are put off until their result is needed, and then run in the same pass through memory."""

    def __init__(self, tree: Tree, samples: Samples, single: bool, threads: int) -> None:
        self._tree, self._single, self._threads = tree, single, threads
        self._array, self._picks, self._weights = samples
        self._count = len(self._array if self._picks is None else self._picks)
        self._room = max(_STORED_SHARE * self._array.nbytes, _ALWAYS_STORED)
        self._axes = list(tree.leaves)
        self._shape = list(self._array.shape[1:])
        self._waiting: list[tuple[int, int, tuple[int], Array]] = []
        # A square leaf only rotates its mode, which changes no Gram matrix but its parent's. So it is applied to
        # that small matrix and to the parent's core, and never to the data.
        self._rotations: dict[int, Array] = {}
        self._first_gram: Array | None = None

    @property
    def size(self) -> int:
        return self._count * math.prod(self._shape)

    def start(self, node: int | None) -> Array:
        """Each sample's squared norm and, in the same pass, the Gram matrix of the first node."""
        if node is None:
            return np.asarray(self._chain().measure(self._array, None, self._threads, self._picks)[0])
        energies = np.zeros(self._count)
        self._first_gram = self.gram(node, energies)
        return energies

    def contract(self, node: int, core: Array) -> None:
        if not self._tree.children[node] and core.shape[0] == core.shape[1]:
            self._rotations[node] = core
            return
        first, last = self._tree.span(self._axes, node)
        if rotations := self._rotations_below(node):
            core = mode_product(core, [None if matrix is None else matrix.T for matrix in rotations], self._threads)
            for child in self._tree.children[node]:
                self._rotations.pop(child, None)
        self._axes[first:last] = [node]
        self._shape[first:last] = [len(core)]
        self._waiting.append((first, last, (len(core),), as_matrix(core)))

    def gram(self, node: int, energies: Array | None = None) -> Array:
        """The Gram matrix of the node's weighted unfolding."""
        if self._first_gram is not None:
            matrix, self._first_gram = self._first_gram, None
            return matrix
        (first, last), out = self._tree.span(self._axes, node), self._store()
        matrix = self._chain().gram(self._array, out, first, last, self._threads, self._picks, self._weights, energies)
        self._adopt(out)
        if rotations := self._rotations_below(node):
            for _ in range(2):
                matrix = as_matrix(
                    mode_product(matrix.T.reshape(-1, *self._shape[first:last]), rotations, self._threads)
                )
        return matrix

    def triangle(self, node: int) -> Array:
        """A triangular factor of that Gram matrix, which does not square the condition number."""
        (first, last), out = self._rows_of(node), self._store()
        matrix = self._chain().tsqr(self._array, out, first, last, self._threads, self._picks, self._weights)
        self._adopt(out)
        return matrix

    def unfolding(self, node: int) -> Array:
        """A float64 copy of the node's weighted unfolding, for when it has few columns."""
        first, last = self._rows_of(node)
        rows, others = self._shape[first:last], [self._count, *self._shape[:first], *self._shape[last:]]
        matrix = np.empty((*rows, *others))
        view = np.moveaxis(matrix, range(len(rows)), range(1 + first, 1 + last))
        self._chain().apply(self._array, view, self._threads, self._picks)
        if self._weights is not None:
            matrix *= self._weights.reshape(-1, *[1] * (len(others) - 1))
        return matrix.reshape(math.prod(rows), math.prod(others))

    def along(self, node: int, vectors: Array) -> Array:
        """The weighted squared norm of the node's unfolding along each of these vectors."""
        first, last = self._rows_of(node)
        chain = _core.Chain(
            self._array.shape[1:], [*self._waiting, (first, last, (len(vectors),), vectors)], self._single
        )
        return chain.gram(self._array, None, first, first + 1, self._threads, self._picks, self._weights).diagonal()

    def energy(self) -> float:
        """The weighted squared norm."""
        out = self._store()
        energies = self._chain().measure(self._array, out, self._threads, self._picks)[1]
        self._adopt(out)
        return float(np.sum(energies if self._weights is None else energies * self._weights**2))

    def finish(self, dtype: DType) -> tuple[Array, Array]:
        """The result, and each sample's squared norm in it."""
        self._rotate(self._tree.top)
        out = np.empty((self._count, *self._shape), dtype)
        return out, self._chain().measure(self._array, out, self._threads, self._picks)[1]

    def _rotations_below(self, node: int) -> list[Array | None]:
        """One for each child, or none at all if no child has one."""
        children = self._tree.children[node]
        return [] if self._rotations.keys().isdisjoint(children) else [self._rotations.get(it) for it in children]

    def _rows_of(self, node: int) -> tuple[int, int]:
        self._rotate(self._tree.children[node])
        return self._tree.span(self._axes, node)

    def _rotate(self, nodes: tuple[int, ...]) -> None:
        for node in nodes:
            if (matrix := self._rotations.pop(node, None)) is not None:
                axis = self._axes.index(node)
                self._waiting.append((axis, axis + 1, (len(matrix),), matrix))

    def _chain(self) -> _core.Chain:
        return _core.Chain(self._array.shape[1:], self._waiting, self._single)

    def _store(self) -> Array | None:
        """An array for the waiting contractions' result; without it they are repeated for the next node."""
        dtype = float_type(self._single)
        if not self._waiting or self.size * dtype.itemsize > min(self._room, _MOST_SHARE_OF_INPUT * self._array.nbytes):
            return None
        return _core.scratch((self._count, *self._shape), self._single)

    def _adopt(self, out: Array | None) -> None:
        if out is not None:
            self._array, self._picks, self._waiting = out, None, []
