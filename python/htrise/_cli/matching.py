"""The sources that --against names, matched to a file's variables."""

import argparse
from collections.abc import Sequence

from htrise._api.stream import Stream
from htrise._cli import inputs
from htrise._cli.messages import counted
from htrise._datasets.matching import batch_axes, check_static, chosen, in_order_of_time, named_as, source_of
from htrise._formats.stored import StoredVariable
from htrise._formats.variable_sources import Matcher, VariableSource


def against(
    variables: dict[str, StoredVariable], paths: Sequence[str], arguments: argparse.Namespace
) -> tuple[list[str], dict[str, VariableSource]]:
    """For --against: the names of the variables to compare, and the sources of those that are streams.

    Variables with no batch axis are compared here, and raise `ValueError` if they differ.
    """
    path, alone = arguments.file, len(variables) == 1
    variables = variables if alone else chosen(variables, arguments.var, path)
    given = named_as(inputs.read(paths, arguments, variables), arguments.var, variables, alone, adding=False)
    axes = batch_axes(variables, given, arguments.batch_axis)
    described = {name: one.variable for name, one in variables.items()}
    described |= {name: described[name]._replace(batch_axis=axis) for name, axis in axes.items()}
    matcher = Matcher(given, described)
    if (time := matcher.time_variable()) is not None:
        matcher = Matcher(in_order_of_time(given, matcher, variables[time].data[...]), described)
    found = {
        name: source_of(matcher, one.data, path) for name, one in variables.items() if isinstance(one.data, Stream)
    }
    check_static(matcher, variables)
    for name, (joined, _) in found.items():
        if joined.length != len(variables[name].data):
            raise ValueError(
                f"{path} holds {counted(len(variables[name].data), 'sample')} and the sources hold {joined.length:,}; "
                "give --against the inputs that were compressed, all of them and no others"
            )
    return list(variables), found
