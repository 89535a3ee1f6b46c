"""htrise compress"""

import argparse
import ast
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from htrise._cli import inputs, paths, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads, as_usage, positive
from htrise._cli.origin import Origin, recall, remember
from htrise._cli.output import creating, keeping
from htrise._cli.wording import counted, promise, sizes
from htrise._codec.bound import BOUNDS
from htrise._formats.joined import Joined
from htrise._formats.source import Source
from htrise._model.budget import BUDGETS
from htrise._model.fields import NORMALISATIONS
from htrise._model.tree import NAMED_TREES
from htrise._stream import inspection
from htrise._stream.functions import even_batch_size
from htrise._stream.options import check_options
from htrise._stream.stream import Stream
from htrise._types import DType, Shape

SUMMARY = "compress .npy or .npz files into one .htr file"
EXAMPLES = """\
  htrise compress run.npy -o run.htr --rtol 0.01
  htrise compress jan.npz feb.npz -o wind.htr --rtol 0.05 --var wind --field-axis 0
  htrise compress mar.npz -o wind.htr --append
  htrise compress scan.npy -o scan.htr --rtol 0.02 --batch-axis -1
"""
_OPTIONS = ("rtol", "bound", "field_axis", "reshape", "tree", "budget", "normalize")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="joined along the batch axis, in the order given")
    add("-o", "--output", required=True, metavar="OUT.htr", help="the file to write")
    add("--rtol", type=float, metavar="R", help="the relative error to allow: 0.01 is 1%%, and 0 is lossless")
    inputs.add_arguments(parser)
    add("--batch-size", type=positive, metavar="N", help="samples to compress at a time (default: up to 2**24 values)")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--append", action="store_true", help="add to the output, with its options as defaults")
    add_force(existing)
    add_threads(parser)
    add = parser.add_argument_group("the method").add_argument
    add("--bound", choices=BOUNDS, help="what --rtol holds for (default: sample)")
    add("--field-axis", type=int, metavar="K", help="a sample's axis of physical fields, each with its own bound")
    add("--normalize", choices=NORMALISATIONS, help="scale each sample and field; --rtol applies to the result")
    add("--reshape", type=_sizes, metavar="N,N,...", help="the modes' sizes (default: planned)")
    add("--tree", type=_tree, help=f"{', '.join(NAMED_TREES)}, or groups such as '((0,1),(2,3))' (default: planned)")
    add("--budget", choices=BUDGETS, help="how the tree's nodes share the error (default: sequential)")


def _sizes(text: str) -> Shape:
    return tuple(positive(size.strip()) for size in text.split(","))


def _tree(text: str) -> Any:
    try:
        return text if text in NAMED_TREES else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        choices = f"{', '.join(NAMED_TREES)}, or groups such as '((0,1),(2,3))'"
        raise argparse.ArgumentTypeError(f"give {choices}, not {text!r}") from None


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    if "rtol" not in options and not (arguments.append and os.path.exists(output)):
        raise UsageError("--rtol is missing; give the relative error to allow, such as --rtol 0.01, or 0 for none")
    with as_usage():
        check_options({"rtol": 0} | options)
    for path in arguments.inputs:
        paths.check_input(path)
    allowed = arguments.force or arguments.append
    exists = paths.check_output(output, arguments.inputs, allowed, "--force replaces it, and --append adds to it")

    with (_appending if exists and arguments.append else _starting)(arguments, options) as (stream, joined):
        before, worst = len(stream), _append_all(stream, joined, arguments.batch_size)
    added = f", {joined.length:,} of them new" if before else ""
    bound = inspection.stored_options(stream).error_bound()
    terminal.show_table(
        {
            "wrote": f"{output}: {counted(len(stream), 'sample')} of shape {joined.sample_shape}{added}",
            **sizes(inspection.source_bytes(stream), stream.stored_bytes),
            "worst error": f"{worst:.4g} ({promise(bound)})",
        }
    )


def _append_all(stream: Stream, joined: Joined, batch_size: int | None) -> float:
    """Returns the worst error."""
    if batch_size is None:
        batch_size = even_batch_size(joined.length, joined.sample_shape, inputs.BATCH_VALUES)
    worst = 0.0
    with joined, terminal.progress("compressing", joined.length) as advance:
        for start in range(0, joined.length, batch_size):
            count = min(batch_size, joined.length - start)
            with joined.batch(count) as batch:
                worst = max(worst, stream.append(batch).error)
            del batch  # before the next is read
            advance(start + count)
    return worst


@contextmanager
def _starting(arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[tuple[Stream, Joined]]:
    joined = _join(arguments, Origin())
    first, options = joined.sources[0], options | {"sample_shape": joined.sample_shape}
    with as_usage():
        check_options(options)
    if first.dtype.kind in "mM" and options["rtol"]:
        raise ValueError(f"{first.label} holds {first.dtype} values, which have no relative error; use --rtol 0")
    with creating(arguments.output, arguments.force, threads=arguments.threads, **options) as stream:
        remember(stream, Origin(joined.axis, first.dtype, first.variable))
        yield stream, joined


@contextmanager
def _appending(arguments: argparse.Namespace, options: dict[str, Any]) -> Iterator[tuple[Stream, Joined]]:
    output = arguments.output
    with as_usage():
        stream = paths.open_stream(output, "a", threads=arguments.threads, **options)
    with keeping(output), inspection.all_or_nothing(stream):
        if not inspection.was_closed(stream):
            warnings.warn(
                f"{output} was not closed; adding after its {counted(len(stream), 'whole sample')}", stacklevel=1
            )
        origin = recall(stream, output)
        joined = _join(arguments, origin)
        first, shape = joined.sources[0], inspection.stored_options(stream).sample_shape
        if joined.axis != origin.batch_axis:
            raise UsageError(f"{output} was written with --batch-axis {origin.batch_axis}; leave that option out")
        inputs.check_samples(joined, shape, output)
        if origin.dtype is not None:
            _check_type(first, origin.dtype, f"the earlier input of {output}")
        yield stream, joined


def _join(arguments: argparse.Namespace, origin: Origin) -> Joined:
    joined = inputs.join(arguments.inputs, arguments, origin)
    first = joined.sources[0]
    if not joined.length or 0 in joined.sample_shape:
        raise ValueError(f"{first.label} has shape {first.shape}, and so no values; give another file")
    for source in joined.sources:
        _check_type(source, first.dtype, first.label)
    return joined


def _check_type(source: Source, dtype: DType, other: str) -> None:
    # A file has one source type, which `decompress --dtype source` gives back.
    if source.dtype.name != dtype.name:
        raise ValueError(f"{source.label} holds {source.dtype.name} and {other} {dtype.name}; convert them to one type")
