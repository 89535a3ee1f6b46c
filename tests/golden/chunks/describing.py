"""What a chunk holds, as expected.json states it."""

import hashlib

import numpy as np

from golden.describing import digest
from htrise import _core


def name_before(name):
    """X-next.htc has X.htc as its dictionary: that array is its reference, and it may name those leaves."""
    return name.replace("-next.htc", ".htc") if name.endswith("-next.htc") else None


def decode(data, threads=1, before=None):
    """Its array, and its mask or None. `htrise.unpack` gives no mask, and takes no dictionary."""
    chunk = _core.Chunk(data, before and _core.Chunk(before))
    reference = decode(before)[0] if chunk.needs_reference else None
    values, mask = np.empty(chunk.shape, chunk.dtype), np.zeros(chunk.shape, bool) if chunk.masked else None
    chunk.decode([range(size) for size in chunk.shape], [(0, data)], values, mask, threads, reference)
    return values, mask


def describe(data, values, mask):
    facts = {"file": hashlib.sha256(data).hexdigest(), "type": f"{values.dtype.str} {values.shape}"}
    return facts | {"sha256": digest(values)} | ({} if mask is None else {"mask": digest(mask)})
