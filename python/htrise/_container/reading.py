"""Reads the samples of one state: finds their records, has a codec decode each, and puts missing values back."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from htrise._codecs.interface import Decoder, Request, StoredRecord, same_indices, take
from htrise._codecs.missing import Missing, restore_missing
from htrise._codecs.registry import DECODERS
from htrise._container.index import LOST, SampleRecord
from htrise._container.missing_masks import MissingMasks
from htrise._container.parsing import parsing
from htrise._container.parts_reading import SubdomainsDecoder
from htrise._container.state import State
from htrise._container.stored import LogRecord
from htrise._storage.log import FRONT_BYTES, Log, Span
from htrise._storage.records import LONGEST_HEADER, NONSENSE, FormatError, Kind
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 20  # values, where they are not decoded straight into the result
_LOCATED_AT_ONCE = 128  # records, whose bytes a server is asked for together

_Part = tuple[SampleRecord, Array, slice]
_Result = TypeVar("_Result")


class ReadCache:
    """What one stream keeps from a read for the next. Threads share it, so its parts are replaced, never changed."""

    def __init__(self, log: Log) -> None:
        self.masks = MissingMasks(log)
        self._decoders: dict[type[Decoder], Decoder] = {}
        self._previous: tuple[int, Mapping[int, Array]] | None = None  # the last read's last sample, and its indices

    def decoder(self, record: StoredRecord) -> Decoder:
        if record.kind == LOST:
            record.payload()  # raises, and names the damage
        kind = SubdomainsDecoder if record.kind in (Kind.PARTS, Kind.SUBDOMAINS) else DECODERS[record.kind]
        return self._decoders.get(kind) or self._decoders.setdefault(kind, kind())

    def note_read(self, samples: Array, chosen: Mapping[int, Array]) -> int | None:
        """Returns `Request.distance`."""
        previous, self._previous = self._previous, (int(samples[-1]), chosen)
        return abs(int(samples[0]) - previous[0]) if previous and same_indices(previous[1], chosen) else None


class Reader:
    def __init__(self, log: Log, state: State, threads: int, cache: ReadCache | None = None) -> None:
        self.log, self.state, self._threads, self._cache = log, state, threads, cache or ReadCache(log)

    def records_of(self, samples: Array) -> Iterator[_Part]:
        """For ascending samples: each record, those of its own that are among them, and their place among them."""
        done = 0
        while done < len(samples):
            record = self.state.record_index.find(int(samples[done]), self.state.record_count, samples)
            end = int(samples.searchsorted(record.stop))
            yield record, samples[done:end] - record.start, slice(done, end)
            done = end

    def stored(self, record: SampleRecord) -> StoredRecord:
        return LogRecord(self.log, self.state, record)

    def payload(self, record: SampleRecord) -> bytes:
        return self.stored(record).payload()

    def read(self, samples: Array, wanted: Sequence[Array | None] = (), filled: bool = False) -> Array:
        """The box of ascending samples and, along each of their axes, ascending indices; None is all.

        If `filled`, missing values that have a mask record stay as the codec has filled them.
        """
        state, shape = self.state, self.state.sample_shape or ()
        chosen = {axis: indices for axis, indices in enumerate(wanted) if indices is not None}
        box_shape = [len(chosen[axis]) if axis in chosen else size for axis, size in enumerate(shape)]
        dtype = np.dtype(state.settings.dtype)
        box = np.empty((len(samples), *box_shape), dtype.newbyteorder("="))
        mask = np.zeros(box.shape, bool) if state.settings.masked and not filled else None

        def mask_at(place: slice) -> Array:
            nonlocal mask
            mask = np.zeros(box.shape, bool) if mask is None else mask
            return mask[place]

        distance = self._cache.note_read(samples, chosen) if box.size else None
        records = self.records_of(samples if box.size else samples[:0])
        for record, picks, place in self._fetched(records, chosen, distance) if self.log.remote else records:
            ahead = distance if place.stop == len(samples) else None  # only the last record is worth reading ahead in
            self._decode(record, Request(picks, chosen, box[place], self._threads, partial(mask_at, place), ahead))
            if record.context.mask_records and not filled:
                for part, missing in self._missing(record, samples, place, chosen):
                    restore_missing(box[part], missing)
                    if missing.max() == Missing.MASKED:
                        mask_at(part)[...] = missing == Missing.MASKED.value
        values = box.astype(dtype, copy=False)
        return values if mask is None else np.ma.MaskedArray(values, mask)

    def _fetched(self, records: Iterator[_Part], chosen: Mapping[int, Array], distance: int | None) -> Iterator[_Part]:
        """The same, each once its bytes have been fetched together with those of the next ones."""
        stop = 0  # of the record before
        while window := list(itertools.islice(records, _LOCATED_AT_ONCE)):
            self.log.read_ahead([(record.offset, FRONT_BYTES) for record, _, _ in window])
            spans = [self._spans(record, picks, chosen) for record, picks, _ in window]
            for at, part in enumerate(window):
                if part[0].start != stop and (stop or distance is None or distance > 1):
                    self._fetch_chain(part[0])
                stop = part[0].stop
                self.log.read_ahead(spans[at], itertools.chain.from_iterable(spans[at + 1 :]))
                yield part

    def _fetch_chain(self, record: SampleRecord) -> None:
        """The headers of the records that it is predicted from, which a decoder would ask for one by one."""
        with suppress(FormatError, *NONSENSE):  # reading will tell
            stored = self.stored(record)
            first = max(record.start - self._cache.decoder(stored).samples_before(stored), 0)
            earlier = self.state.all_records(first, record.start)
            self.log.read_ahead([(it.offset, FRONT_BYTES) for it in earlier])

    def _spans(self, record: SampleRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        """In the file. A header's size is not kept, so each has a margin for the longest."""

        def placed(spans: list[Span]) -> list[Span]:
            return [(record.offset + start, LONGEST_HEADER + size) for start, size in spans]

        with suppress(FormatError, *NONSENSE):  # reading will tell
            decoder = self._cache.decoder(stored := self.stored(record))
            self.log.read_ahead(placed(decoder.fronts(stored, picks, chosen)))
            return placed(decoder.spans(stored, picks, chosen))
        return []

    def blocks(self) -> Iterator[Array]:
        """All samples, a few at a time."""
        step = 1 + _DECODED_AT_ONCE // math.prod(self.state.sample_shape or ())
        for start in range(0, self.state.length, step):
            yield self.read(np.arange(start, min(start + step, self.state.length)))

    def check(self, record: SampleRecord) -> None:
        """Raises `FormatError` unless its samples can be read."""
        self._decode(record, None)
        if entries := record.context.mask_records:
            shape, stop = self.state.sample_shape or (), record.stop if entries[0].samples else record.start + 1
            for start in range(record.start, stop, step := 1 + _DECODED_AT_ONCE // math.prod(shape)):
                self._cache.masks.read(entries, np.arange(start, min(start + step, stop)), shape)

    def survey(self, record: SampleRecord) -> Iterator[tuple[range, bool]]:
        """The record's samples in runs, and whether each can be read. A chunk's bad tile loses only its own."""
        samples, sound = range(record.start, record.stop), False
        with suppress(FormatError):
            self.check(record)
            sound = True
        if sound or record.context.kind == LOST or record.context.mask_records:
            yield samples, sound
            return
        stored = self.stored(record)
        for run, readable in self._cache.decoder(stored).survey(stored, self._threads):
            if kept := samples[run.start : run.stop]:
                yield kept, readable

    def parsed(self, parse: Callable[[], _Result]) -> _Result:
        """What `parse` makes of some records' bytes. If that fails, it tries again with the copies of damaged ones."""
        try:
            with parsing(self.log):
                return parse()
        except FormatError:
            if not self.log.mend():
                raise
        with parsing(self.log):
            return parse()

    def _decode(self, record: SampleRecord, request: Request | None) -> None:
        """With no request, it only checks the record."""
        decoder = self._cache.decoder(stored := self.stored(record))
        self.parsed(
            partial(decoder.check, stored, self._threads) if request is None else partial(decoder.read, stored, request)
        )

    def _missing(
        self, record: SampleRecord, samples: Array, place: slice, chosen: Mapping[int, Array]
    ) -> Iterator[tuple[slice, Array]]:
        """A few samples at a time, since a thin slice of many is far smaller than their whole masks."""
        entries, shape = record.context.mask_records, self.state.sample_shape or ()
        step = 1 + _DECODED_AT_ONCE // math.prod(shape) if entries[0].samples else place.stop
        for start in range(place.start, place.stop, step):
            part = slice(start, min(start + step, place.stop))
            yield part, take(self._cache.masks.read(entries, samples[part], shape), chosen)
