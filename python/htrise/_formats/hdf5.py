"""HDF5, through h5py. Dimension scales and labels name the axes."""

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from htrise._formats import cf, groups
from htrise._formats.library import import_library, parsing, shared, slicing, writing
from htrise._formats.source import TEXT, Attrs, Contents, Dims, Exports, Source, variable_label
from htrise._types import Shape

_KIND = "HDF5"
# What HDF5 and netCDF 4 keep for themselves.
_INTERNAL = {"DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "_NCProperties", "_nc3_strict"}
_INTERNAL |= {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _h5py() -> Any:
    return import_library("h5py", _KIND)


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
        for name, item in _items(file):
            if isinstance(item, _h5py().Group):
                attrs |= groups.flat_attrs(name, _attrs(item))
            elif item.shape is not None and not (item.is_scale and _is_bare(item)):
                text, label, dims = _is_text(item), variable_label(path, name), _dims(name, item)
                reading = partial(slicing, partial(_find, path, name), label, _KIND)
                sources[name] = Source(label, item.shape, TEXT if text else item.dtype, reading, dims, _attrs(item))
                unlimited |= {dim: True for dim, most in zip(dims or (), item.maxshape, strict=False) if most is None}
    return Contents(sources, attrs, list(unlimited))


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
    internal = _INTERNAL | ({"CLASS", "NAME"} if getattr(item, "is_scale", False) else set())
    attrs = {name: item.attrs[name] for name in item.attrs if name not in internal}
    for name, value in attrs.items():
        if isinstance(value, _h5py().Empty):
            attrs[name] = np.empty(0, value.dtype) if value.dtype.kind in "fiu" else ""
        elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and all(isinstance(v, str) for v in value.flat):
            attrs[name] = value.astype(str)
    return attrs


def _find(path: str, name: str, stack: ExitStack) -> tuple[Any, Shape | None]:
    dataset = stack.enter_context(shared(_open, path))[name]
    return dataset.asstr("utf-8") if _is_text(dataset) else dataset, dataset.chunks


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
    with _Sink(path, "w+") as sink:
        try:
            with _h5py().File(sink, "w", track_order=True) as file, writing(_KIND):
                _fill(file, exports, sink)
        finally:
            sink.check()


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
        dataset = file.create_dataset(name, export.shape, dtype, chunks=chunks, **filters)
        _set_attrs(dataset, export.attrs)
        for index, part in export.placed():
            dataset[index] = part.astype(object) if text else part
            sink.check()
    for group, attrs in groups.attrs_by_group(exports.attrs).items():
        _set_attrs(file.require_group(group or "/"), attrs)
    scales = [name for name, export in exports.arrays.items() if export.dims == (name,)]
    for name in scales:
        file[name].make_scale(groups.split(name)[1])
    for name, export in exports.arrays.items():
        for axis, dim in zip(file[name].dims, export.dims or (), strict=False):
            if dim not in scales:
                axis.label = dim
            elif dim != name:
                axis.attach_scale(file[dim])


def _set_attrs(item: Any, attrs: Attrs) -> None:
    for name, value in attrs.items():
        array = np.asarray(value)
        if isinstance(value, str) and "\0" in value:  # which text of no fixed length cannot hold
            item.attrs[name] = np.bytes_(value.encode())
        elif array.dtype.kind in "UmM":
            item.attrs.create(name, array.astype(str).astype(object), dtype=_h5py().string_dtype())
        else:
            item.attrs[name] = array
