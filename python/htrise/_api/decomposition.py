"""A tensor in hierarchical Tucker form, with its algebra. It checks arguments, and `_model` does the work."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from htrise._api import decomposition_file, given_cores
from htrise._api.indexing import select
from htrise._arguments import as_numpy, axes_of, integer
from htrise._codecs.options import check_options
from htrise._codecs.paper.corrections import Corrections
from htrise._model import conversions, entries, hsvd
from htrise._model.dense import along
from htrise._model.layout import Geometry, Layout
from htrise._model.network import Network, add, constant, multiply, tree_of
from htrise._model.precision import ROUNDOFF
from htrise._model.region import Region
from htrise._model.tree import resolve_tree
from htrise._threads import check_threads
from htrise._types import Array, DType, Path, Shape


class Decomposition:
    """An array in hierarchical Tucker form, real or complex. It never changes.

    `decompose`, `load_decomposition` and the `from_` methods make one. `a + b`, `a - b`, `-a`, the entrywise `a * b`,
    and these and `/` with a number give new ones, exactly and at higher ranks. An index or `numpy.asarray` gives
    NumPy's values.
    """

    __module__ = "htrise"
    __array_priority__ = 1.0  # so that NumPy's numbers leave `2.0 * a` to us

    def __init__(
        self,
        network: Network,
        shape: Shape,
        dtype: DType,
        error: float = 0.0,
        corrections: Corrections | None = None,
        threads: int | None = None,
    ) -> None:
        """`corrections` count the real and imaginary parts as values."""
        self._network, self._shape, self._dtype, self._error = network, shape, dtype, error
        self._corrections, self._threads = corrections, threads

    def _derived(self, network: Network, shape: Shape, dtype: DType, error: float = 0.0) -> "Decomposition":
        return Decomposition(network, shape, dtype, error, threads=self._threads)

    # From other forms

    @classmethod
    def from_cp(cls, factors: Any, tree: str | Sequence[Any] = "balanced") -> "Decomposition":
        """A sum of products of vectors: a matrix (size, terms) for each mode, or TensorLy's (weights, factors)."""
        return cls._of(*given_cores.cp(factors, tree))

    @classmethod
    def from_tucker(cls, core: Any, factors: Sequence[Any]) -> "Decomposition":
        """A core and a matrix (size, rank) for each of its modes, on the tree "flat"."""
        return cls._of(*given_cores.tucker(core, factors))

    @classmethod
    def from_tt(cls, cores: Sequence[Any]) -> "Decomposition":
        """A tensor train of cores (left rank, size, right rank), on the tree "train"."""
        return cls._of(*given_cores.train(cores))

    @classmethod
    def from_cores(cls, cores: Mapping[tuple[int, ...], Any]) -> "Decomposition":
        """From a mapping like `cores`, whose keys give the tree. The bases need not be orthonormal."""
        return cls._of(*given_cores.hierarchical(cores))

    @classmethod
    def _of(cls, network: Network, dtype: DType) -> "Decomposition":
        return cls(network, network.sizes, dtype)

    # What it is

    @property
    def shape(self) -> Shape:
        """The array's shape."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    @property
    def dtype(self) -> DType:
        """The type of `full()`. The cores are in double precision."""
        return self._dtype

    @property
    def error(self) -> float:
        """The relative error from the array of `decompose`, or a bound on that of `truncate`. Otherwise 0."""
        return self._error

    @property
    def layout(self) -> Layout:
        """The modes' sizes and the tree."""
        return Layout(self._network.sizes, self._network.tree.nest)

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        """The rank of each node below the root, keyed by its modes."""
        return {modes: self._network.rank(node) for node, modes in enumerate(self._network.tree.modes)}

    @property
    def cores(self) -> dict[tuple[int, ...], Array]:
        """Each node's core, as `Stream.cores`, and under all the modes the root's: an axis for each child."""
        network, tree = self._network, self._network.tree
        root = network.transfer(network.root)
        if len(tree.top) == 1:  # the one leaf has the root's key
            return {(0,): along(root, network.explicit(0).T, 1)[0]}
        views = {modes: np.moveaxis(network.explicit(node), 0, -1) for node, modes in enumerate(tree.modes)}
        for view in views.values():
            view.flags.writeable = False
        return views | {tree.mode_order: root[0].copy()}

    @property
    def element_ratio(self) -> float:
        """The array's values over the numbers in the cores."""
        stored, values = sum(core.size for core in self.cores.values()), math.prod(self.shape)
        return values / stored if values < stored << 1000 else math.inf

    def __repr__(self) -> str:
        return f"<htrise.Decomposition of shape {self.shape}, element ratio {self.element_ratio:.3g}>"

    # Values

    def full(self) -> Array:
        """The array. From `decompose`, it is within `rtol`."""
        threads = check_threads(self._threads)
        if self._corrections is None:
            return entries.full(self._network, self._dtype, threads).reshape(self._shape)
        with np.errstate(over="ignore", invalid="ignore"):  # values that overflow are among the corrected
            values = entries.full(self._network, self._dtype, threads)
        values.view(values.real.dtype)[self._corrections.positions] = self._corrections.values
        return values.reshape(self._shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a decomposition has to be multiplied out, which is a copy; leave out copy=False")
        return np.asarray(self.full(), dtype)

    def __getitem__(self, key: Any) -> Any:
        """Values, indexed as in NumPy. Unless the index names single points, it works out their whole box."""
        wanted, arrangement = select(key, self._shape, "decomposition")
        if self._corrections is not None:
            return self.full()[key]
        if (points := _points(wanted, arrangement, self._shape)) is not None:
            return self.at(points.reshape(-1, self.ndim)).reshape(points.shape[:-1])
        if self._is_folded:
            region = Region(
                Geometry(self._shape, self.layout), [it if it is None or len(it) else None for it in wanted]
            )
            values = entries.box(self._network, region.kept).reshape(region.shape)
            for axis, indices in enumerate(wanted):
                values = values if indices is None else values.take(region.locate(axis, indices)[0], axis)
            return self._typed(values)[arrangement]
        kept = {mode: indices for mode, indices in enumerate(wanted) if indices is not None}
        shape = [len(kept[mode]) if mode in kept else size for mode, size in enumerate(self._shape)]
        shape, arrangement = _without_integers(shape, arrangement)
        return self._typed(entries.box(self._network, kept)).reshape(shape)[arrangement]

    def at(self, indices: Any) -> Array:
        """The values at M points, given as integers of shape (M, ndim)."""
        indices, sizes = np.asarray(as_numpy(indices)), np.array(self._shape, np.intp)
        if indices.shape[1:] != (self.ndim,):
            raise ValueError(
                f"indices of shape {indices.shape} do not fit a decomposition of shape {self._shape}; "
                f"give a row of {self.ndim} for each point"
            )
        if indices.size and indices.dtype.kind not in "iu":
            raise TypeError(f"indices must be integers, not {indices.dtype}")
        if indices.size and (indices.min() < 0 or (indices >= sizes).any()):
            for row, axis in np.argwhere((indices < -sizes) | (indices >= sizes))[:1]:
                raise IndexError(f"index {indices[row, axis]} is out of bounds for axis {axis} with size {sizes[axis]}")
            indices = indices % sizes
        indices = indices.astype(np.intp, copy=False)
        if self._corrections is not None or self._is_folded:
            flat = indices @ np.array([math.prod(self._shape[axis + 1 :]) for axis in range(self.ndim)], np.intp)
            if self._corrections is not None:
                return np.asarray(self.full().ravel()[flat])
            indices = np.transpose(np.unravel_index(flat, self._network.sizes))
        return self._typed(entries.points(self._network, indices))

    def _typed(self, values: Array) -> Array:
        """A copy, if the values could be a view of a core."""
        shared = any(np.may_share_memory(values, core) for core in self._network.cores if core is not None)
        return values.astype(self._dtype, copy=shared)

    # Exact algebra

    def __add__(self, other: Any) -> "Decomposition":
        return self._combined(other, add, lambda number: add(self._network, constant(self._network, number)))

    def __mul__(self, other: Any) -> "Decomposition":
        return self._combined(other, multiply, self._network.scaled)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Decomposition":
        return self * -1

    def __sub__(self, other: Any) -> "Decomposition":
        return self.__add__(-other if isinstance(other, Decomposition) else -_number(other))

    def __rsub__(self, other: Any) -> "Decomposition":
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> "Decomposition":
        return self * (1 / _number(other))

    def _combined(
        self, other: Any, both: Callable[[Network, Network], Network], with_number: Callable[[complex], Network]
    ) -> "Decomposition":
        if isinstance(other, Decomposition):
            dtype = np.result_type(self._dtype, other._dtype)
            return self._derived(both(self._network, self._matching(other)), self._shape, dtype)
        dtype = np.result_type(self._dtype, "c8") if isinstance(number := _number(other), complex) else self._dtype
        return self._derived(with_number(number), self._shape, dtype)

    def _matching(self, other: Any) -> Network:
        if not isinstance(other, Decomposition):
            raise TypeError(f"a {type(other).__name__} is not a Decomposition; make one with htrise.decompose")
        if other._shape != self._shape:
            raise ValueError(f"the decompositions have shapes {self._shape} and {other._shape}; they must be the same")
        if other.layout != self.layout:
            raise ValueError(
                f"the decompositions, of shapes {self._shape} and {other._shape}, have different modes or trees: "
                f"{self.layout} and {other.layout}; make them with the same, or convert both by from_tt(a.to_tt())"
            )
        return other._network

    def mode_dot(self, matrix: Any, mode: int) -> Any:
        """The product of a matrix (new size, size) with an axis. A vector removes the axis."""
        (matrix,), dtype = given_cores.checked([matrix])
        (axis,) = axes_of(integer("mode", mode), self.ndim)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != self._shape[axis] or not matrix.size:
            raise ValueError(
                f"a matrix of shape {matrix.shape} does not fit axis {axis} of a decomposition of shape {self._shape}; "
                f"give one of {self._shape[axis]} columns, or a vector of as many values"
            )
        shape = (*self._shape[:axis], *matrix.shape[:-1], *self._shape[axis + 1 :])
        network, modes = self._network, self._modes_of([axis])
        if modes is None or len(modes) != 1:
            network, modes = self._with_axes_as_modes(), [axis]
        return self._contracted(network, {modes[0]: matrix}, shape, np.result_type(self._dtype, dtype))

    def sum(self, axis: Any = None, dtype: None = None, out: None = None) -> Any:
        """A number, or a decomposition of the other axes. `dtype` and `out` are only there for `numpy.sum`."""
        return self._summed(axis, dtype, out, np.ones)

    def mean(self, axis: Any = None, dtype: None = None, out: None = None) -> Any:
        """As `sum`."""
        return self._summed(axis, dtype, out, lambda size: np.full(size, 1 / size))

    def _summed(self, axis: Any, dtype: None, out: None, weights: Callable[[int], Array]) -> Any:
        if dtype is not None or out is not None:
            raise TypeError("a decomposition's sum and mean take no dtype or out; leave them out")
        axes = axes_of(axis, self.ndim)
        shape = tuple(size for axis, size in enumerate(self._shape) if axis not in axes)
        network, modes = self._network, self._modes_of(axes)
        if modes is None:
            network, modes = self._with_axes_as_modes(), axes
        sizes = network.sizes
        return self._contracted(network, {mode: weights(sizes[mode]) for mode in modes}, shape, self._dtype)

    def _contracted(self, network: Network, factors: Mapping[int, Array], shape: Shape, dtype: DType) -> Any:
        """With a matrix or a vector along some modes, which gives that shape. A number, if no axis is left."""
        network = network.mode_dot({mode: np.atleast_2d(it) for mode, it in factors.items()})
        if removed := [mode for mode, factor in factors.items() if factor.ndim == 1]:
            network = network.without(removed)
        return self._derived(network, shape, dtype) if shape else dtype.type(entries.box(network, {})[0])

    def _modes_of(self, axes: Sequence[int]) -> Sequence[int] | None:
        """The modes that hold these axes. None if `reshape=` has put a part of another axis in one of them."""
        if not self._is_folded:
            return axes
        groups = [group for group in Geometry(self._shape, self.layout).groups if set(group[0]) & set(axes)]
        if sum(len(own) for own, _ in groups) > len(axes):
            return None
        return [mode for _, modes in groups for mode in modes]

    @property
    def _is_folded(self) -> bool:
        return self._network.sizes != self._shape

    def _with_axes_as_modes(self) -> Network:
        """For an axis that `reshape=` has split or merged. It goes through the array, which once existed."""
        root = entries.box(self._network, {}).reshape(1, *self._shape)
        return Network(tree_of(resolve_tree("flat", self.ndim)), [*[None] * self.ndim, root])

    def dot(self, other: "Decomposition") -> complex:
        """The inner product, as `numpy.vdot`: this one is conjugated. A float if both are real."""
        product = hsvd.dot(self._network, self._matching(other), check_threads(self._threads))
        return product if "c" in (self._dtype.kind, other._dtype.kind) else product.real

    def norm(self) -> float:
        """The Frobenius norm. That of `a - b` is accurate to the rounding of `a` and `b`, however near they are."""
        return hsvd.norm(self._network, check_threads(self._threads))

    # Lower ranks, and other forms

    def truncate(self, rtol: float | None = None, max_rank: int | None = None) -> "Decomposition":
        """With lower ranks, by the hierarchical SVD. The result's `error` bounds its relative error from this one.

        Args:
            rtol: The relative error to allow, in the Frobenius norm. 0 drops only rounding.
            max_rank: The highest rank to allow. It overrules `rtol`. Give this, or `rtol`, or both.
        """
        rtol, max_rank = check_truncation(rtol, max_rank)
        # Both tensors' values are rounded on their way out.
        rounding = 2 * ROUNDOFF[True] if np.finfo(self._dtype).bits == 32 else 0
        form = hsvd.orthonormalised(self._network, threads := check_threads(self._threads))
        network, error = hsvd.truncated(form, max(rtol - rounding, 0), max_rank, threads)
        return self._derived(network, self._shape, self._dtype, error and error + rounding)

    def to_tucker(self) -> tuple[Array, list[Array]]:
        """(core, factors) over the modes, as TensorLy takes them. A factor's columns are orthonormal."""
        return conversions.to_tucker(self._network, check_threads(self._threads))

    def to_tt(self) -> list[Array]:
        """A tensor train over the modes in their order, as TensorLy takes it: cores (left rank, size, right rank)."""
        return conversions.to_tt(self._network, check_threads(self._threads))

    def save(self, path: Path) -> None:
        """Write a file for `load_decomposition`. An older file is replaced only by a whole new one."""
        decomposition_file.save(path, self._network, self._shape, self._dtype, self._error, self._corrections)


def load_decomposition(path: Path) -> Decomposition:
    """The decomposition that `Decomposition.save` wrote.

    Raises:
        FormatError: The file holds no decomposition, or is damaged.
    """
    return Decomposition(*decomposition_file.load(path))


def check_truncation(rtol: Any, max_rank: Any) -> tuple[float, int | None]:
    if rtol is None and max_rank is None:
        raise TypeError("rtol is missing; give the relative error to allow, such as rtol=0.01, or a max_rank")
    checked = check_options({"rtol": 0 if rtol is None else rtol}).rtol or 0.0
    return checked, None if max_rank is None else integer("max_rank", max_rank, least=1)


def _number(given: Any) -> complex:
    value = given.item() if isinstance(given, np.ndarray) and not given.ndim else given
    if not isinstance(value, numbers.Complex):
        raise TypeError(
            f"a decomposition cannot be combined with a {type(given).__name__} in this way; give a number, "
            "or add or multiply by another decomposition, or take the values with full()"
        )
    number = float(value) if isinstance(value, numbers.Real) else complex(value)
    if not np.isfinite(number):
        raise ValueError(f"a decomposition holds finite values, and cannot be combined with {number}")
    return number


def _without_integers(shape: list[int], arrangement: tuple[Any, ...]) -> tuple[list[int], tuple[Any, ...]]:
    """A box's shape and index, less the axes that an integer removes: NumPy has too few for all of them.

    Beside an array, the first integer of each run stays, since it decides where NumPy puts the array's axes.
    """
    has_arrays = any(isinstance(item, np.ndarray) for item in arrangement)
    takes_axis = [isinstance(item, int | slice) or np.ndim(item) > 0 for item in arrangement]
    sizes: list[int | None] = [*shape]
    items, axis = list[Any](), 0
    for item, takes in zip(arrangement, takes_axis, strict=True):
        if isinstance(item, int) and (not has_arrays or (items and isinstance(items[-1], int))):
            sizes[axis] = None
        else:
            items.append(item)
        axis += len(shape) - sum(takes_axis) if item is Ellipsis else takes
    return [size for size in sizes if size is not None], tuple(items)


def _points(wanted: list[Array | None], arrangement: tuple[Any, ...], shape: Shape) -> Array | None:
    """The points (..., ndim) of an index with integers or their arrays for all axes, if fewer than their box."""
    if len(arrangement) != len(shape) or not all(isinstance(item, int | np.ndarray) for item in arrangement):
        return None
    if any(np.asarray(item).dtype.kind == "b" for item in arrangement):
        return None
    result = reduce(np.broadcast_shapes, map(np.shape, arrangement), tuple[int, ...]())
    if math.prod(result) >= math.prod(size if it is None else len(it) for it, size in zip(wanted, shape, strict=True)):
        return None
    columns = (own if known is None else known[own] for known, own in zip(wanted, arrangement, strict=True))
    return np.stack([np.broadcast_to(column, result) for column in columns], axis=-1)
