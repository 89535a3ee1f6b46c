"""Reads single latents from a file, for training in random order.

A record is checked as a whole, which wastes most of it on one sample. So the first such read computes a checksum
for each of its latents, and later ones read and check only their own bytes.
"""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from htrise._api import latents as stored
from htrise._api.basis import Basis
from htrise._api.indexing import select
from htrise._codecs.paper.records import FloatBases
from htrise._container.index import SampleRecord
from htrise._container.reading import Reader
from htrise._model.cores import corner
from htrise._storage.file_log import FileLog
from htrise._storage.records import LONGEST_HEADER, Kind, unpack_header
from htrise._types import Array, DType, Shape

_MOST_BYTES = 1 << 25  # of checksums kept for a stream; past them, whole records are read
_ENTRY_BYTES = 512  # for each record, besides its checksums
_FEW = 16  # reading one latent in this many costs as much as reading them all


class _Checksums(NamedTuple):
    offset: int  # of the record's first latent
    size: int  # of one
    dtype: DType
    shape: Shape
    checksums: Array


class ShuffledLatents:
    """One stream's checksums. They are only added to, so threads and forked processes need no lock."""

    def __init__(self) -> None:
        self._by_record: dict[tuple[int, int], _Checksums | None] = {}
        self._bytes = 0

    def read(self, reader: Reader, basis: Basis, index: Any) -> Array:
        state, log = reader.state, reader.log
        (samples,), arrangement = select(index, (state.length,))
        if samples is None or not isinstance(log, FileLog):
            return stored.stored_latents(reader, basis, index)
        latents = np.zeros((len(samples), *basis.latent_shape), np.dtype(state.settings.dtype).newbyteorder("="))
        missed: list[int] = []
        for record, picks, place in reader.records_of(samples):
            known = self._checksums(reader, log, record) if _FEW * len(picks) <= record.samples else None
            if known is None:
                missed += range(place.start, place.stop)
                continue
            for at, pick in enumerate(picks.tolist(), place.start):
                data = log.read_bytes(known.offset + pick * known.size, known.size)
                if zlib.crc32(data) == known.checksums[pick]:
                    latents[at][corner(known.shape)] = np.ndarray(known.shape, known.dtype, data)
                else:
                    missed.append(at)  # the whole record will tell what is wrong
        if len(missed) == len(samples):
            latents = stored.stored_latents(reader, basis, samples)
        elif missed:
            rest = stored.stored_latents(reader, basis, samples[missed])
            latents = latents.astype(rest.dtype, copy=False)
            latents[missed] = rest
        return np.asarray(latents[arrangement])

    def _checksums(self, reader: Reader, log: FileLog, record: SampleRecord) -> _Checksums | None:
        key = record.offset, record.checksum
        if key not in self._by_record and record.context.kind == Kind.LATENTS and self._bytes < _MOST_BYTES:
            self._by_record[key] = _checksums_of(reader, log, record)
            self._bytes += _ENTRY_BYTES + 4 * record.samples
        return self._by_record.get(key)


def _checksums_of(reader: Reader, log: FileLog, record: SampleRecord) -> _Checksums | None:
    """None unless the record ends with its latents, and they are those of `Basis.encode`."""
    batch, bases = stored.load(reader, record), reader.stored(record).bases
    assert isinstance(bases, FloatBases)
    entry = unpack_header(log.read_bytes(record.offset, LONGEST_HEADER), record.offset)
    if entry is None or batch is None or batch.corrections is not None or not batch.latents.size:
        return None
    if record.context.settings.options.normalize is None and (batch.maps is not None or bases.gains is not None):
        return None
    latents = batch.latents.astype(batch.latents.dtype.newbyteorder("<"))
    size = latents.itemsize * math.prod(latents.shape[1:])
    checksums = np.fromiter(map(zlib.crc32, latents), np.uint32)
    return _Checksums(entry.end - latents.nbytes, size, latents.dtype, latents.shape[1:], checksums)
