"""Where a stream's samples are stored, and what each record of them was written under."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

from htrise._codecs.interface import Bases
from htrise._codecs.settings import Settings
from htrise._storage.records import Entry
from htrise._types import Array

LOST = -1  # in place of a kind of record, for samples that depend on damage
UNREAD = -2  # the same, for a record that is known from a stored index alone

Samples: TypeAlias = Sequence[int] | Array  # ascending


class Context(NamedTuple):
    """What a record of samples needs besides its payload. A run of records shares one."""

    kind: int
    settings: Settings
    epoch: int = 0  # counted from 1; 0 if it needs no bases
    version: object = None  # of that epoch's bases
    mask_records: tuple[Entry, ...] = ()  # say which of its values are missing
    bases: Bases | None = None  # the epoch's, only where those that the stored index lists are in doubt


class SampleRecord(NamedTuple):
    """A record of samples. A batch is one or more, so that reading a sample does not read its whole batch."""

    start: int
    stop: int
    samples: int  # in the record, of which a rewind may have dropped the last
    offset: int
    checksum: int
    context: Context
    opens_batch: bool  # the first record of its append


class Finder(Protocol):
    def find(self, sample: int, upcoming: Samples = (), listing: bool = False) -> SampleRecord:
        """What is needed to find the `upcoming` samples may be fetched with it.

        For a `listing`, the record may be `UNREAD`: it then has only its samples, its settings and `opens_batch`.
        """


class Index:
    """The records of samples, in a few bytes each. States share it, and each knows how many are its own.

    In a file that was opened through its stored index, they begin at sample `first`, and `earlier` finds those before.
    """

    def __init__(self, earlier: Finder | None = None, first: int = 0) -> None:
        self._earlier, self._first = earlier, first
        self._stops, self._offsets = array("q"), array("q")
        self._places = array("q")  # samples, then checksum and a bit for the first of a batch
        self._contexts: list[Context] = []

    def add(self, count: int, samples: int, offset: int, checksum: int, context: Context, opens_batch: bool) -> None:
        """Put a record after the first `count`."""
        stops, contexts = self._stops, self._contexts
        if len(stops) > count:  # from an append that failed
            self._keep(count)
        stops.append((stops[-1] if count else self._first) + samples)
        self._offsets.append(offset)
        self._places.extend((samples, 2 * checksum + opens_batch))
        contexts.append(contexts[-1] if count and contexts[-1] == context else context)

    def record(self, number: int) -> SampleRecord:
        start, (samples, rest) = (
            self._stops[number - 1] if number else self._first,
            self._places[2 * number : 2 * number + 2],
        )
        return SampleRecord(
            start, self._stops[number], samples, self._offsets[number], rest >> 1, self._contexts[number], rest & 1 == 1
        )

    def find(self, sample: int, count: int, upcoming: Samples = (), listing: bool = False) -> SampleRecord:
        if sample >= self._first or self._earlier is None:
            return self.record(bisect_right(self._stops, sample, 0, count))
        record = self._earlier.find(sample, upcoming, listing)
        return record if record.stop <= self._first else record._replace(stop=self._first)

    def count_before(self, offset: int, count: int) -> int:
        """How many of `count` records start before that offset."""
        return bisect_left(self._offsets, offset, 0, count)

    def checksum(self, first: int, stop: int) -> int:
        """The sum of those of these records, modulo 2**32."""
        return sum(rest >> 1 for rest in self._places[2 * first + 1 : 2 * stop : 2]) & 0xFFFFFFFF

    def first_mask(self, first: int, stop: int) -> tuple[Entry, ...]:
        """The records of the first mask that any of these records needs."""
        return next((context.mask_records for context in self._contexts[first:stop] if context.mask_records), ())

    def copy(self) -> "Index":
        other = Index(self._earlier, self._first)
        other._stops, other._offsets, other._places = self._stops[:], self._offsets[:], self._places[:]
        other._contexts = self._contexts[:]
        return other

    def cut(self, length: int, count: int) -> int:
        """Keep the first `length` samples of `count` records. Returns how many records are left."""
        count = bisect_left(self._stops, length, 0, count) + 1 if length > self._first else 0
        self._keep(count)
        self._first = min(self._first, length)
        if count:
            self._stops[-1] = length
        return count

    def _keep(self, count: int) -> None:
        del self._contexts[count:], self._places[2 * count :], self._offsets[count:], self._stops[count:]
