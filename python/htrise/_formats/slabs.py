"""Ranges of one axis of an array that lies flat in a file.

Nothing is mapped: mapped pages count as memory in use, and a full disk or a shortened file would end the process.
"""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

from htrise._types import Array, DType, Shape

_MOVED_AT_ONCE = 1 << 22  # bytes
_SKIPPED_FROM = 1 << 14  # bytes; a shorter gap costs less to read than to seek over
_READ_AHEAD = 1 << 26  # bytes


def as_bytes(array: Array) -> Array:
    """In C order; a view if the array is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def fill(file: IO[bytes], out: Array) -> None:
    """Fill a contiguous array of bytes, or raise EOFError."""
    flat, done = out.reshape(-1), 0
    while done < len(flat):
        data = file.read(min(len(flat) - done, _MOVED_AT_ONCE))
        if not data:
            raise EOFError("it ends before its last value")
        flat[done : done + len(data)] = np.frombuffer(data, np.uint8)
        done += len(data)


class Slabs:
    """Sees a C-ordered array as rows, one for each index of the axes before `axis`. A range is a run in each row."""

    def __init__(self, file: IO[bytes], offset: int, shape: Shape, dtype: DType, axis: int) -> None:
        self._file, self._offset, self._shape, self._dtype, self._axis = file, offset, shape, dtype, axis
        self._rows = math.prod(shape[:axis])
        self._step = math.prod(shape[axis + 1 :]) * dtype.itemsize
        self._row_bytes = shape[axis] * self._step
        self._held, self._runs = range(0), np.empty((self._rows, 0), np.uint8)

    def read(self, start: int, stop: int) -> Array:
        if start not in self._held or stop - 1 not in self._held:
            # Scattered runs cost a walk over the whole file, which many small batches should share.
            ahead = _READ_AHEAD // (self._rows * self._step) if self._rows > 1 else 0
            self._held = range(start, min(max(stop, start + ahead), self._shape[self._axis]))
            self._runs = np.empty((self._rows, len(self._held) * self._step), np.uint8)
            for rows, offset, block, run in self._blocks(self._held):
                self._file.seek(offset)
                if block is None:
                    fill(self._file, self._runs[rows])
                else:
                    fill(self._file, block)
                    self._runs[rows] = block[:, run]
        runs = self._runs[:, (start - self._held.start) * self._step : (stop - self._held.start) * self._step]
        shape = (*self._shape[: self._axis], stop - start, *self._shape[self._axis + 1 :])
        return as_bytes(runs).view(self._dtype).reshape(shape)

    def write(self, start: int, values: Array) -> None:
        """Into a file that has its full length already."""
        runs = as_bytes(values).reshape(self._rows, -1)
        for rows, offset, block, run in self._blocks(range(start, start + values.shape[self._axis])):
            self._file.seek(offset)
            if block is None:
                self._file.write(runs[rows].data)
            else:
                fill(self._file, block)
                block[:, run] = runs[rows]
                self._file.seek(offset)
                self._file.write(block.data)

    def _blocks(self, indices: range) -> Iterator[tuple[slice, int, Array | None, slice]]:
        """Yields (rows, their offset in the file, a buffer for them, the bytes of `indices` within a row).

        Long rows come one at a time with no buffer, and the offset is then that of those bytes.
        """
        run = slice(indices.start * self._step, indices.stop * self._step)
        if self._row_bytes >= _SKIPPED_FROM:
            for row in range(self._rows):
                yield slice(row, row + 1), self._offset + row * self._row_bytes + run.start, None, run
            return
        buffer = np.empty((min(self._rows, _MOVED_AT_ONCE // self._row_bytes), self._row_bytes), np.uint8)
        for row in range(0, self._rows, len(buffer)):
            yield slice(row, row + len(buffer)), self._offset + row * self._row_bytes, buffer[: self._rows - row], run
