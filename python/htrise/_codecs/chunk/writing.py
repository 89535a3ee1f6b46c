"""The default codec: a batch becomes one chunk, by one call into C++."""

import math
from typing import Any

import numpy as np

from htrise import _core
from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.interface import Encoded, Job, SamplePayload
from htrise._codecs.missing import convertible
from htrise._codecs.options import Options
from htrise._codecs.rounding import rounded
from htrise._codecs.values import value_payloads
from htrise._storage.records import Kind
from htrise._types import Array, DType

# Bytes. A batch up to this size is stored as plain values if the chunk's header makes that smaller.
_TINY_BATCH = 1 << 10


def encode(job: Job, reference: Array | None = None, before: _core.Chunk | None = None) -> Encoded:
    """The `reference` and the leaves of the chunk `before` are its dictionary; see `chained.py`."""
    batch, bound, dtype, options = job.batch, job.bound, job.dtype, job.settings.options
    values, rounding_error, group = np.asarray(batch), 0.0, job.group
    mask = None if values is batch else np.ma.getmaskarray(batch)
    if values.dtype != dtype and group.any(not holds_exactly(dtype, values)):
        if bound.rtol and "c" not in (dtype.kind, values.dtype.kind):
            values, bound, rounding_error = rounded(job)
        else:
            values = intake.as_exact(convertible(values, mask, dtype), dtype)
    subdomain = group.size > 1 and job.subdomain
    shares_bound = subdomain or (group.size > 1 and not bound.per_sample)
    chunk, error = pack_batch(
        values.view(chunk_dtype(values.dtype)),
        chunk_dtype(dtype),
        bound,
        options,
        job.threads,
        mask=mask,
        reference=reference,
        before=before,
        peers=(group.rank, group.size, group.total) if shares_bound and bound.rtol else None,
        whole_sample=math.prod(options.sample_shape or ()) if subdomain else 0,
        packings=job.packings,
    )
    if mask is None and values.size * dtype.itemsize <= min(len(chunk), _TINY_BATCH):
        return Encoded(value_payloads(values, dtype), rounding_error)
    # The chunk's error is relative to the rounded values, whose norm may be larger than the batch's.
    return Encoded([SamplePayload(Kind.CHUNK, chunk, len(values))], rounding_error + error * (1 + rounding_error))


def pack_batch(
    values: Array, dtype: DType, bound: Bound, options: Options, threads: int, **more: Any
) -> tuple[bytes, float]:
    """A chunk whose first axis counts samples, and its relative error. `more` is for `_core.pack`."""
    return _core.pack(
        values,
        dtype,
        bound.rtol,
        bound.max_error or (),
        options.effort,
        threads,
        samples=True,
        per_sample=bound.per_sample,
        field_axis=-1 if bound.field_axis is None else bound.field_axis + 1,
        normalize=bound.normalize or "",
        tile=options.tile or (),
        range_error=bound.range_error or (),
        pointwise_rtol=bound.pointwise_rtol or (),
        pointwise_floor=bound.pointwise_floor or (),
        keep_sign=bound.keep_sign or (),
        **more,
    )


def chunk_dtype(dtype: DType) -> DType:
    """The type in which a chunk holds such values: dates and durations as their counts."""
    return np.dtype(np.int64).newbyteorder(dtype.byteorder) if dtype.kind in "mM" else dtype


def holds_exactly(dtype: DType, values: Array) -> bool:
    """Whether `_core.pack` can convert these values to that type, and loses nothing by it."""
    if values.dtype.newbyteorder("=") == dtype.newbyteorder("="):
        return True
    if dtype.kind != "f" or dtype.itemsize < 4 or not np.can_cast(values.dtype, dtype):
        return False
    return not intake.loses_digits(values)  # NumPy takes int64 to be safe in float64
