"""htucker's one class for compressing tensors and updating them."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise import linalg
from htrise._api.stream import Stream
from htrise._api.validation import real_array
from htrise._arguments import integer
from htrise._model.cores import corner, padded
from htrise._model.tree import Nest, modes_of
from htrise._types import Array, Path, Shape
from htrise.compat import _files
from htrise.compat._network import Network, empty_nodes, in_fortran_order, orthonormalised
from htrise.compat.core import TuckerCore, TuckerLeaf
from htrise.compat.tree import Node, Tree, createDimensionTree
from htrise.compat.utils import NotFoundError

_NO_RTOL = 1e-12  # the rtol if none is set: it drops little but rounding errors
_LEAST_RTOL = 1e-14  # without corrections, which nodes cannot hold, float64 reaches no lower
_STRUCTURE = ("root", "leaves", "transfer_nodes", "_dimension_tree", "_leaf_count", "_iscompressed", "_full", "_room")


class HTucker:
    """A tensor, or a growing batch of them, in hierarchical Tucker form.

    Attributes:
        rtol: The relative error to allow in the next tensor or batch, in the Frobenius norm.
        root: Its `core` holds the latents: (r1, r2), or (r1, r2, N) for a batch.
        leaves: For each mode, a node whose `core` is (size, rank).
        transfer_nodes: The nodes between, shallowest first and from right to left; a `core` is (left, right, rank).
        original_shape: The shape of one tensor, as a list.
        batch_count: The number of tensors so far.
    """

    original_shape: list[int]
    batch_count: int

    def __init__(self) -> None:
        self.rtol: float | None = None
        self.batch_dimension: int | None = None
        self.root: Any = None
        self.leaves: Any = None
        self.transfer_nodes: Any = None
        self._dimension_tree: Tree | None = None
        self._leaf_count: int | None = None
        self._iscompressed = False
        self._worst = (0.0, 0.0)  # the largest rtol and error of the batches in the root
        # What `reconstruct_all` left in the root, and the latents that it displaced.
        self._full: tuple[Array, Array] | None = None
        # The root's core, and the longer array that it is the start of: appending copies no old latents.
        self._room: tuple[Array, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_room": None}  # in a copy, the root's core is no longer a view of it

    def initialize(
        self, tensor: Any, dimension_tree: Tree | None = None, batch: bool = False, batch_dimension: int | None = None
    ) -> None:
        """Start anew, for tensors like this one. With `batch`, one of its axes counts them: by default the last."""
        shape = list(real_array(tensor).shape)
        self.batch_dimension = _axis(batch_dimension, len(shape)) if batch else None
        self.batch_count = 1 if self.batch_dimension is None else shape.pop(self.batch_dimension)
        self.original_shape, self._leaf_count, self._dimension_tree = shape, len(shape), dimension_tree
        self.root, self.leaves, self.transfer_nodes = None, [None] * len(shape), [None] * (len(shape) - 2)
        self._iscompressed, self._full, self._room = False, None, None

    # Compressing

    def compress_leaf2root(self, tensor: Any = None, dimension_tree: Tree | None = None) -> None:
        """Compress one tensor within `rtol`. The tree defaults to that of `initialize`, then to the balanced one."""
        self._compress(_given(tensor)[..., None], dimension_tree)
        self.root.core, self.batch_dimension = self.root.core[..., 0], None

    def compress_root2leaf(self, tensor: Any = None, isroot: bool = False) -> None:
        """As `compress_leaf2root`, and a root of two children is made diagonal. `isroot` has no effect."""
        self.compress_leaf2root(tensor)
        if len(self.root.children) == 2:
            u, s, v = linalg.truncated_svd(self.root.core)
            self.root.core = np.diag(s)
            for child, rotation in zip(self.root.children, (u.T, v), strict=True):
                child.core = linalg.mode_dot(child.core, rotation, -1)

    def compress_leaf2root_batch(
        self, tensor: Any = None, dimension_tree: Tree | None = None, batch_dimension: int | None = None
    ) -> None:
        """Compress a first batch within `rtol`: the paper's BHT-l2r."""
        tensor = _given(tensor)
        axis = _axis(self.batch_dimension if batch_dimension is None else batch_dimension, tensor.ndim)
        self._compress(np.moveaxis(tensor, axis, -1), dimension_tree)
        self.batch_dimension = axis

    def compress_sanity_check(self, tensor: Any) -> tuple[Array, ...]:
        """The exact cores of a 4-mode tensor: the leaves, the left node, the right with its rank first, the root."""
        if real_array(tensor).ndim != 4:
            raise ValueError("compress_sanity_check takes a tensor of four modes; for others, use compress_root2leaf")
        model = HTucker()
        model.compress_root2leaf(tensor)
        left, right = (node.core for node in model.root.children)
        return *(leaf.core for leaf in model.leaves), left, np.moveaxis(right, -1, 0), model.root.core

    def _compress(self, batch: Array, tree: Tree | None) -> None:
        shape = Stream(0, sample_shape=batch.shape[:-1]).options["sample_shape"]  # which refuses a bad shape
        if not batch.size:
            raise ValueError("the batch is empty; start with one tensor or more")
        tree = tree or self._dimension_tree or createDimensionTree(shape, 2, 1)
        nest = tree._nest()
        if len(modes_of(nest)) != len(shape):
            assert tree.root is not None
            shape = tuple(tree.root.val)
            batch = _reshaped(batch, shape, batch.shape[-1])
        root = empty_nodes(nest, shape)
        root.core, _, error = Network(root, in_fortran_order(batch)).fit(batch, rtol := self._tolerance())
        self._adopt(root, tree)
        self._worst = rtol, error
        self.original_shape, self.batch_count = list(shape), batch.shape[-1]

    def _adopt(self, root: TuckerCore, tree: Tree) -> None:
        nodes: list[TuckerCore | TuckerLeaf] = [root]
        for node in nodes:
            nodes += node.children[::-1] if isinstance(node, TuckerCore) else []
        self.transfer_nodes = [node for node in nodes[1:] if isinstance(node, TuckerCore)]
        self.leaves = sorted((it for it in nodes if isinstance(it, TuckerLeaf)), key=lambda leaf: leaf.leaf_idx or 0)
        self.root, self._dimension_tree, self._leaf_count = root, tree, len(self.leaves)
        self._iscompressed, self._full, self._room = True, None, None
        assert tree.root is not None
        _link(tree.root, root)

    def _tolerance(self) -> float:
        return _NO_RTOL if self.rtol is None else max(Stream(self.rtol).options["rtol"] or 0, _LEAST_RTOL)

    # Updating

    def incremental_update(self, new_tensor: Any) -> Array:
        """Grow the bases until they hold one more tensor within `rtol`. Returns its latent, which is not stored."""
        batch = _reshaped(real_array(new_tensor)[..., None], self._shape(), 1)
        return self._update(batch, False)[0][..., 0]

    def incremental_update_batch(
        self, new_tensor: Any, batch_dimension: int | None = None, append: bool = True
    ) -> bool:
        """Grow the bases until they hold a batch within `rtol`: HT-RISE. Returns whether they grew.

        The batch counts in `batch_count`, and with `append` its latents join the root's.
        """
        batch = self._as_batch(new_tensor, batch_dimension)
        grew = bool(batch.size) and self._update(batch, append)[1]
        self.batch_count += batch.shape[-1]
        return grew

    def _update(self, batch: Array, append: bool) -> tuple[Array, bool]:
        rtol, mirrored, stored = self._tolerance(), in_fortran_order(batch), self._latents()
        self._with_batch_axis(stored)
        network = Network(self.root, mirrored)
        if not network.is_orthonormal(tolerance := max(rtol**2 / 64, 1e-12)):
            self.root.core = stored = orthonormalised(self.root, stored, tolerance)
            network = Network(self.root, mirrored)
        latents, grew, error = network.fit(batch, rtol)
        ranks = latents.shape[:-1]
        if append:
            self.root.core = self._joined(self._with_batch_axis(stored), latents)
            self._worst = max(self._worst[0], rtol), max(self._worst[1], error)
        else:
            self.root.core = padded(stored, (*ranks, *stored.shape[len(ranks) :]))
        self._full = None
        return latents, grew

    def _joined(self, old: Array, new: Array) -> Array:
        first, total = old.shape[-1], old.shape[-1] + new.shape[-1]
        room = self._room[1] if self._room is not None and self._room[0] is old else None
        if room is None or room.shape[:-1] != new.shape[:-1] or room.shape[-1] < total:
            room = np.zeros((*new.shape[:-1], total + total // 2), order="F")
            room[corner(old.shape)] = old
        room[..., first:total] = new
        self._room = room[..., :total], room
        return self._room[0]

    # Latents and back

    def project(self, new_tensor: Any, batch: bool = False, batch_dimension: int | None = None) -> Array:
        """A tensor's latent (r1, r2), or a batch's latents (r1, r2, N)."""
        tensor, shape = real_array(new_tensor), self._shape()
        single = not batch and (tensor.size == math.prod(shape) or tensor.shape[:-1] != shape)
        tensor = (
            _reshaped(tensor[..., None], shape, 1)
            if single
            else self._as_batch(tensor, batch_dimension if batch else -1)
        )
        latents = Network(self.root, in_fortran_order(tensor)).project(tensor)
        return latents[..., 0] if single else latents

    def reconstruct(self, core: Any, batch: bool = False, batch_dimension: int | None = None) -> Array:
        """The tensor of a latent, or the batch of several, whose axis goes last or to `batch_dimension`.

        Older, smaller latents are padded with zeros. The latents' shape says whether they are a `batch`.
        """
        self._shape()
        core = real_array(core)
        values = Network(self.root, True).reconstruct(self._with_batch_axis(core))
        if core.ndim == len(self.root.children):
            return values[..., 0]
        return np.moveaxis(values, -1, _axis(batch_dimension, values.ndim))

    def reconstruct_all(self) -> Array:
        """All that the root holds. The result also stays in `root.core`, until the next update."""
        self._shape()
        latents = self._latents()
        self.root.core = full = self.reconstruct(latents)
        self._full = full, latents
        return full

    def _latents(self) -> Array:
        return self._full[1] if self._full and self._full[0] is self.root.core else real_array(self.root.core)

    def _shape(self) -> Shape:
        """That of one tensor, which follows the leaves if a script has changed them."""
        if self.root is None:
            raise ValueError("nothing is compressed yet; call compress_leaf2root or compress_leaf2root_batch first")
        return tuple(len(leaf.core) for leaf in self.leaves)

    def _with_batch_axis(self, latents: Array) -> Array:
        ranks = tuple(child.shape[-1] for child in self.root.children)
        if latents.ndim - len(ranks) not in (0, 1) or any(map(int.__gt__, latents.shape, ranks)):
            raise ValueError(f"a core of shape {latents.shape} does not fit the ranks {ranks}; put any batch axis last")
        return latents if latents.ndim > len(ranks) else latents[..., None]

    def _as_batch(self, given: Any, axis: int | None) -> Array:
        tensor, shape = np.atleast_1d(real_array(given)), self._shape()
        axis = self.batch_dimension if axis is None else axis
        # The last axis stays the last, when a batch comes in a shape of its own.
        last = axis is None or (axis == len(shape) and tensor.ndim != axis + 1 and _fills(tensor.shape[:-1], shape))
        if not last and axis is not None and axis < tensor.ndim:
            tensor = np.moveaxis(tensor, _axis(axis, tensor.ndim), -1)
        return _reshaped(tensor, shape, tensor.size // math.prod(shape))

    # Sizes

    def get_ranks(self) -> dict[str, int] | None:
        """The ranks of "leaf0", ..., of "node0", ... as in `transfer_nodes`, and the tensors in the "root"."""
        if self.root is None:
            return None
        ranks = {"root": self._with_batch_axis(self._latents()).shape[-1]}
        for name, nodes in (("node", self.transfer_nodes), ("leaf", self.leaves)):
            ranks |= {f"{name}{at}": node.shape[-1] for at, node in enumerate(nodes)}
        return ranks

    def get_memory_size(self) -> int:
        """The bytes of all cores."""
        return 0 if self.root is None else self._latents().nbytes + sum(core.nbytes for core in self._bases())

    @property
    def compression_ratio(self) -> float:
        """The values of `batch_count` tensors, over the numbers in the bases and in that many latents."""
        values, latent = math.prod(self._shape()), math.prod(child.shape[-1] for child in self.root.children)
        stored = latent * self.batch_count + sum(core.size for core in self._bases())
        return values * self.batch_count / stored if stored else math.inf

    def _bases(self) -> list[Array]:
        return [np.asarray(node.core) for node in (*self.transfer_nodes, *self.leaves)]

    # Files

    def save(self, fileName: Path, fileType: str = "hto", directory: Path = "./") -> None:
        """Write an htrise file, with the plain attributes that a script has set. A name without a suffix gets one."""
        path = os.path.join(directory, fileName)
        if os.path.splitext(path)[1] not in (".hto", ".htr", ".npy"):
            path = f"{path}.{fileType}"
        if not path.endswith((".hto", ".htr")):
            raise (NotImplementedError if path.endswith(".npy") else NameError)(f"cannot write {path}; use .hto")
        attributes = {name: value for name, value in vars(self).items() if name not in _STRUCTURE}
        if self.root is None:
            _files.write(path, attributes, None, None)
            return
        latents = self._latents()
        self._with_batch_axis(latents)
        if not latents.shape[-1] and latents.ndim > len(self.root.children):
            raise ValueError("the root's core holds no tensor; keep one or more, such as root.core[..., :1]")
        if any(node.shape[-1] > math.prod(node.shape[:-1]) for node in (*self.transfer_nodes, *self.leaves)):
            raise ValueError("a core has more vectors than rows, which a file cannot hold; save before cutting it")
        _files.write(path, attributes, Network(self.root, False).cores, latents)

    @staticmethod
    def load(file: Path, directory: Path = "./") -> "HTucker":
        """Read a file that `save` wrote, here or in htucker. Neither kind can run code."""
        path = os.path.join(directory, file)
        saved = _files.read(f"{path}.hto" if not os.path.exists(path) and os.path.exists(f"{path}.hto") else path)
        model = HTucker()
        vars(model).update({name: value for name, value in saved.attributes.items() if name not in _STRUCTURE})
        if saved.nest:
            shape = tuple(len(saved.cores[mode,]) for mode in sorted(modes_of(saved.nest)))
            root = empty_nodes(saved.nest, shape)
            network = Network(root, False)
            for node, modes in zip(network.nodes, network.cores.geometry.tree.modes, strict=True):
                node.core = np.array(saved.cores[modes])
            root.core = saved.latents
            if "_worst" not in saved.attributes:  # htucker keeps only the last rtol
                model._worst = (model._tolerance(),) * 2
            model._adopt(root, _tree_of(saved.nest, shape))
        return model


def _given(tensor: Any) -> Array:
    if tensor is None:
        raise NotFoundError("no tensor was given; pass the one to compress")
    return real_array(tensor)


def _axis(given: int | None, count: int) -> int:
    axis = -1 if given is None else integer("batch_dimension", given)
    if not -count <= axis < count:
        raise ValueError(f"batch_dimension={given} is not one of the tensor's {count} axes; leave it out for the last")
    return axis % count


def _fills(given: Sequence[int], shape: Shape) -> bool:
    return math.prod(given) == math.prod(shape)


def _reshaped(batch: Array, shape: Shape, count: int) -> Array:
    if not _fills(batch.shape, (*shape, count)):
        raise ValueError(
            f"an input of {batch.size} values cannot be reshaped to {'a tensor' if count == 1 else 'tensors'} of "
            f"shape {shape}; give {math.prod(shape)} values for each, and several only as a batch"
        )
    return batch.reshape((*shape, count), order="F")


def _link(node: Node, holder: TuckerCore | TuckerLeaf) -> None:
    node.real_node = holder
    if len(node.children) == 1:
        _link(node.children[0], holder)
    elif isinstance(holder, TuckerCore):
        for pair in zip(node.children, holder.children, strict=False):
            _link(*pair)


def _tree_of(nest: Nest, shape: Shape) -> Tree:
    tree = Tree()

    def insert(group: "int | Nest", parent: Node | None) -> None:
        node = tree.insertNode([shape[mode] for mode in modes_of(group)], parent, list(modes_of(group)))
        for child in () if isinstance(group, int) else group:
            insert(child, node)

    insert(nest, None)
    return tree
