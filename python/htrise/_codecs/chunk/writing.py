"""The default codec: a batch becomes one chunk, by one call into C++."""

import numpy as np

from htrise import _core
from htrise._codecs import intake
from htrise._codecs.filling_codec import convertible
from htrise._codecs.interface import Codec, lossy_dtype
from htrise._codecs.payloads import Settings, chunk_dtype
from htrise._codecs.rounding import rounded
from htrise._codecs.values_writing import add_values
from htrise._container.draft import Draft
from htrise._container.state import State
from htrise._storage.records import Kind
from htrise._types import Array, DType

# Bytes. A batch up to this size is stored as plain values if the chunk's header makes that smaller.
_TINY_BATCH = 1 << 10


class ChunkCodec(Codec):
    def __init__(self, threads: int) -> None:
        self._threads = threads

    def encode(self, variable: int, state: State, settings: Settings, batch: Array) -> Draft:
        options, values, rounding_error = settings.options, np.asarray(batch), 0.0
        mask = None if values is batch else np.ma.getmaskarray(batch)
        bound = options.error_bound()
        dtype = lossy_dtype(settings) if bound.rtol else np.dtype(settings.dtype)
        if values.dtype != dtype and not _holds(dtype, values):
            if bound.rtol:
                values, bound, rounding_error = rounded(batch, dtype, bound, self._threads)
            else:
                values = intake.as_exact(convertible(values, mask, settings), dtype)
        chunk, error = _core.pack(
            values.view(chunk_dtype(values.dtype)),
            chunk_dtype(dtype),
            bound.rtol,
            bound.max_error or (),
            options.effort,
            self._threads,
            samples=True,
            per_sample=bound.per_sample,
            field_axis=-1 if bound.field_axis is None else bound.field_axis + 1,
            normalize=bound.normalize or "",
            tile=options.tile or (),
            mask=mask,
        )
        draft = Draft(variable, state, settings)
        if mask is None and values.size * dtype.itemsize <= min(len(chunk), _TINY_BATCH):
            add_values(draft, values)
            error = 0.0
        else:
            draft.add_samples(Kind.CHUNK, [(chunk, len(values))], needs_bases=False)
        # The chunk's error is relative to the rounded values, whose norm may be larger than the batch's.
        draft.error = rounding_error + error * (1 + rounding_error)
        return draft


def fits_a_chunk(settings: Settings) -> bool:
    """All types but long double do."""
    return settings.dtype is None or settings.dtype.itemsize <= 8


def _holds(dtype: DType, values: Array) -> bool:
    """Whether `_core.pack` can convert these values to that type, and loses nothing by it."""
    if values.dtype.newbyteorder("=") == dtype.newbyteorder("="):
        return True
    if dtype.kind != "f" or dtype.itemsize < 4 or not np.can_cast(values.dtype, dtype):
        return False
    return not intake.loses_digits(values)  # NumPy takes int64 to be safe in float64
