"""A Dataset, DataArray or DataTree of xarray, as the contents of a file. Its large arrays stay lazy."""

import re
from contextlib import nullcontext
from typing import Any

import numpy as np

from htrise._api.loading import DEFAULT_NAME
from htrise._formats import cf, groups
from htrise._formats.library import import_library, reader
from htrise._formats.source import TEXT, Attrs, Contents, Dims, Source, attribute, variable_label

_KIND = "a data set"
_LOADED_WHOLE = 1 << 22  # values
_COARSE_UNIT = re.compile("^(days|hours|minutes)")


def _xarray() -> Any:
    return import_library("xarray", _KIND)


def contents(data: Any, label: str) -> Contents:
    nodes, sources, attrs, unlimited = _nodes(data), {}, dict[str, Any](), []
    indexes = {groups.joined(group, str(dim)): node[dim].shape for group, node in nodes.items() for dim in node.indexes}
    for group, node in nodes.items():
        variables, own = _xarray().conventions.encode_dataset_coordinates(node)
        if others := [name for name in (*variables, *node.dims, *own) if not isinstance(name, str)]:
            raise TypeError(f"the name {others[0]!r} in {label} is not text; rename it")
        dims = {dim: groups.inherited_dim(group, dim, size, indexes) for dim, size in node.sizes.items()}
        attrs |= groups.flat_attrs(group, _attrs(own))
        growing = node.encoding.get("unlimited_dims") or ()
        unlimited += [dims[dim] for dim in ([growing] if isinstance(growing, str) else sorted(growing)) if dim in dims]
        for short, variable in (variables | _encoded_times(variables)).items():
            _xarray().conventions.ensure_not_multiindex(variable, short)
            name = groups.joined(group, short)
            sources[name] = _source(variable, variable_label(label, name), tuple(dims[dim] for dim in variable.dims))
    return Contents(sources, attrs, unlimited)


def _nodes(data: Any) -> dict[str, Any]:
    """The Dataset of each group."""
    if isinstance(data, _xarray().DataArray):
        return {"": data.to_dataset(name=DEFAULT_NAME if data.name is None else data.name)}
    if isinstance(data, _xarray().Dataset):
        return {"": data}
    if isinstance(data, _xarray().DataTree):
        # The root may be a branch of a larger tree, whose coordinates it needs.
        return {
            "" if node is data else node.relative_to(data): node.to_dataset(inherit=node is data)
            for node in data.subtree
        }
    raise TypeError(f"give a Dataset, DataArray or DataTree of xarray, not {type(data).__name__}")


def _attrs(attrs: Attrs) -> dict[str, Any]:
    return {str(name): attribute(value) for name, value in attrs.items()}


def _encoded_times(variables: dict[str, Any]) -> dict[str, Any]:
    """Dates and durations as numbers with CF's units."""
    coding, times = _xarray().coding.times, {}
    bounds = {one.attrs.get("bounds", one.encoding.get("bounds")) for one in variables.values()}
    for name, variable in variables.items():
        if variable.dtype.kind in "mM" or coding.contains_cftime_datetimes(variable):
            times[name] = loaded = variable.compute()
            # The source's type may no longer hold the values.
            kept = ("units", "calendar", *_xarray().conventions.CF_RELATED_DATA)
            loaded.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
            if "units" not in loaded.encoding and name not in bounds:
                infer = coding.infer_timedelta_units if variable.dtype.kind == "m" else coding.infer_datetime_units
                # Later appends are converted to these units, and a fraction of a day would be rounded.
                loaded.encoding["units"] = _COARSE_UNIT.sub("seconds", infer(loaded.values))
    return dict(_xarray().conventions.cf_encoder(times, {})[0])


def _source(variable: Any, label: str, dims: Dims) -> Source:
    """The values are taken as they are now: the packing in `encoding` may date from before they were changed."""
    related = {key: variable.encoding[key] for key in _xarray().conventions.CF_RELATED_DATA if key in variable.encoding}
    attrs, array, dtype = related | variable.attrs, variable, variable.dtype
    chunks = variable.chunks and tuple(map(max, variable.chunks))
    if not isinstance(dtype, np.dtype) or dtype.kind in "OT":  # pandas has types of its own
        array = np.asarray(variable.values)
        dtype = TEXT if array.dtype.kind in "OT" and all(isinstance(item, str) for item in array.flat) else array.dtype
    elif dtype.kind == "U":
        dtype = TEXT
    elif dtype.kind == "f":
        was = cf.Encoding.of(np.dtype(variable.encoding.get("dtype", dtype)), variable.encoding)
        attrs = was.decoded_attrs(attrs)
        # xarray has made floats of integers that have a fill value, which may be masks or indices.
        integers = was.dtype.kind in "iu" and was.attrs and not was.packed and variable.size <= _LOADED_WHOLE
        if integers and was.holds(values := variable.values):
            array, dtype, attrs = was.encode(values), was.dtype, {**related, **variable.attrs, **was.attrs}
    return Source(
        label,
        variable.shape,
        dtype,
        lambda axis: nullcontext(reader(array, chunks, axis)),
        dims,
        _attrs(attrs),
        was_packed=variable.encoding,
    )
