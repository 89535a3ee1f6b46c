"""The entries of a `Network`: all, a box of them, or single ones."""

import math
from collections.abc import Mapping

import numpy as np

from htrise._model.cores import Cores, as_matrix
from htrise._model.dense import along_each, check_size, unfolding
from htrise._model.layout import Geometry, Layout
from htrise._model.network import Network
from htrise._model.tree import MOST_MODES
from htrise._types import Array, DType

_POINTS_AT_ONCE = 1 << 23  # numbers in the vectors of one node, for a block of points
_PRODUCTS_AT_ONCE = 1 << 16  # numbers in a partial product, which should stay in the cache
_GROUP = 32  # points for each index of a leaf, from which it pays to take them index by index


def full(network: Network, dtype: DType, threads: int) -> Array:
    """All entries, flat, in C order.

    A real tensor is decoded as a stream's latent is, so its bits are the same on any CPU and threads. That goes from
    the root down, and takes no more memory than the result only if no rank is above the length of the node's vectors.
    """
    tree, sizes = network.tree, network.sizes
    expands = all(0 < len(core) ** 2 <= core.size for core in network.cores if core is not None)
    if dtype.kind == "c" or len(sizes) > MOST_MODES or not expands:
        return box(network, {}).astype(dtype)
    check_size("the array", math.prod(sizes), real_bytes=dtype.itemsize)
    geometry, values = Geometry(sizes, Layout(sizes, tree.nest)), np.empty((1, math.prod(sizes)), dtype)
    cores = Cores(geometry, [network.explicit(node) for node in tree.nodes])
    cores.decoder(cores.generation, False, {}).apply(network.transfer(network.root), geometry.tensor(values), threads)
    return values.ravel()


def box(network: Network, kept: Mapping[int, Array]) -> Array:
    """The entries at the indices `kept` of some modes and at all of the others, flat, in C order."""
    tree = network.tree
    sizes = [len(kept[mode]) if mode in kept else size for mode, size in enumerate(network.sizes)]
    check_size("the array", math.prod(sizes), *network.cores)
    if not math.prod(sizes):
        return np.empty(0)
    bases: dict[int, Array | None] = {}  # (rank, entries below the node)
    for node, (core, children) in enumerate(zip(network.cores, network.children, strict=True)):
        if children:
            below = [None if (basis := bases.pop(child)) is None else basis.T for child in children]
            bases[node] = as_matrix(along_each(network.transfer(node), below))
        else:
            mode = tree.modes[node][0]
            bases[node] = network.explicit(node)[:, kept[mode]] if mode in kept else core
    order = [mode for mode in tree.mode_order if sizes[mode] > 1]  # NumPy has only so many axes
    return (
        np.reshape(np.asarray(bases[network.root]), [sizes[mode] for mode in order])
        .transpose(np.argsort(order))
        .ravel()
    )


def points(network: Network, indices: Array) -> Array:
    """The entries at `indices`, which has a row for each point and a column for each mode."""
    values = np.empty(len(indices), complex if network.is_complex else float)
    step = 1 + _POINTS_AT_ONCE // (1 + max(sum(network.transfer(node).shape) for node in network.inner))
    for start in range(0, len(values), step):
        columns = np.ascontiguousarray(indices[start : start + step].T)
        vectors: dict[int, Array] = {}  # (points, rank)
        for node in network.inner:
            vectors[node] = _vectors_of(network, node, columns, vectors)
        values[start : start + step] = vectors[network.root][:, 0]
    return values


def _vectors_of(network: Network, node: int, columns: Array, known: dict[int, Array]) -> Array:
    """The values of a node's basis vectors at the points. It uses up its children's in `known`."""
    core, children, count = network.transfer(node), network.children[node], columns.shape[1]

    def vectors(child: int) -> Array:
        if network.children[child]:
            return known.pop(child)
        rows: Array = np.ascontiguousarray(network.explicit(child).T)
        return np.asarray(rows.take(columns[network.tree.modes[child][0]], axis=0))

    short = [it for it in children if not network.children[it] and _GROUP * network.size(it) <= count]
    if not short:
        return _contracted(np.moveaxis(core, 0, -1), [vectors(child) for child in children], count)
    # Points that share the index of a leaf share its product with the core, which divides the work by its rank.
    leaf = max(short, key=network.rank)
    axis, size, own = 1 + children.index(leaf), network.size(leaf), columns[network.tree.modes[leaf][0]]
    core = np.moveaxis(core, 0, -1)
    slices: Array = network.explicit(leaf).T @ unfolding(core, axis - 1)
    slices = slices.reshape(size, *core.shape[: axis - 1], *core.shape[axis:])
    others = [vectors(child) for child in children if child != leaf]
    if not others:
        return np.asarray(slices.take(own, axis=0))
    order = np.argsort(own.astype(np.min_scalar_type(size)), kind="stable")  # a radix sort, for short integers
    result: Array = np.empty((count, core.shape[-1]), np.result_type(slices, *others))
    for part, group in zip(slices, np.split(order, np.bincount(own, minlength=size).cumsum()[:-1]), strict=True):
        result[group] = _contracted(part, [it.take(group, axis=0) for it in others], len(group))
    return result


def _contracted(core: Array, vectors: list[Array], count: int) -> Array:
    """For each point, the core (*rows, rank) times a vector along each of its rows."""
    matrix = as_matrix(core)
    if len(vectors) == 1:
        return np.asarray(vectors[0] @ matrix)
    result = np.empty((count, core.shape[-1]), np.result_type(core, *vectors))
    step = 16 + _PRODUCTS_AT_ONCE // (1 + matrix.shape[1])
    for start in range(0, count, step):
        product = vectors[0][start : start + step] @ matrix
        for axis, own in enumerate(vectors[1:], 1):
            rest = product.reshape(len(product), core.shape[axis], math.prod(core.shape[axis + 1 :]))
            product = (own[start : start + step, None] @ rest)[:, 0]
        result[start : start + step] = product
    return result
