"""Inputs that hold different variables, as CMIP's and CESM's files do.

A *series* is the files that are joined along the batch axis. Its *fields* are the variables that it is there for. The
series of one .htr file have no field in common, and share their coordinates.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from htrise._formats import cf, coordinates, groups
from htrise._formats.source import Contents, Input
from htrise._formats.stored import StoredVariable
from htrise._formats.variable_sources import NAMELESS, stem


def _fields(variables: Mapping[str, coordinates.Shaped], data: Collection[str], timed: Collection[str]) -> list[str]:
    grids = [name for name in data if len(variables[name].shape) > 1]
    return [name for name in grids if name in timed] or grids or list(data)


def _data(variables: Mapping[str, coordinates.Shaped], contents: Contents | None = None) -> list[str]:
    others = coordinates.auxiliaries(variables, contents.attrs if contents else {})
    return [
        name for name, one in variables.items() if (one.shape if one.dims is None else one.dims) and name not in others
    ]


def _names_axes(variables: Mapping[str, coordinates.Shaped]) -> bool:
    return any(one.dims for one in variables.values())


def time_dims(contents: Contents) -> set[str]:
    dims = {dim for source in contents.sources.values() for dim in source.dims or ()}
    return {dim for dim in dims if dim in contents.unlimited or coordinates.time_score(contents.sources, dim)}


def fields(contents: Contents) -> list[str]:
    """None for an array that has no name, since nothing says that it is another variable."""
    sources, times = contents.sources, time_dims(contents)
    data = [name for name in _data(sources, contents) if sources[name].dtype.kind in "fiubc"]
    data = [name for name in data if sources[name].dims is not None or stem(name) not in NAMELESS]
    return _fields(sources, data, {name for name in data if times & set(sources[name].dims or ())})


def stored_fields(variables: Mapping[str, StoredVariable], series: int) -> list[str]:
    own = [name for name, one in variables.items() if one.variable.series == series]
    data = [name for name in _data(variables) if name in own and variables[name].dtype.kind not in "SU"]
    # A field may be another series's formula term, as the surface pressure is.
    data += [name for name in own if not variables[name].variable.kept and not variables[name].variable.is_static]
    return _fields(variables, dict.fromkeys(data), {name for name in data if not variables[name].variable.is_static})


def split(given: Sequence[Input], asked: Collection[str] = ()) -> list[list[Input]]:
    """The series, of those that hold a variable that is `asked` for. Those along time are first."""
    kinds = {frozenset(one.contents.sources): one.contents for one in given}
    numbered = all(len(names) == 1 for names in kinds) and len({stem(min(names)) for names in kinds} - {*NAMELESS}) < 2
    own = {} if len(kinds) == 1 or numbered else {names: set(fields(contents)) for names, contents in kinds.items()}
    if not own or not all(own.values()) or len({_names_axes(one.sources) for one in kinds.values()}) > 1:
        return [list(given)]
    connected: list[set[str]] = []
    for found in own.values():
        connected = [one for one in connected if not one & found] + [
            found.union(*(one for one in connected if one & found))
        ]
    everything = [[one for one in given if own[frozenset(one.contents.sources)] <= found] for found in connected]
    wanted = [inputs for inputs in everything if not asked or inputs[0].contents.sources.keys() & asked]

    def order(inputs: list[Input]) -> tuple[bool, bool]:
        contents = inputs[0].contents
        needed = sum(own[frozenset(contents.sources)] <= other[0].contents.sources.keys() for other in wanted) > 1
        return not time_dims(contents), not needed

    return sorted(wanted or everything[:1], key=order)


def with_names(given: Sequence[Input], names: Mapping[str, str]) -> list[Input]:
    """The inputs with some variables renamed, also where they are named as coordinates."""
    words = {groups.split(old)[1]: groups.split(new)[1] for old, new in names.items()}

    def renamed(contents: Contents) -> Contents:
        sources = {}
        for name, source in contents.sources.items():
            listed = " ".join(words.get(word, word) for word in cf.text(source.attrs, "coordinates").split())
            attrs = {**source.attrs, "coordinates": listed} if listed else source.attrs
            sources[names.get(name, name)] = source._replace(attrs=attrs)
        return contents._replace(sources=sources)

    return [Input(path, renamed(contents)) for path, contents in given] if names else list(given)


def is_scalar(name: str, variable: coordinates.Shaped) -> bool:
    return math.prod(variable.shape) == 1 and name not in (variable.dims or ())


class Matched(NamedTuple):
    """The inputs of a series that a file has already."""

    given: list[Input]
    variables: dict[str, StoredVariable]  # its own, and those of other series that it has too
    own: set[str]
    fields: list[str]


def matched(
    given: Sequence[Input], variables: Mapping[str, StoredVariable], asked: Collection[str] = ()
) -> Matched | None:
    """None if the file has several series, and these inputs are of none."""
    numbers, sources = {one.variable.series for one in variables.values()}, given[0].contents.sources
    by_series = {number: stored_fields(variables, number) for number in sorted(numbers)}
    found = [number for number, names in by_series.items() if len(numbers) == 1 or sources.keys() & names]
    found = [number for number in found if set(asked) & set(by_series[number])] or found
    if not found:
        return None
    own = {name for name, one in variables.items() if one.variable.series in found}
    given = with_names(given, {old: name for name in own if (old := variables[name].variable.renamed)})
    held = {name: one for name, one in variables.items() if name in own or name in given[0].contents.sources}
    return Matched(given, held, own, [name for number in found for name in by_series[number]])


def is_new(
    given: Sequence[Input], variables: Mapping[str, StoredVariable], asked: Collection[str], left_out: Collection[str]
) -> bool:
    """Whether inputs bring other variables than the file has, and not more samples of those."""
    sources = given[0].contents.sources
    names = {*asked} & sources.keys() if asked else set(fields(given[0].contents)) - set(left_out)
    if not names or _names_axes(sources) != _names_axes(variables):
        return False
    if len(variables) == 1:  # which takes an array under another name too
        known = stem(next(iter(variables)))
        if asked or known in NAMELESS or (len(sources) == 1 and stem(min(names)) in (known, *NAMELESS)):
            return False
    return not names & variables.keys()
