"""The log as an .htr file. Reads are plain, never mapped, since a failed append is cut off beneath readers."""

import io
import os
import weakref
from collections.abc import Iterable, Sequence

from htrise._storage import records as framing
from htrise._storage.files import open_locked, replacing, sync, sync_folder, unlock
from htrise._storage.records import PREAMBLE_SIZE, START, Entry, Kind, Mark, Record
from htrise._storage.stored_log import StoredLog
from htrise._types import Path

MODES = ("r", "w", "x", "a")
_JOINED_BELOW = 1 << 16  # bytes; a smaller payload is written with its header, in one system call


class FileLog(StoredLog):
    def __init__(self, path: Path, mode: str) -> None:
        super().__init__()
        self.name, self.writable = os.fsdecode(path), mode != "r"
        self.place = self.path = os.fsdecode(os.path.abspath(path))
        self._file = self._open(path, mode)
        self.release = weakref.finalize(self, self._file.close)
        self._writer = os.getpid()
        self._named = False  # the folder has been synced
        self._end = -1  # of what this writer has written, if known
        self._opened_as = self._stamp()
        try:
            first = b"" if mode == "w" else self._read(0, PREAMBLE_SIZE)
            if self.writable and len(first) < PREAMBLE_SIZE and framing.preamble().startswith(first):
                self._file.truncate(0)
                self._write(framing.preamble(), 0)
            else:
                self.check_preamble()
        except BaseException:
            self.release()
            raise

    def _open(self, path: Path, mode: str) -> io.FileIO:
        return io.FileIO(path) if mode == "r" else open_locked(path, os.O_CREAT | (os.O_EXCL if mode == "x" else 0))

    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    def _stamp(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns

    def has_changed(self) -> bool:
        return self._stamp() != self._opened_as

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


def write_file(path: Path, commits: Iterable[Sequence[Record]]) -> None:
    """Write a file of just these records. An older one stays as it is unless all goes well."""
    with replacing(path) as partial:
        log, at = FileLog(partial, "x"), START
        try:
            for records in commits:
                at = log.commit(records, at)[0]
        finally:
            log.close()
