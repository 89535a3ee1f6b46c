"""The variables of an .htr file as their source had them: with its axes, and with its numbers if need be."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.stream import Stream
from htrise._formats import cf
from htrise._formats.source import TEXT, Attrs, Dims
from htrise._formats.variable import from_stored
from htrise._types import FLOAT64, Array, DType, Shape


class OutputForm(NamedTuple):
    """One way to give a variable's values: `convert` makes them from the stored ones, and `attrs` describe them."""

    dtype: DType
    attrs: Attrs
    convert: Callable[[Array], Array]


class StoredVariable:
    """`shape`, `dims` and indexing are in the source's order of axes. `dtype` and `attrs` are as stored."""

    def __init__(self, data: Stream | FixedArray, path: str) -> None:
        self.data, self.name = data, data.name
        variable = from_stored(data.attrs, data.dims, data.ndim, isinstance(data, FixedArray), path)
        self.variable, self.attrs = variable, variable.attrs
        axis, shape = variable.batch_axis, data.shape[: data.ndim - variable.is_text]
        # A single snapshot comes back as it was.
        self.batch_axis = None if variable.fixed or (variable.stacked and len(data) == 1) else axis
        dropped = self.batch_axis is None and not variable.fixed
        self.shape: Shape = (*shape[1 : axis + 1], *shape[:1], *shape[axis + 1 :])[dropped:]
        self.dims: Dims | None = None if variable.dims is None else variable.dims[dropped:]
        self.dtype: DType = TEXT if data.dtype.kind == "O" else data.dtype
        if data.dtype.kind in "iub" and inspection.is_masked(data):
            self.dtype = FLOAT64  # for NaN
        if variable.is_text and variable.dtype is not None:
            self.dtype = TEXT if variable.dtype.kind == "U" else np.dtype(f"S{data.shape[-1]}")

    @property
    def is_lossless(self) -> bool:
        return isinstance(self.data, FixedArray) or all(b.bound.rtol == 0 for b in inspection.batches(self.data))

    @property
    def source_bytes(self) -> int:
        if isinstance(self.data, FixedArray):
            return self.data.nbytes
        if self.variable.dtype is None or self.variable.is_text:
            return inspection.source_bytes(self.data)
        return math.prod(self.shape) * self.variable.dtype.itemsize

    def __getitem__(self, index: Sequence[int | slice | Array]) -> Array:
        """With an integer, a slice or an array of integers for each axis. Each acts on its axis alone."""
        index, axis = _outer(index, self.shape), self.batch_axis
        if isinstance(self.data, FixedArray):
            values = self._unmasked(self.data[(*index, ...)])
            return np.asarray(values, str if values.dtype.kind == "O" else None)
        samples = 0 if axis is None else index.pop(axis)
        values = self._unmasked(self.data[(samples, *index, ...)])
        if self.variable.is_text:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
            values = np.asarray(np.char.decode(values, "utf-8", "surrogateescape")) if self.dtype == TEXT else values
        if axis is None or not isinstance(samples, slice):  # arrays broadcast in the source's order
            return values
        return np.moveaxis(values, 0, sum(isinstance(item, slice) for item in index[:axis]))

    def _unmasked(self, values: Array) -> Array:
        if not np.ma.isMaskedArray(values):
            return np.asarray(values)
        return np.asarray(np.ma.filled(values.astype(self.dtype), np.nan if self.dtype.kind == "f" else None))

    def as_values(self) -> OutputForm:
        """Unpacked, with NaN where they are missing: for a reader that knows no attributes."""
        variable, encoding = self.variable, cf.Encoding.of(self.dtype, self.attrs)
        if encoding.attrs:
            return OutputForm(encoding.values_dtype, encoding.decoded_attrs(self.attrs), encoding.decode)
        if variable.kept and not variable.source_attrs and not variable.mixed:
            return self.as_source()
        return OutputForm(self.dtype, self.attrs, self._clipping())

    def as_file(self) -> OutputForm:
        """For a reader that knows CF: as the source if nothing was lost, else as floats with its fill value."""
        first = self.variable.encoding
        if first is None or (self.is_lossless and not self.variable.mixed):
            return self.as_source()
        fills = {name: first.attrs[name] for name in cf.FILLS if name in first.attrs}
        if self.dtype.kind != "f":
            fills = {}
        elif first.packed or first.counts_dtype != first.dtype or self.variable.mixed:
            fills = {"_FillValue": self.dtype.type(np.nan)}  # the source's could be a value now
        elif first.dtype.kind != "f":
            fills = {name: np.asarray(value).astype(self.dtype)[()] for name, value in fills.items()}
        return OutputForm(self.dtype, {**self.attrs, **fills}, self._encoder(cf.Encoding.of(self.dtype, fills)))

    def as_source(self) -> OutputForm:
        """The nearest of the source's numbers, packed as they were. Not for a variable that is `mixed`."""
        variable, encoding = self.variable, self.variable.encoding
        if encoding is None or variable.is_text:
            return OutputForm(self.dtype, self.attrs, lambda values: values)
        changed = set(cf.LIMITS) if set(cf.LIMITS) & set(variable.source_attrs) and encoding.scale < 0 else set()
        attrs = {name: value for name, value in self.attrs.items() if name not in changed} | dict(variable.source_attrs)
        encode = self._encoder(encoding)
        assert variable.dtype is not None
        return OutputForm(variable.dtype, attrs, lambda values: encode(values).astype(variable.dtype, copy=False))

    def _clipping(self) -> Callable[[Array], Array]:
        """An error must not take a value out of the valid range, where readers take it for missing."""
        limits = cf.valid_range(self.attrs)
        if limits == (-np.inf, np.inf) or self.variable.invalid or self.is_lossless:
            return lambda values: values
        return lambda values: np.asarray(values.clip(*limits), values.dtype)

    def _encoder(self, encoding: cf.Encoding) -> Callable[[Array], Array]:
        variable, clip = self.variable, self._clipping()
        if variable.unwritten and not encoding.fills.size and "_FillValue" not in encoding.attrs:
            encoding = encoding._replace(attrs={**encoding.attrs, "_FillValue": cf.DEFAULT_FILL})

        def encode(values: Array) -> Array:
            values = clip(values)
            return encoding.encode(values) if encoding.attrs or values.dtype != encoding.dtype else values

        return encode


def _outer(index: Sequence[int | slice | Array], shape: Shape) -> list[int | slice | Array]:
    """An index in which each array selects along its own axis. NumPy would pair them, and could move their axes."""
    if not any(isinstance(item, np.ndarray) for item in index):
        return list(index)
    spans = {axis: np.arange(shape[axis])[item] for axis, item in enumerate(index) if not isinstance(item, int)}
    grids = dict(zip(spans, np.ix_(*spans.values()), strict=True))
    return [grids.get(axis, item) for axis, item in enumerate(index)]


def stored_variables(file: File, path: str) -> dict[str, StoredVariable]:
    return {name: StoredVariable(data, path) for name, data in file.items()}


def gridded(variables: dict[str, StoredVariable]) -> list[str]:
    """The names of the streams that bounds apply to: not coordinates, nor lossless streams beside lossy ones."""

    def is_gridded(one: StoredVariable) -> bool:
        return (
            not one.variable.fixed and not one.variable.kept and (one.variable.dtype is not None or not one.is_lossless)
        )

    streams = [name for name, one in variables.items() if not one.variable.fixed]
    return [name for name in streams if is_gridded(variables[name])] or [
        n for n in streams if not variables[n].variable.kept
    ]
