"""The backend through which `xarray.open_dataset` and `open_datatree` read .htr files. Only xarray imports it."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray
from xarray.backends import (
    AbstractDataStore,
    BackendArray,
    BackendEntrypoint,
    CachingFileManager,
    StoreBackendEntrypoint,
)
from xarray.core import indexing

from htrise import FormatError
from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import check_not_url, is_file_object, is_fsspec_file, is_url, listed, without_secrets
from htrise._api.stream import Stream
from htrise._formats import groups
from htrise._formats.source import Attrs, plain_attribute
from htrise._formats.stored import StoredVariable, stored_variables
from htrise._formats.variable import UNLIMITED, public_attrs
from htrise._types import Array


class _Opened:
    """Variables as `htrise decompress` would write them to netCDF, so that xarray decodes each once."""

    def __init__(self, file: File, path: str) -> None:
        self.file, self.close = file, file.close
        try:
            self.variables = stored_variables(file, path)
            _check_lengths(file, path)
            self.forms = {name: one.as_file() for name, one in self.variables.items()}
        except BaseException:
            file.close()
            raise


def _check_lengths(file: File, path: str) -> None:
    """A lost end may take the last batch of only some streams, which xarray would refuse without naming the cause."""
    lengths = {(one.dims[0], len(one)) for one in file.values() if isinstance(one, Stream) and one.dims}
    if len(dict(lengths)) < len(lengths) and (inspection.damage(file) or not inspection.was_closed(file)):
        raise FormatError(
            f"the end of {path} is lost, so its variables differ in length; mend it with `htrise salvage`"
        )


class _Opener:
    """Opens a file again as it first was, after xarray has closed it or in another process."""

    def __init__(self, source: Any, storage_options: Mapping[str, Any] | None) -> None:
        self._source, self._storage_options = source, storage_options
        self._first: tuple[Any, ...] | None = None

    def __call__(self, path: str, mode: str) -> _Opened:
        """`path` is only its name, for messages."""
        if self._first is None:
            file = File(self._source, mode, storage_options=self._storage_options)
        else:
            file = self._first[0](*self._first[1])
        self._first = file.__reduce__()
        return _Opened(file, path)


class _Array(BackendArray):
    def __init__(self, manager: Any, name: str, opened: _Opened) -> None:
        self._manager, self._name = manager, name
        self.shape, dtype = opened.variables[name].shape, opened.forms[name].dtype
        self.dtype = np.dtype(object) if dtype.kind == "U" else dtype.newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[int | slice | Array, ...]) -> Array:
        with self._manager.acquire_context() as opened:
            values = opened.variables[self._name][key]
            return np.asarray(opened.forms[self._name].convert(values), self.dtype)


class _Group(AbstractDataStore):
    def __init__(self, manager: Any, path: str, group: str) -> None:
        self._manager, self._path, self._group = manager, path, group

    def get_variables(self) -> dict[str, xarray.Variable]:
        with self._manager.acquire_context() as opened:
            names = [name for name in opened.variables if groups.split(name)[0] == self._group]
            return {groups.split(name)[1]: self._variable(name, opened) for name in names}

    def get_attrs(self) -> dict[str, Any]:
        with self._manager.acquire_context() as opened:
            return _plain(groups.attrs_by_group(public_attrs(opened.file.attrs))[self._group])

    def get_encoding(self) -> dict[str, Any]:
        with self._manager.acquire_context() as opened:
            unlimited = map(groups.split, np.ravel(opened.file.attrs.get(UNLIMITED, ())).tolist())
        return {"source": self._path, "unlimited_dims": {name for group, name in unlimited if group == self._group}}

    def close(self) -> None:
        self._manager.close()

    def _variable(self, name: str, opened: _Opened) -> xarray.Variable:
        one, array = opened.variables[name], _Array(self._manager, name, opened)
        dims = [groups.split(dim)[1] for dim in groups.named_dims(name, one.dims, len(one.shape))]
        encoding: dict[str, Any] = {"source": self._path, "dtype": str if array.dtype.kind == "O" else array.dtype}
        if one.batch_axis is not None and (sizes := _batch_sizes(one)):
            encoding["preferred_chunks"] = {dims[one.batch_axis]: sizes}
        return xarray.Variable(dims, indexing.LazilyIndexedArray(array), _plain(opened.forms[name].attrs), encoding)


def _plain(attrs: Attrs) -> dict[str, Any]:
    return {name: plain_attribute(value) for name, value in attrs.items()}


def _batch_sizes(one: StoredVariable) -> tuple[int, ...]:
    assert isinstance(one.data, Stream)
    cuts = {0, len(one.data), *(batch.start for batch in inspection.batches(one.data))}
    return tuple(np.diff(sorted(cuts)).tolist())


def _group_names(file: File) -> list[str]:
    found = {"", *(groups.split(name)[0] for name in file), *groups.attrs_by_group(public_attrs(file.attrs))}
    return sorted({"/".join(name.split("/")[:depth]) for name in found for depth in range(name.count("/") + 2)})


@contextmanager
def _opening(source: Any, group: str | None, storage_options: Mapping[str, Any] | None) -> Iterator[dict[str, _Group]]:
    """A group, as "/", and those below it. They share one open file, which is closed if the block fails."""
    if is_url(source) or is_file_object(source) or is_fsspec_file(source):
        path = without_secrets(source) if is_url(source) else "the file object"
    elif isinstance(source, str | os.PathLike):
        check_not_url(os.fsdecode(source))
        source = path = os.path.abspath(os.path.expanduser(os.fsdecode(source)))
    else:
        raise TypeError(f"htrise reads a path, a URL or a file object, not {type(source).__name__}; use io.BytesIO")
    group = (group or "").strip("/")
    manager: Any = CachingFileManager(_Opener(source, storage_options), path, mode="r")
    try:
        if group not in (names := _group_names(manager.acquire().file)):
            raise ValueError(f"{path} has no group {group!r}; choose from {listed([f'/{name}' for name in names])}")
        below = [name for name in names if not group or f"{name}/".startswith(f"{group}/")]
        yield {"/" + name.removeprefix(group).lstrip("/"): _Group(manager, path, name) for name in below}
    except BaseException:
        manager.close()
        raise


class Backend(BackendEntrypoint):
    description = "Open .htr files, which htrise writes"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if is_file_object(filename_or_obj):
            return inspection.has_signature(filename_or_obj)
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        if (path := without_secrets(os.fsdecode(filename_or_obj))).lower().endswith(".htr"):
            return True
        return os.path.isfile(path) and os.access(path, os.R_OK) and inspection.has_signature(path)

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        concat_characters: Any = True,
        decode_coords: Any = True,
        use_cftime: Any = None,
        decode_timedelta: Any = None,
        group: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> xarray.Dataset:
        with _opening(filename_or_obj, group, storage_options) as stores:
            return StoreBackendEntrypoint().open_dataset(
                stores["/"],
                drop_variables=drop_variables,
                mask_and_scale=mask_and_scale,
                decode_times=decode_times,
                concat_characters=concat_characters,
                decode_coords=decode_coords,
                use_cftime=use_cftime,
                decode_timedelta=decode_timedelta,
            )

    def open_groups_as_dict(
        self, filename_or_obj: Any, *, group: str | None = None, storage_options: Any = None, **decoding: Any
    ) -> dict[str, xarray.Dataset]:
        with _opening(filename_or_obj, group, storage_options) as stores:
            return {name: StoreBackendEntrypoint().open_dataset(store, **decoding) for name, store in stores.items()}

    def open_datatree(
        self, filename_or_obj: Any, *, group: str | None = None, storage_options: Any = None, **decoding: Any
    ) -> xarray.DataTree:
        with _opening(filename_or_obj, group, storage_options) as stores:
            opened = {name: StoreBackendEntrypoint().open_dataset(store, **decoding) for name, store in stores.items()}
            tree = xarray.DataTree.from_dict(opened)
            tree.set_close(stores["/"].close)
            return tree
