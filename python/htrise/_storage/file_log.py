"""The log as an .htr file. Reads are plain, never mapped, since a failed append is cut off beneath readers."""

import io
import os
import weakref
from collections.abc import Iterable, Iterator, Sequence

from htrise._storage import records as framing
from htrise._storage.files import open_locked, replacing, sync, sync_folder, unlock
from htrise._storage.log import Fetch, Log
from htrise._storage.records import LONGEST_HEADER, PREAMBLE_SIZE, START, Damage, Entry, FormatError, Kind, Mark, Record
from htrise._types import Path

MODES = ("r", "w", "x", "a")
_SEARCHED_AT_ONCE = 1 << 16  # bytes
_JOINED_BELOW = 1 << 16  # bytes; a smaller payload is written with its header, in one system call


class DamageError(FormatError):
    """What was asked for depends on bytes that fail their checksum."""


class FileLog(Log):
    def __init__(self, path: Path, mode: str) -> None:
        self.name, self.path, self.writable = os.fsdecode(path), os.fsdecode(os.path.abspath(path)), mode != "r"
        self._file = self._open(path, mode)
        self.release = weakref.finalize(self, self._file.close)
        self._writer = os.getpid()
        self._named = False  # the folder has been synced
        self._end = -1  # of what this writer has written, if known
        self._wasted = 0  # bytes of payloads that a search has checked in vain
        self.ended = False  # the last commit is an end mark
        self.damage: list[Damage] = []  # as far as it has been met in opening
        try:
            first = b"" if mode == "w" else self._read(0, PREAMBLE_SIZE)
            if self.writable and len(first) < PREAMBLE_SIZE and framing.preamble().startswith(first):
                self._file.truncate(0)
                self._write(framing.preamble(), 0)
            elif not framing.check_preamble(first, self.name):
                self.damage.append(Damage(0, PREAMBLE_SIZE))
        except BaseException:
            self.release()
            raise

    def _open(self, path: Path, mode: str) -> io.FileIO:
        return io.FileIO(path) if mode == "r" else open_locked(path, os.O_CREAT | (os.O_EXCL if mode == "x" else 0))

    def scan(self, until: int | None = None) -> Iterator[tuple[Mark, list[Entry]]]:
        """Each whole commit and the mark after it, by the headers alone. Stops at a torn tail; notes damage."""
        size, at = os.fstat(self._file.fileno()).st_size, START
        size = size if until is None else min(size, until)
        entries: list[Entry] = []
        held: list[tuple[Mark, list[Entry]]] = []  # the last commit, whose payload a crash may have left unwritten
        entry, followed = None, False
        while at.offset < size:
            previous, entry = entry, self._entry_at(at.offset)
            if entry is None or entry.sequence != at.sequence:
                met, entry = self._search(at.offset, size)
                if not met or self._was_rewritten(previous, at):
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
            last = commit[-1]
            if followed or self._payload(last.offset, last.checksum) is not None:
                self.ended = last.kind == Kind.END and mark.offset == size
                yield mark, commit

    def read(self, offset: int, checksum: int) -> bytes:
        payload = self._payload(offset, checksum)
        if payload is None:
            raise self.damaged(offset)
        return payload

    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        entry = self._entry_at(offset)
        if entry is None or entry.checksum != checksum:
            raise self.damaged(offset)

        def fetch(start: int, size: int) -> bytes:
            if len(data := self._read(entry.end - entry.size + start, size)) < size:
                raise self.damaged(offset)
            return data

        return entry.size, fetch

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        offset, records = START.offset, []
        while offset < until.offset:
            if (entry := self._entry_at(offset)) is None or entry.end > until.offset:
                raise self.damaged(offset)
            if entry.kind != Kind.END:
                records.append(entry.with_payload(self.read(offset, entry.checksum)))
            offset = entry.end
            if entry.commits and records:
                yield records
                records = []

    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        self._prepare_for(at)
        entries = []
        for place, record in enumerate(records, 1):
            assert isinstance(record.payload, bytes)
            header, entry = framing.frame(record, at, whole and place == len(records))
            if entry.size < _JOINED_BELOW:
                self._write(header + record.payload, at.offset)
            else:
                self._write(header, at.offset)
                self._write(record.payload, at.offset + len(header))
            entries.append(entry)
            at = at.after(entry)
        self._end, self.ended = at.offset, records[-1].kind == Kind.END
        return at, entries

    def _prepare_for(self, at: Mark) -> None:
        """A commit that starts there. What a failed one has left is cut off."""
        if not self.owned:
            raise ValueError(f"{self.name} was opened for writing before a fork; only that process may write to it")
        if self._end != at.offset:
            self.cut(at)
        self._end, self.ended = -1, False

    @property
    def owned(self) -> bool:
        """Whether this process may write."""
        return self.writable and os.getpid() == self._writer

    def cut(self, at: Mark) -> None:
        if self.owned:
            self._file.truncate(at.offset)
            self._end = at.offset

    def flush(self) -> None:
        if self.writable:
            sync(self._file)
            if not self._named:
                sync_folder(self.path)
                self._named = True

    def close(self) -> None:
        if self.owned and not self._file.closed:
            unlock(self._file)
        self.release()

    def damaged(self, offset: int) -> DamageError:
        return DamageError(
            f"{self.name} is damaged at byte {offset}, or was overwritten after it was opened; "
            "open it again, or restore it from a copy. `htrise verify` lists the samples that can still be read"
        )

    def _read(self, offset: int, size: int) -> bytes:
        data = os.pread(self._file.fileno(), size, offset)
        while len(data) < size and (more := os.pread(self._file.fileno(), size - len(data), offset + len(data))):
            data += more
        return data

    def _write(self, data: bytes | memoryview, offset: int) -> None:
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self._file.fileno(), memoryview(data)[done:], offset + done)
        except OSError as error:
            error.filename = self.name
            raise

    def _entry_at(self, offset: int) -> Entry | None:
        return framing.unpack_header(self._read(offset, LONGEST_HEADER), offset)

    def _payload(self, offset: int, checksum: int) -> bytes | None:
        header = self._read(offset, LONGEST_HEADER)
        entry = framing.unpack_header(header, offset)
        if entry is None or entry.checksum != checksum:
            return None
        payload = self._read(entry.end - entry.size, entry.size)
        return payload if framing.is_intact(entry, header, payload) else None

    def _search(self, start: int, stop: int) -> tuple[bool, Entry | None]:
        """Whether these bytes hold a good header, and the first good record in them."""
        met = False
        for block in range(start, stop, _SEARCHED_AT_ONCE):
            data, place = self._read(block, min(_SEARCHED_AT_ONCE + LONGEST_HEADER, stop - block)), -1
            while 0 <= (place := data.find(framing.SYNC, place + 1)) < _SEARCHED_AT_ONCE:
                entry = framing.unpack_header(data[place : place + LONGEST_HEADER], block + place)
                met = met or entry is not None
                # True records do not overlap, so only a made-up file has false ones of four times its size in all.
                if entry is not None and entry.end <= stop and self._wasted <= 4 * stop:
                    if self._payload(entry.offset, entry.checksum) is not None:
                        return True, entry
                    self._wasted += entry.size
        return met, None

    def _was_rewritten(self, previous: Entry | None, at: Mark) -> bool:
        """A writer may have cut a failed append and written anew since we looked."""
        if previous is not None and self._entry_at(previous.offset) != previous:
            return True
        return (entry := self._entry_at(at.offset)) is not None and entry.sequence == at.sequence


def check_file(path: Path, until: int) -> list[Damage]:
    """All that fails a checksum before that offset."""
    log = FileLog(path, "r")
    try:
        for _, entries in log.scan(until):
            for entry in entries:
                try:
                    log.read(entry.offset, entry.checksum)
                except DamageError:
                    log.damage.append(Damage(entry.offset, entry.end))
        return log.damage
    finally:
        log.close()


def write_file(path: Path, commits: Iterable[Sequence[Record]]) -> None:
    """Write a whole file. An older one stays as it is unless all goes well."""
    with replacing(path) as partial:
        log, at = FileLog(partial, "x"), START
        try:
            for records in commits:
                at = log.commit(records, at)[0]
        finally:
            log.close()
