"""A group of MPI processes. No process waits for one that has failed.

Every collective call starts with all processes exchanging a short header. A process that raises sends its error in
place of its next header, so the others learn of it whichever call they are in.
"""

import os
import pickle
import struct
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from htrise._model.group import ALONE, Group
from htrise._threads import own_cpus
from htrise._types import Array

T = TypeVar("T")

# Bytes. A value up to this size travels in the header, and needs no second message.
_INLINE = 112
_HEADER = struct.Struct(f"<BIBQ{_INLINE}s")
# Bytes. MPI counts in 32-bit integers, so anything longer goes as several messages.
_LONGEST_MESSAGE = 1 << 30
# Seconds. A process polls for so long, and then sleeps between polls, which leaves its core to the others.
_POLLING_TIME, _SLEEP_TIME = 0.002, 0.0001
# Seconds that a process with an error of its own waits for the others to hear that it leaves.
_LEAVING_TIME = 2.0
_MOST_SUBGROUPS = 8  # that are kept for later appends; MPI has only so many communicators


class _Call(IntEnum):
    END = 0
    GATHER = 1
    COLLECT = 2
    BROADCAST = 3
    REDUCE = 4
    TOTAL = 5
    SPLIT = 6
    FAILURE = 7
    LEAVING = 8


class _Header(NamedTuple):
    """The first three fields are the same in all processes, unless they have gone out of step."""

    call: int
    action: int  # the checksum of the name given to `together`
    depth: int  # of nested `together` blocks
    size: int  # of the process's value, in bytes
    inline: bytes  # the value, if it fits


class _SharedError(BaseException):
    """Carries an error past all handlers, to the `together` of that depth."""

    def __init__(self, error: BaseException, depth: int) -> None:
        self.error, self.depth = error, depth


def group_for(comm: Any) -> Group:
    if comm is None or isinstance(comm, Group):
        return comm or ALONE
    if not any(kind.__name__ == "Intracomm" for kind in type(comm).__mro__) or not comm:
        raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r:.60}")
    return Group() if comm.size == 1 else MpiGroup(comm)


class MpiGroup(Group):
    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()  # apart from the program's own messages
        self._free = weakref.finalize(self, self._comm.free)
        self.rank, self.size = comm.rank, comm.size
        self._depth = self._action = 0
        self._subgroups: dict[tuple[int, ...], Group] = {}  # by their processes' ranks in this group
        self.broken = ""  # why the processes are out of step
        self.sent = self.exchanges = 0  # bytes that this process has sent, and its collective calls
        with self.together("start"):
            places = self.gather((os.uname().nodename, own_cpus()))
        self.spans_machines = len({node for node, _ in places}) > 1
        neighbours = [cpus for node, cpus in places if node == places[self.rank][0]]
        users = Counter(cpu for cpus in neighbours for cpu in cpus)
        self.sharers = max(users[cpu] for cpu in places[self.rank][1])

    @contextmanager
    def together(self, action: str = "") -> Iterator[None]:
        if self.broken:
            raise RuntimeError(self.broken)
        outer = self._action
        self._depth, self._action = self._depth + 1, zlib.crc32(action.encode()) if action else outer
        try:
            try:
                yield
            except _SharedError:
                raise
            except BaseException as error:
                if self.broken:
                    raise
                self._exchange(_Call.FAILURE, _pickled(error), error)
            self._exchange(_Call.END)
        except _SharedError as shared:
            if shared.depth < self._depth:
                raise
            raise shared.error from shared.error.__cause__
        finally:
            self._depth, self._action = self._depth - 1, outer

    @contextmanager
    def among(self, ranks: Sequence[int]) -> Iterator[Group]:
        if len(ranks) in (1, self.size):
            yield self if len(ranks) > 1 else ALONE
            return
        if (key := tuple(ranks)) not in self._subgroups:
            self._exchange(_Call.SPLIT)  # since splitting would wait for a process that has failed
            if len(self._subgroups) == _MOST_SUBGROUPS:
                self._subgroups.clear()
            comm = self._comm.Split(self.rank in ranks)
            try:
                self._subgroups[key] = MpiGroup(comm) if self.rank in ranks else ALONE
            finally:
                comm.Free()
        subgroup = self._subgroups[key]
        try:
            with subgroup.together():
                yield subgroup
        finally:
            if isinstance(subgroup, MpiGroup) and subgroup.broken:
                self.broken = subgroup.broken

    def gather(self, value: T) -> list[T]:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        return self._joined(self._exchange(_Call.GATHER, data), data, everywhere=True)

    def collect(self, value: T) -> list[T]:
        data = pickle.dumps(value if self.rank else None, pickle.HIGHEST_PROTOCOL)
        values = self._joined(self._exchange(_Call.COLLECT, data), data, everywhere=False)
        return [] if self.rank else [value, *values[1:]]

    def broadcast(self, value: T | None, root: int = 0) -> T:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        received = self._value_of(root, self._exchange(_Call.BROADCAST, data), data)
        found: T = value if self.rank == root and value is not None else pickle.loads(received)
        return found

    def total(self, values: Array) -> Array:
        data = np.asarray(values, float).tobytes()
        headers = self._exchange(_Call.TOTAL, data)
        if len(data) <= _INLINE:
            return np.asarray(np.add.reduce([np.frombuffer(header.inline[: len(data)]) for header in headers]))
        sums = self._reduced(np.frombuffer(data))
        self._send_to_all(sums.data.cast("B"), 0)  # rather than an all-reduce, whose bits may differ by process
        return sums

    def add(self, matrix: Array) -> Array:
        """Of symmetric matrices, so half of each is sent."""
        upper = ~np.tri(len(matrix), k=-1, dtype=bool)
        own = np.asarray(matrix[upper], float)
        self._exchange(_Call.REDUCE)
        self.sent += own.nbytes
        sums = self._reduced(own)
        if not self.rank:
            matrix[upper] = matrix.T[upper] = sums
        return matrix

    def fold(self, matrix: Array, join: Callable[[Array, Array], Array]) -> Array:
        distance = 1
        while distance < self.size:
            sends = self.rank % (2 * distance) == distance
            data = pickle.dumps(matrix, pickle.HIGHEST_PROTOCOL) if sends else b""
            headers = self._exchange(_Call.REDUCE, data)
            for message in _messages(memoryview(data)):
                _wait(self._comm.Isend(message, self.rank - distance))
            if self.rank % (2 * distance) == 0 and (sender := self.rank + distance) < self.size:
                received = memoryview(bytearray(headers[sender].size))
                for message in _messages(received):
                    _wait(self._comm.Irecv(message, sender))
                matrix = join(matrix, pickle.loads(received))
            distance *= 2
        return matrix

    def leave(self, error: BaseException) -> None:
        """For an error outside our calls. The others may be in a call of the program's own, so this waits briefly."""
        if not self.broken:
            self.broken = _left(self.rank, name := type(error).__name__)
            own = _HEADER.pack(_Call.LEAVING, 0, 0, 0, name.encode())
            request = self._comm.Iallgather(own, received := bytearray(_HEADER.size * self.size))
            if not _wait(request, _LEAVING_TIME):
                self._free.detach()
                _UNANSWERED.append((request, own, received))

    def _exchange(self, call: _Call, data: bytes = b"", error: BaseException | None = None) -> list[_Header]:
        """All processes' headers. Raises `_SharedError` if any has failed, has left, or makes another call."""
        own = _HEADER.pack(call, self._action, self._depth, len(data), data[:_INLINE])
        self.sent, self.exchanges = self.sent + len(own) + len(data) * (len(data) > _INLINE), self.exchanges + 1
        request = self._comm.Iallgather(own, received := bytearray(len(own) * self.size))
        try:
            _wait(request)
        except BaseException as interruption:
            self.broken = _left(self.rank, type(interruption).__name__)
            _UNANSWERED.append((request, own, received))
            raise
        headers = list(map(_Header._make, _HEADER.iter_unpack(received)))
        odd = [rank for rank, other in enumerate(headers) if other[:3] != headers[0][:3]]
        if call != _Call.FAILURE and not odd:
            return headers
        if gone := [rank for rank, other in enumerate(headers) if other.call == _Call.LEAVING]:
            self.broken = _left(gone[0], headers[gone[0]].inline.rstrip(b"\0").decode(errors="replace"))
        elif failed := [(other.depth, rank) for rank, other in enumerate(headers) if other.call == _Call.FAILURE]:
            depth, rank = min(failed)
            heard = _unpickled(self._value_of(rank, headers, data), rank)
            # If this process had the same error, it raises its own, which has the traceback.
            same = error is not None and (rank == self.rank or (type(error), str(error)) == (type(heard), str(heard)))
            raise _SharedError(error if same and error is not None else heard, depth)
        else:
            self.broken = (
                f"processes 0 and {odd[0]} make different calls; with comm=, all must append, rewind, set attributes, "
                "flush and close alike, those with no samples too"
            )
        raise _SharedError(RuntimeError(self.broken), 1)

    def _value_of(self, root: int, headers: list[_Header], data: bytes) -> bytes | bytearray:
        """That process's `data`, for all."""
        size = headers[root].size
        if size <= _INLINE:
            return headers[root].inline[:size]
        buffer = bytearray(data) if self.rank == root else bytearray(size)
        self._send_to_all(memoryview(buffer), root)
        return buffer

    def _joined(self, headers: list[_Header], data: bytes, everywhere: bool) -> list[Any]:
        """All processes' `data`, unpickled: for all, or only for the first."""
        sizes, receives = [header.size for header in headers], everywhere or not self.rank
        if max(sizes) <= _INLINE or sum(sizes) > _LONGEST_MESSAGE:
            one_by_one = (self._value_of(rank, headers, data) for rank in range(self.size))
            return [pickle.loads(value) for value in one_by_one if receives]
        buffer = memoryview(bytearray(sum(sizes) * receives))
        call = self._comm.Iallgatherv if everywhere else self._comm.Igatherv
        _wait(call(data, (buffer, sizes) if receives else None))
        ends = np.cumsum(sizes).tolist()
        return [pickle.loads(buffer[end - size : end]) for size, end in zip(sizes, ends, strict=True) if receives]

    def _send_to_all(self, buffer: memoryview, root: int) -> None:
        for message in _messages(buffer):
            _wait(self._comm.Ibcast(message, root))

    def _reduced(self, own: Array) -> Array:
        """The sum of these vectors in the first process, and an array of that size in the others."""
        sums = np.empty_like(own)
        for term, result in zip(_messages(own.data), _messages(sums.data), strict=True):
            _wait(self._comm.Ireduce(term, result))
        return sums


# Requests that never finished, with the buffers that MPI may still write to.
_UNANSWERED: list[tuple[Any, ...]] = []


def _messages(buffer: memoryview) -> list[memoryview]:
    step = _LONGEST_MESSAGE // buffer.itemsize
    return [buffer[start : start + step] for start in range(0, len(buffer), step)]


def _wait(request: Any, timeout: float = float("inf")) -> bool:
    began = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - began) > timeout:
            return False
        if waited > _POLLING_TIME:
            time.sleep(_SLEEP_TIME)
        else:
            os.sched_yield()
    return True


def _left(rank: int, name: str) -> str:
    return f'process {rank} has left with {name}; the whole batches are kept, and mode "a" carries on from there'


def _pickled(error: BaseException) -> bytes:
    with suppress(Exception):
        pickle.loads(data := pickle.dumps(error))
        return data
    return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))


def _unpickled(data: bytes | bytearray, rank: int) -> BaseException:
    error: BaseException = pickle.loads(data)
    error.__dict__.setdefault("__notes__", [f"It was raised on process {rank}."])
    return error
