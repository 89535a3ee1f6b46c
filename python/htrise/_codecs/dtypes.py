"""How a file names a NumPy type, and which values it refuses."""

import re

import numpy as np

from htrise._codecs.binary import pack_values
from htrise._types import Array, DType

_DTYPE_NAME = re.compile(r"[<>|](\w)[1-9]\d{0,8}(\[\w+\]|:\d+)?", re.ASCII)


def dtype_name(dtype: DType) -> str:
    # Long doubles of one size differ between CPUs.
    return dtype.str + (f":{np.finfo(dtype).nmant}" if dtype.char in "gG" else "")


def named_dtype(name: str, kinds: str) -> DType:
    match = _DTYPE_NAME.fullmatch(name)
    if match is None or match[1] not in kinds or dtype_name(dtype := np.dtype(name.partition(":")[0])) != name:
        raise ValueError(f"values of type {name:.40} cannot be read on this machine")
    return dtype


def check_values(array: Array) -> None:
    """Refuses what NumPy can hold, but not show."""
    if array.dtype.kind == "U" and np.frombuffer(pack_values(array), "<u4").max(initial=0) > 0x10FFFF:
        raise ValueError("text holds what is no character")
    if array.dtype.str[1:] == "M8" and not np.isnat(array).all():
        raise ValueError("dates have no unit; give them one, as in datetime64[s]")
