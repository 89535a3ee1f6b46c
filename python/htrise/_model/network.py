"""A tensor in hierarchical Tucker form, and the operations on it that are exact."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from htrise._model.cores import as_matrix, corner
from htrise._model.dense import along, along_each, check_size, times_power_of_two, zeros_together
from htrise._model.tree import Nest, Tree
from htrise._types import Array, Shape

MOST_NETWORK_MODES = 256
_ROOT_EXPONENT = 900  # a larger power of two is shared among the cores

tree_of = lru_cache(16)(Tree)


class Network:
    """Immutable. `cores` has each node's in the tree's numbering, and last the root's, whose rank is 1.

    A core is float64 or complex128, of shape (rank, size) for a leaf and (rank, *its children's ranks) otherwise.
    A leaf of None is the identity. A tensor train has such leaves, and would pay for products with them.
    """

    def __init__(self, tree: Tree, cores: Iterable[Array | None]) -> None:
        self.tree, self.cores = tree, tuple(cores)
        self.children = (*tree.children, tree.top)
        self.root = len(tree.children)
        self.inner = [node for node, children in enumerate(self.children) if children]  # children before parents

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.tree.nest, self.cores)

    def transfer(self, node: int) -> Array:
        """The core of a node that is no leaf."""
        core = self.cores[node]
        assert core is not None
        return core

    def rank(self, node: int) -> int:
        parent, axis = self.tree.places[node]
        return int(self.transfer(parent).shape[axis])

    def size(self, leaf: int) -> int:
        core = self.cores[leaf]
        return self.rank(leaf) if core is None else int(core.shape[1])

    def explicit(self, node: int) -> Array:
        core = self.cores[node]
        return np.eye(self.rank(node)) if core is None else core

    @property
    def sizes(self) -> Shape:
        """By mode."""
        return tuple(map(self.size, self.tree.leaf_of))

    @property
    def is_complex(self) -> bool:
        return any(core is not None and core.dtype.kind == "c" for core in self.cores)

    def replaced(self, changes: Mapping[int, Array | None]) -> "Network":
        return Network(self.tree, (changes.get(node, core) for node, core in enumerate(self.cores)))

    def scaled(self, factor: complex) -> "Network":
        return self.replaced({self.root: self.transfer(self.root) * factor})

    def times_power_of_two(self, exponent: int) -> "Network":
        """The norm of a tensor of many modes can pass the range of float64 though its entries do not."""
        nodes = [node for node, core in enumerate(self.cores) if core is not None]
        nodes = nodes if abs(exponent) > _ROOT_EXPONENT else [self.root]
        shares = ((exponent + at) // len(nodes) for at in range(len(nodes)))
        return self.replaced({it: times_power_of_two(self.transfer(it), next(shares)) for it in nodes})

    def mode_dot(self, matrices: Mapping[int, Array]) -> "Network":
        """With a matrix (new size, size) for some modes."""
        changes = {}
        for mode, matrix in matrices.items():
            core = self.cores[leaf := self.tree.leaf_of[mode]]
            check_size("the product's leaf", self.rank(leaf) * len(matrix), core, matrix)
            changes[leaf] = matrix.T.copy() if core is None else core @ matrix.T
        return self.replaced(changes)

    def with_identities(self, leaves: Iterable[int]) -> "Network":
        """The same tensor, with these leaves multiplied into their parents."""
        moved = {leaf: self.transfer(leaf).T for leaf in leaves if self.cores[leaf] is not None}
        parents = {self.tree.places[leaf][0] for leaf in moved}
        cores = {it: along_each(self.transfer(it), [moved.get(child) for child in self.children[it]]) for it in parents}
        return self.replaced({**cores, **dict.fromkeys(moved)}) if moved else self

    def without(self, modes: Iterable[int]) -> "Network":
        """Drops modes of size 1, and numbers the others anew. If none is left, one of size 1 stands in."""
        gone = set(modes)
        numbers = {mode: at for at, mode in enumerate(sorted(set(self.tree.mode_order) - gone))}
        # For each node, its subtree and that one's cores; or None and the vector that the subtree has become.
        nests: list[int | Nest | None] = []
        cores: list[list[Any]] = []
        for node, children in enumerate(self.children):
            if not children:
                nests.append(number := numbers.get(self.tree.modes[node][0]))
                cores.append([self.explicit(node) if number is None else self.cores[node]])
                continue
            left = [child for child in children if nests[child] is not None]
            core = along_each(self.transfer(node), [None if it in left else cores[it][0].T for it in children])
            core = core.reshape(len(core), *([self.rank(child) for child in left] or [1]))
            below = [it for child in left for it in cores[child]]
            if len(left) == 1 and (node != self.root or len(below) > 1):  # the node merges with its only child
                nests.append(nests[left[0]])
                cores.append([*below[:-1], core if below[-1] is None else along(below[-1], core, 0)])
            else:
                nests.append(tuple(nest for child in left if (nest := nests[child]) is not None) or None)
                cores.append([*below, core])
        if not isinstance(nest := nests[-1], tuple):
            return Network(tree_of((0,)), [None, cores[-1][0]])
        return Network(tree_of(nest), cores[-1])


def _restore(nest: Nest, cores: tuple[Array | None, ...]) -> Network:
    return Network(tree_of(nest), cores)


def constant(like: Network, value: complex) -> Network:
    shapes = ((1,) * (len(it) + 1) if it else (1, like.size(node)) for node, it in enumerate(like.children))
    return Network(like.tree, map(np.ones, shapes)).scaled(value)


def _aligned(a: Network, b: Network, ranks: Sequence[int]) -> tuple[Network, Network, list[int]]:
    """With the identity in both for each leaf whose rank in the result would pass its size; and the ranks then."""
    leaves = {it for it in a.tree.leaves if a.cores[it] is None or b.cores[it] is None or ranks[it] > a.size(it)}
    lowered = [a.size(node) if node in leaves else rank for node, rank in enumerate(ranks)]
    return a.with_identities(leaves), b.with_identities(leaves), [*lowered, 1]


def _shapes(what: str, a: Network, b: Network, ranks: Sequence[int]) -> list[Shape]:
    """Of the cores of a result with these ranks, once it is known to fit in memory. (0,) for an identity."""
    shapes = [
        (0,) if core is None else (rank, *([ranks[child] for child in children] or core.shape[1:]))
        for rank, core, children in zip(ranks, a.cores, a.children, strict=True)
    ]
    check_size(f"{what}, of ranks up to {max(ranks)},", sum(map(math.prod, shapes)), *a.cores, *b.cores)
    return shapes


def add(a: Network, b: Network) -> Network:
    """Of one tree and sizes. Each core has the two as blocks on its diagonal, so the ranks add.

    A subtree that the two share, as after products with numbers or along other modes, is kept once.
    """
    shared: list[bool] = []
    for node, children in enumerate(a.tree.children):
        shared.append(a.cores[node] is b.cores[node] and all(shared[child] for child in children))
    a, b, ranks = _aligned(a, b, [a.rank(node) + (0 if shared[node] else b.rank(node)) for node in a.tree.nodes])
    cores: list[Array | None] = []
    blocks = zeros_together(_shapes("the sum", a, b, ranks), complex if a.is_complex or b.is_complex else float)
    for core, first, second, once in zip(blocks, a.cores, b.cores, [*shared, False], strict=True):
        if once or first is None or second is None:
            cores.append(first)
            continue
        core[corner(first.shape)] = first
        core[tuple(slice(size - own, size) for size, own in zip(core.shape, second.shape, strict=True))] += second
        cores.append(core)
    return Network(a.tree, cores)


def multiply(a: Network, b: Network) -> Network:
    """Entry by entry. Each core is the Kronecker product of the two, so the ranks multiply."""
    a, b, ranks = _aligned(a, b, [a.rank(node) * b.rank(node) for node in a.tree.nodes])
    cores: list[Array | None] = []
    for node, shape in enumerate(_shapes("the product", a, b, ranks)):
        if a.cores[node] is None:
            cores.append(None)
            continue
        first, second = a.transfer(node), b.transfer(node)
        # An axis of entries is shared. One of ranks becomes two, the first's and then the second's.
        shared = [False, *([a.cores[child] is None for child in a.children[node]] or [True])]
        pairs: list[tuple[int, int]] = []
        for ours, theirs, entries in zip(first.shape, second.shape, shared, strict=True):
            pairs += [(ours, theirs)] if entries else [(ours, 1), (1, theirs)]
        left, right = zip((1, 1), *(pair for pair in pairs if pair != (1, 1)), strict=True)
        cores.append((first.reshape(left) * second.reshape(right)).reshape(shape))
    return Network(a.tree, cores)


def inner_product(a: Network, b: Network) -> complex:
    """Conjugates `a`. For each node in turn, it finds the inner products of a's basis vectors with b's."""
    products: list[Array | None] = []
    for first, second, children in zip(a.cores, b.cores, a.children, strict=True):
        if second is None:
            products.append(None if first is None else first.conj())
        elif first is None:
            products.append(second.T)
        else:
            second = along_each(second, [products[child] for child in children])
            products.append(as_matrix(first).conj() @ as_matrix(second).T)
    assert products[-1] is not None
    return complex(products[-1].item())
