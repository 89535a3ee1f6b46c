"""Where a stream's samples are stored, and what each record of them was written under."""

from array import array
from bisect import bisect_left, bisect_right
from typing import NamedTuple

from htrise._codecs.settings import Settings
from htrise._storage.records import Entry

LOST = -1  # in place of a kind of record, for samples that depend on damage


class Context(NamedTuple):
    """What a record of samples needs besides its payload. A run of records shares one."""

    kind: int
    settings: Settings
    epoch: int = 0  # counted from 1; 0 if it needs no bases
    version: object = None  # of that epoch's bases
    mask_records: tuple[Entry, ...] = ()  # say which of its values are missing


class SampleRecord(NamedTuple):
    """A record of samples. A batch is one or more, so that reading a sample does not read its whole batch."""

    number: int  # in the index
    start: int
    stop: int
    samples: int  # in the record, of which a rewind may have dropped the last
    offset: int
    checksum: int
    context: Context
    opens_batch: bool  # the first record of its append


class Index:
    """The records of samples, in a few bytes each. States share it, and each knows how many are its own."""

    def __init__(self) -> None:
        self._stops = array("q")
        self._places = array("q")  # samples, offset, then checksum and a bit for the first of a batch
        self._contexts: list[Context] = []

    def add(self, count: int, samples: int, offset: int, checksum: int, context: Context, opens_batch: bool) -> None:
        """Put a record after the first `count`."""
        stops, contexts = self._stops, self._contexts
        if len(stops) > count:  # from an append that failed
            self._keep(count)
        stops.append(stops[-1] + samples if count else samples)
        self._places.extend((samples, offset, 2 * checksum + opens_batch))
        contexts.append(contexts[-1] if count and contexts[-1] == context else context)

    def record(self, number: int) -> SampleRecord:
        start, (samples, offset, rest) = (
            self._stops[number - 1] if number else 0,
            self._places[3 * number : 3 * number + 3],
        )
        return SampleRecord(
            number, start, self._stops[number], samples, offset, rest >> 1, self._contexts[number], rest & 1 == 1
        )

    def find(self, sample: int, count: int) -> SampleRecord:
        return self.record(bisect_right(self._stops, sample, 0, count))

    def copy(self) -> "Index":
        other = Index()
        other._stops, other._places, other._contexts = self._stops[:], self._places[:], self._contexts[:]
        return other

    def cut(self, length: int, count: int) -> int:
        """Keep the first `length` samples of `count` records. Returns how many records are left."""
        count = bisect_left(self._stops, length, 0, count) + 1 if length else 0
        self._keep(count)
        if count:
            self._stops[-1] = length
        return count

    def _keep(self, count: int) -> None:
        del self._contexts[count:], self._places[3 * count :], self._stops[count:]
