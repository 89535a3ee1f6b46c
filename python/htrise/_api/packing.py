"""One array to a self-contained chunk of bytes, and back."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from htrise import _core
from htrise._arguments import is_integer, is_sequence
from htrise._codecs import intake
from htrise._codecs.bound import VALUE_BOUNDS
from htrise._codecs.bound_options import check_bounds
from htrise._codecs.options import MOST_AXES, check_effort
from htrise._storage.records import FormatError
from htrise._threads import check_threads
from htrise._types import Array, DType, Shape

_WIDEST = {"b": 1, "i": 8, "u": 8, "f": 8, "c": 16}  # the bytes of a value, by its kind
# Bytes. A result this large, from so few, is allocated only once its tiles are known to be sound.
_LARGE_RESULT, _SUSPICIOUS_RATIO = 1 << 23, 1000
_MOST_TILE_VALUES = 1 << 19  # larger tiles would pass the 16 MB that a thread may use


def pack(
    array: Any,
    rtol: float | None = None,
    *,
    max_error: float | None = None,
    range_error: float | None = None,
    pointwise_rtol: float | None = None,
    pointwise_floor: float | None = None,
    keep_sign: bool = False,
    effort: str = "balanced",
    threads: int | None = None,
) -> bytes:
    """Compress one array to bytes that state its shape and type, for `unpack`.

    The bounds hold for the values that come back, in the array's own type. NaN and infinities keep their places.

    Args:
        array: Of 0 to 30 axes, in any strides and byte order: bool, integers, floats of 16 to 64 bits, or complex.
        rtol: The relative error to allow, in the Frobenius norm: 0 <= rtol < 1. 0 is lossless.
        max_error: The absolute error to allow in every value; for complex values, its modulus.
            Give this, `rtol`, `range_error` or `pointwise_rtol`. All that are given hold.
        range_error: The error to allow in every value, as a share of the range of the finite values.
        pointwise_rtol: The error to allow in every value x, as a share of max(abs(x), `pointwise_floor`).
        pointwise_floor: 0 unless given.
        keep_sign: Zeros stay zeros, and no value crosses zero.
        effort: "fast", "balanced" or "small". It changes the bytes and the time, never the bounds.
        threads: As for `Stream`.
    """
    bounds = {"rtol": rtol, "max_error": max_error, "range_error": range_error, "keep_sign": keep_sign}
    bounds |= {"pointwise_rtol": pointwise_rtol, "pointwise_floor": pointwise_floor}
    return pack_chunk(array, bounds, effort=effort, threads=threads)


def pack_chunk(
    array: Any,
    bounds: Mapping[str, Any],
    *,
    effort: str,
    threads: int | None,
    fill: Any = None,
    **flags: Any,
) -> bytes:
    """`pack`, for the plugins. codec/options.hpp describes the flags `repeatable` and `unknown_fill`, and `fill`."""
    for name, value in bounds.items():
        if value is not None and type(value) not in (float, bool) and is_sequence(value):
            raise TypeError(f"{name} must be one number here; pack each field apart, or use a stream with field_axis")
    checked = check_bounds(bounds)
    rtol = math.inf if checked["rtol"] is None else checked["rtol"]
    limits: dict[str, Any] = {name: (checked[name],) for name in VALUE_BOUNDS if rtol and checked[name]}
    effort, count, values = check_effort(effort), check_threads(threads), _as_array(array)
    if fill is not None:
        limits["fill"] = np.asarray(fill, values.dtype).tobytes()
    max_error = limits.pop("max_error", ())
    return _core.pack(values, values.dtype, rtol, max_error, effort, count, **flags, **limits)[0]


def unpack(data: Any, index: Any = ..., *, out: Array | None = None, threads: int | None = None) -> Any:
    """The array that `pack` compressed, or a part of it. Only the tiles that hold that part are decoded.

    Args:
        data: The bytes that `pack` gave, in any bytes-like object.
        index: Integers, slices and `...`, as in NumPy.
        out: An array to decode into and return, of the result's shape and type, in any strides and byte order.
        threads: As for `Stream`.

    Raises:
        FormatError: The bytes are cut, altered or not a chunk. `out` may then be partly written.
    """
    count, view = check_threads(threads), _as_bytes(data)
    try:
        chunk = _core.Chunk(view)
        if math.prod(chunk.tile) > _MOST_TILE_VALUES:
            raise FormatError("this chunk has the large tiles of a stream; read it with htrise.open")
        if chunk.size > len(view):
            raise FormatError(f"this chunk is cut short: it has {len(view)} of its {chunk.size} bytes; give them all")
        if chunk.size < len(view):
            raise FormatError(f"this chunk ends after {chunk.size} of the {len(view)} bytes given; leave out the rest")
        items = index if isinstance(index, tuple) else (index,)
        wanted = _wanted(items, tuple(chunk.shape))
        shape = tuple(len(it) for it in wanted if isinstance(it, range))
        selection = list(map(_ascending, wanted)) if all(shape) else []
        if out is None and math.prod(shape) * chunk.dtype.itemsize > max(_LARGE_RESULT, _SUSPICIOUS_RATIO * len(view)):
            chunk.decode(selection, [(0, view)], None, None, count)
        result = np.empty(shape, chunk.dtype) if out is None else _checked_out(out, shape, chunk.dtype, view)
        if result.size:
            # The chunk decodes ascending indices along all of its axes, so it writes through a view.
            sides = [None if isinstance(it, int) else slice(None, None, 1 if it.step > 0 else -1) for it in wanted]
            chunk.decode(selection, [(0, view)], np.asarray(result)[(*sides, ...)], None, count)
    except _core.ChunkError as error:
        raise FormatError(f"these bytes are not a whole chunk ({error}); give those that pack returned") from None
    return result if shape or out is not None or any(item is Ellipsis for item in items) else result[()]


def _as_array(given: Any) -> Array:
    array = given if type(given) is np.ndarray else intake.with_mask(given)
    dtype = array.dtype
    if dtype.kind in "mM":
        raise TypeError(f"values of type {dtype} cannot be packed; pack array.view('int64') with rtol=0")
    if dtype.kind not in _WIDEST:
        raise TypeError(f"values of type {dtype} cannot be packed; convert them to numbers with astype(float)")
    if dtype.itemsize > _WIDEST[dtype.kind]:
        narrower = "complex128" if dtype.kind == "c" else "float64"
        raise TypeError(f"long doubles ({dtype}) cannot be packed; round them with astype('{narrower}')")
    if type(array) is not np.ndarray:
        raise ValueError("the input has masked values, which only a stream keeps; replace them with numpy.ma.filled")
    if array.ndim > MOST_AXES:
        raise ValueError(f"an array of {array.ndim} axes is past the limit of {MOST_AXES}; merge some with reshape")
    return array


def _as_bytes(data: Any) -> Array:
    try:
        view = memoryview(data)
    except TypeError:
        raise TypeError(f"data must be the bytes that pack returned, not a {type(data).__name__}") from None
    return np.frombuffer(view if view.c_contiguous and view.nbytes else view.tobytes(), np.uint8)


def _wanted(items: tuple[Any, ...], shape: Shape) -> list[int | range]:
    """The index or indices along each axis."""
    ellipses = [place for place, item in enumerate(items) if item is Ellipsis]
    if len(ellipses) > 1:
        raise IndexError("an index can have only one ellipsis (...)")
    if (indexed := len(items) - len(ellipses)) > len(shape):
        raise IndexError(f"too many indices: the array has {len(shape)} axes, but {indexed} were indexed")
    place = ellipses[0] if ellipses else len(items)
    items = (*items[:place], *[slice(None)] * (len(shape) - indexed), *items[place + 1 :])
    wanted: list[int | range] = []
    for axis, (item, size) in enumerate(zip(items, shape, strict=True)):
        if isinstance(item, slice):
            wanted.append(range(size)[item])
        elif not is_integer(item):
            raise IndexError(f"unpack takes integers, slices and ..., not {item!r:.60}; index its result for more")
        elif -size <= (at := operator.index(item)) < size:
            wanted.append(at % size)
        else:
            raise IndexError(f"index {item} is out of bounds for axis {axis} with size {size}")
    return wanted


def _ascending(indices: int | range) -> range:
    if isinstance(indices, int):
        return range(indices, indices + 1)
    first, last = sorted((indices[0], indices[-1]))
    return range(first, last + 1, abs(indices.step) if last > first else 1)


def _checked_out(out: Any, shape: Shape, dtype: DType, data: Array) -> Array:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not a {type(out).__name__}")
    if out.dtype.newbyteorder("=") != dtype.newbyteorder("="):
        raise TypeError(f"out holds {out.dtype}, but the chunk holds {dtype}; give an array of that type")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {shape}; give an array of that shape")
    if not out.flags.writeable:
        raise ValueError("out is read-only; give an array that can be written")
    if np.may_share_memory(out, data):
        raise ValueError("out overlaps the chunk's bytes; give another array")
    return out
