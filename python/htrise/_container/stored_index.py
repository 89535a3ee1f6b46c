"""Finds samples through a file's stored index. All that it says is checked against the records that it leads to."""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from htrise._codecs.settings import Settings, unpack_settings
from htrise._container.index import LOST, UNREAD, Context, SampleRecord, Samples
from htrise._container.index_tree import Child, Link, Run, unpack_node
from htrise._container.state import MOST_MASK_RECORDS, SAMPLE_KINDS, State, fixed_settings
from htrise._storage.log import FRONT_BYTES, Log, Span
from htrise._storage.records import NONSENSE, Entry, FormatError, Kind

_KEPT = 64  # nodes and runs, for each stream

Versions = Mapping[tuple[int, int], object]  # a stream's `Bases.version`, by epoch and revision


class _Node(NamedTuple):
    starts: list[int]  # each child's first sample, and the stop of the last
    children: Sequence[Child]


def _node(children: Sequence[Child], start: int) -> _Node:
    return _Node(list(itertools.accumulate((child.samples for child in children), initial=start)), children)


class Fallback:
    """The records themselves, for all streams of a file. They are replayed once, if the index fails or stops paying."""

    def __init__(self, replay: Callable[[], Sequence[object]], records: int) -> None:
        """`replay` gives each variable's body."""
        self._replay = replay
        self.bodies: Sequence[object] | None = None
        # Replaying a record takes as long as passing several headers in runs.
        self.headers_left = 8 * records

    def state(self, number: int) -> object:
        if self.bodies is None:
            self.bodies = self._replay()
        return self.bodies[number] if number < len(self.bodies) else None


class StoredIndex:
    """One stream's. Threads share it: they may read a node twice, but never see a part of one."""

    def __init__(
        self,
        log: Log,
        number: int,
        state: State,
        versions: Versions,
        children: Sequence[Child],
        fallback: Fallback | None,
    ) -> None:
        """`state` has the stream's settings and bases. With no `fallback`, a bad index raises."""
        self._log, self._number, self._state, self._versions, self._fallback = log, number, state, versions, fallback
        self._root = _node(children, 0)
        self._kept: dict[tuple[int, int], _Node | list[SampleRecord]] = {}  # by offset and first sample
        self._settings: dict[bytes, Settings] = {}
        self._last: SampleRecord | None = None

    @property
    def length(self) -> int:
        return self._root.starts[-1]

    def find(self, sample: int, upcoming: Samples = (), listing: bool = False) -> SampleRecord:
        last, fallback = self._last, self._fallback
        if last is not None and last.start <= sample < last.stop:
            return last
        if fallback is None:
            return self._find(sample, upcoming, listing)
        if fallback.bodies is None and fallback.headers_left >= 0:
            try:
                last = self._find(sample, upcoming, listing)
            except (FormatError, *NONSENSE):
                pass
            else:
                self._last = None if listing else last
                return last
        return self._from_records(fallback.state(self._number), sample)

    def _from_records(self, state: object, sample: int) -> SampleRecord:
        ours, length = self._state, state.length if isinstance(state, State) else 0
        if not isinstance(state, State) or sample >= length:  # the last records are lost, and no end mark counts them
            offset = self._root.children[-1].offset
            return SampleRecord(
                length, self.length, self.length - length, offset, 0, Context(LOST, ours.settings), True
            )
        record = state.find(sample)
        context = record.context
        if context.kind != LOST and fixed_settings(context.settings) != fixed_settings(ours.settings):
            raise FormatError(
                f"{self._log.name} was overwritten after it was opened, or its index describes another stream; "
                "open it again, or copy it with `htrise salvage`"
            )
        return record._replace(context=context._replace(bases=state.bases_for(context)))

    def _find(self, sample: int, upcoming: Samples, listing: bool) -> SampleRecord:
        node, stop = self._root, self.length
        while True:
            at = bisect_right(node.starts, sample) - 1
            child, start, stop = node.children[at], node.starts[at], min(stop, node.starts[at + 1])
            if listing and isinstance(child, Run) and not child.span:  # one record
                context = Context(UNREAD, self._unpacked(child.settings))
                return SampleRecord(start, stop, child.samples, child.offset, 0, context, child.opens_batch)
            if (found := self._kept.get((child.offset, start))) is None:
                if self._log.remote:
                    self._log.read_ahead(_spans(child), _later_spans(node, at + 1, upcoming, listing))
                if isinstance(child, Link):
                    found = _node(unpack_node(self._log.read(child.offset, child.checksum), child), start)
                else:
                    found = self._records(child, start)
                self._keep((child.offset, start), found)
            if not isinstance(found, _Node):
                record = found[bisect_right(found, sample, key=lambda record: record.stop)]
                return record if record.stop <= stop else record._replace(stop=stop)
            node = found

    def _keep(self, key: tuple[int, int], found: _Node | list[SampleRecord]) -> None:
        if len(self._kept) >= _KEPT:
            nodes = [item for item in self._kept.copy().items() if isinstance(item[1], _Node)]
            self._kept = dict(nodes[-_KEPT // 2 :])
        self._kept[key] = found

    def _records(self, run: Run, start: int) -> list[SampleRecord]:
        settings, records, previous = self._unpacked(run.settings), list[SampleRecord](), None
        if run.mask_distance > run.offset:
            raise ValueError("the index points before the file")
        masks = self._mask_at(run.offset - run.mask_distance) if run.mask_distance else ()
        for entry in self._entries(run):
            if entry.variable == self._number and entry.kind in SAMPLE_KINDS:
                while records and entry.start <= records[-1].start:  # after a rewind
                    records.pop()
                if not (records[-1].stop >= entry.start if records else entry.start == start):
                    raise ValueError("the index leads to other samples")
                if records and records[-1].stop > entry.start:
                    records[-1] = records[-1]._replace(stop=entry.start)
                opens = run.opens_batch if previous is None else not entry.follows(previous, SAMPLE_KINDS)
                own = masks if masks and masks[0].mask_number == entry.mask_number else ()
                version = self._versions[entry.epoch, entry.revision] if entry.epoch else None
                context = Context(
                    entry.kind if own or not entry.mask_number else LOST, settings, entry.epoch, version, own
                )
                stop = entry.start + entry.samples
                records.append(
                    SampleRecord(entry.start, stop, entry.samples, entry.offset, entry.checksum, context, opens)
                )
            elif entry.variable == self._number and entry.kind == Kind.SETTINGS:
                settings = self._unpacked(self._log.read(entry.offset, entry.checksum))
            elif entry.variable == self._number and entry.kind == Kind.MISSING_MASK:
                masks = (*masks, entry) if masks and masks[0].mask_number == entry.mask_number else (entry,)
            previous = entry
        if (
            records[-1].stop < start + run.samples
            or sum(record.checksum for record in records) & 0xFFFFFFFF != run.checksum
            or any(record.context.kind == LOST for record in records)
        ):
            raise ValueError("the index leads to other records")
        return records

    def _entries(self, run: Run) -> Iterator[Entry]:
        offset = run.offset
        while offset <= run.offset + run.span:
            if (entry := self._log.entry_at(offset)) is None:
                raise ValueError("the index leads to no record")
            if offset > run.offset and self._fallback is not None:
                self._fallback.headers_left -= 1
            yield entry
            offset = entry.end

    def _mask_at(self, offset: int) -> tuple[Entry, ...]:
        entries: list[Entry] = []
        while (entry := self._log.entry_at(offset)) is not None and len(entries) < MOST_MASK_RECORDS:
            if (entry.kind, entry.variable) != (Kind.MISSING_MASK, self._number):
                return tuple(entries)
            entries.append(entry)
            offset = entry.end
        if entry is None:
            raise ValueError("the index leads to no mask")
        return tuple(entries)

    def _unpacked(self, payload: bytes) -> Settings:
        if (settings := self._settings.get(payload)) is None:
            settings = unpack_settings(payload)
            if settings.dtype is None or fixed_settings(settings) != fixed_settings(self._state.settings):
                raise ValueError("the index has another shape or type")
            self._settings = {payload: settings} | (self._settings if len(self._settings) < _KEPT else {})
        return settings


def _spans(child: Child) -> list[Span]:
    if isinstance(child, Link):
        return [(child.offset, FRONT_BYTES)]
    mask = [(child.offset - child.mask_distance, FRONT_BYTES)] * bool(child.mask_distance)
    return [*mask, (child.offset, child.span + FRONT_BYTES)]


def _later_spans(node: _Node, first: int, upcoming: Samples, listing: bool) -> Iterator[Span]:
    """Those of the children from `first` on that hold upcoming samples."""
    for at in range(first, len(node.children)):
        place = bisect_left(upcoming, node.starts[at])
        if place == len(upcoming):
            return
        child = node.children[at]
        if upcoming[place] < node.starts[at + 1] and not (listing and isinstance(child, Run) and not child.span):
            yield from _spans(child)


def agrees(find: Callable[[int, Samples], SampleRecord], state: State, stop: int) -> bool:
    """Whether an index with no fallback leads to the same records as the state's own, for the samples before `stop`."""
    try:
        for ours in itertools.takewhile(lambda record: record.start < stop, state.all_records()):
            theirs = find(ours.start, range(ours.start, stop))
            facts = [
                (it.start, min(it.stop, stop), *it[2:5], *it.context[:3], it.context.mask_records, it.opens_batch)
                for it in (ours, theirs)
            ]
            if facts[0] != facts[1]:
                return False
    except (FormatError, *NONSENSE):
        return False
    return True


class AnyVersion(dict[tuple[int, int], object]):
    """For an index that is only compared, and decodes nothing."""

    def __missing__(self, key: tuple[int, int]) -> None:
        return None
