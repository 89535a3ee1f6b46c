"""Records of samples that were written by subdomains. Each part reads as a small stream with the same bases."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from htrise._codecs.binary import Cursor, sized, varints
from htrise._codecs.interface import Bases, Decoder
from htrise._codecs.legacy.blocks import RECORD_VALUES, Box
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.record import LONGEST_CHAIN, Record
from htrise._codecs.paper.records import FloatBases
from htrise._container.index import LOST, Context, Index, SampleRecord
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
    packed = [varints(len(parts))]
    for place, own in parts.items():
        packed.append(varints(*place.start, *place.shape))
        packed += [varints(record.kind, record.samples) + sized(record.payload) for record in own]
    return b"".join(packed)


def unpack_parts(payload: bytes, sample_shape: Shape, samples: int) -> Parts:
    cursor, parts = Cursor(payload), []
    for _ in range(cursor.varint(1, MOST_PARTS)):
        start = tuple(cursor.varint(0, size - 1) for size in sample_shape)
        shape = tuple(cursor.varint(1, size - at) for size, at in zip(sample_shape, start, strict=True))
        own, left = [], samples
        while left:
            kind, count = cursor.varint(), cursor.varint(1, left)
            if kind not in SAMPLE_KINDS - {Kind.PARTS, Kind.CHUNK}:
                raise ValueError("a part holds no samples")
            own.append(records.Record(kind, cursor.sized(), count))
            left -= count
        parts.append((Place(start, shape), own))
    cursor.finish()
    check_cover(tuple(place for place, _ in parts), sample_shape)
    return dict(parts)


Decoders = dict[type[Decoder], Decoder]


class View(NamedTuple):
    """Some of a part's records, as a stream."""

    log: MemoryLog
    state: State
    decoders: Decoders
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
        self._decoders: Mapping[Place, Decoders] = {}

    def views(
        self,
        state: State,
        payload_of: Callable[[SampleRecord], bytes],
        record: SampleRecord,
        picks: Array,
        chosen: Mapping[int, Array],
    ) -> Iterator[View]:
        """Of the parts that hold any of the indices chosen for some axes, for the record's ascending `picks`."""
        shape, before, unpacked, coded = state.sample_shape or (), self._unpacked, dict[tuple[int, int], Parts](), {}
        small = record.samples * math.prod(shape) <= RECORD_VALUES

        def parts_of(link: SampleRecord) -> Parts:
            if (key := (link.offset, link.checksum)) not in unpacked:
                unpacked[key] = before.get(key) or unpack_parts(payload_of(link), shape, link.samples)
            return unpacked[key]

        def records_at(number: int, place: Place) -> Sequence[records.Record]:
            link = state.record_index.record(number) if 0 <= number < state.record_count else None
            if link is None or link.context.kind not in (Kind.PARTS, LOST):
                return ()
            return parts_of(link).get(place, ())

        for place, own in parts_of(record).items():
            wanted, target = _meeting(place, chosen)
            if any(side.start == side.stop for side in target):
                continue
            links = [(record, own)]
            while _follows(links[0][1]) and len(links) < LONGEST_CHAIN:
                if not (earlier := records_at(links[0][0].number - 1, place)):
                    break
                links.insert(0, (state.record_index.record(links[0][0].number - 1), earlier))
            first, number = sum(link.samples for link, _ in links[:-1]), sum(len(it) for _, it in links[:-1])
            try:  # the next record says what is worth keeping
                if small and own[-1].kind == Kind.CODED and _follows(later := records_at(record.number + 1, place)):
                    links.append((state.record_index.record(record.number + 1), later))
            except (FormatError, ValueError):
                pass
            reader = self._decoders.get(place, {})
            if small:
                coded[place] = reader
            log, inner = self._stream_of(state, record, place, links)
            padded = inner.sample_shape != place.shape
            wanted = [
                np.arange(size) if it is None and padded else it for it, size in zip(wanted, place.shape, strict=True)
            ]
            yield View(log, inner, reader, range(number, number + len(own)), picks + first, wanted, target)
        self._unpacked, self._decoders = unpacked if small else {}, coded

    def _stream_of(
        self,
        state: State,
        record: SampleRecord,
        place: Place,
        links: Sequence[tuple[SampleRecord, Sequence[records.Record]]],
    ) -> tuple[MemoryLog, State]:
        shape, epochs, settings = place.shape, tuple[Bases | None, ...]([None]), record.context.settings
        if any(record.kind == Kind.LATENTS for _, own in links for record in own):
            epoch, tile = state.epochs[record.context.epoch - 1], settings.options.tile
            if (
                not isinstance(epoch, FloatBases)
                or tile is None
                or len({it.kind for _, own in links for it in own}) > 1
            ):
                raise ValueError("a part's latents have no bases or tiles")
            shape = tuple(map(max, shape, tile))
            epochs = (epoch.with_cores(epoch.cores.for_samples(shape)),)
        settings = settings._replace(options=replace(settings.options, sample_shape=shape), masked=False)
        index, payloads = Index(), dict[int, bytes]()
        for link, own in links:
            version = link.context.version
            version = version.within(shape) if isinstance(version, Codebook) else version
            for offset, inner in enumerate(own, link.offset):
                context = Context(inner.kind, settings, 1, version)
                index.add(len(payloads), inner.samples, offset, 0, context, True)
                payloads[offset] = inner.payload
        length = sum(link.samples for link, _ in links)
        return _Payloads(self._name, payloads), State(
            settings, index, epochs, record_count=len(payloads), length=length
        )


def _follows(own: Sequence[records.Record]) -> bool:
    return bool(own) and own[0].kind == Kind.CODED and Record.follows(own[0].payload)


def _meeting(place: Place, chosen: Mapping[int, Array]) -> tuple[list[Array | None], Box]:
    wanted: list[Array | None] = [None] * len(place.shape)
    target = list(place.box)
    for axis, indices in chosen.items():
        target[axis] = slice(*indices.searchsorted((target[axis].start, target[axis].stop)).tolist())
        wanted[axis] = indices[target[axis]] - place.start[axis]
    return wanted, tuple(target)
