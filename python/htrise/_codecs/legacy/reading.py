"""Decodes the blocks of coded records that hold some indices, and keeps the last ones for the next read."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from htrise._codecs.legacy.blocks import RECORD_VALUES, Box, shape_of
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.lossless import LosslessRecord
from htrise._codecs.legacy.record import LONGEST_CHAIN, Chain, Head, Record, Trace
from htrise._container.index import Chunk
from htrise._container.state import State
from htrise._storage.records import FormatError, Kind
from htrise._types import Array, DType

CODED_KINDS = frozenset({Kind.CODED, Kind.LOSSLESS})


class _Decoded(NamedTuple):
    """Some blocks of one record, by their numbers."""

    offset: int = -1
    head: Head | None = None
    traces: Mapping[int, Trace] = {}
    values: Mapping[int, Array] = {}


class CodedReader:
    """What it keeps is replaced, never changed, so threads may share it."""

    def __init__(self) -> None:
        self._last = _Decoded()

    def read(
        self,
        state: State,
        payload_of: Callable[[Chunk], bytes],
        chunk: Chunk,
        picks: Array,
        chosen: Mapping[int, Array],
        out: Array | None,
        threads: int,
    ) -> None:
        """Fills `out` with the record's ascending `picks`, at the indices chosen for some axes. None only decodes."""
        shape, dtype = state.sample_shape or (), np.dtype(state.settings.dtype).newbyteorder("=")
        last = self._last
        if out is None:  # what is kept says nothing of the bytes as they are now
            last = last._replace(values={})
        kept = last if last.offset == chunk.offset else _Decoded()
        head, traces, values = None, dict(kept.traces), dict(kept.values)
        if chunk.context.kind == Kind.LOSSLESS:
            exact = LosslessRecord.unpack(payload_of(chunk), shape, chunk.samples, dtype)
            blocks = list(exact.tiling.holding(chosen))

            def decode(number: int, box: Box, into: Array) -> None:
                exact.decode(number, into, threads)
        else:
            payload = None
            if not kept.values:  # otherwise it has been checked, and may not be needed
                _book(chunk).blocks.check(chunk.samples, payload := payload_of(chunk))
            blocks = list(_book(chunk).blocks.holding(chosen))
            wanted = {number for number, _ in blocks} - values.keys()
            records, start = _chain(state, payload_of, chunk, last, wanted, payload) if wanted else ([], _Decoded())
            head = records[-1].head if records else kept.head
            traced = _is_followed(state, payload_of, chunk) if wanted else False

            def decode(number: int, box: Box, into: Array) -> None:
                trace = start.traces.get(number)
                for record in records[:-1]:
                    trace = record.decode(number, box, trace, None, True, threads)
                if (trace := records[-1].decode(number, box, trace, into, traced, threads)) is not None:
                    traces[number] = trace

        for number, box in blocks:
            inside, place = _meeting(box, chosen)
            whole = len(picks) == chunk.samples and not inside
            if number not in values and whole and out is not None:
                decode(number, box, out[(slice(None), *place)])
                continue
            if (block := values.get(number)) is None:
                decode(number, box, block := _room(chunk, box, dtype))
                if out is not None and (len(values) + 1) * block.size <= RECORD_VALUES:
                    values[number] = block
            if out is not None:
                out[(slice(None), *place)] = _taken(block, picks, inside)
        self._last = _Decoded(chunk.offset, head, traces, values)


def chain_at_end(state: State, payload_of: Callable[[Chunk], bytes], threads: int) -> Chain | None:
    """For a writer that carries on after one sample."""
    chunk = state.chunk_index.chunk(state.chunks - 1) if state.chunks else None
    if chunk is None or chunk.context.kind != Kind.CODED or chunk.samples > 1:
        return None
    if math.prod(state.sample_shape or ()) > RECORD_VALUES:
        return None
    records, traces = _chain(state, payload_of, chunk, _Decoded(), set())[0], []
    for number, box in _book(chunk).blocks.holding({}):
        trace = None
        for record in records:
            trace = record.decode(number, box, trace, None, True, threads)
        assert trace is not None
        traces.append(trace)
    return Chain(records[-1].head, traces)


def _book(chunk: Chunk) -> Codebook:
    if chunk.context.kind != Kind.CODED or chunk.context.book is None:
        raise ValueError("coded samples have no codebook")
    return chunk.context.book


def _room(chunk: Chunk, box: Box, dtype: DType) -> Array:
    return np.empty((chunk.samples, *shape_of(box)), dtype)


def _chain(
    state: State,
    payload_of: Callable[[Chunk], bytes],
    chunk: Chunk,
    last: _Decoded,
    wanted: set[int],
    payload: bytes | None = None,
) -> tuple[list[Record], _Decoded]:
    """The records from a key, or from what was last decoded, up to this one, whose `payload` may be at hand."""
    links, start = [(chunk, payload or payload_of(chunk))], _Decoded()
    while Record.follows(links[-1][1]):
        if links[-1][0].number == 0 or len(links) == LONGEST_CHAIN:
            raise ValueError("a record follows no key")
        before = state.chunk_index.chunk(links[-1][0].number - 1)
        if before.offset == last.offset and last.head is not None and wanted <= last.traces.keys():
            start = last
            break
        links.append((before, payload_of(before)))
    records: list[Record] = []
    for link, payload in reversed(links):
        records.append(Record.unpack(payload, _book(link), link.samples, records[-1].head if records else start.head))
    return records, start


def _is_followed(state: State, payload_of: Callable[[Chunk], bytes], chunk: Chunk) -> bool:
    """A guess will do, since it only says what is worth keeping."""
    if chunk.number + 1 >= state.chunks or chunk.samples * math.prod(state.sample_shape or ()) > RECORD_VALUES:
        return False
    after = state.chunk_index.chunk(chunk.number + 1)
    try:
        return after.context.kind == Kind.CODED and after.samples == chunk.samples and Record.follows(payload_of(after))
    except FormatError:
        return False


def _meeting(box: Box, chosen: Mapping[int, Array]) -> tuple[dict[int, Array], Box]:
    """Which of a block's indices are chosen, along the axes where not all are; and their place in the result."""
    inside, place = {}, list(box)
    for axis, indices in chosen.items():
        first, last = indices.searchsorted((box[axis].start, box[axis].stop)).tolist()
        place[axis] = slice(first, last)
        if last - first < box[axis].stop - box[axis].start:
            inside[axis] = indices[first:last] - box[axis].start
    return inside, tuple(place)


def _taken(block: Array, picks: Array, inside: Mapping[int, Array]) -> Array:
    chosen = {0: picks} | {axis + 1: indices for axis, indices in inside.items()}
    # The smallest share first, so that the least is copied.
    for axis in sorted(chosen, key=lambda axis: len(chosen[axis]) / block.shape[axis]):
        block = block.take(chosen[axis], axis) if len(chosen[axis]) < block.shape[axis] else block
    return block
