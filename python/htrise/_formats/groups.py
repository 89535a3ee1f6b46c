"""Groups, which netCDF, HDF5 and Zarr have, as paths in flat names."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from htrise._formats.source import Attrs, Dims
from htrise._types import Shape


def joined(group: str, name: str) -> str:
    return f"{group.strip('/')}/{name}".lstrip("/")


def split(path: str) -> tuple[str, str]:
    """The group, which is "" for the root, and the name in it."""
    group, _, name = path.rpartition("/")
    return group, name


def flat_attrs(group: str, attrs: Attrs) -> dict[str, Any]:
    return {f"/{joined(group, name)}" if group.strip("/") else name: value for name, value in attrs.items()}


def attrs_by_group(attrs: Attrs) -> dict[str, dict[str, Any]]:
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in attrs.items():
        group, name = split(path[1:]) if path.startswith("/") else ("", path)
        groups[group][name] = value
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
