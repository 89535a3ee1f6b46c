"""A gridded variable that is read straight from its inputs, and not from an .htr file."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from htrise._datasets.jobs import Job
from htrise._formats import cf
from htrise._formats.conversion import mapped
from htrise._formats.joined import Joined
from htrise._formats.source import Input, Source
from htrise._formats.stored import OutputForm, StoredVariable
from htrise._types import Array


class Unstored(StoredVariable):
    """It gives runs of whole samples, in order: the inputs' own numbers if those mean the same in all, else floats."""

    def __init__(self, job: Job, inputs: Sequence[Input], stack: ExitStack) -> None:
        """The job's stream is empty. `stack` closes the inputs."""
        super().__init__(job.stream, inputs[0].path)
        variable, joined, axis = job.variable, job.source.joined, job.variable.batch_axis
        self.batch_axis = None if variable.stacked and joined.length == 1 else axis
        dropped = self.batch_axis is None
        self.shape = (*joined.sample_shape[:axis], joined.length, *joined.sample_shape[axis:])[dropped:]
        self.dims = None if variable.dims is None else variable.dims[dropped:]
        self._stack, self._joined, self._flags = stack, joined, job.source.flags
        self._has_warned = False
        self._sources = [one.contents.sources[self.name] for one in inputs[: len(joined.sources)]]
        encodings = [cf.Encoding.of(source.dtype, source.attrs) for source in self._sources]
        limits = {cf.valid_range(it.decoded_attrs(one.attrs)) for it, one in zip(encodings, self._sources, strict=True)}
        first = encodings[0]
        self._alike = len(limits) == 1 and all(it.dtype == first.dtype and it.matches(first) for it in encodings)
        if variable.masked and limits != {(-np.inf, np.inf)} and _fill_of(self._sources[0]) is None:
            self._alike = False  # no number could mark the values outside the valid range
        if self._alike:
            self.dtype, self.attrs = first.dtype, super().as_source().attrs
            return
        if len(limits) > 1:
            warnings.warn(f"the inputs differ in the valid range of {self.name!r}, which is left out", stacklevel=1)
            self.attrs = {name: value for name, value in self.attrs.items() if name not in cf.LIMITS}
        self.dtype = np.result_type(np.float32, *(encoding.values_dtype for encoding in encodings))
        self.attrs = {**self.attrs, "_FillValue": self.dtype.type(np.nan)}

    @property
    def source_bytes(self) -> int:
        return math.prod(self.shape) * self._sources[0].dtype.itemsize

    def as_file(self, netcdf: bool = True) -> OutputForm:
        return OutputForm(self.dtype, self.attrs, lambda values: values)

    def __getitem__(self, index: Sequence[Any]) -> Array:
        axis = self.batch_axis
        samples = range(1) if axis is None else range(self.shape[axis])[index[axis]]
        if samples.start == 0:
            joined = self._joined
            sources = list(map(self._numbers, self._sources)) if self._alike else joined.sources
            self._joined = self._stack.enter_context(Joined(sources, joined.axis, len(joined.sample_shape) + 1))
        values = self._joined.take(len(samples))
        if "outside" in self._flags and not self._has_warned:
            self._has_warned = True
            cause = "netCDF4 masks them for its valid range"
            warnings.warn(f"some values of {self.name!r} are stored as missing, since {cause}", stacklevel=1)
        return np.asarray(values[0] if axis is None else np.moveaxis(values, 0, axis), self.dtype)

    def _numbers(self, source: Source) -> Source:
        """What netCDF4 masks becomes a fill value, as an error could move it into the valid range."""
        if source.masked is None or not self.variable.masked or (fill := _fill_of(source)) is None:
            return source
        encoding = cf.Encoding.of(source.dtype, source.attrs)._replace(default_fill=True)

        def filled(numbers: Array) -> Array:
            masked = np.ma.getdata(numbers)[np.ma.getmaskarray(numbers)]
            if not (np.isin(masked, encoding.fills.view(encoding.dtype)) | np.isnan(masked)).all():
                self._flags.add("outside")
            return np.asarray(np.ma.filled(numbers, fill))

        return mapped(source._replace(reading=source.masked), filled)


def _fill_of(source: Source) -> Any:
    encoding = cf.Encoding.of(source.dtype, source.attrs)._replace(default_fill=source.default_fill)
    return next(iter(encoding.fills.view(encoding.dtype)), np.nan if source.dtype.kind == "f" else None)
