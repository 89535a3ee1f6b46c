"""A gridded variable that is read straight from its inputs, and not from an .htr file."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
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
        self._stack, self._joined = stack, joined
        self._sources = [one.contents.sources[self.name] for one in inputs[: len(joined.sources)]]
        encodings = [cf.Encoding.of(source.dtype, source.attrs) for source in self._sources]
        limits = {cf.valid_range(it.decoded_attrs(one.attrs)) for it, one in zip(encodings, self._sources, strict=True)}
        self._alike = len(limits) == 1 and all(
            it.dtype == encodings[0].dtype and it.matches(encodings[0]) for it in encodings
        )
        if self._alike:
            self.dtype, self.attrs = encodings[0].dtype, super().as_source().attrs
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
        return np.asarray(values[0] if axis is None else np.moveaxis(values, 0, axis), self.dtype)

    def _numbers(self, source: Source) -> Source:
        """What netCDF4 masks becomes a fill value, as an error could move it into the valid range."""
        fills = cf.Encoding.of(source.dtype, source.attrs)._replace(default_fill=source.default_fill).fills
        if source.masked is None or not self.variable.masked or not (fills.size or self.dtype.kind == "f"):
            return source
        fill = fills[:1].view(self.dtype)[0] if fills.size else np.nan
        return mapped(source._replace(reading=source.masked), partial(np.ma.filled, fill_value=fill))
