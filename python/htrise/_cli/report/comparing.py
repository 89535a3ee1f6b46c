"""Compares a stream with its sources in one pass, and keeps the errors and planes that the report draws."""

from collections.abc import Mapping

import numpy as np

from htrise._api.comparison import Worst, sample_errors
from htrise._api.inspection import Bound
from htrise._api.loss import Loss
from htrise._api.stream import Stream
from htrise._cli import terminal
from htrise._cli.report import pictures
from htrise._cli.report.charts import Series
from htrise._cli.report.spectra import LONGEST_LINE, SHORTEST_LINE, Spectra
from htrise._datasets.measuring import is_within, measure
from htrise._formats.stored import StoredVariable
from htrise._formats.variable_sources import VariableSource
from htrise._types import Array


class Comparison:
    """Errors along a stream, and pairs of an original plane and its decoded one, by their index in the stream."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.worst: dict[Bound, Worst] = {}
        self.relative, self.absolute = Series(len(stream)), Series(len(stream))
        # Samples of one axis make one picture together.
        self.plane = pictures.plane(stream.shape if stream.ndim == 2 else stream.shape[1:])
        self.middle, self.worst_sample, self._largest = len(stream) // 2, 0, -1.0
        self.planes: dict[int, tuple[Array, Array]] = {}
        self.loss, self.spectra = Loss(), Spectra()
        self._of_sample = pictures.plane(stream.shape[1:])
        # The last axis of the plane, if it is long enough for a spectrum.
        shown = [axis for axis, item in enumerate(self._of_sample) if isinstance(item, slice)]
        self.spectral_axis = next((axis for axis in shown[::-1] if stream.shape[1 + axis] >= SHORTEST_LINE), None)
        self._error_sums: Array | float = 0.0
        self._error_counts: Array | int = 0

    @property
    def mean_error(self) -> Array | None:
        """In a sample's plane, over all samples. NaN where none has a valid value."""
        counts = np.asarray(self._error_counts)
        return self._error_sums * len(self._stream) / np.where(counts, counts, np.nan) if counts.ndim else None

    @property
    def is_within(self) -> bool:
        return all(is_within(*finding) for finding in self.worst.items())

    def add(self, start: int, original: Array, bound: Bound) -> None:
        if original.dtype.kind not in "fiub" or self._stream.dtype.kind not in "fiub":
            return
        stop = start + len(original)
        original, decoded = _floats(original), _floats(self._stream[start:stop])
        relative, absolute = sample_errors(original, decoded, bound)
        self.relative.add(start, stop, relative)
        self.absolute.add(start, stop, absolute)
        self._add_patterns(original, decoded)
        if relative.max() > self._largest:
            self.worst_sample, self._largest = start + int(relative.argmax()), relative.max()
        if original.ndim == 2:
            wanted, index = {*np.arange(len(self._stream))[self.plane[0]].tolist()}, self.plane[1:]
        else:
            wanted, index = {self.middle, self.worst_sample} if original.ndim > 2 else set(), self.plane
        self.planes = {sample: pair for sample, pair in self.planes.items() if sample in wanted}
        for sample in sorted(sample for sample in wanted if start <= sample < stop):
            self.planes[sample] = original[sample - start][index].copy(), decoded[sample - start][index].copy()

    def _add_patterns(self, original: Array, decoded: Array) -> None:
        index = (slice(None), *self._of_sample)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = decoded[index].astype(float) - original[index]
        # Divided first, since the sum could overflow.
        self._error_sums = self._error_sums + (errors / len(self._stream)).sum(axis=0, where=np.isfinite(errors))
        self._error_counts = self._error_counts + np.isfinite(errors).sum(axis=0)
        if (axis := self.spectral_axis) is not None:
            lines = (*index[: 1 + axis], slice(LONGEST_LINE), *index[2 + axis :])
            place = sum(isinstance(item, slice) for item in index[: 1 + axis])
            self.spectra.add(*(np.moveaxis(values[lines], place, -1) for values in (original, decoded)))


def _floats(values: Array) -> Array:
    """With NaN for what is masked."""
    return np.asarray(np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan))


def compare(variables: Mapping[str, StoredVariable], sources: Mapping[str, VariableSource]) -> dict[str, Comparison]:
    compared = {}
    for name, source in sources.items():
        stream = variables[name].data
        if isinstance(stream, Stream) and len(stream):
            found = compared[name] = Comparison(stream)
            with source.joined as joined, terminal.progress(terminal.printable(name), len(stream)) as advance:
                found.worst = measure(stream, joined, 0, advance, found.add, found.loss)
    return compared
