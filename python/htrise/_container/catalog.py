"""What a writer knows of the records that many samples share: which still matter, and which lack a distant copy."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from htrise._codecs.registry import BASES_KINDS
from htrise._container.contents import Contents
from htrise._container.reading import ReadCache
from htrise._container.state import SAMPLE_KINDS, State
from htrise._container.stored import LogRecord
from htrise._storage.copies import Copy, copies_in, unpack_table
from htrise._storage.log import Log, Span
from htrise._storage.records import DERIVED_KINDS, NONSENSE, PAGE, Entry, FormatError, Kind

# The root has these kinds' payloads, unless they are large. Of the others it has only the headers.
DESCRIBING_KINDS = frozenset({Kind.VARIABLE, Kind.SETTINGS, Kind.ATTRIBUTES, Kind.FILE_ATTRIBUTES})
_ATTRIBUTE_KINDS = (Kind.ATTRIBUTES, Kind.FILE_ATTRIBUTES)

_FEW_SAMPLES = 16  # which one tile may hold anyway
# Bytes. A smaller record of samples has no copy of its header: one of few samples, and one of more.
_SMALL_OF_FEW, _SMALL_OF_MANY = 1 << 15, 1 << 10
_CHEAP_SHARE = 1 / 500  # of its record; a header that small is copied even if all samples share all tiles
_MASK_SHARE = 1 / 50  # of the bytes until the next mask; a mask that takes more served too few samples to be copied
_COORDINATE_VALUES = 4  # in a sample, as of a time or its bounds
_MOST_WANTED = 1 << 12  # records that wait for room


class Rank(IntEnum):
    """The order in which records get the room for copies."""

    DESCRIPTION = 0  # declarations, settings and rewinds, without which a whole stream is lost
    ATTRIBUTES = 1
    HEADER = 2  # of a chunk whose samples do not all share their tiles
    MASK = 3
    COORDINATE = 4  # also fixed arrays
    DICTIONARY = 5
    CHEAP = 6


class Wanted(NamedTuple):
    rank: Rank
    entry: Entry
    spans: Sequence[Span]  # of its payload

    @property
    def end(self) -> int:
        return self.entry.end - self.entry.size + sum(self.spans[-1])


class Catalog:
    """It follows from the log's records alone. They are noted as they come, and looked at only when it is needed."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self.noted: list[Entry] = []
        self.root: Entry | None = None  # the last
        self.spent = 0  # bytes of the index and the copies
        self._digested = 0  # the offset up to which all is in the fields here
        self._live: dict[tuple[object, ...], Entry] = {}  # by what each record is needed for
        self._wanted: dict[int, Wanted] = {}  # by offset
        self._samples: dict[int, Entry] = {}  # by offset: records whose headers may be wanted
        self._copied: dict[int, int] = {}  # by variable: the offset of its last record of samples with a whole copy

    def note(self, entries: Sequence[Entry]) -> None:
        """A commit's. It may yet fail, and then those of the next commit take their place."""
        noted = self.noted
        while noted and noted[-1].offset >= entries[0].offset:
            noted.pop()
        for entry in entries:
            small = _SMALL_OF_MANY if entry.samples > _FEW_SAMPLES else _SMALL_OF_FEW
            if entry.size >= small or entry.kind not in SAMPLE_KINDS:
                noted.append(entry)

    def digest(self, until: int) -> None:
        """The commits before that offset are there to stay. Ctrl-C may come anywhere, so each step can be repeated."""
        for entry in self.noted:
            if self._digested <= entry.offset < until:
                self._add(entry)
                self._digested = entry.end
        self.noted = [entry for entry in self.noted if entry.offset >= until]

    def _add(self, entry: Entry) -> None:
        if entry.kind in DERIVED_KINDS:
            self._add_derived(entry)
        elif entry.kind in SAMPLE_KINDS:
            if not entry.epoch:  # latents have no tiles
                self._samples[entry.offset] = entry
        elif entry.kind == Kind.MISSING_MASK:
            self._add_mask(entry)
        elif entry.kind in _ATTRIBUTE_KINDS:
            self._add_attributes(entry)
        elif entry.kind == Kind.SETTINGS:
            if "dtype" in json.loads(self._log.read(entry.offset, entry.checksum)):  # which bases need before them
                self._live.setdefault(("first settings", entry.variable), entry)
            self._live["settings", entry.variable] = entry
            self._want(Rank.DESCRIPTION, entry)
        else:
            if entry.kind != Kind.REWIND:
                self._live[entry.offset,] = entry
            rank = Rank.COORDINATE if entry.kind == Kind.ARRAY else Rank.DESCRIPTION
            self._want(Rank.DICTIONARY if entry.kind in BASES_KINDS else rank, entry)

    def _add_derived(self, entry: Entry) -> None:
        if entry.kind in (Kind.COPIES, Kind.INDEX):
            with suppress(*NONSENSE):
                for one in copies_in(unpack_table(self._log.read(entry.offset, entry.checksum)), entry.offset):
                    at, data = one.placed()[-1]
                    if (one.pieces or not one.entry.size) and at + len(data) + PAGE <= entry.offset:
                        self._wanted.pop(one.entry.offset, None)
                        self._samples.pop(one.entry.offset, None)
                        if one.entry.kind in SAMPLE_KINDS and one.payload is not None:
                            self._copied[one.entry.variable] = one.entry.offset
        self.root = entry if entry.kind == Kind.INDEX else self.root
        self.spent += 0 if entry.kind == Kind.END else entry.end - entry.offset

    def _add_mask(self, entry: Entry) -> None:
        if entry.samples > _FEW_SAMPLES:
            self._want(Rank.DICTIONARY, entry)
        elif not entry.samples:  # later batches may share it
            last = self._live.get(("mask", entry.variable))
            if last is not None and last.end - last.offset > _MASK_SHARE * (entry.offset - last.offset):
                self._wanted.pop(last.offset, None)
            self._live["mask", entry.variable] = entry
            self._want(Rank.MASK, entry)

    def _add_attributes(self, entry: Entry) -> None:
        """A name's last deletion and first value after that give its place among the others."""
        for name, value in json.loads(self._log.read(entry.offset, entry.checksum)).items():
            key = (entry.kind, entry.variable, name)
            if value is None:
                self._live[(*key, "deleted")] = entry
                self._live.pop((*key, "first"), None)
                self._live.pop((*key, "last"), None)
            else:
                self._live.setdefault((*key, "first"), entry)
                self._live[(*key, "last")] = entry
        self._want(Rank.ATTRIBUTES, entry)

    def _want(self, rank: Rank, entry: Entry) -> None:
        self._wanted[entry.offset] = Wanted(rank, entry, [(0, entry.size)])

    def live(self) -> list[Entry]:
        """Replaying these gives the file's variables, attributes, settings and bases."""
        return sorted(set(self._live.values()), key=lambda entry: entry.offset)

    def wanted(self, contents: Contents, room: float) -> Iterator[Wanted]:
        """The records that lack a copy, by rank. `room` is the bytes that all copies of the file may have."""
        live = {entry.offset for entry in self._live.values()}

        def matters(entry: Entry) -> bool:
            if entry.kind not in SAMPLE_KINDS:
                return entry.kind not in _ATTRIBUTE_KINDS or entry.offset in live
            state = _stream(contents, entry)
            return entry.start < state.length and state.find(entry.start).offset == entry.offset  # or it was rewound

        for offset, entry in list(self._samples.items()):
            with suppress(FormatError, *NONSENSE):
                if matters(entry):
                    self._want_headers(entry, _stream(contents, entry))
            del self._samples[offset]
        found = [it for it in self._wanted.values() if matters(it.entry)]
        found.sort(key=lambda it: (it.rank, it.entry.offset not in live, it.entry.offset))
        del found[len(live) + _MOST_WANTED :]
        self._wanted = {it.entry.offset: it for it in found}
        yield from (it for it in found if it.rank <= Rank.COORDINATE)
        yield from self._coordinates(contents, room)
        yield from (it for it in found if it.rank > Rank.COORDINATE)

    def _want_headers(self, entry: Entry, state: State) -> None:
        stored = LogRecord(self._log, state, state.find(entry.start))
        spans, in_layers = ReadCache(self._log).decoder(stored).headers(stored)
        if spans and (in_layers or sum(size for _, size in spans) <= _CHEAP_SHARE * entry.size):
            self._wanted[entry.offset] = Wanted(Rank.HEADER if in_layers else Rank.CHEAP, entry, spans)

    def _coordinates(self, contents: Contents, room: float) -> Iterator[Wanted]:
        """Of exact streams with a few values a sample, beside other variables, if there may be room for all."""
        for number, (_, _, state, _, size) in enumerate(contents.variables if len(contents.variables) > 1 else ()):
            if not isinstance(state, State) or state.settings.options.rtol != 0 or size > 2 * room:
                continue
            if math.prod(state.sample_shape or ()) <= _COORDINATE_VALUES:
                index, count = state.record_index, state.record_count
                for record in map(
                    index.record, range(index.count_before(self._copied.get(number, 0) + 1, count), count)
                ):
                    entry = self._log.entry_at(record.offset)
                    assert entry is not None
                    yield Wanted(Rank.COORDINATE, entry, [(0, entry.size)])

    def copy(self, entry: Entry, spans: Sequence[Span]) -> Copy:
        if not spans or not entry.size:
            return Copy(entry)
        if spans[0][1] == entry.size:
            return Copy(entry, ((0, self._log.read(entry.offset, entry.checksum)),))
        fetch = self._log.locate(entry.offset, entry.checksum)[1]
        return Copy(entry, tuple((start, bytes(fetch(start, size))) for start, size in spans))


def _stream(contents: Contents, entry: Entry) -> State:
    state = contents.variables[entry.variable].body
    assert isinstance(state, State)
    return state
