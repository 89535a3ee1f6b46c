"""What the variables of a data set are to each other: coordinates, their bounds, and times."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, TypeAlias

import numpy as np

from htrise._formats import cf, groups
from htrise._formats.source import Attrs, Contents, Dims
from htrise._formats.times import TimeUnits
from htrise._types import Shape

_BOUNDS = ("bounds", "climatology", "edges")
# What a mesh of UGRID, a grid of SGRID or a geometry of CF is made of.
_MESH_PARTS = re.compile(r"\w+_(connectivity|coordinates)|(part_)?node_count|interior_ring|volume_shape_type")
_COORDINATES = ("coordinates", "grid_mapping", "mesh", "geometry", "grid", "location_index_set", *_BOUNDS)
_NEEDED = (*_COORDINATES, "formula_terms", "cell_measures", "compress")
_RAGGED = ("sample_dimension", "instance_dimension")
_TIME_NAME = re.compile(r"t|frames?|(x|valid_|ocean_)?times?(_counter|_?steps?|_?\d+)?", re.IGNORECASE)
_ANGLE = re.compile(r"degrees?_?(north|east|n|e)", re.IGNORECASE)


class Described(Protocol):
    @property
    def dims(self) -> Dims | None: ...
    @property
    def attrs(self) -> Attrs: ...


class Shaped(Described, Protocol):
    @property
    def shape(self) -> Shape: ...


Variables: TypeAlias = Mapping[str, Described]


def _named(variables: Variables, owner: str, attrs: Attrs, kinds: Iterable[str]) -> Iterator[str]:
    """The variables that these attributes name, in the owner's group or one above it."""
    for word in " ".join(cf.text(attrs, kind) for kind in kinds if kind in attrs).replace(":", " ").split():
        group = "" if word.startswith("/") else groups.split(owner)[0]
        while group and groups.joined(group, word) not in variables:
            group = groups.split(group)[0]
        if (name := groups.joined(group, word)) in variables:
            yield name


def coordinates(variables: Variables, file_attrs: Attrs) -> set[str]:
    """The names of the variables that are coordinates, or the bounds of coordinates."""
    found = set(_named(variables, "", file_attrs, ["coordinates"]))
    for name, variable in variables.items():
        found.update(_named(variables, name, variable.attrs, _with_mesh_parts(_COORDINATES, variable.attrs)))
        if variable.dims == (name,) or _ANGLE.fullmatch(cf.text(variable.attrs, "units")):
            found.add(name)
    return found


def with_coordinates(variables: Mapping[str, Shaped], names: Iterable[str]) -> list[str]:
    """These variables and all that are needed to place their values, in the file's order."""
    found, waiting = set[str](), list(names)
    waiting += [
        name for name, one in variables.items() if not one.dims and len(one.shape) < 2 and is_sample_time(name, one)
    ]
    describing = _describing(variables)
    while waiting:
        if (name := waiting.pop()) in variables and name not in found:
            found.add(name)
            dims, attrs = variables[name].dims or (), variables[name].attrs
            waiting += [*dims, *_named(variables, name, attrs, _with_mesh_parts(_NEEDED, attrs))]
            waiting += [other for dim in dims for other in describing.get(dim, ())]
    return [name for name in variables if name in found]


def _with_mesh_parts(kinds: Iterable[str], attrs: Attrs) -> list[str]:
    return [*kinds, *filter(_MESH_PARTS.fullmatch, attrs)]


def _describing(variables: Variables) -> dict[str, list[str]]:
    """For each dimension of CF's ragged arrays, the variables that say which station or track an index belongs to."""
    found = defaultdict(list)
    for name, one in variables.items():
        if cf.text(one.attrs, "cf_role").endswith("_id") or any(kind in one.attrs for kind in _RAGGED):
            for dim in (one.dims or ())[:1]:
                found[dim].append(name)
            if counted := cf.text(one.attrs, "sample_dimension"):
                found[groups.joined(groups.split(name)[0], counted)].append(name)
    for name, one in variables.items():
        if (instances := cf.text(one.attrs, "instance_dimension")) and one.dims:
            found[one.dims[0]] += found[groups.joined(groups.split(name)[0], instances)]
    return found


def bounds(variables: Variables) -> dict[str, str]:
    """Each variable that holds a coordinate's bounds, and that coordinate."""
    return {found: name for name, one in variables.items() for found in _named(variables, name, one.attrs, _BOUNDS)}


def time_units_of(variables: Variables) -> dict[str, TimeUnits]:
    """The units of each variable that holds times. Bounds have their coordinate's, unless they name their own."""
    own = {name: time_units for name, variable in variables.items() if (time_units := TimeUnits.of(variable.attrs))}
    return {name: own[parent] for name, parent in bounds(variables).items() if parent in own} | own


def _is_time(name: str, attrs: Attrs) -> bool:
    said = cf.text(attrs, "axis").upper() == "T" or cf.text(attrs, "standard_name") == "time"
    short = groups.split(name)[1]
    return said or (short != "T" and _TIME_NAME.fullmatch(short) is not None)  # T is a temperature


def is_sample_time(name: str, variable: Described) -> bool:
    """Whether a variable, if it has at most one axis, is the time of the samples."""
    return _is_time(name, variable.attrs) or (variable.dims == (name,) and TimeUnits.of(variable.attrs) is not None)


def time_score(variables: Variables, dim: str) -> int:
    """From 0 to 2: one point if a dimension is named or marked as time, and one if it has units of time."""
    attrs = variables[dim].attrs if dim in variables else {}
    return _is_time(dim, attrs) + (TimeUnits.of(attrs) is not None)


def time_attribute(contents: Contents) -> str | None:
    """The name of the file's attribute that has its time, as a simulation's snapshots often do."""
    for name, value in contents.attrs.items():
        if name.lower() in ("time", "t") and name not in contents.sources and np.size(value) == 1:
            return name if np.asarray(value).dtype.kind in "fiu" else None
    return None


def grid_mappings(variables: Variables) -> set[str]:
    """The variables whose attributes describe a projection, and whose values mean nothing."""
    named = {found for name, one in variables.items() for found in _named(variables, name, one.attrs, ["grid_mapping"])}
    return {
        name for name, one in variables.items() if "grid_mapping_name" in one.attrs or (name in named and not one.dims)
    }


def auxiliaries(variables: Variables, file_attrs: Attrs) -> set[str]:
    """The coordinates, and the other variables that are there to place values, such as cell areas."""
    named = (found for name, one in variables.items() for found in _named(variables, name, one.attrs, _NEEDED))
    return coordinates(variables, file_attrs) | set(named) | set(time_units_of(variables))
