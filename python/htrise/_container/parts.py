"""Records of samples that were written by subdomains. Each part reads as a small stream with the same bases."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from htrise._codecs.legacy.blocks import RECORD_VALUES, Box
from htrise._codecs.legacy.reading import CodedReader
from htrise._codecs.legacy.record import LONGEST_CHAIN, Record
from htrise._codecs.legacy.wire import Cursor, numbers, sized
from htrise._codecs.payloads import Epoch
from htrise._container.index import LOST, Chunk, Index
from htrise._container.state import SAMPLE_KINDS, State
from htrise._storage import records
from htrise._storage.log import MemoryLog
from htrise._storage.records import FormatError, Kind
from htrise._types import Array, Shape

MOST_PARTS = 1 << 14


class Place(NamedTuple):
    start: Shape
    shape: Shape

    @property
    def box(self) -> Box:
        return tuple(slice(at, at + size) for at, size in zip(self.start, self.shape, strict=True))


Parts = Mapping[Place, Sequence[records.Record]]


@lru_cache(maxsize=8)
def check_cover(places: tuple[Place, ...], sample_shape: Shape) -> None:
    """For places that lie within the sample."""
    if len(places) > MOST_PARTS:
        raise ValueError(f"the samples are in over {MOST_PARTS} subdomains; join some")
    starts = np.array([place.start for place in places])
    stops = starts + [place.shape for place in places]
    for number in range(1, len(places)):
        if (met := ((starts[:number] < stops[number]) & (stops[:number] > starts[number])).all(axis=1)).any():
            raise ValueError(
                f"the blocks at offsets {places[met.argmax()].start} and {places[number].start} overlap; "
                "leave out the ghost cells"
            )
    if lacking := math.prod(sample_shape) - sum(math.prod(place.shape) for place in places):
        raise ValueError(f"the blocks leave out {lacking} values of a sample of shape {sample_shape}; give them all")


def pack_parts(parts: Parts) -> bytes:
    packed = [numbers(len(parts))]
    for place, own in parts.items():
        packed.append(numbers(*place.start, *place.shape))
        packed += [numbers(record.kind, record.samples) + sized(record.payload) for record in own]
    return b"".join(packed)


def unpack_parts(payload: bytes, sample_shape: Shape, samples: int) -> Parts:
    cursor, parts = Cursor(payload), []
    for _ in range(cursor.number(1, MOST_PARTS)):
        start = tuple(cursor.number(0, size - 1) for size in sample_shape)
        shape = tuple(cursor.number(1, size - at) for size, at in zip(sample_shape, start, strict=True))
        own, left = [], samples
        while left:
            kind, count = cursor.number(), cursor.number(1, left)
            if kind not in SAMPLE_KINDS - {Kind.PARTS, Kind.CHUNK}:
                raise ValueError("a part holds no samples")
            own.append(records.Record(kind, cursor.sized(), count))
            left -= count
        parts.append((Place(start, shape), own))
    cursor.finish()
    check_cover(tuple(place for place, _ in parts), sample_shape)
    return dict(parts)


class View(NamedTuple):
    """Some of a part's records, as a stream."""

    log: MemoryLog
    state: State
    coded: CodedReader
    records: range  # those of the wanted samples; the others are their chain
    samples: Array
    wanted: list[Array | None]
    target: Box  # where its values go


class _Payloads(MemoryLog):
    def __init__(self, name: str, payloads: Mapping[int, bytes]) -> None:
        self.name, self._payloads = name, payloads

    def read(self, offset: int, checksum: int) -> bytes:
        return self._payloads[offset]


class PartReader:
    """Keeps what the last read unpacked and decoded. That is replaced, never changed, so threads may share it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._unpacked: Mapping[tuple[int, int], Parts] = {}
        self._coded: Mapping[Place, CodedReader] = {}

    def views(
        self,
        state: State,
        payload_of: Callable[[Chunk], bytes],
        chunk: Chunk,
        picks: Array,
        chosen: Mapping[int, Array],
    ) -> Iterator[View]:
        """Of the parts that hold any of the indices chosen for some axes, for the record's ascending `picks`."""
        shape, before, unpacked, coded = state.sample_shape or (), self._unpacked, dict[tuple[int, int], Parts](), {}
        small = chunk.samples * math.prod(shape) <= RECORD_VALUES

        def parts_of(link: Chunk) -> Parts:
            if (key := (link.offset, link.checksum)) not in unpacked:
                unpacked[key] = before.get(key) or unpack_parts(payload_of(link), shape, link.samples)
            return unpacked[key]

        def records_at(number: int, place: Place) -> Sequence[records.Record]:
            link = state.chunk_index.chunk(number) if 0 <= number < state.chunks else None
            if link is None or link.context.kind not in (Kind.PARTS, LOST):
                return ()
            return parts_of(link).get(place, ())

        for place, own in parts_of(chunk).items():
            wanted, target = _meeting(place, chosen)
            if any(side.start == side.stop for side in target):
                continue
            links = [(chunk, own)]
            while _follows(links[0][1]) and len(links) < LONGEST_CHAIN:
                if not (earlier := records_at(links[0][0].number - 1, place)):
                    break
                links.insert(0, (state.chunk_index.chunk(links[0][0].number - 1), earlier))
            first, number = sum(link.samples for link, _ in links[:-1]), sum(len(it) for _, it in links[:-1])
            try:  # the next record says what is worth keeping
                if small and own[-1].kind == Kind.CODED and _follows(later := records_at(chunk.number + 1, place)):
                    links.append((state.chunk_index.chunk(chunk.number + 1), later))
            except (FormatError, ValueError):
                pass
            reader = self._coded.get(place) or CodedReader()
            if small:
                coded[place] = reader
            log, inner = self._stream_of(state, chunk, place, links)
            padded = inner.sample_shape != place.shape
            wanted = [
                np.arange(size) if it is None and padded else it for it, size in zip(wanted, place.shape, strict=True)
            ]
            yield View(log, inner, reader, range(number, number + len(own)), picks + first, wanted, target)
        self._unpacked, self._coded = unpacked if small else {}, coded

    def _stream_of(
        self, state: State, chunk: Chunk, place: Place, links: Sequence[tuple[Chunk, Sequence[records.Record]]]
    ) -> tuple[MemoryLog, State]:
        shape, epochs, settings = place.shape, tuple[Epoch, ...](), chunk.context.settings
        if any(record.kind == Kind.LATENTS for _, own in links for record in own):
            epoch, tile = state.epochs[chunk.context.epoch - 1], settings.options.tile
            if not isinstance(epoch, Epoch) or tile is None or len({it.kind for _, own in links for it in own}) > 1:
                raise ValueError("a part's latents have no bases or tiles")
            shape = tuple(map(max, shape, tile))
            epochs = (epoch._replace(cores=epoch.cores.for_samples(shape)),)
        settings = settings._replace(options=replace(settings.options, sample_shape=shape), masked=False)
        index, payloads = Index(), dict[int, bytes]()
        for link, own in links:
            book = link.context.book and link.context.book.within(shape)
            for offset, record in enumerate(own, link.offset):
                context = link.context._replace(kind=record.kind, settings=settings, epoch=1, holes=(), book=book)
                index.add(len(payloads), record.samples, offset, 0, context, True)
                payloads[offset] = record.payload
        length = sum(link.samples for link, _ in links)
        return _Payloads(self._name, payloads), State(settings, index, epochs, chunks=len(payloads), length=length)


def _follows(own: Sequence[records.Record]) -> bool:
    return bool(own) and own[0].kind == Kind.CODED and Record.follows(own[0].payload)


def _meeting(place: Place, chosen: Mapping[int, Array]) -> tuple[list[Array | None], Box]:
    wanted: list[Array | None] = [None] * len(place.shape)
    target = list(place.box)
    for axis, indices in chosen.items():
        target[axis] = slice(*indices.searchsorted((target[axis].start, target[axis].stop)).tolist())
        wanted[axis] = indices[target[axis]] - place.start[axis]
    return wanted, tuple(target)
