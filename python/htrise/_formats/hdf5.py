"""HDF5, through h5py. Dimension scales and labels name the axes."""

import io
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._api import plugins
from htrise._formats import cf, groups, netcdf
from htrise._formats.library import (
    UnreadableError,
    boxing,
    import_library,
    parsing,
    plain_dtype,
    shared,
    slicing,
    writing,
)
from htrise._formats.source import TEXT, Attrs, Contents, Dims, Exports, Source, variable_label
from htrise._types import DType, Shape

_KIND = "HDF5"
# What HDF5 and netCDF 4 keep for themselves.
_INTERNAL = {"DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "_NCProperties", "_nc3_strict"}
_INTERNAL |= {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_OF_SCALES = {"CLASS", "NAME"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _h5py() -> Any:
    h5py = import_library("h5py", _KIND)
    plugins.register_filter(h5py.defs)
    return h5py


def _open(path: str) -> Any:
    return _h5py().File(path, "r")


def _items(group: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Under the names that users see, links included, which `visititems` would skip."""
    yield path, group
    for name in group:
        if (item := group.get(name)) is None:
            warnings.warn(f"{group.file.filename}: {name!r} left out, being a link to nothing", stacklevel=1)
        if isinstance(item, _h5py().Dataset):
            yield groups.joined(path, name), item
        elif isinstance(item, _h5py().Group) and item not in (*above, group):
            yield from _items(item, groups.joined(path, name), (*above, group))


def read(path: str) -> Contents:
    sources, attrs, unlimited = {}, dict[str, Any](), dict[str, bool]()
    with parsing(path, _KIND), shared(_open, path) as file:
        is_netcdf = "_NCProperties" in file.attrs
        for name, item in () if is_netcdf else _items(file):
            is_netcdf = is_netcdf or "_Netcdf4Dimid" in item.attrs  # from before netCDF 4.4.1
            if isinstance(item, _h5py().Group):
                attrs |= groups.flat_attrs(name, _attrs(item))
            elif item.shape is not None and not (item.is_scale and _is_bare(item)):
                text, label, dims = _is_text(item), variable_label(path, name), _dims(name, item)
                reading = partial(slicing, partial(_find, path, name), label, _KIND)
                box = partial(boxing, partial(_find, path, name), label, _KIND)
                own = _categories(item.dtype) | _attrs(item)
                sources[name] = Source(
                    label, item.shape, TEXT if text else plain_dtype(item.dtype), reading, dims, own, box=box
                )
                unlimited |= {dim: True for dim, most in zip(dims or (), item.maxshape, strict=False) if most is None}
    return netcdf.read(path) if is_netcdf else Contents(sources, attrs, list(unlimited))


def _categories(dtype: DType) -> dict[str, Any]:
    members = _h5py().check_enum_dtype(dtype)
    return cf.flags(members, np.dtype(dtype.str)) if members else {}


def _is_bare(scale: Any) -> bool:
    return cf.text(scale.attrs, "NAME").startswith(_BARE_DIMENSION)


def _is_text(dataset: Any) -> bool:
    return bool(dataset.dtype.kind == "O" and _h5py().check_string_dtype(dataset.dtype))


def _dims(name: str, dataset: Any) -> Dims | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    dims = tuple(axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims)
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)) if any(dims) else None


def _attrs(item: Any) -> dict[str, Any]:
    internal = _INTERNAL | (_OF_SCALES if getattr(item, "is_scale", False) else set())
    attrs = {name: item.attrs[name] for name in item.attrs if name not in internal}
    for name, value in attrs.items():
        if isinstance(value, _h5py().Empty):
            attrs[name] = np.empty(0, value.dtype) if value.dtype.kind in "fiu" else ""
        elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and all(isinstance(v, str) for v in value.flat):
            attrs[name] = value.astype(str)
    return attrs


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    dataset = stack.enter_context(shared(_open, path))[name]
    _check_sources(dataset, variable_label(path, name))
    pipeline = dataset.id.get_create_plist()
    for number, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not _h5py().h5z.filter_avail(number):
            import_library("hdf5plugin", f"the HDF5 filter {number} of {path}")  # which registers its filters
        if not _h5py().h5z.filter_avail(number):
            raise UnreadableError(
                f"{variable_label(path, name)} needs the HDF5 filter {number}; put its plugin in HDF5_PLUGIN_PATH"
            )
    return dataset.asstr("utf-8") if _is_text(dataset) else dataset, dataset.chunks


def _check_sources(dataset: Any, label: str) -> None:
    """Refuses values that lie in another file, which is absent or too short. HDF5 would give fill values for them."""
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        held = os.path.join(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), name)
        if left > 0 and (not os.path.isfile(held) or os.path.getsize(held) < offset + min(size, left)):
            raise UnreadableError(f"{label} has its values in {name}, which is absent or cut short; restore it")
        left -= size
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%b" in part.file_name + part.dset_name:  # a pattern, which stands for the files that there are
            continue
        with ExitStack() as stack:
            found = _virtual_file(dataset, part.file_name.replace("%%", "%"))
            source = found and stack.enter_context(shared(_open, found)).get(part.dset_name.replace("%%", "%"))
            if not isinstance(source, _h5py().Dataset) or not _covers(source, part):
                raise UnreadableError(
                    f"{label} is virtual, and its source {part.dset_name!r} in {part.file_name} is absent or too "
                    "small; restore it, or leave the variable out with --var"
                )
            if source != dataset:
                _check_sources(source, label)


def _virtual_file(dataset: Any, name: str) -> str | None:
    """Searches as HDF5 does: under the name itself if that is absolute, the prefixes, the file's folder, and here."""
    own = str(dataset.file.filename)
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
    folders = [*filter(None, prefixes), os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix())]
    folders += [os.path.dirname(own), "", os.path.dirname(os.path.realpath(own))]
    short = os.path.basename(name) if os.path.isabs(name) else name
    paths = [name] * os.path.isabs(name) + [os.path.join(folder, short) for folder in folders]
    return next(filter(os.path.isfile, paths), None)


def _covers(source: Any, part: Any) -> bool:
    h5s, space = _h5py().h5s, part.src_space
    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        return bool(source.size >= part.vspace.get_select_npoints())
    if space.is_regular_hyperslab() and h5s.UNLIMITED in sum(space.get_regular_hyperslab()[2:], ()):
        return True
    return all(last < size for last, size in zip(space.get_select_bounds()[1], source.shape, strict=True))


class _Sink(io.FileIO):
    """Hides a failed write from HDF5, which could then neither close its file nor exit. `check` raises it later."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        with self._keeping_failure():
            while left and self.failure is None:
                left = left[super().write(left) :]
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self.failure = self.failure or error

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


def write(path: str, exports: Exports) -> None:
    groups.check_names(exports, _KIND, bool, ".npz")
    with _Sink(path, "w+") as sink:
        try:
            with _h5py().File(sink, "w", track_order=True) as file, writing(_KIND):
                _fill(file, exports, sink)
        finally:
            sink.check()


def plugin(options: Mapping[str, Any], fill: Any) -> dict[str, Any]:
    return {"compression": plugins.FILTER_ID, "compression_opts": plugins.filter_parameters(options), "fillvalue": fill}


def _deflate(level: int) -> dict[str, Any]:
    return {"compression": "gzip", "compression_opts": level, "shuffle": True}


def _fill(file: Any, exports: Exports, sink: _Sink) -> None:
    for name, export in exports.arrays.items():
        if export.dtype.kind in "mM":
            raise ValueError(f"HDF5 has no type for {export.dtype} values; write .npz or .zarr")
        text = export.dtype.kind == "U"
        filters = export.compression_keywords(_deflate)
        dtype, chunks = (
            _h5py().string_dtype() if text else export.dtype,
            export.chunk_shape if filters else export.chunks,
        )
        dataset = file.create_dataset(name, export.shape, dtype, chunks=chunks, track_order=True, **filters)
        _set_attrs(dataset, export.attrs, _INTERNAL | (_OF_SCALES if export.dims == (name,) else set()))
        for index, part in export.placed():
            if text and any("\0" in item for item in np.ravel(part).tolist()):
                raise ValueError(f"HDF5 refuses the NUL character in the text of {name!r}; write .npz")
            dataset[index] = part.astype(object) if text else part
            sink.check()
    for group, attrs in groups.attrs_by_group(exports.attrs).items():
        _set_attrs(
            file[group or "/"] if (group or "/") in file else file.create_group(group, track_order=True),
            attrs,
            _INTERNAL,
        )
    scales = [name for name, export in exports.arrays.items() if export.dims == (name,)]
    for name in scales:
        file[name].make_scale(groups.split(name)[1])
    for name, export in exports.arrays.items():
        for axis, dim in zip(file[name].dims, export.dims or (), strict=False):
            if dim not in scales:
                axis.label = dim
            elif dim != name:
                axis.attach_scale(file[dim])


def _set_attrs(item: Any, attrs: Attrs, reserved: set[str]) -> None:
    for name, value in groups.legal_attrs(attrs, _KIND, lambda name: name not in reserved).items():
        array = np.asarray(value)
        if isinstance(value, str) and "\0" in value:  # which text of no fixed length cannot hold
            item.attrs[name] = np.bytes_(value.encode())
        elif array.dtype.kind in "UmM":
            item.attrs.create(name, array.astype(str).astype(object), dtype=_h5py().string_dtype())
        else:
            item.attrs[name] = array
