"""An append-only log of records, and its form in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from htrise._storage.records import HEADER_SIZE, Entry, Mark, Record


class Log(ABC):
    """The owner keeps the mark where its data ends. Whatever lies beyond is left from a failed commit."""

    name: str
    writable: bool
    bytes_to_come = 0  # that `stored_bytes` counts beyond the mark

    @abstractmethod
    def commit(self, records: Sequence[Record], at: Mark) -> tuple[Mark, list[Entry]]:
        """Store the records, which readers see together or not at all. Returns the mark after them."""

    @abstractmethod
    def cut(self, at: Mark) -> None:
        """Forget all from `at` on."""

    @abstractmethod
    def read(self, offset: int, checksum: int) -> bytes:
        """The payload of an entry."""

    @abstractmethod
    def commits(self, until: Mark) -> Iterator[list[Record]]: ...

    @abstractmethod
    def flush(self) -> None: ...

    @abstractmethod
    def close(self, at: Mark) -> Mark:
        """Returns where the log now ends."""


class MemoryLog(Log):
    """Has the offsets that a file would, and needs no checksums."""

    name = "the stream"
    writable = True
    bytes_to_come = HEADER_SIZE  # the end mark of a saved copy

    def __init__(self) -> None:
        self._records: dict[int, tuple[Record, bool]] = {}

    def commit(self, records: Sequence[Record], at: Mark) -> tuple[Mark, list[Entry]]:
        if at.offset in self._records:
            self.cut(at)
        entries = []
        for place, record in enumerate(records, 1):
            self._records[at.offset] = record, place == len(records)
            entries.append(Entry(record.kind, record.samples, at.offset, 0))
            at = at.after(len(record.payload))
        return at, entries

    def cut(self, at: Mark) -> None:
        while at.offset in self._records:
            self._records.popitem()

    def read(self, offset: int, checksum: int) -> bytes:
        return self._records[offset][0].payload

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        records = []
        for offset, (record, commits) in self._records.copy().items():
            records.append(record)
            if commits and offset < until.offset:
                yield records
                records = []

    def flush(self) -> None:
        return

    def close(self, at: Mark) -> Mark:
        return at
