"""A record's chunk. Only the bytes of the tiles that are needed are fetched and decoded.

With effort="small", a chunk may have a dictionary: the learned leaves and the mean sample of the record before. So it
is opened with its chain, the records back to one that has none.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.chunk.writing import chunk_dtype
from htrise._codecs.interface import StoredRecord
from htrise._storage.log import Fetch
from htrise._storage.records import Kind
from htrise._types import Array

Selection = Sequence[range | Array]  # ascending indices along each axis
Box = Sequence[tuple[int, int]]  # the start and stop along each axis of a sample

LONGEST_CHAIN = 32  # records; a limit of the format
_CHAIN_SAMPLES, _CHAIN_RECORDS = 32, 4  # see `chain_length`
# Bytes that are fetched at first: the header of most chunks, and all of a small one.
_FIRST_READ = 1 << 12
# Bytes of tiles that are held at a time, unless one tile has more.
_FETCHED_AT_ONCE = 1 << 23


class _Mean(NamedTuple):
    box: Box
    values: Array


class StoredChunk:
    """A record's chunk, with its header checked. Raises ValueError where that, or a tile, is bad."""

    def __init__(self, record: StoredRecord, known: "StoredChunk | None" = None, room: int = LONGEST_CHAIN) -> None:
        """`known` is not opened again if it is in the chain, which may have `room` records."""
        self.offset, settings = record.offset, record.settings
        size, self._fetch = record.locate()
        self._front, header = fetch_header(size, self._fetch)
        self._before = before = _chunk_before(record, known, room - 1) if _core.Chunk.has_dictionary(header) else None
        self.chain: int = 1 if before is None else 1 + before.chain  # records, with this one
        self.header: _core.Chunk = _core.Chunk(header, None if before is None else before.header)
        self.shape = (record.samples, *(settings.options.sample_shape or ()))
        self.dtype = np.dtype(settings.dtype).newbyteorder("=")
        found = self.header.size, tuple(self.header.shape), self.header.dtype.newbyteorder("=")
        if found != (size, self.shape, chunk_dtype(self.dtype)):
            raise ValueError("a chunk's size, shape or type is not that of its record")
        self.tile, self.masked = self.header.tile, self.header.masked
        self._mean: _Mean | None = None  # replaced, never changed, so threads may share it
        self._mean_is_sound = False

    def selection(self, picks: Array | range, chosen: Mapping[int, Array]) -> Selection:
        """Of the record's samples `picks`, and the indices chosen for some axes of a sample."""
        others = (chosen.get(axis, range(size)) for axis, size in enumerate(self.shape[1:]))
        return [_as_range(indices) for indices in (picks, *others)]

    def decode(self, selection: Selection, out: Array | None, mask: Array | None, threads: int) -> None:
        """With no `out`, it only checks the tiles."""
        if self.header.size <= _FIRST_READ:
            fragments = [(0, self._front)]
        else:
            spans = self.header.spans(selection)
            if sum(size for _, size in spans) > _FETCHED_AT_ONCE and (halves := self._halves(selection)):
                for half in halves:
                    part = [indices[side] for indices, side in zip(selection, half, strict=True)]
                    self.decode(part, None if out is None else out[half], None if mask is None else mask[half], threads)
                return
            fragments = [(offset, self._fetch(offset, size)) for offset, size in spans]
        reference = None if out is None else self._reference(selection, threads)
        values = None if out is None else out.view(chunk_dtype(out.dtype))
        self.header.decode(selection, fragments, values, mask, threads, reference)

    def check(self, picks: range, threads: int) -> None:
        """Raises unless these samples can be read. The records before are checked only once."""
        if self._before is not None and self.header.needs_reference and not self._before._mean_is_sound:
            self._before.check(self._before._averaged, threads)
        self.decode(self.selection(picks, {}), None, None, threads)
        self._mean_is_sound = self._mean_is_sound or self._has_averaged(picks)

    def mean(self, box: Box, threads: int) -> Array:
        """The next record's reference, within a box."""
        mean = self._mean
        if mean is None or any(a < start or stop < b for (a, b), (start, stop) in zip(box, mean.box, strict=True)):
            selection = [self._averaged, *(range(*side) for side in box)]
            self.decode(selection, values := np.empty(list(map(len, selection)), self.dtype), None, threads)
            mean = self._keep_mean(box, values)
        sides = (slice(a - start, b - start) for (a, b), (start, _) in zip(box, mean.box, strict=True))
        index: tuple[Any, ...] = (*sides, ...)
        return np.asarray(mean.values[index])

    def note_decoded(self, samples: range, values: Array) -> None:
        """Whole samples that were just decoded may spare the next record's reader decoding them again."""
        if self._has_averaged(samples) and self.dtype.char in "fd":
            self._keep_mean([(0, size) for size in self.shape[1:]], values[-len(self._averaged) :])

    @property
    def _averaged(self) -> range:
        """The samples that share the last one's tiles."""
        return range((self.shape[0] - 1) // self.tile[0] * self.tile[0], self.shape[0])

    def _has_averaged(self, samples: range) -> bool:
        return samples.start <= self._averaged.start and samples.stop == self.shape[0]

    def _keep_mean(self, box: Box, values: Array) -> _Mean:
        mean = self._mean = _Mean(box, _core.mean_sample(values))
        if self._before is not None:  # so that a chain holds one mean, not one for each record
            self._before._mean = None
        return mean

    def _reference(self, selection: Selection, threads: int) -> Array | None:
        if self._before is None or not self.header.needs_reference:
            return None
        (first, stop), *box = self.header.box(selection)
        mean = self._before.mean(box, threads)
        return np.broadcast_to(mean, (stop - first, *mean.shape))

    def _halves(self, selection: Selection) -> list[tuple[slice, ...]]:
        """Two parts of the selection that share no tile; none if it lies in one."""
        for axis, (indices, side) in enumerate(zip(selection, self.tile, strict=True)):
            first, last = indices[0] // side, indices[-1] // side
            if first < last:
                edge = (first + last + 1) // 2 * side
                cut = int(edge - indices.start if isinstance(indices, range) else indices.searchsorted(edge))
                whole = (slice(None),) * len(selection)
                return [(*whole[:axis], half, *whole[axis + 1 :]) for half in (slice(cut), slice(cut, None))]
        return []


def chain_length(samples: int) -> int:
    """The most records of so many samples that we write in a chain. A read decodes it up to its own record."""
    return min(max(_CHAIN_RECORDS, _CHAIN_SAMPLES // samples), LONGEST_CHAIN)


def fetch_header(size: int, fetch: Fetch) -> tuple[bytes | memoryview, bytes | memoryview]:
    """A chunk's first bytes, and bytes that begin with its whole header."""
    front = fetch(0, min(size, _FIRST_READ))
    header_size = _core.Chunk.header_size(front)
    if header_size > size:
        raise ValueError("a chunk is shorter than its header")
    return front, front if header_size <= _FIRST_READ else fetch(0, header_size)


def _chunk_before(record: StoredRecord, known: StoredChunk | None, room: int) -> StoredChunk:
    before = record.neighbour(-1)
    if before is not None and before.kind != Kind.CHUNK:
        before.locate()  # raises, if it is lost to damage
    if before is None or before.kind != Kind.CHUNK or not room:
        raise ValueError("a chunk has a dictionary, but follows no chunk that could give one")
    chunk = known if known is not None and known.offset == before.offset else StoredChunk(before, known, room)
    if chunk.chain > room:
        raise ValueError("a chain of chunks is too long")
    return chunk


def _as_range(indices: Array | range) -> Array | range:
    """Consecutive indices as a range."""
    first, stop = int(indices[0]), int(indices[-1]) + 1
    return range(first, stop) if stop - first == len(indices) else np.ascontiguousarray(indices, np.int64)
