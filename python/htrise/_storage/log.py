"""An append-only log of records, and its form in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from htrise._storage.records import Entry, Mark, Record, unchecked_entry

Fetch = Callable[[int, int], bytes | memoryview]  # so many bytes of a payload, given their start and their number


class Log(ABC):
    """The owner keeps the mark where its data ends. Whatever lies beyond is left from a failed commit."""

    name: str
    writable: bool

    @abstractmethod
    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        """Store the records, which readers see together or not at all. Returns the mark after them.

        Unless the commit is `whole`, the next call carries it on.
        """

    @abstractmethod
    def cut(self, at: Mark) -> None:
        """Forget all from `at` on."""

    @abstractmethod
    def read(self, offset: int, checksum: int) -> bytes:
        """The payload of an entry."""

    @abstractmethod
    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        """The size of an entry's payload, and a way to read parts of it. The caller must check those itself."""

    @abstractmethod
    def commits(self, until: Mark) -> Iterator[list[Record]]:
        """All but the end marks."""

    @abstractmethod
    def flush(self) -> None: ...


class MemoryLog(Log):
    """Has the offsets that a file would, and needs no checksums."""

    name = "the stream"
    writable = True

    def __init__(self) -> None:
        self._records: dict[int, tuple[Record, bool]] = {}

    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        if at.offset in self._records:
            self.cut(at)
        entries = []
        for place, record in enumerate(records, 1):
            self._records[at.offset] = record, (last := whole and place == len(records))
            entries.append(unchecked_entry(record, at, last))
            at = at.after(entries[-1])
        return at, entries

    def cut(self, at: Mark) -> None:
        while at.offset in self._records:
            self._records.popitem()

    def read(self, offset: int, checksum: int) -> bytes:
        payload = self._records[offset][0].payload
        assert isinstance(payload, bytes)
        return payload

    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        payload = memoryview(self.read(offset, checksum))
        return len(payload), lambda start, size: payload[start : start + size]

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        records = []
        for offset, (record, commits) in self._records.copy().items():
            records.append(record)
            if commits and offset < until.offset:
                yield records
                records = []

    def flush(self) -> None:
        return
