"""Between htucker's nodes and `_model.cores`. Only the nodes hold the cores, so a script may change them."""

import numpy as np

from htrise import linalg
from htrise._api.assembly import fitted
from htrise._api.validation import numeric_array, real_array
from htrise._model.cores import Cores, as_matrix, padded
from htrise._model.fields import refuse_non_finite
from htrise._model.layout import Geometry, given_layout
from htrise._model.tree import Nest, modes_of
from htrise._threads import check_threads
from htrise._types import Array, Shape
from htrise.compat.core import TuckerCore, TuckerLeaf


def empty_nodes(nest: Nest, shape: Shape, parent: TuckerCore | None = None) -> TuckerCore:
    """The root of a tree whose ranks are all 0."""
    modes = list(modes_of(nest))
    node = TuckerCore(np.empty((0,) * (len(nest) + 1)), parent, [shape[mode] for mode in modes], modes)
    for child in nest:
        if isinstance(child, int):
            node.children.append(TuckerLeaf(np.empty((shape[child], 0)), node, shape[child], child))
        else:
            node.children.append(empty_nodes(child, shape, node))
    node.left, node.right, node._isexpanded = node.children[0], node.children[-1], True
    return node


def in_fortran_order(batch: Array) -> bool:
    strides = [abs(stride) for size, stride in zip(batch.shape[:-1], batch.strides, strict=False) if size > 1]
    return bool(strides) and strides[0] < strides[-1]


class Network:
    """The nodes below a root as `Cores`. Batches and latents have their batch axis last.

    The kernels are fastest in C order. For arrays in Fortran order the network is `mirrored`: it takes
    their transposes, under the mirror image of the tree.
    """

    def __init__(self, root: TuckerCore, mirrored: bool) -> None:
        self._mirrored, self._threads = mirrored, check_threads(None)
        self.nodes: list[TuckerCore | TuckerLeaf] = []  # in the order of `Cores.arrays`
        self._sizes: dict[int, int] = {}
        nest = self._visit(root)
        self.shape = tuple(self._sizes[mode] for mode in sorted(self._sizes))
        shape = self.shape[:: -1 if mirrored else 1]
        geometry = Geometry(shape, given_layout(shape, None, _renumbered(nest, len(shape)) if mirrored else nest))
        arrays = [np.ascontiguousarray(self._to_model(real_array(it.core)), float) for it in self.nodes]
        self.cores = Cores(geometry, arrays)

    def _visit(self, parent: TuckerCore) -> Nest:
        nest: list[int | Nest] = []
        for node in parent.children[:: -1 if self._mirrored else 1]:
            if isinstance(node, TuckerCore):
                nest.append(self._visit(node))
                fits = node.shape[:-1] == tuple(child.shape[-1] for child in node.children)
            else:
                assert node.leaf_idx is not None
                nest.append(node.leaf_idx)
                fits = len(node.shape) == 2
                self._sizes[node.leaf_idx] = node.shape[0] if fits else 0
            if not fits:
                raise ValueError(
                    f"the core of shape {node.shape} for the sizes {node.dims} does not fit; a leaf's is (size, rank), "
                    "and a transfer node's is (*its children's ranks, rank)"
                )
            self.nodes.append(node)
        return tuple(nest)

    def _to_model(self, array: Array) -> Array:
        return array.T if self._mirrored else np.moveaxis(array, -1, 0)

    def _from_model(self, array: Array) -> Array:
        return array.T if self._mirrored else np.moveaxis(array, 0, -1)

    def is_orthonormal(self, tolerance: float) -> bool:
        return all(_is_orthonormal(as_matrix(core).T, tolerance) for core in self.cores.arrays)

    def project(self, batch: Array) -> Array:
        tensor = self.cores.geometry.tensor(numeric_array(self._to_model(batch)))
        latents = np.empty((len(tensor), *self.cores.latent_shape))
        self.cores.encoder(False).apply(tensor, latents, self._threads)
        return self._from_model(latents)

    def reconstruct(self, latents: Array) -> Array:
        cores, given = self.cores, numeric_array(self._to_model(latents))
        batch = np.empty((len(given), *cores.geometry.sample_shape))
        given = padded(given, (len(given), *cores.latent_shape))
        cores.decoder(cores.generation, False, {}).apply(given, cores.geometry.tensor(batch), self._threads)
        return self._from_model(batch)

    def fit(self, batch: Array, rtol: float) -> tuple[Array, bool, float]:
        """Grow the nodes' cores until they hold the batch. Returns its latents, whether they grew, and the error."""
        try:
            cores, latents, error = fitted(self.cores, numeric_array(self._to_model(batch)), rtol, self._threads)
        except ValueError:
            refuse_non_finite(batch)  # at its index in the caller's order of axes
            raise
        if grew := cores is not self.cores:
            for node, core in zip(self.nodes, cores.arrays, strict=True):
                node.core = self._from_model(core)
        return self._from_model(latents), grew, error


def _is_orthonormal(core: Array, tolerance: float) -> bool:
    """Checks U.T @ U @ v = v for one vector v, which is cheap. Not in BLAS, whose threads would slow ours."""
    axes, probe = list(range(core.ndim)), np.cos(np.arange(core.shape[-1]) ** 2)
    back = np.einsum(core, axes, np.einsum("...i,i", core, probe), axes[:-1], axes[-1:])
    return bool(np.abs(back - probe).max(initial=0) <= tolerance)


def orthonormalised(parent: TuckerCore, core: Array, tolerance: float) -> Array:
    """Makes the cores below a node orthonormal, as the bound needs, and returns its own core for the same tensors.

    A script's cores may not be, nor htucker's after many updates.
    """
    for axis, node in enumerate(parent.children):
        own = orthonormalised(node, node.core, tolerance) if isinstance(node, TuckerCore) else node.core
        if not _is_orthonormal(own := np.asarray(own, float), tolerance):
            q, r = np.linalg.qr(own.reshape(-1, own.shape[-1]))
            signs = np.where(r.diagonal() < 0, -1, 1)  # so that a core that was nearly orthonormal hardly moves
            own = (q * signs).reshape(*own.shape[:-1], len(r))
            core = linalg.mode_dot(core, (signs[:, None] * r)[:, : core.shape[axis]], axis)
        node.core = own
    return core


def _renumbered(nest: Nest, count: int) -> Nest:
    return tuple(count - 1 - it if isinstance(it, int) else _renumbered(it, count) for it in nest)
