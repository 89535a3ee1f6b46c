"""Between a `Network` and the CP, Tucker and tensor train (TT) forms. Shapes have been checked."""

import math
from collections.abc import Sequence

import numpy as np

from htrise._model import entries, hsvd
from htrise._model.dense import along, check_size, count_within, times_power_of_two, unfolding
from htrise._model.network import MOST_NETWORK_MODES, Network, tree_of
from htrise._model.tree import Nest, resolve_tree
from htrise._types import Array


def from_cp(weights: Array, factors: Sequence[Array], nest: Nest) -> Network:
    """A node's basis is the terms' own vectors, or the identity where that has fewer."""
    tree, count = tree_of(nest), len(weights)
    cores: list[Array | None] = []
    terms: list[Array] = []  # each term's coefficients in a node's basis, as (rank, terms)
    for node, children in enumerate(tree.children):
        below = [terms[child] for child in children] or [factors[tree.modes[node][0]]]
        rows, vectors = [len(it) for it in below], _khatri_rao(below)
        if len(vectors) > count:
            cores.append(vectors.T.reshape(count, *rows))
        else:
            cores.append(np.eye(len(vectors)).reshape(len(vectors), *rows) if children else None)
        terms.append(np.eye(count) if len(vectors) > count else vectors)
    *first, last = (terms[child] for child in tree.top)
    check_size("the root's core", math.prod(map(len, first)) * len(last), weights, *factors)
    root = _khatri_rao([weights[None], *first]) @ last.T
    return Network(tree, [*cores, root.reshape(1, *map(len, first), len(last))])


def _khatri_rao(matrices: Sequence[Array]) -> Array:
    product = matrices[0]
    check_size("a core", math.prod(map(len, matrices)) * product.shape[1], *matrices)
    for matrix in matrices[1:]:
        product = (product[:, None] * matrix).reshape(len(product) * len(matrix), matrix.shape[1])
    return product


def from_tt(train: Sequence[Array]) -> Network:
    """On the tree "train". A core (left rank, size, right rank) is a node and its leaf."""
    cores: list[Array | None] = [train[0][0].T.copy()]
    for core in train[1:]:
        left, size, right = core.shape
        if size <= left * right:
            cores += [None, np.moveaxis(core, 2, 0).copy()]
        else:
            fibres = core.transpose(2, 0, 1).reshape(right * left, size)
            cores += [fibres, np.eye(right * left).reshape(right, left, right * left)]
    nest = resolve_tree("train", len(train), MOST_NETWORK_MODES)
    return Network(tree_of(nest), cores if len(train) > 1 else [*cores, np.ones((1, 1))])


def to_tucker(network: Network, threads: int) -> tuple[Array, list[Array]]:
    network = hsvd.truncated(hsvd.orthonormalised(network, threads), 0, None, threads)[0]
    leaves = network.tree.leaf_of
    if not network.transfer(network.root).size:  # a tensor of zeros, whose ranks of 0 TensorLy would refuse
        return np.zeros([1] * len(leaves)), [np.eye(size, 1) for size in network.sizes]
    core = entries.box(network.replaced(dict.fromkeys(leaves)), {})
    return core.reshape([network.rank(leaf) for leaf in leaves]).copy(), [
        network.explicit(it).T.copy() for it in leaves
    ]


def to_tt(network: Network, threads: int) -> list[Array]:
    """With the lowest ranks, from any tree and order of modes.

    The tree is taken as a graph with no root. The train's open rank walks from each leaf to the next, as an extra
    first axis of the node that it has reached. An SVD leaves each node behind it orthonormal, and the edge minimal.
    """
    form = hsvd.orthonormalised(network, threads)
    if not form.norm:
        return [np.zeros((1, size, 1)) for size in network.sizes]
    network, tree = form.network, form.network.tree
    allowance = (4 * hsvd.EPSILON * form.norm) ** 2 * len(network.cores)
    cores = {node: network.explicit(node) for node in tree.nodes}
    # The neighbour along each axis of a node's core; None for a leaf's entries.
    edges: dict[int, list[int | None]] = {it: [tree.places[it][0], *(tree.children[it] or [None])] for it in tree.nodes}
    at, centre, edges[network.root] = network.root, network.transfer(network.root), list(tree.top)

    def split(matrix: Array) -> tuple[Array, Array]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        count = max(count_within(values**2, allowance)[0], 1)
        return left[:, :count], values[:count, None] * right[:count]

    def enter(node: int, carried: Array) -> Array:
        """`carried` is (open rank, the edge's new rank, its old rank)."""
        core, axis = cores.pop(node), edges[node].index(at)
        check_size("a core of the train", math.prod(carried.shape[:2]) * core.size // core.shape[axis], core, carried)
        product = along(core, carried.reshape(-1, carried.shape[2]), axis)
        return np.moveaxis(product.reshape(*core.shape[:axis], *carried.shape[:2], *core.shape[axis + 1 :]), axis, 0)

    def leave(node: int, carried: Array) -> Array:
        """As `enter`, from a node that is used up. `carried` is (open rank, the edge's rank)."""
        axis = edges[node].index(at)
        result = enter(node, carried[:, None]).squeeze(1 + axis)
        del edges[node][axis]
        return result

    train = []
    for leaf in tree.leaf_of:
        for node in _path(network, at, leaf):
            axis = edges[at].index(node)
            moved = np.moveaxis(centre, (0, 1 + axis), (-2, -1))
            if moved.ndim == 2:
                centre = leave(node, moved)
            else:
                behind, carried = split(moved.reshape(-1, math.prod(moved.shape[-2:])))
                cores[at] = np.moveaxis(behind.reshape(*moved.shape[:-2], -1), -1, axis)
                centre = enter(node, carried.reshape(-1, *moved.shape[-2:]).swapaxes(0, 1))
            at = node
        if centre.ndim == 2:  # the last leaf
            train.append(centre[:, :, None])
            break
        core, carried = split(unfolding(centre, 1).T)
        train.append(core.reshape(len(centre), centre.shape[2], -1))
        centre, at = leave(parent := tree.places[leaf][0], carried), parent
    return [times_power_of_two(core, (form.exponent + place) // len(train)) for place, core in enumerate(train)]


def _path(network: Network, start: int, end: int) -> list[int]:
    """The nodes after `start`, up to and with `end`. A parent's number is above its children's."""
    up, down = [start], [end]
    while up[-1] != down[-1]:
        lower = up if up[-1] < down[-1] else down
        lower.append(network.tree.places[lower[-1]][0])
    return up[1:] + down[:-1][::-1]
