"""The sources that --against names, matched to a file's variables."""

import argparse
from collections.abc import Sequence

from htrise._api.loading import listed
from htrise._cli import inputs
from htrise._cli.messages import counted
from htrise._datasets import series
from htrise._datasets.matching import batch_axes, check_static, chosen, in_order_of_time, named_as, source_of
from htrise._formats.source import Input
from htrise._formats.stored import StoredVariable
from htrise._formats.variable_sources import Matcher, VariableSource


def against(
    variables: dict[str, StoredVariable], paths: Sequence[str], arguments: argparse.Namespace
) -> tuple[list[str], dict[str, VariableSource]]:
    """For --against: the names of the variables to compare, and the sources of those that are streams.

    Variables with no batch axis are compared here, and raise `ValueError` if they differ.
    """
    path, alone, asked = arguments.file, len(variables) == 1, [name.removeprefix("/") for name in arguments.var]
    wanted = variables if alone else chosen(variables, asked, path)
    everything, names, found = inputs.read(paths, arguments, variables), set[str](), dict[str, VariableSource]()
    several = any(one.variable.series for one in variables.values())
    for given in series.split(everything, asked) if several else [everything]:
        if (matched := series.matched(given, variables, asked)) is None:
            raise ValueError(f"{path} has none of the variables of {given[0].path}; leave that file out")
        own = {name: one for name, one in matched.variables.items() if name in wanted}
        names.update(own)
        for name, source in _sources(named_as(matched.given, arguments.var, own, alone, False), own, arguments).items():
            if name not in found or found[name].joined.length < source.joined.length:
                found[name] = source
    if lacking := [name for name in (asked if several and asked else wanted) if name not in names]:
        raise ValueError(f"the sources lack {listed(lacking)}; give --against all the inputs, or choose with --var")
    for name, (joined, _) in found.items():
        if joined.length != len(variables[name].data):
            raise ValueError(
                f"{path} holds {counted(len(variables[name].data), 'sample')} and the sources hold {joined.length:,}; "
                "give --against the inputs that were compressed, all of them and no others"
            )
    return [name for name in wanted if name in names], found


def _sources(
    given: Sequence[Input], variables: dict[str, StoredVariable], arguments: argparse.Namespace
) -> dict[str, VariableSource]:
    axes = batch_axes(variables, given, arguments.batch_axis)
    described = {name: one.variable for name, one in variables.items()}
    described |= {name: described[name]._replace(batch_axis=axis) for name, axis in axes.items()}
    matcher = Matcher(given, described)
    if (time := matcher.time_variable()) is not None:
        matcher = Matcher(in_order_of_time(given, matcher, variables[time].data[...]), described)
    found = {name: source_of(matcher, one, arguments.file) for name, one in variables.items() if not one.variable.fixed}
    check_static(matcher, variables)
    return found
