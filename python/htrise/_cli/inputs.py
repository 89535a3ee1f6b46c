"""Expands the inputs' names, folders and patterns into an ordered list of files, and opens those."""

import argparse
import glob
import os
import re
import stat
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from htrise._api.loading import listed
from htrise._cli import ordering
from htrise._cli.arguments import UsageError, add_var, sizes
from htrise._cli.paths import check_local
from htrise._formats import READ, raw, reader_of, why_unread
from htrise._formats.plan import NEW_AXIS
from htrise._formats.source import UNNAMED, Input
from htrise._formats.stored import StoredVariable
from htrise._types import DType

_RAW = (".raw", ".bin", ".dat")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_var(parser, "take")
    add(
        "--batch-axis",
        type=_axis,
        metavar="K",
        help=f"the axis that counts samples, by number or name; {NEW_AXIS} if each file is one (default: time, or 0)",
    )
    add("--shape", type=sizes, metavar="N,N,...", help="of raw input: the whole file's, or a sample's")
    add("--dtype", type=_dtype, metavar="TYPE", help="of raw input, as in NumPy: float32, '>i2'")


def add_against(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--against", nargs="+", action="extend", metavar="INPUT", help="all the sources, as for compress"
    )
    add_arguments(parser)


def against(arguments: argparse.Namespace) -> list[str]:
    """The files that --against stands for."""
    if not arguments.against and (arguments.var or {arguments.batch_axis, arguments.shape, arguments.dtype} != {None}):
        raise UsageError("--var, --batch-axis, --shape and --dtype describe the sources; name those with --against")
    return expand(arguments.against or [], arguments.shape is not None)


def _axis(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text) else text


def _dtype(text: str) -> DType:
    try:
        if (dtype := np.dtype(text)).kind in "fiubc":
            return dtype
    except (TypeError, ValueError, SyntaxError):
        pass
    raise argparse.ArgumentTypeError(f"give a type of real numbers, such as float32, uint8 or '>i2', not {text!r}")


def expand(names: Sequence[str], are_raw: bool = False) -> list[str]:
    """The files that these names, folders and patterns stand for."""
    for name in names:
        if not any(glob.iglob(name, recursive=True)):  # a pattern for folders that end in ":" looks like a URL
            check_local(name)
    paths: list[str] = []
    for name in ordering.undo_shell_order(names):
        if not os.path.lexists(name) and glob.escape(name) != name:
            if not (found := [path for path in glob.glob(name, recursive=True) if not path.endswith(".htr")]):
                raise ValueError(f"no file matches {name}; check the pattern")
            paths += ordering.natural(found)
        elif os.path.isdir(name) and reader_of(name) is None:
            paths += _in_folder(name, are_raw)
        else:
            paths.append(name)
    for path in paths:
        if not stat.S_ISDIR(mode := os.stat(path).st_mode) and not stat.S_ISREG(mode):
            raise ValueError(f"{path} is a pipe or device; save its content to a file first")
    return paths


def _in_folder(folder: str, are_raw: bool) -> list[str]:
    names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    paths = [os.path.join(folder, name) for name in names if not name.endswith(".htr")]
    readers = {path: reader_of(path) for path in paths if os.path.isfile(path) or os.path.isdir(path)}
    if are_raw:
        paths = [path for path, reader in readers.items() if reader is None and os.path.isfile(path)]
        paths = [path for path in paths if path.lower().endswith(_RAW)] or paths
    else:
        paths = [path for path, reader in readers.items() if reader is not None]
        if len({os.path.splitext(path)[1].lower() for path in paths}) > 1 and len(set(map(readers.get, paths))) > 1:
            patterns = sorted({os.path.join(folder, f"*{os.path.splitext(path)[1]}") for path in paths})
            raise UsageError(f"{folder} holds files of several formats; choose one of {listed(patterns)}")
    inner = [path for path, reader in readers.items() if reader is None and os.path.isdir(path)]
    pattern = os.path.join(folder, "**", f"*{os.path.splitext(paths[0])[1] if paths else '.nc'}")
    deeper = f"for the files in its folders, give a pattern such as {pattern!r}"
    if not paths:
        advice = deeper if inner else "for raw files, give --shape"
        advice = next((f"{path} {why}" for path in readers if (why := why_unread(path))), advice)
        raise ValueError(f"the folder {folder} has no file that htrise reads ({READ}); {advice}")
    # A user may delete the whole folder after `verify`, so say what was not read.
    if packed := [path for path, reader in readers.items() if reader is None and not are_raw and why_unread(path)]:
        warnings.warn(f"{listed(packed)} left out: the first {why_unread(packed[0])}", stacklevel=1)
    if inner:
        warnings.warn(f"{folder}: {listed(list(map(os.path.basename, inner)))} left out; {deeper}", stacklevel=1)
    return ordering.natural(paths)


def read(
    paths: Sequence[str], arguments: argparse.Namespace, stored: Mapping[str, StoredVariable] | None = None
) -> list[Input]:
    """Raw files have the samples of the only `stored` variable, unless the command line says otherwise."""
    shape, dtype = arguments.shape, arguments.dtype
    like = next(iter(stored.values())) if stored and len(stored) == 1 else None
    readers = [reader_of(path) for path in paths]
    if (shape, dtype) != (None, None) and None not in readers:
        raise UsageError(f"{paths[0]} says its own shape and type; --shape and --dtype are for raw files")
    if like is not None and not like.variable.batch_axis and all(path.lower().endswith(_RAW) for path in paths):
        shape, dtype = shape or like.data.shape[1:], like.variable.dtype if dtype is None else dtype
    inputs = []
    for path, reader in zip(paths, readers, strict=True):
        if reader is not None:
            inputs.append(Input(path, reader(path)))
        elif shape is not None and dtype is not None and os.path.isfile(path):
            inputs.append(Input(path, raw.read(path, shape, dtype, several=len(paths) > 1)))
        elif path.lower().endswith(".htr"):
            raise UsageError(f"{path} is compressed already; `htrise recompress` makes it smaller")
        elif advice := why_unread(path):
            raise ValueError(f"{path} {advice}")
        elif os.path.isdir(path):
            raise ValueError(f"{path} is a folder with no Zarr metadata; give a pattern for the files in it")
        else:
            raise UsageError(
                f"{path} is not of a format that htrise reads ({READ}); for raw values, give --shape and --dtype"
            )
    if arguments.var and all(UNNAMED in contents.sources for _, contents in inputs):
        raise UsageError(f"{paths[0]} holds one array with no name; leave out --var")
    return inputs
