"""An append-only log of records, and its form in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence

from htrise._storage.records import DERIVED_KINDS, LONGEST_HEADER, Entry, Mark, Record, unchecked_entry

Fetch = Callable[[int, int], bytes | memoryview]  # so many bytes of a payload, given their start and their number
Span = tuple[int, int]  # where some bytes start, and their number

FRONT_BYTES = LONGEST_HEADER + (1 << 12)  # of a record, read at once: its header, and that of most chunks


class Log(ABC):
    """The owner keeps the mark where its data ends. Whatever lies beyond is left from a failed commit."""

    name: str
    writable: bool
    remote = False  # each read may be a request to a server

    @abstractmethod
    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        """Store the records, which readers see together or not at all. Returns the mark after them.

        Unless the commit is `whole`, the next call carries it on.
        """

    @abstractmethod
    def cut(self, at: Mark) -> None:
        """Forget all from `at` on."""

    @abstractmethod
    def entry_at(self, offset: int) -> Entry | None:
        """None unless an intact header is there."""

    @abstractmethod
    def read(self, offset: int, checksum: int) -> bytes:
        """The payload of an entry."""

    @abstractmethod
    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        """The size of an entry's payload, and a way to read parts of it. The caller must check those itself."""

    @abstractmethod
    def commits(self, until: Mark) -> Iterator[list[Record]]:
        """Without the `DERIVED_KINDS`."""

    @abstractmethod
    def flush(self) -> None: ...

    def mend(self) -> bool:
        """From now on, reads damaged bytes from their copies. Returns whether there are any such."""
        return False

    def read_ahead(self, now: Sequence[Span], later: Iterable[Span] = ()) -> None:
        """If a `remote` log lacks bytes that are needed `now`, it fetches them, and some of the `later` ones too."""
        return

    def forget(self) -> None:
        """A `remote` log drops the bytes that it has kept, unless all came from one request."""
        return


class MemoryLog(Log):
    """Has the offsets that a file would, and needs no checksums."""

    name = "the stream"
    writable = True

    def __init__(self) -> None:
        self._records: dict[int, tuple[Record, Entry]] = {}

    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> tuple[Mark, list[Entry]]:
        if at.offset in self._records:
            self.cut(at)
        entries = []
        for place, record in enumerate(records, 1):
            entries.append(unchecked_entry(record, at, whole and place == len(records)))
            self._records[at.offset] = record, entries[-1]
            at = at.after(entries[-1])
        return at, entries

    def cut(self, at: Mark) -> None:
        while at.offset in self._records:
            self._records.popitem()

    def entry_at(self, offset: int) -> Entry:
        return self._records[offset][1]

    def read(self, offset: int, checksum: int) -> bytes:
        payload = self._records[offset][0].payload
        assert isinstance(payload, bytes)
        return payload

    def locate(self, offset: int, checksum: int) -> tuple[int, Fetch]:
        payload = memoryview(self.read(offset, checksum))
        return len(payload), lambda start, size: payload[start : start + size]

    def commits(self, until: Mark) -> Iterator[list[Record]]:
        records = []
        for record, entry in self._records.copy().values():
            if record.kind not in DERIVED_KINDS:
                records.append(record)
            if entry.commits and records and entry.offset < until.offset:
                yield records
                records = []

    def flush(self) -> None:
        return
