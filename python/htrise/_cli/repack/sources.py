"""The variables that `repack` reads: those of an .htr file, or of any inputs of `compress`."""

import argparse
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from htrise._api.file import File
from htrise._cli import inputs, paths
from htrise._cli.arguments import UsageError
from htrise._cli.repack.unstored import Unstored
from htrise._datasets import matching, preparing, storing
from htrise._datasets.options import VariableOptions
from htrise._formats.source import Attrs
from htrise._formats.stored import StoredVariable, gridded, stored_variables
from htrise._formats.variable import LEFT_OUT, UNLIMITED, public_attrs


class Dataset(NamedTuple):
    variables: dict[str, StoredVariable]
    gridded: list[str]  # the variables that bounds apply to
    attrs: Attrs
    unlimited: list[str]
    whole: bool  # no variable of the inputs is left out


def is_archive(given: Sequence[str]) -> bool:
    if not any(path.lower().endswith(".htr") for path in given):
        return False
    if len(given) > 1:
        raise UsageError("an .htr file cannot be joined to other inputs; give it alone")
    return True


@contextmanager
def opened(given: Sequence[str], arguments: argparse.Namespace, choices: VariableOptions) -> Iterator[Dataset]:
    with ExitStack() as stack:
        if is_archive(given):
            if (arguments.batch_axis, arguments.shape, arguments.dtype) != (None, None, None):
                raise UsageError(f"{given[0]} says its own axes and types; leave out --batch-axis, --shape and --dtype")
            file = stack.enter_context(paths.open_file(given[0], threads=arguments.threads))
            paths.warn_if_unsound(given[0], file)
            variables = matching.chosen(stored_variables(file, given[0]), arguments.var, given[0])
            names, whole = gridded(variables), len(variables) == len(file)
            choices.check_names(names, variables)
            choices.check_bounds(names if choices.has_bound else ())
        else:
            # Coordinates go through a lossless .htr file, and so are joined as `compress` joins them.
            request = preparing.Request(given[0], choices, arguments.var, arguments.batch_axis)
            new = preparing.NewFile(inputs.read(given, arguments), request)
            path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "coordinates.htr")
            file = stack.enter_context(File(path, "x", threads=arguments.threads))
            jobs = new.write(file)
            storing.append_all(file, [job for job in jobs if job.variable.kept], None)
            large = [Unstored(job, new.inputs_of(job.stream.name), stack) for job in jobs if not job.variable.kept]
            variables = stored_variables(file, path) | {one.name: one for one in large}
            names, whole = [one.name for one in large], not len(file.attrs.get(LEFT_OUT, ()))
        names = [name for name in names if variables[name].shape and 0 not in variables[name].shape]
        unlimited = np.ravel(file.attrs.get(UNLIMITED, ())).tolist()
        yield Dataset(variables, names, public_attrs(file.attrs), unlimited, whole)
