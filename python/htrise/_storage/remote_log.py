"""The log behind a URL or a file object. Each read may be a request, so reads are few, merged and kept."""

import itertools
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NoReturn

from htrise._storage.log import Span
from htrise._storage.records import PAGE, Mark, Record
from htrise._storage.sources import Source
from htrise._storage.stored_log import TAIL_BYTES, StoredLog

# All in bytes, but for the counts.
_LEAST_FETCHED = 1 << 14
_MERGED_GAP = 1 << 16  # spans that are nearer to each other are one request
_MERGED_UP_TO = 1 << 23
_FETCHED_AHEAD, _MOST_SPANS_AHEAD = 1 << 25, 4096
_KEPT, _MOST_KEPT_COUNT = 1 << 26, 1024
_MOST_REQUESTS_AHEAD = 256

_Extent = tuple[int, bytes]  # an offset, and what one request gave for it


class RemoteLog(StoredLog):
    """The file's size is taken once. Threads share the kept bytes, which are replaced, never changed."""

    writable, remote = False, True

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.place, self.name, self._source, self._size = source, source.name, source, source.size()
        self._kept: tuple[_Extent, ...] = ()  # the newest first
        self._step = _LEAST_FETCHED
        self._last_page = self._read(max(self._size - TAIL_BYTES, 0), TAIL_BYTES)[-PAGE:]

    def size(self) -> int:
        return self._size

    def has_changed(self) -> bool:
        if self._source.size() != self._size:
            return True
        return not self._fetch((self._size - len(self._last_page), PAGE))[1].endswith(self._last_page)

    def _read(self, offset: int, size: int) -> bytes:
        if (size := min(size, self._size - offset)) <= 0:
            return b""
        if (extent := self._kept_with(offset, size)) is None:
            # A scan gets twice the bytes with each request.
            follows = any(start <= offset <= start + len(data) + _LEAST_FETCHED for start, data in self._kept[:1])
            self._step = min(2 * self._step, _MERGED_UP_TO) if follows else _LEAST_FETCHED
            self._keep([extent := self._fetch((offset, max(size, self._step)))])
        return extent[1][offset - extent[0] : offset - extent[0] + size]

    def read_ahead(self, now: Sequence[Span], later: Iterable[Span] = ()) -> None:
        if all(self._kept_with(*span) for span in now):
            return
        requests: list[Span] = []
        room = _FETCHED_AHEAD
        for offset, size in itertools.islice(itertools.chain(now, later), _MOST_SPANS_AHEAD):
            if not 0 <= offset < self._size or self._kept_with(offset, size):
                continue
            start, before = requests[-1] if requests else (self._size, 0)
            joins = start <= offset <= start + before + _MERGED_GAP and offset + size - start <= _MERGED_UP_TO
            request = (start, max(before, offset + size - start)) if joins else (offset, max(size, _LEAST_FETCHED))
            if (room := room - request[1] + before * joins) < 0 or len(requests) == _MOST_REQUESTS_AHEAD:
                break
            requests[len(requests) - joins :] = [request]
        if len(requests) < 2 or self._source.concurrency == 1:
            self._keep(list(map(self._fetch, requests)))
            return
        pool = ThreadPoolExecutor(self._source.concurrency)
        try:
            self._keep(list(pool.map(self._fetch, requests)))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def forget(self) -> None:
        if len(self._kept) > 1:
            self._kept = ()

    def close(self) -> None:
        self._kept = ()

    def _kept_with(self, offset: int, size: int) -> _Extent | None:
        """Never bytes of two requests, since the file may have changed between those."""
        stop = min(offset + size, self._size)
        for extent in self._kept:
            if extent[0] <= offset and stop <= extent[0] + len(extent[1]):
                return extent
        return None

    def _fetch(self, span: Span) -> _Extent:
        offset, size = span[0], min(span[1], self._size - span[0])
        data = self._source.read(offset, size)
        if len(data) == size:
            return offset, data
        if len(data) == self._size:  # a server that ignores ranges
            return 0, data
        raise OSError(
            f"{self.name} gave {len(data):,} bytes when asked for {size:,} at byte {offset:,}: "
            "the reply was cut short, or the file has changed; open it again"
        )

    def _keep(self, extents: Sequence[_Extent]) -> None:
        whole = [extent for extent in extents if len(extent[1]) == self._size]
        kept = (*extents, *self._kept)[:_MOST_KEPT_COUNT]
        count = sum(total <= _KEPT for total in itertools.accumulate(len(data) for _, data in kept))
        self._kept = tuple(whole[:1]) or kept[:count]

    def commit(self, records: Sequence[Record], at: Mark, whole: bool = True) -> NoReturn:
        raise ValueError(f"{self.name} can only be read")

    def cut(self, at: Mark) -> None:
        return

    def flush(self) -> None:
        return
