"""Inputs for the variables that a file has already, for `compress --append` and `verify --against`."""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np

from htrise._api.loading import listed
from htrise._api.stream import Stream
from htrise._cli import inputs
from htrise._cli.arguments import UsageError
from htrise._cli.wording import counted
from htrise._formats import coordinates, feeds, groups
from htrise._formats.feeds import Feed, Matcher
from htrise._formats.plan import NEW_AXIS
from htrise._formats.source import Input
from htrise._formats.stored import Stored, gridded
from htrise._types import Array


def chosen(variables: dict[str, Stored], asked: Sequence[str], path: str) -> dict[str, Stored]:
    """Those that --var names, with their coordinates; or all."""
    names = [name.removeprefix("/") for name in asked]
    if unknown := [name for name in names if name not in variables]:
        raise UsageError(f"{path} has no variable {listed(unknown)}; choose with --var from {listed(variables)}")
    return {name: variables[name] for name in coordinates.with_coordinates(variables, names)} if names else variables


def read(
    paths: Sequence[str], arguments: argparse.Namespace, variables: dict[str, Stored], alone: bool, adding: bool = False
) -> list[Input]:
    """`alone` says that the file has only one variable, whose name the inputs need not know.

    Nor need they agree with it, unless they are for `adding` to it.
    """
    only = next(iter(variables.values())) if alone else None
    given = inputs.read(paths, arguments, only)
    given = [feeds.with_time_variable(one) if feeds.time_attribute(one.contents) in variables else one for one in given]
    if only is not None and adding and not arguments.var:
        feeds.check_one_quantity(given, only.name)
    given = given if only is None else feeds.renamed(given, only.name, arguments.var)
    feeds.check_present(given, variables)
    return given


def batch_axes(variables: dict[str, Stored], given: Sequence[Input], asked: int | str | None) -> dict[str, int]:
    """The inputs' batch axis that --batch-axis names, for the gridded variables that do not have it as theirs."""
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
            raise UsageError(f"--batch-axis {asked} is not an axis of {source.label}, of shape {source.shape}")
        if axis % len(source.shape) != variable.batch_axis:
            axes[name] = axis % len(source.shape)
    return axes


def check_static(matcher: Matcher, variables: dict[str, Stored]) -> None:
    for name, one in variables.items():
        if one.variable.is_static:
            matcher.check_static(name, one[()] if one.variable.fixed else None)


def feed(matcher: Matcher, stream: Stream, path: str) -> Feed:
    shape = stream.options["sample_shape"]
    found = matcher.feed(stream.name, shape)
    if shape not in (None, found.joined.sample_shape):
        raise ValueError(
            f"{found.joined.sources[0].label} has samples of shape {found.joined.sample_shape}, and {path} of shape "
            f"{shape}; check the inputs, --var and --batch-axis"
        )
    return found


def in_order_of_time(given: Sequence[Input], matcher: Matcher, stored: Array | None = None) -> list[Input]:
    """If they have dates: in the order of those, or in that of the `stored` times."""
    name = matcher.timekeeper()
    if name is None or len(given) < 2 or name not in coordinates.clocks(given[0].contents.sources):
        return list(given)
    times = matcher.times(name)
    if not all(map(len, times)):
        return list(given)
    keys = [own[0] for own in times]
    if stored is not None:
        keys = [int(np.argmax(stored == key)) for key in keys]
    falling = stored is None and times[0][-1] < times[0][0]
    return [given[place] for place in sorted(range(len(given)), key=keys.__getitem__, reverse=bool(falling))]


def check_times(given: Sequence[Input], matcher: Matcher, stored: Array, path: str) -> None:
    """That no time comes twice."""
    if (name := matcher.timekeeper()) is None:
        return
    seen, times = dict.fromkeys(stored.tolist(), path), matcher.times(name)
    for (label, _), own in zip(given, times, strict=True):
        if (twice := next((time for time in own.tolist() if time in seen), None)) is not None:
            raise ValueError(f"{label} has the time {twice} of {name!r}, which {seen[twice]} has already; leave it out")
        seen |= dict.fromkeys(own.tolist(), label)
    if len(stored) and len(times[0]) and stored[0] <= stored[-1] and times[0][0] < stored[-1]:
        warnings.warn(
            f"{given[0].path} is earlier than the end of {path}, whose times are now out of order", stacklevel=1
        )


def check_new_places(matcher: Matcher, stored: Array, name: str, path: str) -> None:
    """Samples that lie along depth, say, only because the first file was a single snapshot, cannot take another."""
    if stored.ndim == 1 and any(np.isin(own, stored).any() for own in matcher.times(name)):
        raise UsageError(
            f"{path} has its samples along {name!r}, and these values of it already; if each file is one sample, "
            f"start anew with --batch-axis {NEW_AXIS}, or else confirm with --batch-axis {name}"
        )


def against(
    variables: dict[str, Stored], paths: Sequence[str], arguments: argparse.Namespace
) -> tuple[list[str], dict[str, Feed]]:
    """The variables to compare with all their sources, and the streams' feeds. Static ones have been compared."""
    path, alone = arguments.file, len(variables) == 1
    variables = variables if alone else chosen(variables, arguments.var, path)
    given = read(paths, arguments, variables, alone)
    axes = batch_axes(variables, given, arguments.batch_axis)
    described = {name: one.variable for name, one in variables.items()}
    described |= {name: described[name]._replace(batch_axis=axis) for name, axis in axes.items()}
    matcher = Matcher(given, described)
    if (time := matcher.timekeeper()) is not None:
        matcher = Matcher(in_order_of_time(given, matcher, variables[time].data[...]), described)
    found = {name: feed(matcher, one.data, path) for name, one in variables.items() if isinstance(one.data, Stream)}
    check_static(matcher, variables)
    for name, (joined, _) in found.items():
        if joined.length != len(variables[name].data):
            raise ValueError(
                f"{path} holds {counted(len(variables[name].data), 'sample')} and the sources hold {joined.length:,}; "
                "give --against the inputs that were compressed, all of them and no others"
            )
    return list(variables), found
