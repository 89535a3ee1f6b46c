"""A file that several processes write. Each writes its own payloads, and the first process commits them.

A commit with such payloads has three steps, each of which all processes finish before the next begins:

1. The first process writes all headers, in ascending order, and the payloads that are not scattered.
2. Every process writes its segments, except for the very last byte of the commit.
3. The first process writes that byte.

Until then the last record ends past the end of the file, and no header is missing before it. So whenever a process
stops, readers see a torn tail, as they would with one writer, and never damage.
"""

import io
import os
from collections.abc import Sequence

from htrise._mpi.mpi import MpiGroup
from htrise._storage.file_log import FileLog
from htrise._storage.files import drop_cache, share_lock, sync, unlock
from htrise._storage.records import DERIVED_KINDS, Entry, Mark, Record, frame
from htrise._storage.scattered import Scattered
from htrise._types import Path


def not_shared(name: str) -> ValueError:
    return ValueError(f"the processes do not all see the same {name}; put it on a shared file system")


class SharedLog(FileLog):
    """The first process makes it first, since that may create the file. It alone commits the `DERIVED_KINDS`."""

    def __init__(self, path: Path, mode: str, group: MpiGroup) -> None:
        self._group = group
        super().__init__(path, "r" if group.rank else mode)
        self.writable = True
        try:
            # No new writer can begin while any process of this job may still write.
            share_lock(self._file, path)
        except BaseException:
            self.release()
            raise

    def _open(self, path: Path, mode: str) -> io.FileIO:
        return io.FileIO(path, "r+") if self._group.rank else super()._open(path, mode)

    @property
    def owned(self) -> bool:
        return not self._group.rank and super().owned

    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        group = self._group
        if records[-1].kind in DERIVED_KINDS:
            return super().commit(records, at, whole)
        # No process leaves this block, and so none cuts a failed commit off, while another is still writing.
        with group.together():
            placed = group.broadcast(None if group.rank else self._begin_commit(records, at, whole))
            end = placed[0].offset
            if isinstance(records[-1].payload, Scattered):
                last_byte = b"".join(group.collect(self._write_segments(records, placed[1])))
                if not group.rank:
                    self._write(last_byte, end - 1)
                    self._publish()
            self._end = end
        self._refresh()
        return placed

    def _begin_commit(self, records: Sequence[Record], at: Mark, whole: bool) -> tuple[Mark, list[Entry]]:
        assert isinstance(records[-1].payload, Scattered) or all(isinstance(it.payload, bytes) for it in records)
        self._prepare_for(at)
        entries = []
        for number, record in enumerate(records, 1):
            header, entry = frame(record, at, whole and number == len(records))
            self._write(header + (record.payload if isinstance(record.payload, bytes) else b""), at.offset)
            entries.append(entry)
            at = at.after(entry)
        self._publish()
        return at, entries

    def _write_segments(self, records: Sequence[Record], entries: Sequence[Entry]) -> bytes:
        """This process's. Returns the commit's last byte if it has that, and otherwise no bytes."""
        last, held_back = entries[-1], b""
        self._refresh()
        if self.entry_at(last.offset) != last or self.size() >= last.end:
            raise not_shared(self.name)
        try:
            for record, entry in zip(records, entries, strict=True):
                offset = entry.end - entry.size
                for segment in record.payload.segments if isinstance(record.payload, Scattered) else ():
                    if segment.data:
                        room = last.end - 1 - offset
                        self._write(memoryview(segment.data)[:room], offset)
                        held_back = segment.data[room:]
                    offset += segment.size
        finally:
            self._publish()  # after a failure too: bytes left in a cache could land on top of a later commit
        return held_back

    def _publish(self) -> None:
        """Lets other machines see what this process has written, and reports a full disk now.

        Processes on one machine share its cache, so there the first's `flush` makes all their writes durable.
        """
        if self._group.spans_machines:
            sync(self._file)

    def _refresh(self) -> None:
        if self._group.spans_machines:
            drop_cache(self._file, self.path)

    def flush(self) -> None:
        if not self._group.rank:
            super().flush()

    def close(self) -> None:
        if os.getpid() == self._writer and not self._file.closed:
            unlock(self._file)
        self.release()
