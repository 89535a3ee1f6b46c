"""A stream's options with the type of its samples, and the record that stores them."""

import json
from typing import NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.binary import pack_json
from htrise._codecs.dtypes import dtype_name, named_dtype
from htrise._codecs.options import Options, check_options
from htrise._types import Array, DType

# What a settings record means by leaving an option out. These are the format's, whatever the defaults become.
_IMPLIED = {"bound": "sample", "quantize": True, "budget": "sequential", "effort": "balanced"}
_IMPLIED |= {"keep_sign": False, "masked": False}


class Settings(NamedTuple):
    """In force for the batches that follow. The types are None before the first batch."""

    options: Options
    dtype: DType | None = None
    source_itemsize: int | None = None
    masked: bool = False  # a batch has had masked values, so reading gives masked arrays


def settings_for(batch: Array, settings: Settings) -> Settings:
    """For a batch of another item size than the last. The first batch also fixes the shape and the type."""
    if settings.dtype is not None:
        return settings._replace(source_itemsize=batch.itemsize)
    options = settings.options.updated({"sample_shape": batch.shape[1:]})
    if batch.dtype.char == "G":
        raise TypeError(f"long doubles ({batch.dtype}) cannot be stored as complex; use astype('complex128')")
    return Settings(options, batch.dtype if options.rtol == 0 else intake.decoded_dtype(batch.dtype), batch.itemsize)


def check_takes_complex(settings: Settings) -> None:
    if settings.dtype is not None and settings.dtype.kind != "c":
        raise TypeError(f"this stream holds {settings.dtype}, so it cannot keep complex values; start a new one")
    if not settings.options.quantize or settings.options.asks_for_bases:
        raise TypeError(
            "complex values cannot be stored in growing bases; leave out quantize=False, tree, reshape and budget, "
            "or stack their real and imaginary parts along a new axis"
        )


def stream_dtype(settings: Settings) -> DType:
    """The type that the next batch will decode to. Raises ValueError if the bound needs floats, and it is none."""
    if settings.options.rtol == 0:
        return np.dtype(settings.dtype)
    dtype = np.dtype(settings.dtype).newbyteorder("=")
    if dtype.char not in "fdFD":
        raise ValueError(f"this stream holds {dtype} values exactly, and cannot hold rounded ones; keep rtol=0")
    return dtype


def pack_settings(settings: Settings) -> bytes:
    name = None if settings.dtype is None else dtype_name(settings.dtype)
    fields = vars(settings.options) | {
        "dtype": name,
        "source_itemsize": settings.source_itemsize,
        "masked": settings.masked,
    }
    return pack_json({name: value for name, value in fields.items() if value != _IMPLIED.get(name)})


def unpack_settings(payload: bytes) -> Settings:
    fields = _IMPLIED | json.loads(payload)
    name, itemsize, masked = (fields.pop(key, None) for key in ("dtype", "source_itemsize", "masked"))
    options = check_options(fields)
    if name is None:
        return Settings(options)
    if options.sample_shape is None or itemsize not in range(1, 17):
        raise ValueError("the samples have a type, but no shape or size")
    return Settings(options, named_dtype(name, "fiubcmM"), int(itemsize), masked is True)
