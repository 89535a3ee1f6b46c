"""Reading the log from the bytes of an .htr file, wherever those are: finding its records, and mending damage."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress

from htrise._storage import records as framing
from htrise._storage.copies import copies_in, unpack_table
from htrise._storage.log import FRONT_BYTES, Fetch, Log
from htrise._storage.records import (
    DERIVED_KINDS,
    LONGEST_HEADER,
    NONSENSE,
    PAGE,
    PREAMBLE_SIZE,
    SMALLEST_INDEXED,
    START,
    Damage,
    Entry,
    FormatError,
    Kind,
    Mark,
    Record,
)
from htrise._storage.sources import Source

TAIL_BYTES = 1 << 17  # fetched first from a server, to find the index
_SEARCHED_BACK = 1 << 25  # bytes; an index that is further from the end is not looked for
_SEARCHED_AT_ONCE = 1 << 16  # bytes

Commit = tuple[Mark, list[Entry]]  # its records, and the mark after them


class DamageError(FormatError):
    """What was asked for depends on bytes that fail their checksum."""


class StoredLog(Log):
    place: str | Source  # what opens it again, also in another process

    def __init__(self) -> None:
        self.ended = False  # the last commit is an end mark
        self.damage: list[Damage] = []  # as far as it has been met
        self._wasted = 0  # bytes of payloads that a search has checked in vain
        # By a damaged record's offset, the bytes that are read from its copy. None until copies are looked for.
        self._patches: Mapping[int, list[tuple[int, bytes]]] | None = None

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _read(self, offset: int, size: int) -> bytes:
        """Fewer bytes only at the end of the file."""

    @abstractmethod
    def has_changed(self) -> bool:
        """Whether the file seems to have been written to or replaced since it was opened."""

    @property
    def owned(self) -> bool:
        """Whether this process may write."""
        return False

    def close(self) -> None:
        return

    def afresh(self) -> "StoredLog":
        """On the same open file, but it has met no damage, and mends none. It is not to be closed."""
        other = copy.copy(self)
        StoredLog.__init__(other)
        other._patches = {}
        return other

    def check_preamble(self) -> None:
        """Raises unless this is an .htr file. Any record vouches for one, since its checksum covers its offset."""
        data = self.read_bytes(0, PREAMBLE_SIZE)
        try:
            intact = framing.check_preamble(data, self.name)
        except FormatError:
            size, intact = self.size(), False
            if data == framing.preamble(int.from_bytes(data[8:12], "little")) or not (
                self._search(PREAMBLE_SIZE, size, TAIL_BYTES)[1] or self._last_index_or_end(size)
            ):
                raise
        if not intact:
            self.damage.append(Damage(0, PREAMBLE_SIZE))

    # Records at known places

    def read_bytes(self, offset: int, size: int) -> bytes:
        """Unchecked."""
        data = self._read(offset, size)
        if self._patches:
            for at, patch in (piece for pieces in self._patches.values() for piece in pieces):
                if (start := max(at, offset)) < (stop := min(at + len(patch), offset + len(data))):
                    data = data[: start - offset] + patch[start - at : stop - at] + data[stop - offset :]
        return data

    def entry_at(self, offset: int) -> Entry | None:
        return framing.unpack_header(self.read_bytes(offset, LONGEST_HEADER), offset)

    def read(self, offset: int, checksum: int) -> bytes:
        payload = self._payload(offset, checksum)
        if payload is None and self.mend():
            payload = self._payload(offset, checksum)
        if payload is None:
            raise self.damaged(offset)
        return payload

    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        # One read, so that the record's header vouches for the chunk's even if the file is being overwritten.
        front = self.read_bytes(offset, FRONT_BYTES)
        entry = framing.unpack_header(front, offset)
        if entry is None or entry.checksum != checksum:
            raise self.damaged(offset)
        header_size = entry.end - entry.size - offset

        def fetch(start: int, size: int) -> bytes:
            start, stop = header_size + start, header_size + start + size
            if stop <= len(front):
                return front[start:stop]
            # A chunk's header that is longer than the front comes with the record's again.
            first = 0 if start == header_size else start
            data = self.read_bytes(offset + first, stop - first)
            if len(data) < stop - first or not data.startswith(front[first:]):
                raise self.damaged(offset)
            return data[start - first :]

        return entry.size, fetch

    def damaged(self, offset: int) -> DamageError:
        return DamageError(
            f"{self.name} is damaged at byte {offset}, or was overwritten after it was opened; "
            "open it again, or restore it from a copy. `htrise salvage` saves all that can still be read"
        )

    def _payload(self, offset: int, checksum: int) -> bytes | None:
        header = self.read_bytes(offset, LONGEST_HEADER)
        entry = framing.unpack_header(header, offset)
        if entry is None or entry.checksum != checksum:
            return None
        if entry.size > TAIL_BYTES and entry.end > self.size():  # before room is made for it
            return None
        payload = self.read_bytes(entry.end - entry.size, entry.size)
        return payload if framing.is_intact(entry, header, payload) else None

    def is_intact(self, entry: Entry | None) -> bool:
        return entry is not None and self._payload(entry.offset, entry.checksum) is not None

    # All records in turn

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        offset, records = START.offset, []
        while offset < until.offset:
            if (entry := self.entry_at(offset)) is None or entry.end > until.offset:
                raise self.damaged(offset)
            if entry.kind not in DERIVED_KINDS:
                records.append(entry.with_payload(self.read(offset, entry.checksum)))
            offset = entry.end
            if entry.commits and records:
                yield records
                records = []

    def scan(self, until: int | None = None, at: Mark = START) -> Iterator[Commit]:
        """Each whole commit from `at` on, by the headers alone. Stops at a torn tail; notes damage."""
        size = self.size() if until is None else min(self.size(), until)
        entries: list[Entry] = []
        held: list[Commit] = []  # the last commit, whose payload a crash may have left unwritten
        entry, followed, lost_end = None, False, False
        self.ended = False
        while at.offset < size:
            previous, entry = entry, self.entry_at(at.offset)
            if entry is None or entry.sequence != at.sequence:
                met, entry = self._search(at.offset, size, size)
                if not met or self._was_rewritten(previous, at):
                    lost_end = not met and self._has_lost_its_end(at.offset, size)
                    break
                self.damage.append(Damage(at.offset, size if entry is None else max(entry.offset, at.offset + 1)))
            followed = True
            if entry is None or entry.end > size:
                break
            entries.append(entry)
            at = at.after(entry)
            if entry.commits:
                yield from held
                held, entries, followed = [(at, entries)], [], False
        for mark, commit in held:
            if followed or self.is_intact(commit[-1]):
                self.ended = commit[-1].kind == Kind.END and mark.offset == size
                yield mark, commit
            elif len(commit) > 1 or commit[0].offset < size - PAGE:  # else the last page has all of it
                entries = commit
        if lost_end and entries:
            self.damage.append(Damage(at.offset, size))
            yield at._replace(offset=size), entries

    def _has_lost_its_end(self, offset: int, size: int) -> bool:
        """Whether these last bytes, which hold no record, are a bad page and not what a stopped writer leaves."""
        is_cut_header = size - offset < LONGEST_HEADER and framing.SYNC.startswith(self.read_bytes(offset, 2))
        return size >= SMALLEST_INDEXED and size - offset <= PAGE and not is_cut_header

    def _search(self, start: int, size: int, before: int) -> tuple[bool, Entry | None]:
        """Whether a good header starts between `start` and `before`, and the first good record that does."""
        met = False
        for block in range(start, min(before, size), _SEARCHED_AT_ONCE):
            data, place = self.read_bytes(block, min(_SEARCHED_AT_ONCE + LONGEST_HEADER, size - block)), -1
            while 0 <= (place := data.find(framing.SYNC, place + 1)) < _SEARCHED_AT_ONCE:
                entry = framing.unpack_header(data[place : place + LONGEST_HEADER], block + place)
                met = met or entry is not None
                if entry is not None and (entry.offset in (self._patches or ()) or self._is_found(entry, size)):
                    return True, entry
        return met, None

    def _is_found(self, entry: Entry, size: int) -> bool:
        """Whether a header that a search has met is a good record's."""
        # True records do not overlap, so only a made-up file has false ones of four times its size in all.
        if entry.end > size or self._wasted > 4 * size:
            return False
        if not (found := self.is_intact(entry)):
            self._wasted += entry.size
        return found

    def _was_rewritten(self, previous: Entry | None, at: Mark) -> bool:
        """A writer may have cut a failed append and written anew since we looked."""
        if previous is not None and self.entry_at(previous.offset) != previous:
            return True
        return (entry := self.entry_at(at.offset)) is not None and entry.sequence == at.sequence

    def check(self, until: int) -> list[Damage]:
        """All that fails a checksum before that offset, whether it has a copy or not."""
        log = self.afresh()
        log.check_preamble()
        for _, entries in log.scan(until):
            log.damage += [Damage(entry.offset, entry.end) for entry in entries if not log.is_intact(entry)]
        return log.damage

    # The index and the copies

    def last_index(self, until: int | None = None) -> Entry | None:
        """The header of the file's last index, if that can be found from the end. Its payload may be unchecked."""
        size = self.size() if until is None else min(self.size(), until)
        found = self._last_index_or_end(size) if size >= SMALLEST_INDEXED else None
        if found is not None and found.kind == Kind.END:
            if not 0 < found.start < found.offset:
                return None
            if found.start <= 8 * TAIL_BYTES:  # the records after the index are read next
                self.read_ahead([(found.offset - found.start, size - found.offset + found.start)])
            found = self.entry_at(found.offset - found.start)
        return found if found is not None and found.kind == Kind.INDEX else None

    def _last_index_or_end(self, size: int) -> Entry | None:
        beginnings = [framing.SYNC + bytes([kind | framing.COMMITS]) for kind in (Kind.INDEX, Kind.END)]
        stop, step = size, TAIL_BYTES if self.remote else PAGE // 4
        while stop > max(size - _SEARCHED_BACK, 0):
            start = max(stop - step, 0)
            data = self.read_bytes(start, min(stop + LONGEST_HEADER, size) - start)
            end = len(data)
            while (place := max(data.rfind(beginning, 0, end) for beginning in beginnings)) >= 0:
                entry, end = framing.unpack_header(data[place : place + LONGEST_HEADER], start + place), place
                if entry is not None and self._is_found(entry, size):
                    return entry
            stop, step = start, min(4 * step, _SEARCHED_BACK // 4)
        return None

    @property
    def is_mended(self) -> bool:
        return bool(self._patches)

    def mend(self) -> bool:
        if self._patches is None and self.size() >= SMALLEST_INDEXED:
            log, patches, seen = self.afresh(), dict[int, list[tuple[int, bytes]]](), set()
            holders = (it for _, entries in log.scan() for it in entries if it.kind in (Kind.COPIES, Kind.INDEX))
            for holder in holders:
                with suppress(DamageError, *NONSENSE):
                    for one in copies_in(unpack_table(log.read(holder.offset, holder.checksum)), holder.offset):
                        offset, end = one.entry.offset, one.entry.end
                        if (key := (offset, len(one.pieces))) not in seen:
                            seen.add(key)
                            differs = any(log.read_bytes(at, len(data)) != data for at, data in one.placed())
                            if differs and not log.is_intact(log.entry_at(offset)):
                                patches[offset] = patches.get(offset, []) + one.placed()
                                self.damage.append(Damage(offset, end))
            self._patches = patches
        return self.is_mended
