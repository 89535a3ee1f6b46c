"""The variables of an .htr file as their source had them: with its axes, and with its numbers if need be."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.stream import Stream
from htrise._formats import cf, nan_kinds
from htrise._formats.source import TEXT, Attrs, Dims
from htrise._formats.variable import MIXED, from_stored
from htrise._types import FLOAT64, Array, DType, Shape


class OutputForm(NamedTuple):
    """One way to give a variable's values: `convert` makes them from the stored ones, and `attrs` describe them."""

    dtype: DType
    attrs: Attrs
    convert: Callable[[Array], Array]


class StoredVariable:
    """`shape`, `dims` and indexing are in the source's order of axes. `dtype` and `attrs` are as stored."""

    def __init__(self, data: Stream | FixedArray, path: str) -> None:
        self.data = data
        variable = from_stored(data.attrs, data.dims, data.ndim, isinstance(data, FixedArray), path)
        self.name, self.variable, self.attrs = variable.replaces or data.name, variable, variable.attrs
        axis, shape = variable.batch_axis, data.shape[: data.ndim - variable.is_text]
        # A single snapshot comes back as it was.
        self.batch_axis = None if variable.fixed or (variable.stacked and len(data) == 1) else axis
        dropped = self.batch_axis is None and not variable.fixed
        self.shape: Shape = (*shape[1 : axis + 1], *shape[:1], *shape[axis + 1 :])[dropped:]
        self.dims: Dims | None = None if variable.dims is None else variable.dims[dropped:]
        self.dtype: DType = TEXT if data.dtype.kind == "O" else data.dtype
        self._filler: Any = None  # for masked integers
        if data.dtype.kind in "iub" and inspection.is_masked(data):
            if data.dtype.itemsize == 8 and variable.dtype is not None:  # such as times, which float64 would round
                self.attrs = {"_FillValue": cf.default_fill(data.dtype), **self.attrs}
                self._filler = {**self.attrs, **variable.source_attrs}["_FillValue"]
            else:
                self.dtype = FLOAT64  # for NaN
                if cf.text(self.attrs, "dtype") == "bool":  # by which xarray would make NaN true
                    self.attrs = {name: value for name, value in self.attrs.items() if name != "dtype"}
        if variable.is_text and variable.dtype is not None:
            self.dtype = TEXT if variable.dtype.kind == "U" else np.dtype(f"S{data.shape[-1]}")

    @property
    def attrs_if_lost(self) -> Attrs:
        """What it needs once some values are missing, if the source's integers have no fill value for those."""
        encoding = self.variable.encoding
        return {MIXED: True} if encoding and encoding.dtype.kind in "iub" and not encoding.fills.size else {}

    @cached_property
    def is_lossless(self) -> bool:
        return isinstance(self.data, FixedArray) or all(b.bound.rtol == 0 for b in inspection.batches(self.data))

    @property
    def has_default_fill(self) -> bool:
        """Whether netCDF's default fill value may mean "missing" in it, as it does if the source was netCDF."""
        variable = self.variable
        from_library = variable.dtype is None and not variable.fixed
        return variable.unwritten or not (variable.no_default_fill or self.dims is None or from_library)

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
        return np.asarray(np.ma.filled(values.astype(self.dtype), np.nan if self.dtype.kind == "f" else self._filler))

    @property
    def _stores_default_fill(self) -> bool:
        """Whether it has its source's numbers, and netCDF's default fill value among them."""
        return self.variable.unwritten and (self.variable.kept or self.variable.fixed)

    @property
    def _declared_attrs(self) -> Attrs:
        """For a reader that does not know that value."""
        return {**self.attrs, "_FillValue": cf.default_fill(self.dtype)} if self._stores_default_fill else self.attrs

    def as_values(self) -> OutputForm:
        """Unpacked, with NaN where they are missing: for a reader that knows no attributes."""
        variable, encoding = self.variable, cf.Encoding.of(self.dtype, self._declared_attrs)
        if encoding.attrs:
            return OutputForm(encoding.values_dtype, encoding.decoded_attrs(self.attrs), encoding.decode)
        if variable.kept and not variable.source_attrs and not variable.mixed:
            return self.as_source()
        if not variable.masked and (variable.outside or (variable.unwritten and self.dtype.kind != "f")):
            return OutputForm(encoding._replace(default_fill=True).values_dtype, self.attrs, self._masking)
        return OutputForm(self.dtype, self.attrs, self._as_read)

    def as_file(self, netcdf: bool = True) -> OutputForm:
        """For a reader that knows CF: as the source if nothing was lost, else as floats with its fill value."""
        variable, first = self.variable, self.variable.output_encoding
        if first is None or (self.is_lossless and not variable.mixed) or self._stores_default_fill:
            return self.as_source(netcdf)
        attrs, fills = dict(self.attrs), {name: first.attrs[name] for name in cf.FILLS if name in first.attrs}
        if self.dtype.kind != "f":
            return self._encoded(cf.Encoding.of(self.dtype, {}), attrs, netcdf)
        if first.packed or first.counts_dtype != first.dtype or variable.mixed:
            fills = {"_FillValue": self.dtype.type(np.nan)}  # the source's could be a value now
        elif first.dtype.kind != "f":
            fills |= {name: np.asarray(fills[name]).astype(self.dtype)[()] for name in fills.keys() - first.inexact}
        same = not first.packed and first.dtype == self.dtype
        if variable.masked and variable.invalid and not same:  # netCDF4 ignored this range, and now would not
            attrs = {name: value for name, value in attrs.items() if name not in cf.LIMITS}
        encoding = cf.Encoding.of(self.dtype, fills)._replace(default_fill=variable.unwritten)
        return self._encoded(encoding, attrs | fills, netcdf and same)

    def as_source(self, netcdf: bool = True) -> OutputForm:
        """The nearest of the source's numbers, packed as they were. Not for a variable that is `mixed`."""
        variable, encoding = self.variable, self.variable.output_encoding
        if encoding is None or variable.is_text or self._stores_default_fill:
            return OutputForm(self.dtype, self.attrs if netcdf else self._declared_attrs, lambda values: values)
        changed = set(cf.LIMITS) if set(cf.LIMITS) & set(variable.source_attrs) and encoding.scale < 0 else set()
        attrs = {name: value for name, value in self.attrs.items() if name not in changed} | dict(variable.source_attrs)
        form, dtype = self._encoded(encoding, attrs, netcdf), variable.dtype
        assert dtype is not None

        def convert(values: Array) -> Array:
            numbers = form.convert(values)
            numbers = nan_kinds.restored(numbers, values, encoding) if variable.nan_kinds else numbers
            return numbers.astype(dtype, copy=False)

        return OutputForm(dtype, form.attrs, convert)

    def _encoded(self, encoding: cf.Encoding, attrs: dict[str, Any], knows_default_fill: bool) -> OutputForm:
        """The form in which a reader masks what the source's library did, and nothing else."""
        variable, fills = self.variable, {name: encoding.attrs[name] for name in cf.FILLS if name in encoding.attrs}
        if self._has_only_unmasked:
            exact = {name: value for name, value in encoding.attrs.items() if name not in encoding.inexact}
            if variable.ignored and "_FillValue" in encoding.inexact:  # which can be written only in the values' type
                attrs.setdefault("missing_value", attrs.pop("_FillValue"))
            encoding = encoding._replace(attrs=exact)
        elif not cf.is_exact(fills, "_FillValue", encoding.dtype) and (
            (variable.masked and variable.outside and "missing_value" not in fills.keys() - encoding.inexact)
            or (variable.unwritten and not knows_default_fill)
        ):
            attrs["_FillValue"] = _spare_number(encoding, attrs)
            encoding = encoding._replace(attrs={**encoding.attrs, "_FillValue": attrs["_FillValue"]})

        def encode(values: Array) -> Array:
            values = self._as_read(values)
            if not encoding.attrs and not encoding.default_fill and values.dtype == encoding.dtype:
                return values
            keeps_nan = self._has_only_unmasked and encoding.dtype.kind == "f"
            return np.where(np.isnan(values), np.nan, encoding.encode(values)) if keeps_nan else encoding.encode(values)

        return OutputForm(encoding.dtype, attrs, encode)

    @property
    def _has_only_unmasked(self) -> bool:
        """Whether all its NaN stand for values that the source's library does not mask."""
        variable = self.variable
        was_masked = variable.marked or variable.unwritten or (variable.masked and variable.outside)
        return (variable.ignored or variable.has_nan) and not was_masked

    def _as_read(self, values: Array) -> Array:
        """Within the valid range, which an error must not leave, and with a fill value that was ignored put back."""
        variable, limits = self.variable, cf.valid_range(self.attrs)
        if variable.nan_kinds:
            values = np.where(np.isnan(values), np.nan, values)
        if limits != (-np.inf, np.inf) and not variable.invalid and not self.is_lossless:
            values = np.asarray(values.clip(*limits), values.dtype)
        if self._has_only_unmasked and not variable.has_nan and (encoding := variable.encoding) and encoding.inexact:
            for marker in encoding.unpack(encoding.fills[-1:]):
                values = np.where(np.isnan(values), values.dtype.type(marker), values)
        return values

    def _masking(self, values: Array) -> Array:
        """For values that were stored as they were, though netCDF4 masks some."""
        low, high = cf.valid_range(self.attrs) if self.variable.outside else (-np.inf, np.inf)
        masked = (values < low) | (values > high)
        if self.variable.unwritten and values.dtype.kind != "f":
            masked |= values == cf.default_fill(values.dtype)
        return np.where(masked, np.nan, cf.Encoding(self.dtype, {}, default_fill=True).unpack(values))


def _spare_number(encoding: cf.Encoding, attrs: Attrs) -> Any:
    """A fill value that is no valid value: netCDF's default, or else an end of the type outside the valid range."""
    if encoding.dtype.kind == "f" or encoding.default_fill:
        return cf.default_fill(encoding.dtype)
    ends, low = np.iinfo(encoding.counts_dtype), cf.valid_range(attrs)[0]
    spare = ends.min if low > ends.min or (low < 0 == ends.min and math.isfinite(low)) else ends.max
    return np.array(spare, encoding.counts_dtype).view(encoding.dtype)[()]


def _outer(index: Sequence[int | slice | Array], shape: Shape) -> list[int | slice | Array]:
    """An index in which each array selects along its own axis. NumPy would pair them, and could move their axes."""
    if not any(isinstance(item, np.ndarray) for item in index):
        return list(index)
    spans = {axis: np.arange(shape[axis])[item] for axis, item in enumerate(index) if not isinstance(item, int)}
    grids = dict(zip(spans, np.ix_(*spans.values()), strict=True))
    return [grids.get(axis, item) for axis, item in enumerate(index)]


def stored_variables(file: File, path: str) -> dict[str, StoredVariable]:
    return {one.name: one for one in (StoredVariable(data, path) for data in file.values())}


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
