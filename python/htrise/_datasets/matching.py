"""Inputs for the variables that a file has already, for `compress --append` and `verify --against`."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from htrise._api.loading import listed
from htrise._api.stream import Stream
from htrise._formats import coordinates, groups, variable_sources
from htrise._formats.plan import NEW_AXIS
from htrise._formats.source import ChoiceError, Input, Source
from htrise._formats.stored import StoredVariable, gridded
from htrise._formats.variable_sources import Matcher, VariableSource
from htrise._types import Array


def chosen(variables: dict[str, StoredVariable], asked: Sequence[str], path: str) -> dict[str, StoredVariable]:
    """The variables that --var names, with their coordinates; without --var, all."""
    names = [name.removeprefix("/") for name in asked]
    if unknown := [name for name in names if name not in variables]:
        raise ChoiceError(f"{path} has no variable {listed(unknown)}; choose with --var from {listed(variables)}")
    return {name: variables[name] for name in coordinates.with_coordinates(variables, names)} if names else variables


def named_as(
    given: Sequence[Input], asked: Sequence[str], variables: dict[str, StoredVariable], alone: bool, adding: bool
) -> list[Input]:
    """The inputs, with their arrays named as the file's variables.

    `alone` says that the file has one variable, which then takes an input's only array under any name. When `adding`, a
    name that stands for another quantity is refused.
    """
    only = next(iter(variables.values())) if alone else None
    given = [
        variable_sources.with_time_variable(one) if coordinates.time_attribute(one.contents) in variables else one
        for one in given
    ]
    if only is not None and adding and not asked:
        variable_sources.check_one_quantity(given, only.name)
    given = given if only is None else variable_sources.renamed(given, only.name, asked)
    variable_sources.check_present(given, variables)
    return given


def batch_axes(variables: dict[str, StoredVariable], given: Sequence[Input], asked: int | str | None) -> dict[str, int]:
    """For each gridded variable whose stored batch axis is not the one that --batch-axis names: the one named."""
    axes = {}
    for name in gridded(variables) if asked is not None else ():
        variable, source = variables[name].variable, given[0].contents.sources[name]
        if variable.is_static or (variable.stacked and asked == NEW_AXIS):
            continue
        names = [groups.split(dim)[1] for dim in source.dims or ()]
        axis = names.index(short) if isinstance(asked, str) and (short := groups.split(asked)[1]) in names else asked
        if axis == NEW_AXIS and len(source.shape) < variables[name].data.ndim:
            continue
        if not isinstance(axis, int) or not -len(source.shape) <= axis < len(source.shape):
            raise ChoiceError(f"--batch-axis {asked} is not an axis of {source.label}, of shape {source.shape}")
        if axis % len(source.shape) != variable.batch_axis:
            axes[name] = axis % len(source.shape)
    return axes


def check_static(matcher: Matcher, variables: dict[str, StoredVariable]) -> None:
    for name, one in variables.items():
        if one.variable.is_static:
            matcher.check_static(name, one[()] if one.variable.fixed else _as_source(one))


def _as_source(one: StoredVariable) -> Source | None:
    """The values of a stream with no batch axis, if it has them all, and exactly."""
    if not one.variable.kept or not len(one.data):
        return None
    return Source(one.name, one.shape, one.dtype, lambda _: nullcontext(lambda start, stop: one.data[start:stop]))


def source_of(matcher: Matcher, one: StoredVariable, path: str) -> VariableSource:
    assert isinstance(one.data, Stream)
    shape = one.data.options["sample_shape"]
    found = matcher.source_of(one.name, shape)
    if shape not in (None, found.joined.sample_shape):
        raise ValueError(
            f"{found.joined.sources[0].label} has samples of shape {found.joined.sample_shape}, and {path} of shape "
            f"{shape}; check the inputs, --var and --batch-axis"
        )
    return found


def in_order_of_time(given: Sequence[Input], matcher: Matcher, stored: Array | None = None) -> list[Input]:
    """Inputs that have dates, sorted by those, or by their places among the `stored` times. Others keep their order."""
    name = matcher.time_variable()
    if name is None or len(given) < 2 or name not in coordinates.time_units_of(given[0].contents.sources):
        return list(given)
    times = matcher.times(name)
    if not all(map(len, times)):
        return list(given)
    keys = [own[0] for own in times]
    if stored is not None:
        keys = [int(np.argmax(stored == key)) for key in keys]
    falling = stored is None and times[0][-1] < times[0][0]
    return [given[place] for place in sorted(range(len(given)), key=keys.__getitem__, reverse=bool(falling))]


def check_times(given: Sequence[Input], matcher: Matcher, stored: Callable[[str], Array], path: str) -> None:
    """Refuses a time that comes twice, in the inputs or among the `stored` ones, and warns of times out of order."""
    if (name := matcher.time_variable()) is None:
        return
    names = [name, *matcher.run_variables()]
    seen = dict.fromkeys(zip(*(stored(one).tolist() for one in names), strict=False), path)
    times = list(zip(*map(matcher.times, names), strict=True))
    for (label, _), columns in zip(given, times, strict=True):
        own = list(zip(*(column.tolist() for column in np.broadcast_arrays(*columns)), strict=True))
        if (twice := next((time for time in own if time in seen), None)) is not None:
            raise ValueError(
                f"{label} has the time {twice[0]} of {name!r}, which {seen[twice]} has already; leave it out"
            )
        seen |= dict.fromkeys(own, label)
    before, first = stored(name), times[0][0]
    if len(names) == 1 and len(before) and len(first) and before[0] <= before[-1] and first[0] < before[-1]:
        warnings.warn(
            f"{given[0].path} is earlier than the end of {path}, whose times are now out of order", stacklevel=1
        )


def check_new_coordinates(matcher: Matcher, stored: Array, name: str, path: str) -> None:
    """Refuses inputs that repeat stored values of the batch axis's coordinate.

    That happens if the first file was one snapshot, so that an axis such as depth was taken for the batch axis.
    """
    if stored.ndim == 1 and any(np.isin(own, stored).any() for own in matcher.times(name)):
        raise ChoiceError(
            f"{path} has its samples along {name!r}, and these values of it already; if each file is one sample, "
            f"start anew with --batch-axis {NEW_AXIS}, or else confirm with --batch-axis {name}"
        )
