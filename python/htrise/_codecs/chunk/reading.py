"""Reads records that hold a chunk."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.chunk.stored import LONGEST_CHAIN, StoredChunk, chain_length, fetch_header
from htrise._codecs.interface import Decoder, Request, StoredRecord, same_indices
from htrise._storage.log import Span
from htrise._storage.records import FormatError, Kind
from htrise._types import Array

# Bytes of samples that are decoded ahead of a loop, unless one sample has more.
_DECODED_AHEAD = 1 << 28
_USUAL_DEPTH = 16  # samples in a tile; for a chunk whose header only opens with its whole chain


class _Ahead(NamedTuple):
    """Decoded samples of one record, at the indices chosen for their axes."""

    offset: int  # of the record
    samples: range
    chosen: Mapping[int, Array]
    values: Array
    mask: Array | None

    def holds(self, chunk: StoredChunk, sample: int, chosen: Mapping[int, Array]) -> bool:
        return self.offset == chunk.offset and sample in self.samples and same_indices(self.chosen, chosen)


class ChunkDecoder(Decoder):
    """A tile spans several samples, so a loop over samples gets those that it will want next decoded with it."""

    _ahead: _Ahead | None = None
    # The last that were read and checked, since the next record's chain may pass through them.
    _read_last: StoredChunk | None = None
    _checked_last: StoredChunk | None = None

    def read(self, record: StoredRecord, request: Request) -> None:
        with _blaming_damage(record):
            chunk = self._read_last
            if chunk is None or chunk.offset != record.offset or chunk.chain == 1:
                chunk = StoredChunk(record, chunk)
            self._read(chunk, request)
            if record.settings.options.effort == "small":
                self._read_last, picks = chunk, request.picks
                if not request.chosen and _is_run(picks):
                    chunk.note_decoded(range(picks[0], picks[-1] + 1), request.out)

    def check(self, record: StoredRecord, threads: int) -> None:
        with _blaming_damage(record):
            known, self._checked_last = self._checked_last, None
            chunk = StoredChunk(record, known)
            chunk.check(range(record.samples), threads)
            self._checked_last = chunk

    def survey(self, record: StoredRecord, threads: int) -> Iterator[tuple[range, bool]]:
        try:
            chunk = StoredChunk(record)
        except (ValueError, FormatError):
            yield range(record.samples), False
            return
        for start in range(0, record.samples, depth := chunk.tile[0]):
            picks = range(start, min(start + depth, record.samples))
            yield picks, _can_read(chunk, picks, threads)

    def spans(self, record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        if _core.Chunk.has_dictionary(fetch_header(*record.locate())[1]):
            return super().spans(record, picks, chosen)  # the next record of its chain may need the rest
        chunk = StoredChunk(record)
        return chunk.header.spans(chunk.selection(picks, chosen))

    def samples_before(self, record: StoredRecord) -> int:
        is_chained = _core.Chunk.has_dictionary(fetch_header(*record.locate())[1])
        return (chain_length(record.samples) - 1) * record.samples if is_chained else 0

    def headers(self, record: StoredRecord) -> tuple[list[Span], bool]:
        header = fetch_header(*record.locate())[1]
        depth = _USUAL_DEPTH if _core.Chunk.has_dictionary(header) else _core.Chunk(header).tile[0]
        return [(0, _core.Chunk.header_size(header))], depth < record.samples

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


def _can_read(chunk: StoredChunk, picks: range, threads: int) -> bool:
    with suppress(ValueError, FormatError):
        chunk.check(picks, threads)
        return True
    return False


def _is_run(indices: Array) -> bool:
    return bool(indices[-1] - indices[0] < len(indices))


@contextmanager
def _blaming_damage(record: StoredRecord) -> Iterator[None]:
    try:
        yield
    except ValueError:
        # The records' checksums tell damage from a chunk that was written so.
        link: StoredRecord | None = record
        for _ in range(LONGEST_CHAIN):
            if link is None or link.kind != Kind.CHUNK or not _core.Chunk.has_dictionary(link.payload()):
                break
            link = link.neighbour(-1)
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
    return _Ahead(chunk.offset, samples, chosen, values, mask)
