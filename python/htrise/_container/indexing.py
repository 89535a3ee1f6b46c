"""When a writer adds an index and copies to its file, and what these hold. docs/format-index.md has their layout."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from htrise._codecs.settings import pack_settings
from htrise._container.catalog import DESCRIBING_KINDS, Catalog, Rank, Wanted
from htrise._container.contents import Contents, end_mark
from htrise._container.index_tree import Child, Link, Run, Summary, pack_node, pack_root, root_checksum, unpack_root
from htrise._container.state import State
from htrise._container.stored_index import AnyVersion, StoredIndex, agrees
from htrise._storage.copies import MOST_INFLATED, pack_table
from htrise._storage.log import Log
from htrise._storage.records import NONSENSE, PAGE, SMALLEST_INDEXED, START, Entry, Kind, Mark, Record, frame

# Shares of the file's bytes: for copies and index together, and for the index alone. They hold from a size of
# _SHARES_FROM bytes on; `_room` gives a smaller file what leaves enough for its later indexes.
_ALL_SHARE, _INDEX_SHARE, _SHARES_FROM = 0.019, 0.01, 10**6
_KEPT_FOR_CLOSING = 0.004  # a share of the file's bytes that only the commit on closing may use
# Bytes. So much of a reopened file's room is for `Rank.DESCRIPTION` alone; after a small addition, a page more.
_KEPT_FOR_REWINDS, _SMALL_ADDITION = 1500, 4 * PAGE

# The next index is due after max(_LEAST_INTERVAL, _INTERVAL_ROOTS * the last root's size) bytes and _INTERVAL_RECORDS
# records. After _LONG_INTERVAL bytes, it no longer waits for the records. The first index waits for _FIRST_RECORDS.
_LEAST_INTERVAL, _INTERVAL_ROOTS, _LONG_INTERVAL = 96_000, 256, 1 << 22
_FIRST_RECORDS, _INTERVAL_RECORDS = 16, 64
# Closing writes an index if the file has grown by min(this * the last root's size, _LEAST_INTERVAL) bytes since then.
_CLOSING_ROOTS = 100

_RUN_BYTES = 1 << 10  # for each variable of the file; a run takes about 7 bytes of the index
_COPY_BYTES = 24  # for a copy's header, at most
# The largest payload, in bytes, of which the root holds a copy. The second applies if the first leaves no room.
_DESCRIBED_UP_TO = (1 << 16, 1 << 10)
_DEFLATIONS = (12, 8, 6, 4, 2, 1)  # by how much copies may prove to shrink; the first that holds is taken
_LEAST_IN_NODE, _MOST_IN_NODE = 32, 1 << 10  # children


class Schedule(NamedTuple):
    """The next index is due once the file has reached the first offset and the count, or the second offset."""

    earliest: int = SMALLEST_INDEXED
    latest: int = _LONG_INTERVAL
    records: int = _FIRST_RECORDS


class _Commit:
    """Records that are yet to be written, with the places that they will have."""

    def __init__(self, at: Mark) -> None:
        self.records, self.at = list[Record](), at

    def add(self, kind: Kind, payload: bytes) -> Entry:
        self.records.append(Record(kind, payload))
        entry = frame(self.records[-1], self.at, kind == Kind.INDEX)[1]
        self.at = self.at.after(entry)
        return entry


class Indexer:
    """It needs the whole of each stream's index in memory, as a writer has it."""

    def __init__(self, log: Log) -> None:
        self._log, self.catalog, self.schedule, self.records = log, Catalog(log), Schedule(), 0
        self.inherited = 0  # the bytes that the file had on opening; an index within them is checked before it is used

    def note(self, entries: Sequence[Entry]) -> None:
        """Every commit's."""
        self.catalog.note(entries)
        self.records += len(entries)
        if entries[-1].kind == Kind.INDEX:
            self._postpone(entries[-1].end, entries[-1].size)

    def _postpone(self, offset: int, root_size: int) -> None:
        earliest = offset + max(_LEAST_INTERVAL, _INTERVAL_ROOTS * root_size)
        self.schedule = Schedule(earliest, max(earliest, offset + _LONG_INTERVAL), self.records + _INTERVAL_RECORDS)

    def is_due(self, offset: int) -> bool:
        earliest, latest, records = self.schedule
        return offset >= (earliest if self.records >= records else latest)

    def at_interval(self, contents: Contents) -> list[Record]:
        """The records of one commit; none if there is no room for them."""
        self._postpone(contents.mark.offset, 0)
        commit, fits = self._planned(contents, False)
        if not fits:
            self._postpone(contents.mark.offset, (commit.at.offset - contents.mark.offset) // 4)
        return commit.records if fits else []

    def at_closing(self, contents: Contents) -> list[Record]:
        """As `at_interval`. A file that is opened for each sample gets an index only now and then."""
        size, catalog = contents.mark.offset, self.catalog
        if size < SMALLEST_INDEXED:
            return []
        catalog.digest(size)
        if (root := catalog.root) is not None:
            has_grown = size - root.end >= min(_CLOSING_ROOTS * root.size, _LEAST_INTERVAL)
            if not has_grown and not self.inherited < root.end < size:
                room = _room(size) - catalog.spent - root.size
                if all(it.rank == Rank.CHEAP for it in self._chosen(contents, room, room >= PAGE, set())):
                    return []
        commit, fits = self._planned(contents, True)
        return commit.records if fits else self._copies_alone(contents)

    def _copies_alone(self, contents: Contents) -> list[Record]:
        """For a file with no room for a root, as with hundreds of variables. Names and settings deflate well."""
        size = contents.mark.offset
        room = _room(size) - self.catalog.spent
        for deflation in _DEFLATIONS if room > PAGE else ():
            commit, chosen = _Commit(contents.mark), self._chosen(contents, deflation * room, True, set())
            # Padding at each opening would leave the root no room, so it waits until an opening doubles the file.
            rewound = any(it.entry.kind == Kind.REWIND and it.end + PAGE > size for it in chosen)
            if size < 2 * self.inherited and not rewound:
                chosen = self._chosen(contents, deflation * room, False, set())
            self._add_copies(commit, chosen, set())
            if commit.at.offset - size <= room:
                return commit.records
        return []

    def _add_copies(self, commit: _Commit, chosen: Sequence[Wanted], described: set[int]) -> None:
        """After the padding that they need. The root has those of the `described` records."""
        if (padding := max((it.end for it in chosen), default=0) + PAGE - commit.at.offset) > 0:
            commit.add(Kind.PADDING, bytes(padding))
        if others := [self.catalog.copy(it.entry, it.spans) for it in chosen if it.entry.offset not in described]:
            commit.add(Kind.COPIES, pack_table({}, others))

    def end_mark(self, contents: Contents, closing: Sequence[Record] = ()) -> tuple[Record, Mark]:
        """And its place, after `closing` if that is yet to be written."""
        self.catalog.digest(contents.mark.offset)
        commit, root = _Commit(contents.mark), self.catalog.root
        for record in closing:
            assert isinstance(record.payload, bytes)
            entry = commit.add(Kind(record.kind), record.payload)
            root = entry if entry.kind == Kind.INDEX else root
        record = end_mark([variable.body for variable in contents.variables])
        if root is not None:
            record = record._replace(start=commit.at.offset - root.offset, samples=root_checksum(root))
        return record, commit.at

    def _planned(self, contents: Contents, closing: bool) -> tuple[_Commit, bool]:
        """A commit of nodes, padding, copies and the root; and whether there is room for it."""
        size, catalog = contents.mark.offset, self.catalog
        catalog.digest(size)
        commit, live = _Commit(contents.mark), catalog.live()
        summaries = list(self._summaries(contents, commit))
        for most in _DESCRIBED_UP_TO:
            described = {it.offset for it in live if it.kind in DESCRIBING_KINDS and it.size <= most}
            copies = [catalog.copy(it, [(0, it.size)] * (it.offset in described)) for it in live]
            with suppress(OverflowError):
                root = pack_root(commit.at, self.records, copies, summaries)
                if (room := _room(size) - catalog.spent - (commit.at.offset - size) - len(root) - 3 * _COPY_BYTES) >= 0:
                    break
        else:
            commit.at = commit.at._replace(offset=commit.at.offset + sum(it.size + _COPY_BYTES for it in live) // 8)
            return commit, False
        room -= 0 if closing else _KEPT_FOR_CLOSING * size + len(root)
        planned_at = commit.at
        self._add_copies(commit, self._chosen(contents, room, closing and room >= PAGE, described), described)
        commit.add(
            Kind.INDEX, root if commit.at is planned_at else pack_root(commit.at, self.records, copies, summaries)
        )
        return commit, True

    def _chosen(self, contents: Contents, room: float, may_pad: bool, described: set[int]) -> list[Wanted]:
        """The records to copy. Those within a page of the file's end need padding, or wait for the next time."""
        size, chosen, padding = contents.mark.offset, [], 0
        room, waiting = min(room, MOST_INFLATED // 4), set[int]()
        # Only a small file has more room than its share, and dictionaries do not get that.
        extra = _room(size) - _ALL_SHARE * size
        # A file that is opened for each sample would spend all its room as it comes, and have none for a rewind.
        reserve = 0
        if self.inherited > START.offset:
            reserve = _KEPT_FOR_REWINDS + PAGE * (size - self.inherited < _SMALL_ADDITION)
        for wanted in self.catalog.wanted(contents, _room(size)):
            entry, more_padding = wanted.entry, max(wanted.end + PAGE - size - padding, 0)
            cost = 0 if entry.offset in described else sum(count + _COPY_BYTES for _, count in wanted.spans)
            left = room - max(extra * (wanted.rank >= Rank.DICTIONARY), reserve * (wanted.rank > Rank.DESCRIPTION))
            is_coordinate = wanted.rank == Rank.COORDINATE and entry.samples > 0
            if is_coordinate and entry.variable in waiting:  # a stream's records are copied in their order
                continue
            if cost + more_padding <= max(left, 0) and (not more_padding or (may_pad and wanted.rank < Rank.CHEAP)):
                chosen.append(wanted)
                room, padding = room - cost - more_padding, padding + more_padding
            elif is_coordinate:
                waiting.add(entry.variable)
                if room < _COPY_BYTES:
                    break
        return chosen

    def _summaries(self, contents: Contents, commit: _Commit) -> Iterator[Summary]:
        """Adds the new nodes to the commit."""
        root, earlier = self.catalog.root, list[Summary]()
        if root is not None:
            with suppress(*NONSENSE):
                earlier = unpack_root(self._log.read(root.offset, root.checksum), root).summaries
        for number, (_, _, state, _, size) in enumerate(contents.variables):
            if not isinstance(state, State):
                yield Summary(size)
                continue
            children, first = list[Child](), 0
            if root is not None and number < len(earlier):
                first = state.record_index.count_before(root.offset, state.record_count)
                stop = state.record_index.record(first - 1).stop if first else 0
                children = _first_samples(earlier[number].children, stop)
                stored = StoredIndex(self._log, number, state, AnyVersion(), children, None)
                if stored.length != stop or (root.offset < self.inherited and not agrees(stored.find, state, stop)):
                    children, first = [], 0
            children += _runs(state, first, _RUN_BYTES * len(contents.variables))
            yield Summary(size, state.rewinds, state.source_bytes, state.chunked, _grouped(children, commit))


def _room(size: int) -> float:
    """Bytes for all copies and indexes of a file of that size."""
    return max(_ALL_SHARE * size, (_ALL_SHARE - _INDEX_SHARE) * _SHARES_FROM + _INDEX_SHARE * size)


def _first_samples(children: Sequence[Child], stop: int) -> list[Child]:
    """Those that a rewind has left."""
    kept = []
    for child in children:
        if stop > 0:
            kept.append(child if child.samples <= stop else child._replace(samples=stop))
        stop -= child.samples
    return kept


def _runs(state: State, first: int, spacing: int) -> Iterator[Run]:
    """Of the records from number `first` on. Each run's records start within `spacing` bytes."""
    index, count, settings, payload = state.record_index, state.record_count, None, b""
    while first < count:
        start, _, _, offset, checksum, context, opens_batch = last = index.record(first)
        stop, masks = index.count_before(offset + spacing, count), context.mask_records
        if stop > first + 1:
            last, checksum, masks = index.record(stop - 1), index.checksum(first, stop), index.first_mask(first, stop)
        if context.settings is not settings:
            settings, payload = context.settings, pack_settings(context.settings)
        distance = max(offset - masks[0].offset, 0) if masks else 0
        yield Run(last.stop - start, offset, checksum, last.offset - offset, payload, distance, opens_batch)
        first = stop


def _grouped(children: list[Child], commit: _Commit) -> list[Child]:
    """The root's children, once its last runs, and then its last leaves, have gone into nodes if they are many.

    Nodes grow with their number, so that two levels of them serve any length, and none is ever written again.
    """
    enough = _LEAST_IN_NODE * (4 + sum(child.height > 1 for child in children)) // 4
    for height in (0, 1):
        first = len(children)
        while first and children[first - 1].height <= height:
            first -= 1
        if (count := len(children) - first) >= enough:
            parts, links = -(-count // max(enough, _MOST_IN_NODE)), []
            for part in range(parts):
                own = children[first + count * part // parts : first + count * (part + 1) // parts]
                entry = commit.add(Kind.INDEX_NODE, pack_node(own))
                links.append(Link(sum(child.samples for child in own), entry.offset, entry.checksum, height + 1))
            children[first:] = links
    return children
