"""A group of MPI processes. No process waits for one that has failed.

Every collective call opens with an exchange of short notes. A process that raises sends its error in place of its
next note, so the others hear of it wherever they are.
"""

import os
import pickle
import struct
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from htrise._model.group import ALONE, Group
from htrise._threads import own_cpus
from htrise._types import Array

T = TypeVar("T")

# What the process does, to what end, how deep in `together`, its value's size, and the value if that fits.
_INLINE = 112
_NOTE = struct.Struct(f"<BIBQ{_INLINE}s")
# Seconds. A long wait sleeps, which leaves the core to the process that is waited for.
_SPINNING, _NAP = 0.002, 0.0001
_FAREWELL = 2.0


class _Call(IntEnum):
    END = 0
    GATHER = 1
    COLLECT = 2
    BROADCAST = 3
    REDUCE = 4
    FAILURE = 5
    LEAVING = 6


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
        self.broken = ""  # why the processes are out of step
        self.sent = self.exchanges = 0  # bytes that this process has put in, and how often
        with self.together("start"):
            places = self.gather((os.uname().nodename, own_cpus()))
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

    def gather(self, value: T) -> list[T]:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        return self._joined(self._exchange(_Call.GATHER, data), data, everywhere=True)

    def collect(self, value: T) -> list[T]:
        data = pickle.dumps(value if self.rank else None, pickle.HIGHEST_PROTOCOL)
        values = self._joined(self._exchange(_Call.COLLECT, data), data, everywhere=False)
        return [] if self.rank else [value, *values[1:]]

    def broadcast(self, value: T | None, root: int = 0) -> T:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL) if self.rank == root else b""
        data = self._from(root, self._exchange(_Call.BROADCAST, data), data)
        found: T = value if self.rank == root and value is not None else pickle.loads(data)
        return found

    def add(self, matrix: Array) -> Array:
        """Of symmetric matrices, so half of each is sent."""
        upper = ~np.tri(len(matrix), k=-1, dtype=bool)
        own = np.asarray(matrix[upper], float)
        total = np.empty_like(own)
        self._exchange(_Call.REDUCE)
        self.sent += own.nbytes
        _wait(self._comm.Ireduce(own, total))
        if not self.rank:
            matrix[upper] = matrix.T[upper] = total
        return matrix

    def fold(self, matrix: Array, join: Callable[[Array, Array], Array]) -> Array:
        self._exchange(_Call.REDUCE)
        self.sent += matrix.nbytes
        joined: Array = self._comm.reduce(matrix, join)
        return matrix if self.rank else joined

    def leave(self, error: BaseException) -> None:
        """For an error outside our calls. The others may be in a call of the program's own, so this hardly waits."""
        if not self.broken:
            self.broken = _left(self.rank, name := type(error).__name__)
            note = _NOTE.pack(_Call.LEAVING, 0, 0, 0, name.encode())
            request = self._comm.Iallgather(note, notes := bytearray(_NOTE.size * self.size))
            if not _wait(request, _FAREWELL):
                self._free.detach()
                _UNANSWERED.append((request, note, notes))

    def _exchange(self, call: _Call, data: bytes = b"", error: BaseException | None = None) -> list[tuple[Any, ...]]:
        note = _NOTE.pack(call, self._action, self._depth, len(data), data[:_INLINE])
        self.sent, self.exchanges = self.sent + len(note) + len(data) * (len(data) > _INLINE), self.exchanges + 1
        request = self._comm.Iallgather(note, received := bytearray(len(note) * self.size))
        try:
            _wait(request)
        except BaseException as interruption:
            self.broken = _left(self.rank, type(interruption).__name__)
            _UNANSWERED.append((request, note, received))
            raise
        notes = list(_NOTE.iter_unpack(received))
        if call != _Call.FAILURE and all(other[:3] == notes[0][:3] for other in notes) and notes[0][0] == call:
            return notes
        if gone := [rank for rank, other in enumerate(notes) if other[0] == _Call.LEAVING]:
            self.broken = _left(gone[0], notes[gone[0]][4].rstrip(b"\0").decode(errors="replace"))
        elif failed := [(other[2], rank) for rank, other in enumerate(notes) if other[0] == _Call.FAILURE]:
            depth, rank = min(failed)
            heard = _unpickled(self._from(rank, notes, data), rank)
            # Its own has the traceback.
            own = error is not None and (rank == self.rank or (type(error), str(error)) == (type(heard), str(heard)))
            raise _SharedError(error if own and error is not None else heard, depth)
        else:
            odd = next(rank for rank, other in enumerate(notes) if other[:3] != notes[0][:3])
            self.broken = (
                f"processes 0 and {odd} make different calls; with comm=, all must append, rewind, set attributes, "
                "flush and close alike, those with no samples too"
            )
        raise _SharedError(RuntimeError(self.broken), 1)

    def _from(self, root: int, notes: list[tuple[Any, ...]], data: bytes) -> Any:
        size, inline = notes[root][3:]
        if size <= _INLINE:
            return inline[:size]
        _wait(self._comm.Ibcast(buffer := bytearray(data if self.rank == root else size), root))
        return buffer

    def _joined(self, notes: list[tuple[Any, ...]], data: bytes, everywhere: bool) -> list[Any]:
        sizes, receives = [note[3] for note in notes], everywhere or not self.rank
        if max(sizes) <= _INLINE:
            return [pickle.loads(note[4]) for note in notes] if receives else []
        buffer = memoryview(bytearray(sum(sizes) * receives))
        call = self._comm.Iallgatherv if everywhere else self._comm.Igatherv
        _wait(call(data, (buffer, sizes) if receives else None))
        ends = np.cumsum(sizes).tolist()
        return [pickle.loads(buffer[end - size : end]) for size, end in zip(sizes, ends, strict=True) if receives]


# MPI may still write to these buffers.
_UNANSWERED: list[tuple[Any, ...]] = []


def _wait(request: Any, patience: float = float("inf")) -> bool:
    began = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - began) > patience:
            return False
        if waited > _SPINNING:
            time.sleep(_NAP)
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


def _unpickled(data: bytes, rank: int) -> BaseException:
    error: BaseException = pickle.loads(data)
    error.__dict__.setdefault("__notes__", [f"It was raised on process {rank}."])
    return error
