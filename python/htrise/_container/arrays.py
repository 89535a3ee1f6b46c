"""How a fixed array is stored."""

import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from htrise._codecs.binary import inflate, pack_json, pack_values
from htrise._codecs.dtypes import check_values, dtype_name, named_dtype
from htrise._codecs.options import MOST_AXES
from htrise._types import Array, DType, Shape

MOST_BYTES = 1 << 30
_KINDS = "fiubmMSUc"
_OBJECT = np.dtype(object)


class Fixed(NamedTuple):
    """A fixed array, without its values."""

    dtype: DType
    shape: Shape
    masked: bool = False
    text: str | None = None  # "str" or "bytes", for an array of Python's strings
    size: int = 0  # before deflating
    place: tuple[int, int] | None = None  # its record's offset and checksum, unless that is lost


def pack(name: str, given: Any) -> tuple[Fixed, bytes]:
    try:
        array = np.asanyarray(given)
    except ValueError as error:
        raise ValueError(f"{name!r} is not an array of one shape; give rows of equal length ({error})") from None
    mask = np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) and array.dtype.names is None else None
    array, text = np.asarray(array), None
    _check_size(name, array.nbytes, array.ndim)
    if array.dtype.kind in "OT":
        items, dtype = array.ravel().tolist(), _OBJECT
        text = "bytes" if items and all(isinstance(item, bytes) for item in items) else "str"
        if text == "str" and not all(isinstance(item, str) for item in items):
            raise TypeError(f"{name!r} holds Python objects other than text; give numbers, dates or text")
        data = pack_json([item.decode("latin-1") for item in items] if text == "bytes" else items)
    elif array.dtype.kind in _KINDS and array.itemsize:
        check_values(array)
        # A byte shuffle: all values' first bytes, then all their second ones, and so on, deflate better.
        dtype, data = array.dtype, pack_values(array)
        data = np.frombuffer(data, np.uint8).reshape(array.size, dtype.itemsize).T.tobytes()
    else:
        raise TypeError(
            f"{name!r} holds values of type {array.dtype}; store each of its fields under a name of its own"
        )
    data = data if mask is None else np.packbits(mask, bitorder="little").tobytes() + data
    _check_size(name, len(data), array.ndim)
    return Fixed(dtype, array.shape, mask is not None, text, len(data)), zlib.compress(data)


def unpack(fixed: Fixed, payload: bytes) -> Array:
    data, count = inflate(payload, fixed.size), math.prod(fixed.shape)
    start = _mask_bytes(fixed)
    if fixed.text is None:
        planes = np.frombuffer(data, np.uint8, offset=start).reshape(fixed.dtype.itemsize, count)
        array = np.ndarray(fixed.shape, fixed.dtype.newbyteorder("<"), planes.T.copy()).astype(fixed.dtype, copy=False)
        check_values(array)
    else:
        items = json.loads(data[start:])
        if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
            raise ValueError("an array of text holds something else")
        items = [item.encode("latin-1") for item in items] if fixed.text == "bytes" else items
        array = np.array(items, _OBJECT).reshape(fixed.shape)
    if not fixed.masked:
        return array
    mask = np.unpackbits(np.frombuffer(data, np.uint8, start), count=count, bitorder="little")
    return np.ma.MaskedArray(array, mask.view(bool).reshape(fixed.shape))


def describe(fixed: Fixed) -> dict[str, Any]:
    fields = {"dtype": fixed.text or dtype_name(fixed.dtype), "shape": fixed.shape, "size": fixed.size}
    return fields | {"masked": True} if fixed.masked else fields


def from_description(fields: dict[str, Any]) -> Fixed:
    name, shape, size = fields["dtype"], tuple(fields["shape"]), fields["size"]
    text = name if name in ("str", "bytes") else None
    dtype = _OBJECT if text else named_dtype(name, _KINDS)
    if not all(type(number) is int and 0 <= number <= MOST_BYTES for number in (*shape, size)):
        raise ValueError("an array's size is out of range")
    _check_size("an array", math.prod(filter(None, shape)) * dtype.itemsize, len(shape))
    fixed = Fixed(dtype, shape, fields.get("masked") is True, text, size)
    if text is None and size != _mask_bytes(fixed) + math.prod(shape) * dtype.itemsize:
        raise ValueError("an array's size does not match its shape")
    return fixed


def _mask_bytes(fixed: Fixed) -> int:
    return (math.prod(fixed.shape) + 7) // 8 if fixed.masked else 0


def _check_size(name: str, size: int, axes: int) -> None:
    if size > MOST_BYTES or axes > MOST_AXES:
        raise ValueError(f"{name!r} is past the limit of 1 GiB or {MOST_AXES} axes; keep it in a stream with rtol=0")
