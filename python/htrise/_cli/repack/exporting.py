"""From a variable to the array that a standard file holds: its type, its missing values and the plugin's options."""

from collections.abc import Callable
from functools import partial

import numpy as np

from htrise._cli import decompress, selection
from htrise._cli.repack.record import Record
from htrise._formats import NETCDF, Writer, cf, netcdf
from htrise._formats.source import Attrs, Export
from htrise._formats.stored import OutputForm, StoredVariable
from htrise._types import Array, DType

_LEVEL = 1  # of the format's own lossless compression, so that coordinates open without the plugin
Note = Callable[[Array], None]  # sees each part that is read


def exact(one: StoredVariable, writer: Writer, note: Note) -> Export:
    return _export(one, one.as_file(writer is NETCDF), writer, note)._replace(compression=_LEVEL)


def uncompressed(one: StoredVariable, record: Record, writer: Writer, note: Note) -> Export:
    """The numbers that the plugin is given."""
    form = one.as_file(writer is NETCDF)
    if not record.is_lossless:
        encoding = encoding_of(form.dtype, form.attrs, one.has_default_fill)
        form = (_with_one_fill if _has_bounds_on_numbers(encoding, record) else _as_floats)(form, encoding)
    return _export(one, form, writer, note)._replace(chunks=record.chunks)


def compressed(one: StoredVariable, record: Record, writer: Writer, note: Note) -> Export:
    export, options = uncompressed(one, record, writer, note), dict(record.options)
    encoding = encoding_of(export.dtype, export.attrs, one.has_default_fill)
    if encoding.packed and not record.is_lossless:
        options["max_error"] = round(encoding.bound_before_encoding(options["max_error"]) / abs(encoding.scale))
    attrs = export.attrs if record.is_lossless else decompress.with_bound(export.attrs, record.describe())
    assert writer.plugin is not None
    # HDF5's own default is 0, and keeping all zeros exactly would cost bytes and time.
    fill = next(iter(encoding.fills.view(encoding.dtype)), np.nan if export.dtype.kind == "f" else None)
    return export._replace(attrs={**attrs, **record.attrs()}, compression=writer.plugin(options, fill))


def encoding_of(dtype: DType, attrs: Attrs, default_fill: bool) -> cf.Encoding:
    """With netCDF's default fill value where that may mean "missing". Bytes and float16 have none."""
    has_one = dtype.char in "fd" or (dtype.kind in "iu" and dtype.itemsize > 1)
    return cf.Encoding.of(dtype, attrs)._replace(default_fill=default_fill and has_one)


def unpacked(numbers: Array, encoding: cf.Encoding) -> Array:
    """As `Encoding.decode`, and with NaN for the default fill value too. Long integers stay what they are."""
    if numbers.dtype.kind in "iu" and numbers.itemsize == 8 and not encoding.attrs:
        return numbers
    if not encoding.default_fill or encoding.attrs:
        return encoding.decode(numbers)
    return np.where(numbers == encoding.fills[0], np.nan, encoding.unpack(numbers))


def _export(one: StoredVariable, form: OutputForm, writer: Writer, note: Note) -> Export:
    export = partial(decompress.export_of, one, decompress.with_history(form, one), selection.resolve([], one.shape))
    if writer is NETCDF and not one.has_default_fill:
        return netcdf.unmasked(export(note), export(lambda _: None).parts)
    return export(note)


def _has_bounds_on_numbers(encoding: cf.Encoding, record: Record) -> bool:
    if encoding.counts_dtype != encoding.dtype:
        return False
    whole_steps = encoding.dtype.kind in "iu" and encoding.scale != 0 and record.bounds.keys() == {"max_error"}
    return whole_steps or not encoding.packed


def _as_floats(form: OutputForm, encoding: cf.Encoding) -> OutputForm:
    dtype = np.result_type(np.float32, encoding.values_dtype)
    attrs = encoding.decoded_attrs(form.attrs) | {"_FillValue": dtype.type(np.nan)}
    return OutputForm(dtype, attrs, lambda values: encoding.decode(form.convert(values)).astype(dtype, copy=False))


def _with_one_fill(form: OutputForm, encoding: cf.Encoding) -> OutputForm:
    """The plugin keeps one fill value, which netCDF takes from _FillValue. All others become that."""
    if not encoding.attrs.keys() & cf.FILLS or not encoding.fills.size:
        return form
    declared = cf.typed_fill(form.attrs, form.dtype)
    fill = encoding.fills[0] if declared is None else declared

    def convert(values: Array) -> Array:
        numbers = form.convert(values)
        return np.where(np.isin(numbers, encoding.fills), fill, numbers)

    attrs = {**form.attrs, "_FillValue": fill}
    return OutputForm(form.dtype, attrs, form.convert if encoding.fills.tolist() == [fill] else convert)
