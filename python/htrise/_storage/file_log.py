"""The log as an .htr file. Reads are plain, never mapped, since a failed append is cut off beneath readers."""

import io
import os
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence

from htrise._storage import records as framing
from htrise._storage.files import open_locked, replacing, sync_folder, unlock
from htrise._storage.log import Log
from htrise._storage.records import HEADER_SIZE, PREAMBLE_SIZE, START, Entry, FormatError, Header, Kind, Mark, Record
from htrise._types import Path

MODES = ("r", "w", "x", "a")
_SEARCHED_AT_ONCE = 1 << 20
_JOINED_BELOW = 1 << 16  # a small payload shares its header's system call


class FileLog(Log):
    def __init__(self, path: Path, mode: str) -> None:
        self.name, self.path, self.writable = os.fsdecode(path), os.fsdecode(os.path.abspath(path)), mode != "r"
        create = os.O_CREAT | (os.O_EXCL if mode == "x" else 0)
        self._file = open_locked(path, create) if self.writable else io.FileIO(path)
        self.release = weakref.finalize(self, self._file.close)
        self._writer = os.getpid()
        self._named = False  # the folder has been synced
        self._end = -1  # of what this writer has written, if known
        self.ended = False  # the last commit is an end mark
        try:
            first = b"" if mode == "w" else self._read(0, PREAMBLE_SIZE)
            if self.writable and len(first) < PREAMBLE_SIZE and framing.preamble().startswith(first):
                self._file.truncate(0)
                self._write(framing.preamble(), 0)
            else:
                framing.check_preamble(first, self.name)
        except BaseException:
            self.release()
            raise

    def scan(self) -> Iterator[tuple[Mark, list[Entry]]]:
        """Each whole commit and the mark after it, by the headers alone. Stops at a torn tail; raises for damage."""
        size, at, entries = os.fstat(self._file.fileno()).st_size, START, []
        held: list[tuple[Mark, list[Entry]]] = []  # the last commit, which a crash may have left hollow
        while at.offset + HEADER_SIZE <= size:
            header = self._header_at(at)
            if header is None:
                # A writer may have cut a failed append and written anew since we looked.
                if self._has_header_within(at.offset, size) and self._header_at(at) is None:
                    raise self._damaged(at.offset)
                break
            if header.kind > max(Kind) or header.variable or header.epoch:
                raise FormatError(f"{self.name} holds a kind of record that this htrise does not know; upgrade htrise")
            entries.append(Entry(header.kind, header.samples, at.offset, header.checksum))
            at = at.after(header.size)
            if at.offset > size:
                break
            if header.commits:
                yield from held
                held, entries = [(at, entries)], []
        for mark, commit in held:
            last = commit[-1]
            if mark != at or self._payload(last.offset, last.checksum) is not None:
                self.ended = last.kind == Kind.END and mark.offset == size
                yield mark, commit

    def read(self, offset: int, checksum: int) -> bytes:
        payload = self._payload(offset, checksum)
        if payload is None:
            raise self._damaged(offset)
        return payload

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        at, records = START, []
        while at.offset < until.offset:
            if (header := self._header_at(at)) is None:
                raise self._damaged(at.offset)
            if header.kind != Kind.END:
                records.append(Record(Kind(header.kind), self.read(at.offset, header.checksum), header.samples))
            at = at.after(header.size)
            if header.commits and records:
                yield records
                records = []

    def commit(self, records: Sequence[Record], at: Mark) -> tuple[Mark, list[Entry]]:
        if os.getpid() != self._writer:
            raise ValueError(f"{self.name} was opened for writing before a fork; only that process may write to it")
        if self._end != at.offset:
            self.cut(at)
        self._end, self.ended, entries = -1, False, []
        for record, header in zip(records, framing.headers_for(records, at), strict=True):
            if header.size < _JOINED_BELOW:
                self._write(framing.pack_header(header) + record.payload, at.offset)
            else:
                self._write(framing.pack_header(header), at.offset)
                self._write(record.payload, at.offset + HEADER_SIZE)
            entries.append(Entry(header.kind, header.samples, at.offset, header.checksum))
            at = at.after(header.size)
        self._end = at.offset
        return at, entries

    def cut(self, at: Mark) -> None:
        if os.getpid() == self._writer:
            self._file.truncate(at.offset)
            self._end = at.offset

    def flush(self) -> None:
        if self.writable:
            os.fsync(self._file)
            if not self._named:
                sync_folder(self.path)
                self._named = True

    def close(self, at: Mark) -> Mark:
        owned = self.writable and os.getpid() == self._writer
        try:
            if owned and not self.ended:
                self.flush()  # first, so that an end mark on the disk vouches for all before it
                at = self.commit([Record(Kind.END, b"")], at)[0]
                self.flush()
            return at
        finally:
            if owned:
                unlock(self._file)
            self.release()

    def _read(self, offset: int, size: int) -> bytes:
        data = os.pread(self._file.fileno(), size, offset)
        while len(data) < size and (more := os.pread(self._file.fileno(), size - len(data), offset + len(data))):
            data += more
        return data

    def _write(self, data: bytes, offset: int) -> None:
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self._file.fileno(), memoryview(data)[done:], offset + done)
        except OSError as error:
            error.filename = self.name
            raise

    def _header_at(self, at: Mark) -> Header | None:
        header = framing.unpack_header(self._read(at.offset, HEADER_SIZE))
        return header if header is not None and header.sequence == at.sequence else None

    def _payload(self, offset: int, checksum: int) -> bytes | None:
        header = framing.unpack_header(self._read(offset, HEADER_SIZE))
        if header is None or header.checksum != checksum:
            return None
        payload = self._read(offset + HEADER_SIZE, header.size)
        return payload if len(payload) == header.size and zlib.crc32(payload) == checksum else None

    def _has_header_within(self, start: int, stop: int) -> bool:
        for offset in range(start, stop, _SEARCHED_AT_ONCE):
            data = self._read(offset, min(_SEARCHED_AT_ONCE + HEADER_SIZE, stop - offset))
            place = -1
            while (place := data.find(framing.SYNC, place + 1)) >= 0:
                if framing.unpack_header(data[place : place + HEADER_SIZE]) is not None:
                    return True
        return False

    def _damaged(self, offset: int) -> FormatError:
        return FormatError(
            f"{self.name} is damaged at byte {offset}, or was overwritten after it was opened; "
            "open it again, or restore it from a copy"
        )


def write_file(path: Path, commits: Iterable[Sequence[Record]]) -> None:
    """Write a closed file. An older one stays as it is unless all goes well."""
    with replacing(path) as partial:
        log, at = FileLog(partial, "x"), START
        try:
            for records in commits:
                at = log.commit(records, at)[0]
            log.close(at)
        finally:
            log.release()
