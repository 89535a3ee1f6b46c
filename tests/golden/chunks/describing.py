"""What a chunk holds, as expected.json states it."""

import hashlib

import numpy as np

from golden.describing import digest
from htrise import _core


def decode(data, threads=1):
    """Its array, and its mask or None. `htrise.unpack` gives no mask."""
    chunk = _core.Chunk(data)
    values, mask = np.empty(chunk.shape, chunk.dtype), np.zeros(chunk.shape, bool) if chunk.masked else None
    chunk.decode([range(size) for size in chunk.shape], [(0, data)], values, mask, threads)
    return values, mask


def describe(data, values, mask):
    facts = {"file": hashlib.sha256(data).hexdigest(), "type": f"{values.dtype.str} {values.shape}"}
    return facts | {"sha256": digest(values)} | ({} if mask is None else {"mask": digest(mask)})
