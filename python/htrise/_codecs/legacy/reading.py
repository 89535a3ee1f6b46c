"""Decodes the blocks of coded records that hold some indices, and keeps the last ones for the next read."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.interface import Bases, Decoder, Request, StoredRecord
from htrise._codecs.legacy.blocks import RECORD_VALUES, Box, shape_of
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.lossless import LosslessRecord
from htrise._codecs.legacy.record import LONGEST_CHAIN, Header, Record, Reference
from htrise._codecs.options import Options
from htrise._model.layout import Layout
from htrise._storage.records import FormatError, Kind
from htrise._types import Array, DType, Shape


class LegacyBases(Bases):
    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook

    @property
    def ranks(self) -> dict[Shape, int]:
        return self._codebook.ranks

    @property
    def version(self) -> Codebook:
        return self._codebook

    def layout(self, given_tile: Shape | None) -> Layout:
        return self._codebook.layout(given_tile)

    def cores_by_modes(self) -> dict[Shape, Array]:
        return self._codebook.cores_by_modes()

    def check_cores(self) -> None:
        self._codebook.check_cores()

    def revised(self, kind: int, payload: bytes) -> "LegacyBases":
        if kind != Kind.REVISION:
            raise ValueError("bases change in the way of another codec")
        return LegacyBases(self._codebook.unpack_changes(payload))


def unpack_epoch(payload: bytes, options: Options) -> LegacyBases:
    if not options.quantize:
        raise ValueError("bases are those of another codec")
    return LegacyBases(Codebook.unpack(payload, options.sample_shape or (), options.field_axis))


class _Cache(NamedTuple):
    """What the last read decoded of one record, by the numbers of its blocks."""

    offset: int = -1
    header: Header | None = None
    references: Mapping[int, Reference] = {}
    values: Mapping[int, Array] = {}


class LegacyDecoder(Decoder):
    _last = _Cache()

    def read(self, record: StoredRecord, request: Request) -> None:
        with _core.DefaultArithmetic():
            self._read(record, request.picks, request.chosen, request.out, request.threads)

    def check(self, record: StoredRecord, threads: int) -> None:
        with _core.DefaultArithmetic():
            self._read(record, np.arange(0), {}, None, threads)

    def for_subdomain(self, whole: StoredRecord, shape: Shape) -> tuple[Shape, Bases | None, object]:
        return shape, whole.bases, whole.version.within(shape) if isinstance(whole.version, Codebook) else None

    def _read(
        self, stored: StoredRecord, picks: Array, chosen: Mapping[int, Array], out: Array | None, threads: int
    ) -> None:
        """Fills `out` with the record's ascending `picks`, at the indices chosen for some axes. None only decodes."""
        shape, dtype = stored.settings.options.sample_shape or (), np.dtype(stored.settings.dtype).newbyteorder("=")
        last = self._last
        if out is None:  # what is kept says nothing of the bytes as they are now
            last = last._replace(values={})
        kept = last if last.offset == stored.offset else _Cache()
        header, references, values = None, dict(kept.references), dict(kept.values)
        if stored.kind == Kind.LOSSLESS:
            exact = LosslessRecord.unpack(stored.payload(), shape, stored.samples, dtype)
            blocks = list(exact.tiling.holding(chosen))

            def decode(number: int, box: Box, into: Array) -> None:
                exact.decode(number, into, threads)
        else:
            payload = None
            if not kept.values:  # otherwise it has been checked, and may not be needed
                _codebook(stored).blocks.check(stored.samples, payload := stored.payload())
            blocks = list(_codebook(stored).blocks.holding(chosen))
            wanted = {number for number, _ in blocks} - values.keys()
            records, start = _chain(stored, last, wanted, payload) if wanted else ([], _Cache())
            header = records[-1].header if records else kept.header
            is_followed = _is_followed(stored) if wanted else False

            def decode(number: int, box: Box, into: Array) -> None:
                reference = start.references.get(number)
                for record in records[:-1]:
                    reference = record.decode(number, box, reference, None, True, threads)
                if (reference := records[-1].decode(number, box, reference, into, is_followed, threads)) is not None:
                    references[number] = reference

        for number, box in blocks:
            inside, place = _intersection(box, chosen)
            whole = len(picks) == stored.samples and not inside
            if number not in values and whole and out is not None:
                decode(number, box, out[(slice(None), *place)])
                continue
            if (block := values.get(number)) is None:
                decode(number, box, block := _empty_block(stored, box, dtype))
                if out is not None and (len(values) + 1) * block.size <= RECORD_VALUES:
                    values[number] = block
            if out is not None:
                out[(slice(None), *place)] = _taken(block, picks, inside)
        self._last = _Cache(stored.offset, header, references, values)


def _codebook(stored: StoredRecord) -> Codebook:
    if stored.kind != Kind.CODED or not isinstance(stored.version, Codebook):
        raise ValueError("coded samples have no codebook")
    return stored.version


def _empty_block(stored: StoredRecord, box: Box, dtype: DType) -> Array:
    return np.empty((stored.samples, *shape_of(box)), dtype)


def _chain(
    stored: StoredRecord,
    last: _Cache,
    wanted: set[int],
    payload: bytes | None = None,
) -> tuple[list[Record], _Cache]:
    """The records from a key, or from what was last decoded, up to this one, whose `payload` may be at hand."""
    links, start = [(stored, payload or stored.payload())], _Cache()
    while Record.follows(links[-1][1]):
        if (before := links[-1][0].neighbour(-1)) is None or len(links) == LONGEST_CHAIN:
            raise ValueError("a record follows no key")
        if before.offset == last.offset and last.header is not None and wanted <= last.references.keys():
            start = last
            break
        links.append((before, before.payload()))
    records: list[Record] = []
    for link, payload in reversed(links):
        records.append(
            Record.unpack(payload, _codebook(link), link.samples, records[-1].header if records else start.header)
        )
    return records, start


def _is_followed(stored: StoredRecord) -> bool:
    """Whether the next record needs this one. It only decides what is cached, so a wrong answer does no harm."""
    after = stored.neighbour(1)
    if after is None or stored.samples * math.prod(stored.settings.options.sample_shape or ()) > RECORD_VALUES:
        return False
    try:
        return after.kind == Kind.CODED and after.samples == stored.samples and Record.follows(after.payload())
    except FormatError:
        return False


def _intersection(box: Box, chosen: Mapping[int, Array]) -> tuple[dict[int, Array], Box]:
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
