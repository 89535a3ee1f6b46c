"""Reads records that hold a chunk. Only the bytes of the tiles that are needed are fetched and decoded."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.chunk.writing import chunk_dtype
from htrise._codecs.interface import Decoder, Request, StoredRecord, same_indices
from htrise._storage.records import FormatError
from htrise._types import Array

Selection = Sequence[range | Array]  # ascending indices along each axis

# Bytes that are fetched at first: the header of most chunks, and all of a small one.
_FIRST_READ = 1 << 12
# Bytes of tiles that are held at a time, unless one tile has more.
_FETCHED_AT_ONCE = 1 << 23
# Bytes of samples that are decoded ahead of a loop, unless one sample has more.
_DECODED_AHEAD = 1 << 28


class StoredChunk:
    """A record's chunk, with its header checked. Raises ValueError where that, or a tile, is bad."""

    def __init__(self, record: StoredRecord) -> None:
        self.record, settings = record, record.settings
        size, self._fetch = record.locate()
        self._front = self._fetch(0, min(size, _FIRST_READ))
        header_size = _core.Chunk.header_size(self._front)
        if header_size > size:
            raise ValueError("a chunk is shorter than its header")
        self._chunk = chunk = _core.Chunk(self._front if header_size <= _FIRST_READ else self._fetch(0, header_size))
        self.shape = (record.samples, *(settings.options.sample_shape or ()))
        self.dtype = np.dtype(settings.dtype).newbyteorder("=")
        found = chunk.size, tuple(chunk.shape), chunk.dtype.newbyteorder("=")
        if found != (size, self.shape, chunk_dtype(self.dtype)):
            raise ValueError("a chunk's size, shape or type is not that of its record")
        self.tile, self.masked = chunk.tile, chunk.masked

    def selection(self, picks: Array | range, chosen: Mapping[int, Array]) -> Selection:
        """Of the record's samples `picks`, and the indices chosen for some axes of a sample."""
        others = (chosen.get(axis, range(size)) for axis, size in enumerate(self.shape[1:]))
        return [_as_range(indices) for indices in (picks, *others)]

    def decode(self, selection: Selection, out: Array | None, mask: Array | None, threads: int) -> None:
        """With no `out`, it only checks the tiles."""
        if self._chunk.size <= _FIRST_READ:
            pieces = [(0, self._front)]
        else:
            spans = self._chunk.spans(selection)
            if sum(size for _, size in spans) > _FETCHED_AT_ONCE and (halves := self._halves(selection)):
                for half in halves:
                    part = [indices[side] for indices, side in zip(selection, half, strict=True)]
                    self.decode(part, None if out is None else out[half], None if mask is None else mask[half], threads)
                return
            pieces = [(offset, self._fetch(offset, size)) for offset, size in spans]
        self._chunk.decode(selection, pieces, None if out is None else out.view(chunk_dtype(out.dtype)), mask, threads)

    def can_read(self, picks: range, threads: int) -> bool:
        with suppress(ValueError, FormatError):
            self.decode(self.selection(picks, {}), None, None, threads)
            return True
        return False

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


def _as_range(indices: Array | range) -> Array | range:
    """Consecutive indices as a range."""
    first, stop = int(indices[0]), int(indices[-1]) + 1
    return range(first, stop) if stop - first == len(indices) else np.ascontiguousarray(indices, np.int64)


class _Ahead(NamedTuple):
    """Decoded samples of one record, at the indices chosen for their axes."""

    offset: int  # of the record
    samples: range
    chosen: Mapping[int, Array]
    values: Array
    mask: Array | None

    def holds(self, chunk: StoredChunk, sample: int, chosen: Mapping[int, Array]) -> bool:
        return self.offset == chunk.record.offset and sample in self.samples and same_indices(self.chosen, chosen)


class ChunkDecoder(Decoder):
    """A tile spans several samples, so a loop over samples gets those that it will want next decoded with it."""

    _ahead: _Ahead | None = None

    def read(self, record: StoredRecord, request: Request) -> None:
        with _blaming_damage(record):
            self._read(StoredChunk(record), request)

    def check(self, record: StoredRecord, threads: int) -> None:
        with _blaming_damage(record):
            chunk = StoredChunk(record)
            chunk.decode(chunk.selection(range(record.samples), {}), None, None, threads)

    def survey(self, record: StoredRecord, threads: int) -> Iterator[tuple[range, bool]]:
        try:
            chunk = StoredChunk(record)
        except (ValueError, FormatError):
            yield range(record.samples), False
            return
        for start in range(0, record.samples, depth := chunk.tile[0]):
            picks = range(start, min(start + depth, record.samples))
            yield picks, chunk.can_read(picks, threads)

    def _read(self, chunk: StoredChunk, request: Request) -> None:
        picks, chosen, out, threads, _, distance, memory_share = request
        mask = request.mask() if chunk.masked else None

        def take(ahead: _Ahead, part: slice) -> None:
            places = picks[part] - ahead.samples.start
            out[part] = ahead.values[places[0] : places[-1] + 1] if _is_run(places) else ahead.values[places]
            if mask is not None and ahead.mask is not None:
                mask[part] = ahead.mask[places]

        start, stop, ahead = 0, len(picks), self._ahead
        if ahead is not None and ahead.holds(chunk, int(picks[0]), chosen):
            take(ahead, slice(0, start := int(picks.searchsorted(ahead.samples.stop))))
        if start < stop and distance is not None and distance < chunk.tile[0]:
            samples = _run_of(int(picks[-1]), chunk, math.ceil(out[0, ...].nbytes / memory_share))
            first = int(picks.searchsorted(samples.start))
            if stop - first < len(samples):
                ahead = self._ahead = None  # so that two are never held
                ahead = self._ahead = _decoded(chunk, samples, chosen, out, threads)
                take(ahead, slice(first, stop))
                stop = first
        if start < stop:
            part = slice(start, stop)
            chunk.decode(chunk.selection(picks[part], chosen), out[part], None if mask is None else mask[part], threads)


def _is_run(indices: Array) -> bool:
    return bool(indices[-1] - indices[0] < len(indices))


@contextmanager
def _blaming_damage(record: StoredRecord) -> Iterator[None]:
    try:
        yield
    except ValueError:
        record.payload()  # the record's checksum tells damage from a chunk that was written so
        raise


def _run_of(sample: int, chunk: StoredChunk, sample_bytes: int) -> range:
    """The samples that share its tiles, or as many of them as may be held."""
    depth = chunk.tile[0]
    count, first = min(max(_DECODED_AHEAD // sample_bytes, 1), depth), sample - sample % depth
    start = sample - (sample - first) % count
    return range(start, min(start + count, first + depth, chunk.shape[0]))


def _decoded(chunk: StoredChunk, samples: range, chosen: Mapping[int, Array], like: Array, threads: int) -> _Ahead:
    values = np.empty((len(samples), *like.shape[1:]), like.dtype)
    mask = np.zeros(values.shape, bool) if chunk.masked else None
    chunk.decode(chunk.selection(samples, chosen), values, mask, threads)
    return _Ahead(chunk.record.offset, samples, chosen, values, mask)
