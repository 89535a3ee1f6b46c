"""Several sources as one run of samples, read from first to last."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from htrise._formats.source import Read, Source
from htrise._model.fields import NonFiniteError
from htrise._types import Array, Shape


class Joined:
    """The samples lie along `axis` of each source. At most one source is open at a time."""

    def __init__(self, sources: Sequence[Source], axis: int) -> None:
        self.sources, self.axis = sources, axis
        self.sample_shape = self._sample_shape(sources[0])
        for source in sources:
            if len(source.shape) != len(sources[0].shape) or self._sample_shape(source) != self.sample_shape:
                raise ValueError(
                    f"{source.label} has shape {source.shape} and {sources[0].label} has {sources[0].shape}; "
                    f"inputs may differ only along the batch axis, which is axis {axis}"
                )
        self.length = sum(source.shape[axis] for source in sources)
        self._waiting = (source for source in sources if source.shape[axis])
        self._stack = ExitStack()
        self._open: tuple[Source, Read] | None = None
        self._place = 0  # in the open source
        self._taken = 0

    def __enter__(self) -> "Joined":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @contextmanager
    def batch(self, count: int) -> Iterator[Array]:
        """The next samples, batch axis first. If the block refuses one of their values, its file is named."""
        start = self._taken
        try:
            yield self._take(count)
        except NonFiniteError as error:
            source, index = self._locate(start + error.index[0], error.index[1:])
            raise ValueError(
                f"{source.label}{str(NonFiniteError(error.kind, index)).removeprefix('the input')}"
            ) from None

    def _take(self, count: int) -> Array:
        parts, stop = [], self._taken + count
        while self._taken < stop:
            parts.append(self._read(stop - self._taken))
            self._taken += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read(self, most: int) -> Array:
        if self._open is None or self._place == self._open[0].shape[self.axis]:
            self._stack.close()
            source = next(self._waiting)
            self._open, self._place = (source, self._stack.enter_context(source.reading(self.axis))), 0
        (source, read), start = self._open, self._place
        self._place = min(start + most, source.shape[self.axis])
        try:
            return np.moveaxis(read(start, self._place), self.axis, 0)
        except EOFError:
            raise ValueError(f"{source.label} became shorter while it was read; wait for its writer to end") from None
        except OSError as error:
            error.filename = error.filename or source.label
            raise

    def _locate(self, sample: int, within: Shape) -> tuple[Source, Shape]:
        for source in self.sources:
            if sample < source.shape[self.axis]:
                break
            sample -= source.shape[self.axis]
        return source, (*within[: self.axis], sample, *within[self.axis :])

    def _sample_shape(self, source: Source) -> Shape:
        return source.shape[: self.axis] + source.shape[self.axis + 1 :]
