"""htrise advise"""

import argparse
import json
import math
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from htrise._cli import inputs, terminal
from htrise._cli.arguments import add_threads
from htrise._datasets.advice import Advice, advise
from htrise._datasets.excerpts import excerpts_of
from htrise._datasets.loss import describe_variation, unit_of
from htrise._datasets.markers import warn_of_markers
from htrise._datasets.options import VariableOptions
from htrise._datasets.preparing import NewFile, Request
from htrise._formats.variable import Variable
from htrise._types import Array

SUMMARY = "suggest a bound for each variable, and show what tighter and looser ones cost and save"
EXAMPLES = """\
  htrise advise output/
  htrise advise run.nc --var rain --json
"""
_MOST_FILES = 200  # that are opened


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or quoted patterns, as for compress")
    inputs.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    given, output = inputs.expand(arguments.inputs, arguments.shape is not None), _output(arguments.inputs[0])
    request = Request(output, VariableOptions({"rtol": {None: 0.01}}), arguments.var, arguments.batch_axis)
    planned = NewFile(inputs.read(_spread(given), arguments), request).bounded()
    found = {}
    with terminal.progress("trying bounds", len(planned)) as advance:
        for name, (variable, joined) in planned.items():
            itemsize = (joined.sources[0].dtype if variable.dtype is None else variable.dtype).itemsize
            excerpts = _without_markers(excerpts_of(joined), joined.sources[0].label)
            found[name] = variable, advise(excerpts, itemsize, arguments.threads)
            advance(len(found))
    command = ["htrise", "compress", *map(_as_path, arguments.inputs), "-o", _as_path(output)]
    command += [*_input_flags(arguments), *_bound_flags({name: advice for name, (_, advice) in found.items()})]
    if arguments.json:
        variables = {name: _as_json(*pair) for name, pair in found.items()}
        terminal.show(json.dumps({"variables": variables, "command": command}, allow_nan=False))
        return
    for name, pair in found.items():
        terminal.show(*_lines(name, *pair), "")
    terminal.show("These figures are from a part of the data. To compress with the middle bounds:", shlex.join(command))


def _without_markers(excerpts: list[Array], label: str) -> list[Array]:
    """A bound that suited -9999 or 1e20 would erase the other values."""
    markers = [value for excerpt in excerpts for value in warn_of_markers(label, excerpt)]
    return [np.ma.masked_where(np.isin(it, markers), it) for it in excerpts] if markers else excerpts


def _spread(paths: Sequence[str]) -> list[str]:
    """Some of each kind of name, since each variable may have files of its own."""
    kinds = defaultdict(list)
    for path in paths:
        kinds[re.sub(r"\d+", "", path) if len(paths) > _MOST_FILES else ""].append(path)
    count = max(_MOST_FILES // len(kinds), 2)
    chosen = {own[round(at)] for own in kinds.values() for at in np.linspace(0, len(own) - 1, count)}
    return [path for path in paths if path in chosen]


def _output(first: str) -> str:
    """A name in the working folder that is not taken."""
    name = os.path.splitext(os.path.basename(os.path.abspath(first)))[0]
    stem = name if name and not set(name) & set("*?[") else "archive"
    names = (f"{stem}{f'-{number}' * (number > 1)}.htr" for number in range(1, 1 << 30))
    return next(name for name in names if not os.path.lexists(name))


def _as_path(path: str) -> str:
    return os.path.join(".", path) if path.startswith("-") else path


def _input_flags(arguments: argparse.Namespace) -> Iterator[str]:
    shape = None if arguments.shape is None else ",".join(map(str, arguments.shape))
    dtype = None if arguments.dtype is None else arguments.dtype.str
    flags = [("--var", name) for name in arguments.var]
    for flag, value in (*flags, ("--batch-axis", arguments.batch_axis), ("--shape", shape), ("--dtype", dtype)):
        yield from () if value is None else _flag(flag, str(value))


def _flag(flag: str, value: str) -> list[str]:
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def _flags(bound: Mapping[str, Any], name: str | None = None) -> Iterator[str]:
    for option, value in bound.items():
        flag = f"--{option.replace('_', '-')}"
        if value is True:
            yield from [flag] if name is None else _flag(flag, name if name.isidentifier() else f"{name}=1")
        else:
            yield from _flag(flag, f"{value:g}" if name is None else f"{name}={value:g}")


def _bound_flags(found: Mapping[str, Advice | None]) -> Iterator[str]:
    """A variable with no valid value in its excerpts gets a share of its range, which suits any units."""
    for name, advice in found.items():
        bound = {"range_error": 0.001} if advice is None else advice.trials["middle"].bound
        yield from _flags(bound, name if len(found) > 1 else None)
    if not found:
        yield from ("--rtol", "0")


def _lines(name: str, variable: Variable, advice: Advice | None) -> Iterator[str]:
    unit = unit_of(variable)
    yield name + f", in{unit}" * bool(unit)
    if advice is None:
        yield "  no valid value was found"
        return
    yield f"  range      {advice.values.low:.6g} to {advice.values.high:.6g}{unit}"
    yield f"  variation  {describe_variation(advice.values.of_values, variable)}"
    rounding = f"; they are rounded to steps of {advice.rounding:.3g}{unit}" * bool(advice.rounding)
    noise = f"below {advice.noise:.2g}{unit} the values look like noise" if advice.noise else "none was found"
    yield f"  noise      {noise}{rounding}"
    rows = [["", "ratio", "largest error", "RMS error", "error in gradients", "bound"]]
    for level, (bound, ratio, largest, rms, gradient) in advice.trials.items():
        errors = f"{largest:.3g}{unit}", f"{rms:.3g}{unit}", f"{100 * gradient:.3g}%"
        rows.append([level, f"{ratio:,.1f}", *errors, " ".join(_flags(bound))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _as_json(variable: Variable, advice: Advice | None) -> dict[str, Any]:
    found: dict[str, Any] = {"units": units if isinstance(units := variable.attrs.get("units"), str) else None}
    if advice is not None:
        values, variation = advice.values, advice.values.of_values._asdict()
        found |= {"range": [values.low, values.high], "variation": _finite(variation)}
        found |= _finite({"noise": advice.noise, "rounding": advice.rounding})
        found["trials"] = {level: _finite(trial._asdict()) for level, trial in advice.trials.items()}
    return found


def _finite(figures: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no NaN."""
    return {name: None if isinstance(it, float) and not math.isfinite(it) else it for name, it in figures.items()}
