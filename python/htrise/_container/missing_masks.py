"""The records that say where a stream's values are missing."""

import math
import struct
import zlib

import numpy as np

from htrise._codecs.binary import inflate
from htrise._codecs.missing import Missing
from htrise._container.parsing import parsing
from htrise._container.pending import PendingCommit
from htrise._container.state import MOST_MASK_RECORDS
from htrise._storage.log import Log
from htrise._storage.records import Entry
from htrise._storage.stored_log import DamageError
from htrise._types import Array, Shape

_FRONT = struct.Struct(
    "<BI"
)  # a bit for each kind of missing value, and for each axis along which they are differenced
_RECORD_VALUES = 1 << 20  # a record is inflated whole, so this bounds the waste in reading one sample


def pack_missing(kinds: Array) -> bytes:
    """A plane of bits for each kind that occurs, differenced along the axes where that helps, and deflated."""
    present = [kind for kind in Missing if (kinds == kind.value).any()] or [Missing.NAN]
    planes, axes = np.stack([kinds == kind.value for kind in present]), 0
    bits = np.packbits(planes, bitorder="little")
    for axis in range(kinds.ndim - 1):  # deflate itself finds the runs along the last
        if kinds.shape[axis] > 1:
            before, changes = (slice(None),) * (axis + 1), planes.copy()
            changes[(*before, slice(1, None))] ^= planes[(*before, slice(-1))]
            if _roughness(changed := np.packbits(changes, bitorder="little")) < _roughness(bits):
                planes, bits, axes = changes, changed, axes | 1 << axis
    return _FRONT.pack(sum(1 << kind - 1 for kind in present), axes) + zlib.compress(bits.tobytes())


def _roughness(bits: Array) -> int:
    """The bytes that differ from the one before: an estimate of the deflated size."""
    return int(np.count_nonzero(bits[1:] != bits[:-1]))


def unpack_missing(payload: bytes, shape: Shape) -> Array:
    flags, axes = _FRONT.unpack(payload[: _FRONT.size].ljust(_FRONT.size))
    if not 0 < flags < 1 << len(Missing) or axes >> len(shape):
        raise ValueError("a mask of missing values has flags that this htrise does not know")
    present = [kind for kind in Missing if flags >> kind - 1 & 1]
    count = len(present) * math.prod(shape)
    bits = np.frombuffer(inflate(payload[_FRONT.size :], (count + 7) // 8), np.uint8)
    planes = np.unpackbits(bits, count=count, bitorder="little").reshape(len(present), *shape)
    for axis in range(len(shape)):
        if axes >> axis & 1:
            np.bitwise_xor.accumulate(planes, axis + 1, out=planes)
    for plane, kind in zip(planes, present, strict=True):
        plane *= kind.value
    return np.asarray(planes.max(axis=0))


class MissingMasks:
    """Reads and writes one stream's. It keeps the last that it read, since many batches may share one mask."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._last: tuple[Entry, Array] | None = None

    def add(self, pending: PendingCommit, kinds: Array) -> None:
        """For the batch that `pending` gets next. `kinds` is one sample's if all have the same."""
        latest = pending.state.mask_records
        if len(kinds) > 1:
            step = max(1 + _RECORD_VALUES // kinds[0, ...].size, math.ceil(len(kinds) / MOST_MASK_RECORDS))
            parts = [kinds[start : start + step] for start in range(0, len(kinds), step)]
            pending.add_mask([(pack_missing(part), len(part)) for part in parts])
        elif latest and not latest[0].samples and np.array_equal(kinds, self._load(latest[0], kinds.shape[1:])):
            pending.share_mask()
        else:
            pending.add_mask([(pack_missing(kinds), 0)])

    def read(self, entries: tuple[Entry, ...], samples: Array, sample_shape: Shape) -> Array:
        """The kinds of the values of ascending samples, or one sample's if the records hold for all."""
        if not entries[0].samples:
            return self._load(entries[0], sample_shape)
        parts, done = [], 0
        for entry in entries:
            stop = int(samples.searchsorted(entry.start + entry.samples))
            if entry.samples and done < stop and entry.start <= samples[done]:
                parts.append(self._load(entry, sample_shape)[samples[done:stop] - entry.start])
                done = stop
        if done < len(samples):
            raise DamageError(
                f"{self._log.name} is damaged, and has lost where sample {samples[done]} has missing values; "
                "restore it from a copy. `htrise salvage` saves all that can still be read"
            )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _load(self, entry: Entry, sample_shape: Shape) -> Array:
        last = self._last
        if last is None or last[0] is not entry:
            with parsing(self._log):
                payload = self._log.read(entry.offset, entry.checksum)
                last = self._last = entry, unpack_missing(payload, (entry.samples or 1, *sample_shape))
        return last[1]
