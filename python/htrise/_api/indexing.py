"""NumPy's indexing, split into which indices to decode and how to arrange them."""

import operator
from typing import Any, NamedTuple

import numpy as np

from htrise._arguments import as_numpy
from htrise._types import Array, Shape

_VALID = "only integers, slices, ..., None and arrays of integers or booleans are valid indices"


class Selection(NamedTuple):
    """array[key] is box[arrangement], where the box has the `wanted` indices of each axis; None is all."""

    wanted: list[Array | None]
    arrangement: tuple[Any, ...]


def select(key: Any, shape: Shape, owner: str = "stream") -> Selection:
    items = [_plain(item) for item in (key if isinstance(key, tuple) else (key,))]
    if sum(item is Ellipsis for item in items) > 1:
        raise IndexError("an index can have only one ellipsis (...)")
    indexed = sum(map(_axes_taken, items))
    if indexed > len(shape):
        raise IndexError(f"too many indices: the {owner} has {len(shape)} axes, but {indexed} were indexed")

    wanted: list[Array | None] = []
    arrangement: list[Any] = []
    for item in items:
        if not _axes_taken(item):
            wanted += [None] * (len(shape) - indexed if item is Ellipsis else 0)
            arrangement.append(item)
            continue
        for part in _by_axis(item, shape, len(wanted)):
            indices, local = _split(part, len(wanted), shape[len(wanted)])
            wanted.append(indices)
            arrangement.append(local)
    return Selection(wanted + [None] * (len(shape) - len(wanted)), tuple(arrangement))


def _plain(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    if not isinstance(item, bool | np.bool_ | np.ndarray) and hasattr(item, "__index__") and np.ndim(item) == 0:
        return operator.index(item)
    array = np.asarray(item := as_numpy(item))
    if array.size == 0 and not isinstance(item, np.ndarray):
        return array.astype(np.intp)
    if array.dtype.kind not in "iub":
        raise IndexError(f"{_VALID}, not {item!r:.60}")
    return int(array) if array.ndim == 0 and array.dtype.kind != "b" else array


def _is_mask(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind == "b"


def _axes_taken(item: Any) -> int:
    return 0 if item is None or item is Ellipsis else item.ndim if _is_mask(item) else 1


def _by_axis(item: Any, shape: Shape, axis: int) -> tuple[Any, ...]:
    if not _is_mask(item):
        return (item,)
    if item.shape != shape[axis : axis + item.ndim]:
        raise IndexError(f"a boolean index of shape {item.shape} does not fit axis {axis} of shape {shape}")
    return np.nonzero(item)


def _split(item: int | slice | Array, axis: int, size: int) -> tuple[Array | None, Any]:
    if isinstance(item, slice):
        run = range(size)[item]
        order = slice(None, None, 1 if run.step > 0 else -1)
        run = run[order]
        return None if len(run) == size else np.arange(len(run)) * min(run.step, size) + run.start, order
    for index in (item,) if isinstance(item, int) else (int(item.min()), int(item.max())) if item.size else ():
        if not -size <= index < size:
            raise IndexError(f"index {index} is out of bounds for axis {axis} with size {size}")
    if isinstance(item, int):
        return np.array([item % size]), 0
    indices, places = np.unique(item.astype(np.intp) % max(size, 1), return_inverse=True)
    return None if len(indices) == size else indices, places.reshape(item.shape)
