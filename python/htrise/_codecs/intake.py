"""From whatever a user passes to an array that the kernels can read, or a refusal that says why."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from htrise._arguments import as_numpy
from htrise._model.fields import refuse_non_finite
from htrise._types import EXACT_INTEGERS, FLOAT32, FLOAT64, Array, DType, Shape


def with_mask(given: Any) -> Array:
    """As `np.asarray`, but keeps a mask, also that of a sample in a list or of a netCDF variable."""
    if isinstance(given, list | tuple):
        parts = given if {float, int}.issuperset(map(type, given)) else [with_mask(part) for part in given]
        try:
            return np.ma.stack(parts) if np.ma.MaskedArray in map(type, parts) else np.asarray(parts)
        except ValueError as error:
            raise ValueError(f"the input is not an array of one shape; give samples of equal shape ({error})") from None
    array = np.asanyarray(as_numpy(given))
    if array.dtype.names is None and np.any(mask := getattr(array, "_mask", False)):
        return np.ma.MaskedArray(np.asarray(array), mask)
    return np.asarray(array)


def as_array(given: Any, masks: bool = False) -> Array:
    """`masks` is for a stream, which also takes complex values. It gets a masked array if any value is masked."""
    array = given if type(given) is np.ndarray else with_mask(given)
    if array.dtype.kind == "c" and not masks:
        raise TypeError("complex values cannot be taken here; stack their real and imaginary parts along a new axis")
    if array.dtype.kind not in "fiubcmM":
        if isinstance(given, Iterator | Mapping):
            raise TypeError(f"a {type(given).__name__} is not an array; give its arrays one at a time, or in a list")
        kind = "object" if array.dtype.kind == "O" else str(array.dtype)
        raise TypeError(f"values of type {kind} cannot be stored; convert them to real numbers with astype(float)")
    if not masks and type(array) is not np.ndarray:
        raise ValueError("the input has masked values, which only a stream keeps; replace them with numpy.ma.filled")
    return array


def as_batch(given: Any, sample_shape: Shape | None, advice_for_one: str, masks: bool = False) -> Array:
    """Of shape (N, *sample_shape). `advice_for_one` ends the message for a sample without a batch axis."""
    batch = as_array(given, masks)
    if batch.ndim and sample_shape in (None, batch.shape[1:]):
        return batch
    if batch.shape == (0,) and sample_shape is not None:
        return batch.reshape(0, *sample_shape)
    if sample_shape in (None, batch.shape):
        raise ValueError(f"an array of shape {batch.shape} is one sample, with no batch axis; {advice_for_one}")
    advice = "reshape or transpose them to match, with the batch axis first"
    if batch.ndim > 1 and batch.shape[2:] == sample_shape:
        advice = "they have an axis too many, so give each of them to append, as a batch"
    raise ValueError(f"the samples have shape {batch.shape[1:]}, but this stream's have shape {sample_shape}; {advice}")


def decoded_dtype(source: DType) -> DType:
    """The float type that values of type `source` decode to, under a bound above 0."""
    if source.kind == "c":
        return source.newbyteorder("=")
    wide = source.itemsize > (4 if source.kind == "f" else 2)
    return FLOAT64 if wide else FLOAT32


def as_numbers(array: Array) -> Array:
    """In a type and byte order that the kernels read."""
    dtype = array.dtype
    if dtype.kind in "mM":
        raise TypeError(f"{dtype} values have no relative error; store them with rtol=0")
    if dtype.char == "g":
        refuse_non_finite(array)
        limits, sizes = np.finfo(np.float64), np.abs(array)
        if ((sizes > limits.max) | ((sizes < limits.tiny) & (sizes > 0))).any():
            raise ValueError(f"some {dtype} values lie outside the range of float64; scale them, or use rtol=0")
        return array.astype(FLOAT64)
    return array if dtype.isnative else array.astype(dtype.newbyteorder("="))


def as_real(batch: Array) -> Array:
    """`as_numbers`, with a last axis for the two parts of complex values."""
    batch = as_numbers(batch)
    return batch[..., None].view(batch.real.dtype) if batch.dtype.kind == "c" else batch


def loses_digits(array: Array) -> bool:
    """Whether float64 may not hold these values exactly."""
    if array.dtype.kind == "f":
        return array.dtype.itemsize > 8 and bool((array.astype(FLOAT64) != array).any())
    return array.dtype.itemsize == 8 and max(int(array.max()), -int(array.min())) > EXACT_INTEGERS


def as_exact(batch: Array, dtype: DType) -> Array:
    """The same values in `dtype`."""
    if batch.dtype == dtype:
        return batch
    if batch.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"this stream holds {dtype}, so it cannot keep complex values; start a new stream with them")
    if dtype.kind == "c" and batch.dtype.kind in "fiub":
        return as_exact(batch, np.dtype(dtype.char.lower())).astype(dtype)
    if dtype.kind == batch.dtype.kind or not {dtype.kind, batch.dtype.kind} & {"m", "M"}:
        with np.errstate(all="ignore"):
            values = batch.astype(dtype)
            # Either comparison alone misses a case: integers that wrap, or that round as floats.
            if all(np.array_equal(back, batch, equal_nan=True) for back in (values, values.astype(batch.dtype))):
                return values
    raise ValueError(
        f"this stream holds {dtype}, which cannot keep these {batch.dtype} values exactly; "
        f"round them with astype('{dtype}'), or start a new stream whose first batch is {batch.dtype}"
    )
