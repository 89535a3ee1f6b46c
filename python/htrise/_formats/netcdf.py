"""netCDF 3 and 4, through netCDF4. It gives the numbers as they are stored, and says which of them are missing."""

import ctypes
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from htrise._api import plugins
from htrise._formats import cf, groups, netcdf3
from htrise._formats.library import boxing, import_library, parsing, plain_dtype, shared, slicing, writing
from htrise._formats.source import TEXT, Contents, Export, Exports, Source, variable_label
from htrise._types import Array, DType, Shape

_KIND = "netCDF"
_CACHE_BYTES = 1 << 20  # the library's own is up to 64 MB for each variable
_SPARE = 1 << 16  # numbers at the end of a type, among which to look for a fill value
_NAME = re.compile(r"(?!_nc4_non_coord_)[\w\x80-\U0010ffff][^\x00-\x1f\x7f/]*(?<! )")
_LONGEST_NAME = 255  # bytes


def _extension() -> Any:
    return import_library("netCDF4", _KIND)._netCDF4


def _open(path: str, mode: str = "r") -> Any:
    library = import_library("netCDF4", _KIND)
    plugins.register_filter(_extension())
    library.set_chunk_cache(_CACHE_BYTES)
    file = library.Dataset(
        os.path.abspath(path), mode, auto_complex=mode == "w"
    )  # an absolute path cannot be taken for a URL
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _dimension(dimension: Any) -> str:
    return groups.joined(dimension.group().path, dimension.name)


def _attrs(holder: Any) -> dict[str, Any]:
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


def _categories(variable: Any) -> dict[str, Any]:
    members = getattr(variable.datatype, "enum_dict", None)
    return cf.flags(members, variable.dtype) if members else {}


def _dtype(variable: Any) -> DType:
    if variable.dtype is str:
        return TEXT
    return plain_dtype(np.dtype(object if type(variable.datatype).__name__ == "VLType" else variable.dtype))


def read(path: str) -> Contents:
    sources, attrs, unlimited = {}, dict[str, Any](), []
    with parsing(path, _KIND), shared(_open, path) as file:
        for group in _groups(file):
            attrs |= groups.flat_attrs(group.path, _attrs(group))
            unlimited += [_dimension(dimension) for dimension in group.dimensions.values() if dimension.isunlimited()]
            for variable in group.variables.values():
                name = groups.joined(group.path, variable.name)
                sources[name] = _source(path, name, variable)
        classic = file.disk_format == "NETCDF3"
    if classic:
        netcdf3.check_size(path)
    return Contents(sources, attrs, unlimited)


def _source(path: str, name: str, variable: Any) -> Source:
    label, dtype, find = variable_label(path, name), _dtype(variable), partial(_find, path, name)
    dims, attrs = tuple(map(_dimension, variable.get_dims())), _categories(variable) | _attrs(variable)
    source = Source(label, variable.shape, dtype, partial(slicing, find, label, _KIND), dims, attrs)
    if dtype.kind in "fiu" and source.shape and not _has_unpacked_range(source):
        find = partial(_find_masked, path, name)
        source = source._replace(masked=partial(slicing, find, label, _KIND))
    return source._replace(
        default_fill=dtype.kind in "fiu" and dtype.itemsize > 1, box=partial(boxing, find, label, _KIND)
    )


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    variable = stack.enter_context(shared(_open, path))[name]
    return variable, tuple(chunks) if isinstance(chunks := variable.chunking(), list) else None


def _has_unpacked_range(source: Source) -> bool:
    """netCDF4 would hold such a range against the packed numbers, and mask nearly all of them."""
    encoding = cf.Encoding.of(source.dtype, source.attrs)
    return any(
        encoding.is_unpacked(source.attrs, name) and cf.is_exact(source.attrs, name, source.dtype) for name in cf.LIMITS
    )


class _Masked:
    """A variable's stored numbers, with netCDF4's mask."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape = variable, variable.shape
        self._unsigned = "_Unsigned" in variable.ncattrs()  # which netCDF4 applies only while it unpacks

    def __getitem__(self, index: Any) -> Array:
        self._variable.set_auto_mask(True)
        self._variable.set_auto_scale(self._unsigned)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # of the attributes that it ignores, at each read
                values = self._variable[index]
        finally:
            self._variable.set_auto_maskandscale(False)
        return np.ma.MaskedArray(self._variable[index] if self._unsigned else values, np.ma.getmask(values))


def _find_masked(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    variable, chunks = _find(path, name, stack)
    return _Masked(variable), chunks


def unmasked(export: Export, parts: Iterable[Array]) -> Export:
    """For integers from another format, which netCDF4 would mask where they equal its default fill value.

    `parts` gives the export's values once more.
    """
    if export.dtype.kind not in "iu" or cf.typed_fill(export.attrs, export.dtype) is not None:
        return export
    if export.dtype.itemsize == 1:  # some versions of netCDF4 mask bytes too, unless filling is off
        return export._replace(default_fill=False)
    default, ends = cf.default_fill(export.dtype), np.iinfo(export.dtype)
    first = ends.min if ends.min else ends.max - _SPARE + 1
    unused = np.ones(_SPARE, bool)  # the numbers from `first` on
    for part in map(np.asarray, parts):
        near = part[(part >= first) & (part <= first + _SPARE - 1)]
        unused[near.astype(np.uint64) - np.uint64(first % 2**64)] = False
    if unused[int(default) - first]:
        return export
    if not unused.any():
        return export._replace(dtype=np.dtype(np.int64 if export.dtype.itemsize > 2 else np.int32))
    spare = first + int(np.flatnonzero(unused)[0 if ends.min else -1])
    return export._replace(attrs={**export.attrs, "_FillValue": export.dtype.type(spare)})


def write(path: str, exports: Exports) -> None:
    groups.check_names(exports, _KIND, _is_legal, ".h5 or .npz")
    file = _open(path, "w")
    try:
        with writing(_KIND):
            for group, attrs in groups.attrs_by_group(exports.attrs).items():
                _set_attrs(_group(file, group), attrs)
            for name, export in exports.arrays.items():
                try:
                    variable = _create(file, name, export, exports)
                except RuntimeError as error:
                    if not _is_bad_name(error):
                        raise
                    raise ValueError(f"netCDF refuses the name of {name!r} or of its axes; write .h5 or .npz") from None
                for index, part in export.placed():
                    if variable.dtype is str and _has_nul(part):
                        raise ValueError(f"netCDF would cut the text of {name!r} at its NUL character; write .npz")
                    variable[index] = part.astype(object if variable.dtype is str else variable.dtype, copy=False)
            file.close()
    except BaseException:
        with suppress(RuntimeError, OSError):
            file.close()
        raise


def _group(file: Any, path: str) -> Any:
    return file.createGroup(path) if path else file


def _create(file: Any, name: str, export: Export, exports: Exports) -> Any:
    dimensions = []
    for path, size in zip(groups.named_dims(name, export.dims, len(export.shape)), export.shape, strict=True):
        group, short = groups.split(path)
        if not _is_legal(short):
            raise ValueError(f"netCDF refuses the name of the axis {path!r} of {name!r}; write .h5 or .npz")
        if not name.startswith(groups.joined(group, "")):  # a variable sees only its own group and those above it
            group = groups.split(name)[0]
        owner = _group(file, group)
        if short not in owner.dimensions:
            owner.createDimension(short, None if path in exports.unlimited else size)
        if path not in exports.unlimited and len(owner.dimensions[short]) != size:
            raise ValueError(f"{name!r} and another variable differ in the length of {path!r}; choose with --var")
        dimensions.append(owner.dimensions[short])
    attrs, (group, short) = dict(export.attrs), groups.split(name)
    dtype = _storable(export.dtype)
    fill = cf.typed_fill(attrs, export.dtype)
    attrs.pop("_FillValue", None)
    if fill is None and not export.default_fill:
        fill = False
    filters = dict(export.compression_keywords(_deflate))
    chunks = export.chunk_shape if filters else export.chunks
    parameters = filters.pop("filter_parameters", None)
    variable = _group(file, group).createVariable(
        short, dtype, dimensions, fill_value=fill, chunksizes=chunks, **filters
    )
    if parameters is not None:
        _define_filter(variable, parameters)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    # xarray reads bytes with this mark as booleans.
    _set_attrs(variable, attrs | ({"dtype": "bool"} if export.dtype.kind == "b" else {}))
    return variable


def plugin(options: Mapping[str, Any], fill: Any) -> dict[str, Any]:
    """netCDF itself tells the filter the variable's fill value."""
    return {"filter_parameters": plugins.filter_parameters(options)}


def _define_filter(variable: Any, parameters: tuple[int, ...]) -> None:
    """netCDF4 has no way to name a foreign filter, so this calls the C library that it has loaded."""
    define, count = ctypes.PyDLL(_extension().__file__).nc_def_var_filter, len(parameters)
    words = (ctypes.c_uint * count)(*parameters)
    if status := define(variable._grpid, variable._varid, plugins.FILTER_ID, ctypes.c_size_t(count), words):
        raise ValueError(f"netCDF refuses htrise's filter for {variable.name!r} (error {status}); write .h5 or .zarr")


def _deflate(level: int) -> dict[str, Any]:
    return {"compression": "zlib", "complevel": level, "shuffle": True}


def _storable(dtype: DType) -> Any:
    if dtype.kind == "U" or (dtype.kind == "S" and dtype.itemsize > 1):
        return str
    if dtype.kind in "mM" or dtype.char in "gG":
        raise ValueError(f"netCDF has no type for {dtype} values; write .npz or .zarr")
    return np.dtype({"b1": "i1", "f2": "f4"}.get(dtype.str[1:], dtype.str[1:]))


def _set_attrs(holder: Any, attrs: dict[str, Any]) -> None:
    for name, value in groups.legal_attrs(attrs, _KIND, _is_legal).items():
        array = np.asarray(value)
        if array.dtype.kind in "SUcmM":
            text = groups.attribute_text(name, array, _KIND)
            if _has_nul(text):
                warnings.warn(f"attribute {name!r} loses its NUL characters in netCDF; .zarr keeps them", stacklevel=1)
            plain = text.ravel().tolist() if text.ndim else text.item()
        else:
            plain = array.ravel().astype(_storable(array.dtype))
        try:
            holder.setncattr(name, plain)
        except AttributeError as error:
            if not _is_bad_name(error):
                raise
            warnings.warn(f"attribute {name!r} left out, as netCDF refuses that name; .h5 keeps it", stacklevel=1)


def _is_legal(name: str) -> bool:
    """The library would store a name in its composed form, which may be another variable's."""
    short = len(name.encode(errors="replace")) <= _LONGEST_NAME
    return short and _NAME.fullmatch(name) is not None and unicodedata.is_normalized("NFC", name)


def _has_nul(text: Array) -> bool:
    return any("\0" in item for item in map(os.fsdecode, np.ravel(text).tolist()))


def _is_bad_name(error: Exception) -> bool:
    """Illegal, or reserved as PyTables' CLASS is. The library's errors carry no code."""
    return any(cause in str(error) for cause in ("illegal characters", "name in use", "NC_MAX_NAME"))
