"""Type names and facts of number types, shared by all layers."""

import os
from typing import IO, Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
Path: TypeAlias = str | os.PathLike[str]
PathOrFile: TypeAlias = Path | IO[bytes]  # to read from; a string may be a URL

FLOAT32: DType = np.dtype(np.float32)
FLOAT64: DType = np.dtype(np.float64)
EXACT_INTEGERS = 1 << 53  # float64 holds all integers up to this


def float_type(single: bool) -> DType:
    return FLOAT32 if single else FLOAT64


def result_type(*arrays: Array) -> DType:
    """Single precision if all are floats of no more, and double otherwise. Complex if any is."""
    single = all(array.dtype.kind in "fc" and array.real.itemsize <= 4 for array in arrays)
    return np.result_type(float_type(single), *(np.complex64 for array in arrays if array.dtype.kind == "c"))
