"""Reads records of subdomains. Each part goes to its codec's decoder, as a record of samples of its box's shape."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from htrise import _core
from htrise._codecs.interface import Decoder, Request, StoredRecord
from htrise._codecs.registry import DECODERS
from htrise._container.index import LOST
from htrise._container.parts import Subdomain, Table, part_checksum, read_old_table, read_table
from htrise._storage.log import FRONT_BYTES, Fetch, Span
from htrise._storage.records import FormatError, Kind
from htrise._types import Array

# Values. A record of kind 16 is loaded whole, so the cache of a larger one is not kept for the next read.
_LARGEST_KEPT = 1 << 24
_FETCHED_WHOLE = 1 << 16  # bytes; a smaller part is not worth a request for its header

_Tables = dict[int, tuple[Table, bytes | None]]  # by the record's offset; for kind 16, with its payload
_Decoders = dict[tuple[Subdomain, int], Decoder]  # by subdomain and kind


class SubdomainsDecoder(Decoder):
    _last: tuple[_Tables, _Decoders] = ({}, {})

    def read(self, record: StoredRecord, request: Request) -> None:
        whole = _Cache(*self._last).open(record)
        for part, picks, chosen, target in whole.meeting(request.picks, request.chosen):
            part.read(request._replace(picks=picks, chosen=chosen), target)
        self._keep(whole)

    def fronts(self, record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        if _is_fetched_whole(record, picks, chosen):
            return []
        parts = (part for part, *_ in _Cache({}, {}).open(record).meeting(picks, chosen) if part.kind == Kind.CHUNK)
        return [(part.offset - record.offset, FRONT_BYTES) for part in parts if part.locate()[0] > _FETCHED_WHOLE]

    def spans(self, record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        if _is_fetched_whole(record, picks, chosen):
            return super().spans(record, picks, chosen)
        found = []
        for part, own, inside, _ in _Cache({}, {}).open(record).meeting(picks, chosen):
            size = part.locate()[0]
            spans = [(0, size)] if size <= _FETCHED_WHOLE else part.decoder.spans(part, own, inside)
            found += [(part.offset - record.offset + start, size) for start, size in spans]
        return found

    def headers(self, record: StoredRecord) -> tuple[list[Span], bool]:
        """Its table, and its parts' headers."""
        if record.kind == Kind.PARTS:
            return [], False
        whole = _Cache({}, {}).open(record)
        parts = [_PartRecord(whole, box, number) for box in whole.table for number, _ in whole.parts_of(box)]
        found, in_layers = [(0, parts[0].offset - record.offset)], len(parts) > len(whole.table)
        for part in parts:
            spans, layers = part.decoder.headers(part)
            found += [(part.offset - record.offset + start, size) for start, size in spans]
            in_layers |= layers
        return found, in_layers

    def check(self, record: StoredRecord, threads: int) -> None:
        whole = _Cache({}, self._last[1]).open(record)
        for subdomain in whole.table:
            for number, _ in whole.parts_of(subdomain):
                part = _PartRecord(whole, subdomain, number)
                part.decoder.check(part, threads)
        self._keep(whole)

    def survey(self, record: StoredRecord, threads: int) -> Iterator[tuple[range, bool]]:
        """A sample can be read if all its subdomains can."""
        lost = [range(record.samples)]
        with suppress(FormatError, ValueError):
            whole = _Cache({}, {}).open(record)
            lost = [run for subdomain in whole.table for run in _lost_samples(whole, subdomain, threads)]
        done = 0
        for run in [*sorted(lost, key=lambda run: run.start), range(record.samples, record.samples)]:
            if done < run.start:
                yield range(done, run.start), True
            if rest := range(max(done, run.start), run.stop):
                yield rest, False
            done = max(done, run.stop)

    def _keep(self, whole: "_OpenRecord") -> None:
        record, cache = whole.record, whole.cache
        values = record.samples * math.prod(record.settings.options.sample_shape or ())
        self._last = (
            ({}, {}) if record.kind == Kind.PARTS and values > _LARGEST_KEPT else (cache.tables, cache.decoders)
        )


def _is_fetched_whole(record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> bool:
    return record.kind == Kind.PARTS or (len(picks) == record.samples and not chosen)


class _Cache:
    """The tables and decoders that one read uses. It takes them from the read before, where that had them."""

    def __init__(self, last_tables: _Tables, last_decoders: _Decoders) -> None:
        self._last_tables, self._last_decoders = last_tables, last_decoders
        self.tables: _Tables = {}
        self.decoders: _Decoders = {}

    def open(self, record: StoredRecord) -> "_OpenRecord":
        if record.offset not in self.tables:
            self.tables[record.offset] = self._last_tables.get(record.offset) or _load(record)
        return _OpenRecord(self, record, *self.tables[record.offset])

    def decoder(self, subdomain: Subdomain, kind: int) -> Decoder:
        if (key := (subdomain, kind)) not in self.decoders:
            self.decoders[key] = self._last_decoders.get(key) or DECODERS[kind]()
        return self.decoders[key]


def _load(record: StoredRecord) -> tuple[Table, bytes | None]:
    shape = record.settings.options.sample_shape or ()
    if record.kind == Kind.PARTS:
        return read_old_table(payload := record.payload(), shape, record.samples), payload
    try:
        return read_table(*record.locate(), shape, record.samples), None
    except ValueError:
        record.payload()  # the record's checksum tells damage from a table that was written so
        raise


class _OpenRecord:
    def __init__(self, cache: _Cache, record: StoredRecord, table: Table, payload: bytes | None) -> None:
        self.cache, self.record, self.table = cache, record, table
        self.fetch: Fetch = record.locate()[1] if payload is None else lambda start, size: payload[start : start + size]

    def parts_of(self, subdomain: Subdomain) -> Iterator[tuple[int, range]]:
        """The number of each, and its samples."""
        first = 0
        for number, part in enumerate(self.table[subdomain]):
            yield number, range(first, first := first + part.samples)

    def meeting(
        self, picks: Array, chosen: Mapping[int, Array]
    ) -> Iterator[tuple["_PartRecord", Array, dict[int, Array], tuple[slice, ...]]]:
        """Each part that holds some of these values, its own samples and indices, and their place among all."""
        for subdomain in self.table:
            inside, target = _meeting(subdomain, chosen)
            if any(side.start == side.stop for side in target):
                continue
            for number, samples in self.parts_of(subdomain):
                first, stop = picks.searchsorted((samples.start, samples.stop)).tolist()
                if first < stop:
                    part = _PartRecord(self, subdomain, number)
                    yield part, picks[first:stop] - samples.start, inside, (slice(first, stop), *target)


class _PartRecord(StoredRecord):
    def __init__(self, whole: _OpenRecord, subdomain: Subdomain, number: int) -> None:
        self._whole, self._subdomain, self._number = whole, subdomain, number
        self._part = part = whole.table[subdomain][number]
        self.kind, self.samples, self.offset = part.kind, part.samples, whole.record.offset + part.start
        self.decoder = whole.cache.decoder(subdomain, part.kind)
        self._shape, self.bases, self.version = self.decoder.for_subdomain(whole.record, subdomain.shape)
        settings = whole.record.settings
        self.settings = settings._replace(options=replace(settings.options, sample_shape=self._shape))

    def read(self, request: Request, target: tuple[slice, ...]) -> None:
        """`request` has this part's samples and indices, but the whole record's `out` and `mask`."""
        out, chosen = request.out[target], dict(request.chosen)
        for axis, (size, padded) in enumerate(zip(self._subdomain.shape, self._shape, strict=True)):
            if size < padded:
                chosen.setdefault(axis, np.arange(size))
        dense = out if self.kind == Kind.CHUNK else np.empty(out.shape, out.dtype)  # a chunk decodes to any strides
        share = out[0, ...].size / request.out[0, ...].size
        own = request._replace(chosen=chosen, out=dense, mask=lambda: request.mask()[target], memory_share=share)
        self.decoder.read(self, own)
        if dense is not out:
            out[...] = dense

    def payload(self) -> bytes:
        start, size = self._part.start, self._part.size
        if self.kind == Kind.CHUNK:  # the table's checksum is not that of all its bytes
            return self._whole.record.payload()[start : start + size]
        self._check(payload := bytes(self._whole.fetch(start, size)))
        return payload

    def locate(self) -> tuple[int, Fetch]:
        return self._part.size, self._fetch

    def _fetch(self, start: int, size: int) -> bytes | memoryview:
        data = self._whole.fetch(self._part.start + start, size)
        if self.kind == Kind.CHUNK and not start and _core.Chunk.header_size(data) <= size:
            self._check(data)  # the file may have been replaced since the table was read
        return data

    def _check(self, data: bytes | memoryview) -> None:
        if self._part.checksum is not None and part_checksum(self.kind, data) != self._part.checksum:
            self._whole.record.payload()  # raises, if this is damage
            raise ValueError("a subdomain fails its checksum")

    def neighbour(self, step: int) -> StoredRecord | None:
        """That of the same box. Only the parts of kind 16 may depend on one."""
        whole, subdomain = self._whole, self._subdomain
        if whole.record.kind != Kind.PARTS:
            return None
        if 0 <= self._number + step < len(whole.table[subdomain]):
            return _PartRecord(whole, subdomain, self._number + step)
        record = whole.record.neighbour(step)
        if record is None or record.kind != Kind.PARTS:
            return record if record is not None and record.kind == LOST else None
        try:
            whole = whole.cache.open(record)
            count = len(whole.table.get(subdomain, ()))
            return _PartRecord(whole, subdomain, 0 if step > 0 else count - 1) if count else None
        except (FormatError, ValueError):
            if step < 0:
                raise
            return None  # nothing depends on a later record


def _meeting(subdomain: Subdomain, chosen: Mapping[int, Array]) -> tuple[dict[int, Array], tuple[slice, ...]]:
    """The chosen indices that lie in a box, counted from its start; and their place among all that are chosen."""
    inside, target = {}, list(subdomain.slices)
    for axis, indices in chosen.items():
        target[axis] = slice(*indices.searchsorted((target[axis].start, target[axis].stop)).tolist())
        inside[axis] = indices[target[axis]] - subdomain.start[axis]
    return inside, tuple(target)


def _lost_samples(whole: _OpenRecord, subdomain: Subdomain, threads: int) -> Iterator[range]:
    for number, samples in whole.parts_of(subdomain):
        part = _PartRecord(whole, subdomain, number)
        try:
            part.decoder.check(part, threads)
        except (FormatError, ValueError):
            yield from (samples[run.start : run.stop] for run, sound in part.decoder.survey(part, threads) if not sound)
