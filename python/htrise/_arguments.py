"""Checks of the integers, sequences and arrays that a user gives."""

import operator
from typing import Any

import numpy as np

# DLPack's devices that are the CPU's memory: plain, pinned by CUDA or ROCm, and managed by CUDA.
_HOST_DEVICES = (1, 3, 11, 13)
_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")


def is_integer(given: Any) -> bool:
    """Having `__index__` is not enough: every array has it."""
    try:
        operator.index(given)
    except TypeError:
        return False
    return not isinstance(given, bool)


def integer(name: str, value: Any, least: int | None = None) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def axes_of(axis: Any, ndim: int) -> tuple[int, ...]:
    """NumPy's `axis` argument as ascending axes: None for all, an integer, or a tuple of them."""
    given = range(ndim) if axis is None else [integer("axis", it) for it in (axis if is_sequence(axis) else [axis])]
    for one in given:
        if not -ndim <= one < ndim:
            raise getattr(np, "exceptions", np).AxisError(one, ndim)  # NumPy 1.24 has no such module
    if len(axes := sorted({one % ndim for one in given})) < len(given):
        raise ValueError(f"axis={axis} names an axis twice")
    return tuple(axes)


def is_sequence(given: Any) -> bool:
    return isinstance(given, tuple | list | range) or np.ndim(given) == 1


def as_numpy(given: Any) -> Any:
    """What `numpy.asarray` can take, without a copy. It does not know DLPack, and would make an array of objects."""
    if hasattr(given, "__dask_graph__"):  # whose own conversion would drop a mask
        given = given.compute()
    if isinstance(given, np.ndarray) or not hasattr(given, "__dlpack__"):
        return given
    name = type(given).__name__
    if hasattr(given, "__dlpack_device__") and given.__dlpack_device__()[0] not in _HOST_DEVICES:
        raise TypeError(f"this {name} is not in the CPU's memory; copy it there first, as with .cpu() or .get()")
    try:
        return np.asanyarray(given) if any(hasattr(given, it) for it in _PROTOCOLS) else np.from_dlpack(given)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(f"this {name} cannot be read ({error}); give a plain array of a type that NumPy has") from error
