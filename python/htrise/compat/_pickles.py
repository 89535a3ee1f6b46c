"""Reads the pickles that htucker's `save` writes. No class or function that a file names is ever called.

htucker's classes become inert records. NumPy's own ways to rebuild an array trust their arguments, so
arrays, scalars and dtypes are rebuilt here, from their bytes, and only once the file has ended: a pickle can
set the state of any object that it gets hold of.
"""

import math
import pickle
from typing import IO, Any, NamedTuple

import numpy as np

from htrise._model.tree import Nest, modes_of, parse_tree
from htrise._types import Array

_CLASSES = ("HTucker", "TuckerCore", "TuckerLeaf", "Tree", "Node")
_MODULES = ("htucker", "htucker.algs", "htucker.core", "htucker.ht", "htucker.tree")
_WORKING_STATE = ("root", "leaves", "transfer_nodes", "nodes2Expand", "_dimension_tree")


class Saved(NamedTuple):
    attributes: dict[str, Any]
    nest: Nest  # empty if nothing was compressed
    cores: dict[tuple[int, ...], Array]
    latents: Array | None


class _Record:
    """Any object of a file: the arguments that it was made with, and the state that it was then given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Dtype(_Record):
    def value(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(str(self.arguments[0]))
        if dtype.kind in "mM":
            unit, count = self.state[8][1][:2]
            dtype = np.dtype(f"{dtype.kind}8[{count}{unit.decode()}]")
        if dtype.kind not in "fiubcmMSUO":
            raise pickle.UnpicklingError(f"it holds values of type {dtype}")
        return np.dtype(dtype.newbyteorder(self.state[1]).str)


class _Array(_Record):
    def value(self) -> Array:
        _, shape, dtype, fortran, data = self.state
        return _array(data, dtype, shape, "F" if fortran else "C")


class _Buffer(_Record):
    def value(self) -> Array:
        return _array(*self.arguments)


class _Scalar(_Record):
    def value(self) -> Any:
        dtype, data = self.arguments
        return _array(data, dtype, (), "C")[()]


def _array(data: Any, dtype: _Dtype, shape: tuple[int, ...], order: Any, axes: Any = None) -> Array:
    if axes is not None:
        return _array(data, dtype, shape, "C").transpose(axes)
    if dtype.value().hasobject:
        return np.fromiter(map(_plain, data), object).reshape(shape)
    if len(data) != math.prod(shape) * dtype.value().itemsize:
        raise pickle.UnpicklingError("an array's size is wrong")
    return np.ndarray(shape, dtype.value(), bytearray(data), order=order)


_NUMPY: dict[tuple[str, str], type[_Record]] = {
    ("numpy", "dtype"): _Dtype,
    ("numpy", "ndarray"): _Record,
    ("numpy.core.multiarray", "_reconstruct"): _Array,
    ("numpy.core.multiarray", "scalar"): _Scalar,
    ("numpy.core.numeric", "_frombuffer"): _Buffer,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module in _MODULES and name in _CLASSES:
            return type(name, (_Record,), {})
        found = _NUMPY.get((module.replace("numpy._core", "numpy.core"), name))
        if found is None:
            raise pickle.UnpicklingError(f"it names {f'{module}.{name}'!r:.80}, which could run code")
        # A subclass for this file alone, since a pickle can set attributes on what it names.
        return type(name, (found,), {})


def _plain(value: Any) -> Any:
    if isinstance(value, _Array | _Buffer | _Dtype | _Scalar):
        return value.value()
    if isinstance(value, _Record):
        raise pickle.UnpicklingError(f"an attribute holds a {type(value).__name__}")
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    return type(value)(map(_plain, value)) if isinstance(value, list | tuple | set | frozenset) else value


def read_pickle(file: IO[bytes]) -> Saved:
    model = _Unpickler(file).load()
    if type(model).__name__ != "HTucker":
        raise pickle.UnpicklingError("it holds no HTucker")
    state = model.state
    attributes = {name: _plain(value) for name, value in state.items() if name not in _WORKING_STATE}
    if state["root"] is None:
        return Saved(attributes, (), {}, None)
    if not state["_iscompressed"]:
        raise pickle.UnpicklingError("it was saved after htucker's reconstruct_all, which overwrites the cores")
    cores: dict[tuple[int, ...], Array] = {}

    def visit(holder: _Record, node: _Record | None) -> "int | Nest":
        # From the root down, htucker links the holders of the cores; from the leaves up, the tree's nodes.
        if type(holder).__name__ == "TuckerLeaf":
            nest: int | Nest = (
                sum(len(modes) == 1 for modes in cores) if node is None else int(_plain(holder.state["leaf_idx"]))
            )
        elif node is None:
            nest = tuple(visit(holder.state[side], None) for side in ("left", "right"))
        else:
            nest = tuple(visit(child.state["real_node"], child) for child in node.state["children"])
        cores[modes_of(nest)] = np.asarray(_plain(holder.state["core"]), float)
        return nest

    root = state["root"]
    nest = parse_tree(visit(root, None if root.state.get("left") else state["_dimension_tree"].state["root"]))
    assert not isinstance(nest, str)
    return Saved(attributes, nest, cores, cores.pop(modes_of(nest)))
