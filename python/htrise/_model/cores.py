"""The orthonormal bases of a tree, and contraction with them in both directions."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._model.layout import Geometry
from htrise._model.order import cheapest_order
from htrise._types import Array, Shape

_CACHED_CHAINS = 4


class Generation(NamedTuple):
    """The ranks and the order of nodes at some time. Together they fix the bits of what was stored then."""

    ranks: Shape
    order: tuple[int, ...]


def as_matrix(core: Array) -> Array:
    return core.reshape(len(core), math.prod(core.shape[1:]))


def corner(shape: Shape) -> tuple[slice, ...]:
    """The index of an array's leading block of that shape."""
    return tuple(slice(size) for size in shape)


def padded(array: Array, shape: Shape) -> Array:
    """The array in the leading corner of zeros."""
    if array.shape == shape:
        return array
    result = np.zeros(shape, array.dtype)
    result[corner(array.shape)] = array
    return result


def extended_core(core: Array, rows: Shape, vectors: Array | None = None) -> Array:
    """With zeros for its children's new vectors, and then with new vectors of its own."""
    core = padded(core, (len(core), *rows))
    if vectors is None or not len(vectors):
        return core
    vectors = vectors.reshape(len(vectors), *rows)
    return np.concatenate([core, vectors]) if len(core) else vectors


def mode_product(array: Array, matrices: Sequence[Array | None], threads: int) -> Array:
    """Multiply each axis after the first by a matrix, if it has one, in float64."""
    steps = [(axis, axis + 1, (len(it),), it) for axis, it in enumerate(matrices) if it is not None]
    shape = (size if matrix is None else len(matrix) for size, matrix in zip(array.shape[1:], matrices, strict=True))
    result = np.empty((len(array), *shape))
    _core.Chain(array.shape[1:], steps, False).apply(array, result, threads)
    return result


class Cores:
    """Immutable. A node's core is float64, of shape (rank, *rows): each basis vector is contiguous."""

    def __init__(self, geometry: Geometry, arrays: Sequence[Array], order: tuple[int, ...] | None = None) -> None:
        self.geometry = geometry
        self.arrays = tuple(arrays)
        self.ranks = tuple(map(len, arrays))
        self.generation = Generation(self.ranks, order or cheapest_order(geometry, self.ranks))
        self.latent_shape = self.latent_shape_at(self.generation)
        self._ranks_by_modes = dict(zip(geometry.tree.modes, self.ranks, strict=True))
        self._chains: dict[Hashable, _core.Chain] = {}

    @classmethod
    def empty(cls, geometry: Geometry) -> "Cores":
        ranks = (0,) * len(geometry.sizes)
        return cls(geometry, [np.empty((0, *geometry.rows(node, ranks))) for node in geometry.tree.nodes])

    def __reduce__(self) -> tuple[type["Cores"], tuple[object, ...]]:
        return Cores, (self.geometry, self.arrays, self.generation.order)

    def for_samples(self, sample_shape: Shape) -> "Cores":
        """The same bases, for the tiles of samples of another shape."""
        if sample_shape == self.geometry.sample_shape:
            return self
        return Cores(Geometry(sample_shape, self.geometry.layout), self.arrays, self.generation.order)

    def latent_shape_at(self, generation: Generation) -> Shape:
        return tuple(generation.ranks[node] for node in self.geometry.tree.top)

    def ranks_by_modes(self) -> dict[tuple[int, ...], int]:
        return self._ranks_by_modes.copy()

    def by_modes(self) -> dict[tuple[int, ...], Array]:
        """Read-only views with the rank last, as the paper writes them."""
        views = [np.moveaxis(core, 0, -1) for core in self.arrays]
        for view in views:
            view.flags.writeable = False
        return dict(zip(self.geometry.tree.modes, views, strict=True))

    def grown_to(self, arrays: Sequence[Array]) -> "Cores":
        """Keeps the order of the nodes until a rank passes a power of two, since working out a new one takes time."""
        alike = all(rank.bit_length() == len(core).bit_length() for rank, core in zip(self.ranks, arrays, strict=True))
        return Cores(self.geometry, arrays, self.generation.order if alike else None)

    def extended(self, vectors: Sequence[Array], order: tuple[int, ...]) -> "Cores":
        """With more basis vectors for each node."""
        arrays = [extended_core(core, fresh.shape[1:], fresh) for core, fresh in zip(self.arrays, vectors, strict=True)]
        return Cores(self.geometry, arrays, order)

    def encoder(self, single: bool) -> _core.Chain:
        """From `geometry.tensor(batch)` to latents."""
        if (chain := self._chains.get(single)) is not None:
            return chain
        return self._remember(single, _core.Chain(self.geometry.leaf_sizes, self.encoding_steps(), single))

    def encoding_steps(self) -> list[tuple[int, int, Shape, Array]]:
        """As `_core.Chain` takes them."""
        tree, steps = self.geometry.tree, list[tuple[int, int, Shape, Array]]()
        axes = list(tree.leaves)
        for node in self.generation.order:
            first, last = tree.span(axes, node)
            axes[first:last] = [node]
            steps.append((first, last, (self.ranks[node],), as_matrix(self.arrays[node])))
        return steps

    def decoder(self, generation: Generation, single: bool, kept: Mapping[int, Array]) -> _core.Chain:
        """From latents of that generation to a tensor, with only the indices in `kept` of those modes."""
        key = (generation, single, *((mode, indices.tobytes()) for mode, indices in kept.items()))
        if (chain := self._chains.get(key)) is not None:
            return chain
        tree, steps = self.geometry.tree, []
        axes = list(tree.top)
        for node in reversed(generation.order):
            core = self.arrays[node][corner((generation.ranks[node], *self.geometry.rows(node, generation.ranks)))]
            if not tree.children[node] and tree.modes[node][0] in kept:
                core = core[:, kept[tree.modes[node][0]]]
            axis = axes.index(node)
            axes[axis : axis + 1] = tree.children[node] or (node,)
            steps.append((axis, axis + 1, core.shape[1:], as_matrix(core).T))
        return self._remember(key, _core.Chain(self.latent_shape_at(generation), steps, single))

    def _remember(self, key: Hashable, chain: _core.Chain) -> _core.Chain:
        # Replaced, never changed, so readers in other threads need no lock.
        self._chains = dict([*self._chains.items(), (key, chain)][-_CACHED_CHAINS:])
        return chain
