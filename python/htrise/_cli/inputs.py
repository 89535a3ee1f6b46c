"""From the names of input files to their samples."""

import argparse
from collections.abc import Sequence

from htrise._cli.arguments import UsageError
from htrise._cli.origin import Origin
from htrise._cli.paths import check_input
from htrise._formats import FORMATS, format_of
from htrise._formats.joined import Joined
from htrise._formats.source import Source
from htrise._types import Shape

BATCH_VALUES = 1 << 24


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--var", metavar="NAME", help="the array to take from an input that holds several")
    parser.add_argument(
        "--batch-axis",
        type=int,
        metavar="K",
        help="the inputs' axis that counts samples (default: the one that the .htr file remembers, or 0)",
    )


def join(paths: Sequence[str], arguments: argparse.Namespace, origin: Origin) -> Joined:
    """`origin` gives what the command line leaves out."""
    sources = [_source(path, arguments.var, origin.variable) for path in paths]
    if arguments.var is not None and all(source.variable is None for source in sources):
        raise UsageError(f"{paths[0]} holds one array with no name; leave out --var")
    first = sources[0]
    if arguments.batch_axis is None:
        if origin.batch_axis >= len(first.shape):
            raise ValueError(f"{first.label} has shape {first.shape}, with no axis {origin.batch_axis} for the samples")
        return Joined(sources, origin.batch_axis)
    if not -len(first.shape) <= arguments.batch_axis < len(first.shape):
        raise UsageError(
            f"--batch-axis {arguments.batch_axis} is not an axis of {first.label}, of shape {first.shape}; "
            f"give 0 to {len(first.shape) - 1}"
        )
    return Joined(sources, arguments.batch_axis % len(first.shape))


def check_samples(joined: Joined, shape: Shape | None, path: str) -> None:
    if shape not in (None, joined.sample_shape):
        raise ValueError(
            f"{joined.sources[0].label} has samples of shape {joined.sample_shape}, and {path} of shape {shape}; "
            "check the inputs, --var and --batch-axis"
        )


def _source(path: str, asked: str | None, remembered: str | None) -> Source:
    check_input(path)
    if (form := format_of(path)) is None:
        raise UsageError(f"{path} is not of a format that htrise reads; give a {' or '.join(FORMATS)} file")
    arrays = form.sources(path)
    if not arrays:
        raise ValueError(f"{path} holds no arrays; give another file")
    name = remembered if asked is None else asked
    if name not in arrays:
        if len(arrays) > 1 or (asked is not None and None not in arrays):
            cause = "holds several arrays" if asked is None else f"has no array {asked!r}"
            raise UsageError(f"{path} {cause}; choose with --var from {', '.join(map(repr, arrays))}")
        name = next(iter(arrays))
    source = arrays[name]()
    if source.dtype.kind not in "fiubmM":
        way_out = "stack the real and imaginary parts" if source.dtype.kind == "c" else "convert them to real numbers"
        raise ValueError(f"{source.label} holds {source.dtype} values, which cannot be stored; {way_out} first")
    if not source.shape:
        raise ValueError(f"{source.label} is a single number; give an array of one axis or more")
    return source
