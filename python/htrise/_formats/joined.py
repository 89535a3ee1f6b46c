"""Several sources as one run of samples, read from first to last."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from htrise._formats.source import Box, Read, Source
from htrise._types import Array, Shape

BATCH_VALUES = 1 << 24  # of one variable, read at a time


class Joined:
    """The samples lie along `axis` of each source; one that lacks that axis is one sample. One is open at a time."""

    def __init__(self, sources: Sequence[Source], axis: int, ndim: int) -> None:
        """`ndim` counts the batch axis too."""
        self.sources, self.axis, self._ndim = sources, axis, ndim
        self.sample_shape = self._sample_shape(sources[0])
        for source in sources:
            if self._sample_shape(source) != self.sample_shape:
                where = f"along the batch axis, which is axis {axis}"
                if len(sources[0].shape) < ndim:
                    where = "along an axis that --batch-axis names; without it, each of these is one sample"
                raise ValueError(
                    f"{source.label} has shape {source.shape} and {sources[0].label} has {sources[0].shape}; "
                    f"inputs may differ only {where}"
                )
        self.length = sum(map(self.count, sources))
        self._waiting = (source for source in sources if self.count(source))
        self._stack = ExitStack()
        self._source: Source | None = None
        self._open: Read | None = None
        self._place = 0  # in the open source
        self.last_read: list[Source] = []  # by the last `take`

    def __enter__(self) -> "Joined":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def count(self, source: Source) -> int:
        """The number of samples in a source."""
        return source.shape[self.axis] if len(source.shape) == self._ndim else 1

    def take(self, count: int) -> Array:
        """The next samples, batch axis first."""
        parts, self.last_read = [], []
        while count:
            parts.append(self._read(count))
            count -= len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def take_part(self, count: int, part: range) -> Array:
        """Moves past the next `count` samples, and returns those in `part`. The others' files are not opened."""
        self._skip(part.start if part else 0)
        values = self.take(len(part)) if part else np.empty((0, *self.sample_shape))
        self._skip(count - part.stop if part else count)
        return values

    @property
    def seeks(self) -> bool:
        """Whether `excerpt` costs no more for a late sample than for the first."""
        return all(source.box is not None or self.count(source) < 2 for source in self.sources)

    def excerpt(self, samples: range, box: Box) -> Array:
        """Any run of samples, cut to a slice for each of a sample's axes. It does not move `take` on."""
        parts, first = [], 0
        for source in self.sources:
            start, stop = max(samples.start - first, 0), min(samples.stop - first, self.count(source))
            first += self.count(source)
            if start >= stop:
                continue
            if source.box is None:
                with Joined([source], self.axis, self._ndim) as own:
                    parts.append(own.take_part(stop, range(start, stop))[(slice(None), *box)].copy())
            elif len(source.shape) < self._ndim:
                parts.append(source.box(box)[None])
            else:
                parts.append(
                    np.moveaxis(source.box((*box[: self.axis], slice(start, stop), *box[self.axis :])), self.axis, 0)
                )
        return np.concatenate([np.ma.getdata(part) for part in parts])

    def again(self) -> "Joined":
        """The same samples, from the first."""
        return Joined(self.sources, self.axis, self._ndim)

    def _skip(self, count: int) -> None:
        while count:
            count -= len(self._advance(count)[1])

    def _advance(self, most: int) -> tuple[Source, range]:
        if self._source is None or self._place == self.count(self._source):
            self._stack.close()
            self._source, self._open, self._place = next(self._waiting), None, 0
        start, self._place = self._place, min(self._place + most, self.count(self._source))
        return self._source, range(start, self._place)

    def _read(self, most: int) -> Array:
        source, rows = self._advance(most)
        self.last_read.append(source)
        if (read := self._open) is None:
            axis = self.axis if len(source.shape) == self._ndim else 0
            read = self._open = self._stack.enter_context(source.reading(axis))
        try:
            if len(source.shape) < self._ndim:
                return read(0, source.shape[0] if source.shape else 1).reshape(1, *source.shape)
            return np.moveaxis(read(rows.start, rows.stop), self.axis, 0)
        except EOFError:
            raise ValueError(f"{source.label} ends before its last value; check that it is whole") from None
        except OSError as error:
            error.filename = error.filename or source.label
            raise

    def _sample_shape(self, source: Source) -> Shape:
        shape = source.shape
        return shape[: self.axis] + shape[self.axis + 1 :] if len(shape) == self._ndim else shape
