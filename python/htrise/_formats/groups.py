"""Groups, which netCDF, HDF5 and Zarr have, as paths in flat names."""

from collections import defaultdict
from typing import Any

from htrise._formats.source import Attrs, Dims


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
