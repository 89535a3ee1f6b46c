"""What a stream knows at one moment. An append makes a new state, so a reader keeps a whole one."""

import json
import math
import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from htrise._model.cores import Generation
from htrise._storage.log import Log
from htrise._storage.records import Entry, FormatError, Kind, Mark
from htrise._stream import payloads
from htrise._stream.attributes import Encoded, decode_value
from htrise._stream.payloads import Epoch, Settings
from htrise._types import FLOAT32, FLOAT64, Shape


class Context(NamedTuple):
    """What a record of samples was written under. Values that are stored exactly have no generation."""

    settings: Settings
    generation: Generation | None


class Chunk(NamedTuple):
    """A record of samples. A batch is one or more, so that reading a sample does not read its whole batch."""

    start: int
    stop: int
    offset: int
    checksum: int
    context: Context
    opens_batch: bool


class Index:
    """Where the chunks are, in a few bytes each. States share it, and each knows how many are its own."""

    def __init__(self) -> None:
        self._stops = array("q")
        self._places = array("q")  # offset, then checksum and a bit for the first of a batch
        self._contexts: list[Context] = []

    def extend(self, count: int, entries: Sequence[Entry], settings: Settings, generation: Generation | None) -> int:
        """Put a batch's entries after the first `count`. Returns the number of samples in all."""
        stops, places, contexts = self._stops, self._places, self._contexts
        if len(stops) > count:  # from an append that failed
            del contexts[count:], places[2 * count :], stops[count:]
        context = contexts[-1] if count else None
        if context is None or context.settings is not settings or context.generation is not generation:
            context = Context(settings, generation)
        stop, first = stops[-1] if count else 0, 1
        for _, samples, offset, checksum in entries:
            stop += samples
            stops.append(stop)
            places.append(offset)
            places.append(2 * checksum + first)
            contexts.append(context)
            first = 0
        return stop

    def chunk(self, number: int) -> Chunk:
        start, (checksum, first) = self._stops[number - 1] if number else 0, divmod(self._places[2 * number + 1], 2)
        return Chunk(start, self._stops[number], self._places[2 * number], checksum, self._contexts[number], first == 1)

    def checksum(self, count: int) -> int:
        return zlib.crc32(self._places[: 2 * count])

    def find(self, sample: int, count: int) -> Chunk:
        return self.chunk(bisect_right(self._stops, sample, 0, count))


class State(NamedTuple):
    mark: Mark
    settings: Settings
    attributes: Mapping[str, Encoded]
    chunk_index: Index
    epoch: Epoch | None = None
    chunks: int = 0
    length: int = 0
    source_bytes: int = 0
    growing: bool = True  # the last batch grew the bases so much that the next is likely to

    @property
    def sample_shape(self) -> Shape | None:
        return self.settings.options.sample_shape

    def all_chunks(self) -> Iterator[Chunk]:
        return map(self.chunk_index.chunk, range(self.chunks))

    def fingerprint(self) -> int:
        """Of a file's samples and bases, to tell it from another of the same size."""
        checksum = self.chunk_index.checksum(self.chunks)
        for core in () if self.epoch is None else self.epoch.cores.arrays:
            checksum = zlib.crc32(core.tobytes(), checksum)
        return checksum

    def with_batch(self, mark: Mark, settings: Settings, epoch: Epoch | None, entries: Sequence[Entry]) -> "State":
        """After a batch whose chunks are `entries`."""
        generation = None if epoch is None or entries[0].kind == Kind.VALUES else epoch.cores.generation
        length = self.chunk_index.extend(self.chunks, entries, settings, generation)
        size = math.prod(settings.options.sample_shape or ()) * (settings.source_itemsize or 0)
        chunks, source_bytes = self.chunks + len(entries), self.source_bytes + (length - self.length) * size
        growing = epoch is not self.epoch and _rank_sum(epoch) > 1.05 * _rank_sum(self.epoch)
        return State(mark, settings, self.attributes, self.chunk_index, epoch, chunks, length, source_bytes, growing)

    def with_attributes(self, mark: Mark, changes: Mapping[str, Encoded | None]) -> "State":
        merged = {**self.attributes, **changes}
        return self._replace(mark=mark, attributes={name: value for name, value in merged.items() if value is not None})


def _rank_sum(epoch: Epoch | None) -> int:
    return 0 if epoch is None else sum(epoch.cores.ranks)


@contextmanager
def parsing(log: Log) -> Iterator[None]:
    """A record with a good checksum may still hold nonsense."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, SyntaxError) as error:
        raise FormatError(f"{log.name} holds a record that cannot be read ({error}); try a newer htrise") from error


def replay(state: State | None, log: Log, mark: Mark, entries: Sequence[Entry]) -> State:
    """The state after one more stored commit."""
    chunks = [entry for entry in entries if entry.kind in (Kind.LATENTS, Kind.VALUES)]
    before = None if state is None else state.epoch
    with parsing(log):
        for entry in entries[: len(entries) - len(chunks)]:
            state = _replay_record(state, mark, entry.kind, log.read(entry.offset, entry.checksum))
        if state is None:
            raise ValueError("samples come before the settings")
        if not chunks:
            return state._replace(mark=mark)
        dtype, lossy = state.settings.dtype, chunks[0].kind == Kind.LATENTS
        if dtype is None or (lossy and (state.epoch is None or dtype.newbyteorder("=") not in (FLOAT32, FLOAT64))):
            raise ValueError("samples come before their type or layout")
        return state._replace(epoch=before).with_batch(mark, state.settings, state.epoch, chunks)


def _replay_record(state: State | None, mark: Mark, kind: int, payload: bytes) -> State:
    if kind == Kind.SETTINGS:
        settings = payloads.unpack_settings(payload)
        if state is None:
            return State(mark, settings, {}, Index())
        if state.settings.dtype is not None and _fixed(settings) != _fixed(state.settings):
            raise ValueError("the samples' shape or type changes")
        return state._replace(settings=settings)
    if state is None:
        raise ValueError("the first record is not the settings")
    if kind == Kind.END:
        return state
    if kind == Kind.EPOCH and state.epoch is None:
        return state._replace(epoch=payloads.unpack_epoch(payload, state.settings.options))
    if kind == Kind.GROWTH and state.epoch is not None:
        return state._replace(epoch=state.epoch._replace(cores=payloads.unpack_growth(payload, state.epoch.cores)))
    if kind == Kind.ATTRIBUTES:
        changes = json.loads(payload)
        for value in filter(None, changes.values()):
            decode_value(value)
        return state.with_attributes(mark, changes)
    raise ValueError("its records are out of order")


def _fixed(settings: Settings) -> tuple[object, ...]:
    options = settings.options
    return str(settings.dtype), options.sample_shape, options.field_axis, options.normalize
