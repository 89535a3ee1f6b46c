"""Groups, which netCDF, HDF5 and Zarr have, as paths in flat names."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from htrise._formats.source import Attrs, Dims, Exports
from htrise._types import Array, Shape


def joined(group: str, name: str) -> str:
    return f"{group.strip('/')}/{name}".lstrip("/")


def split(path: str) -> tuple[str, str]:
    """The group, which is "" for the root, and the name in it."""
    group, _, name = path.rpartition("/")
    return group, name


def flat_attrs(group: str, attrs: Attrs) -> dict[str, Any]:
    """A slash in an attribute's own name is escaped as in a URL, unless it cannot be taken for a group's."""
    prefix = f"/{joined(group, '')}"
    return {
        name if prefix == "/" and name[:1] != "/" else prefix + name.replace("%2", "%252").replace("/", "%2F"): value
        for name, value in attrs.items()
    }


def attrs_by_group(attrs: Attrs) -> dict[str, dict[str, Any]]:
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in attrs.items():
        group, name = split(path[1:]) if path.startswith("/") else ("", path)
        groups[group][name.replace("%2F", "/").replace("%252", "%2") if path != name else name] = value
    return groups


def named_dims(name: str, dims: Dims | None, ndim: int) -> Dims:
    """For a format in which every axis has a name."""
    return dims or tuple(f"{name}_dim_{axis}" for axis in range(ndim))


def inherited_dim(group: str, name: str, size: int, coordinates: Mapping[str, Shape]) -> str:
    """The path of a dimension that is named without one. It belongs to the nearest group that has its coordinate."""
    owner = group
    while owner and joined(owner, name) not in coordinates:
        owner = split(owner)[0]
    return joined(owner if coordinates.get(joined(owner, name)) == (size,) else group, name)


def check_names(exports: Exports, kind: str, is_legal: Callable[[str], object], other: str) -> None:
    """Refuses a variable or group that would be lost or renamed. `other` names formats that allow more."""
    holders = attrs_by_group(exports.attrs)
    for path in [*exports.arrays, *filter(None, holders)]:
        parts = path.split("/")
        if not all(part not in ("", ".", "..") and _is_c_text(part) and is_legal(part) for part in parts):
            raise ValueError(f"{kind} refuses the name of {path!r}; leave it out with --var, or write {other}")
        above = ["/".join(parts[:count]) for count in range(1, len(parts))]
        if both := next(
            (name for name in above if name in exports.arrays),
            path if path in exports.arrays and path in holders else None,
        ):
            raise ValueError(f"{kind} refuses the name {both!r} for both a variable and a group; choose with --var")


def legal_attrs(attrs: Attrs, kind: str, is_legal: Callable[[str], object]) -> dict[str, Any]:
    """Warns of the others."""
    kept = {name: value for name, value in attrs.items() if name and _is_c_text(name) and is_legal(name)}
    for name in attrs.keys() - kept.keys():
        warnings.warn(f"attribute {name!r} left out, as {kind} refuses that name", stacklevel=1)
    return kept


def _is_c_text(name: str) -> bool:
    """A C library cuts a name at NUL, and UTF-8 has no surrogates."""
    return re.search("[\0\ud800-\udfff]", name) is None


def attribute_text(name: str, values: Array, kind: str) -> Array:
    """For a format whose attributes are Unicode."""
    if values.dtype.kind != "S":
        return values.astype(str)
    try:
        return np.asarray(np.char.decode(values, "utf-8"))
    except UnicodeDecodeError:
        warnings.warn(
            f"attribute {name!r} is not UTF-8, and is taken as Latin-1 for {kind}; .h5 keeps it", stacklevel=1
        )
        return np.asarray(np.char.decode(values, "latin-1"))
