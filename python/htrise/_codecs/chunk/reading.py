"""Reads records that hold a chunk. Only the bytes of the tiles that are needed are fetched and decoded."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.payloads import chunk_dtype
from htrise._container import index
from htrise._storage.log import Log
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

    def __init__(self, log: Log, record: index.Chunk) -> None:
        self.record, settings = record, record.context.settings
        size, self._fetch = log.locate(record.offset, record.checksum)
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
        return self.offset == chunk.record.offset and sample in self.samples and _same(self.chosen, chosen)


class ChunkReader:
    """A tile spans several samples, so a loop over samples gets those that it will want next decoded with it.

    What it keeps is replaced, never changed, so threads may share it.
    """

    def __init__(self) -> None:
        self._previous: tuple[int, Mapping[int, Array]] | None = None  # the last read's last sample, and its indices
        self._ahead: _Ahead | None = None

    def begin(self, samples: Array, chosen: Mapping[int, Array]) -> int | None:
        """Notes a read. Returns how many samples it lies from the one before, if that was of the same indices."""
        previous, self._previous = self._previous, (int(samples[-1]), chosen)
        return abs(int(samples[0]) - previous[0]) if previous and _same(previous[1], chosen) else None

    def read(
        self,
        chunk: StoredChunk,
        picks: Array,
        chosen: Mapping[int, Array],
        out: Array,
        mask: Array | None,
        distance: int | None,
        threads: int,
    ) -> None:
        """Fills `out` and `mask` with the record's ascending `picks`. A `distance` from `begin` lets it read ahead."""

        def take(ahead: _Ahead, part: slice) -> None:
            places = picks[part] - ahead.samples.start
            out[part] = ahead.values[places[0] : places[-1] + 1] if _is_run(places) else ahead.values[places]
            if mask is not None and ahead.mask is not None:
                mask[part] = ahead.mask[places]

        start, stop, ahead = 0, len(picks), self._ahead
        if ahead is not None and ahead.holds(chunk, int(picks[0]), chosen):
            take(ahead, slice(0, start := int(picks.searchsorted(ahead.samples.stop))))
        if start < stop and distance is not None and distance < chunk.tile[0]:
            samples = _run_of(int(picks[-1]), chunk, out[0, ...].nbytes)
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


def _same(ours: Mapping[int, Array], theirs: Mapping[int, Array]) -> bool:
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[axis], theirs[axis]) for axis in ours)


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
