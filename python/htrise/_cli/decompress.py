"""htrise decompress"""

import argparse
import math
import warnings
from collections.abc import Iterator

import numpy as np

from htrise._cli import paths, selection, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads
from htrise._cli.origin import Origin, recall
from htrise._cli.output import keeping
from htrise._formats import FORMATS, format_of
from htrise._formats.source import Export
from htrise._storage.files import replacing
from htrise._stream import inspection
from htrise._stream.stream import Stream
from htrise._types import FLOAT64, Array, DType

SUMMARY = "write an .htr file's values, or some of them, as .npy or .npz"
EXAMPLES = """\
  htrise decompress run.htr -o run.npy
  htrise decompress run.htr -o part.npy --select 10:20,:,5
  htrise decompress video.htr -o video.npz --dtype source
"""
_PART_VALUES = 1 << 23


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="IN.htr")
    add("-o", "--output", required=True, metavar="OUT", help=f"the {' or '.join(FORMATS)} file to write")
    add("--select", type=selection.parse, default=[], metavar="INDEX", help="as in NumPy, over the source's axes")
    add("--dtype", choices=["source"], help="convert to the source's type; rounding integers can add to the error")
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path, output = arguments.file, arguments.output
    with paths.open_stream(path, threads=arguments.threads) as stream:
        paths.check_output(output, [path], arguments.force)
        if (form := format_of(output)) is None:
            raise UsageError(f"{output} is not of a format that htrise writes; end its name in {' or '.join(FORMATS)}")
        origin = recall(stream, path)
        dtype = _source_dtype(stream, origin, path) if arguments.dtype else stream.dtype
        chosen = selection.resolve(arguments.select, origin.source_shape(stream.shape))
        if not inspection.was_closed(stream):
            warnings.warn(paths.not_closed(path, stream), stacklevel=1)
        shape = tuple(len(indices) for indices in chosen if isinstance(indices, range))
        axis = sum(isinstance(indices, range) for indices in chosen[: origin.batch_axis])
        samples = chosen.pop(origin.batch_axis)
        within = [selection.as_index(indices) for indices in chosen]
        with terminal.progress("decompressing", 1 if isinstance(samples, int) else len(samples)) as advance:

            def parts() -> Iterator[Array]:
                if not math.prod(shape):
                    return
                if isinstance(samples, int):
                    yield _converted(np.asarray(stream[(samples, *within)], stream.dtype), dtype)
                    return
                step = 1 + _PART_VALUES * len(samples) // math.prod(shape)
                for start in range(0, len(samples), step):
                    decoded = stream[(selection.as_index(samples[start : start + step]), *within)]
                    yield np.moveaxis(_converted(decoded, dtype), 0, axis)
                    advance(start + len(decoded))

            with keeping(output), replacing(output) as partial:
                form.write(partial, Export(origin.variable, shape, dtype, axis * isinstance(samples, range), parts()))
    terminal.show(f"wrote {output}: shape {shape}, {dtype.name}")


def _source_dtype(stream: Stream, origin: Origin, path: str) -> DType:
    if origin.dtype is not None:
        return origin.dtype
    if all(batch.bound.rtol == 0 for batch in inspection.batches(stream)):
        return stream.dtype
    raise UsageError(f"{path} does not record its source's type, as `htrise compress` does; leave out --dtype")


def _converted(values: Array, dtype: DType) -> Array:
    """The nearest values of `dtype`."""
    if values.dtype.kind != "f" or np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    if dtype.kind == "b":
        return np.asarray(values > 0.5)
    if dtype.kind == "f":
        return np.asarray(values.clip(np.finfo(dtype).min, np.finfo(dtype).max), dtype)
    # The largest 64-bit integers round up as floats, to a number that would wrap.
    limits, rounded = np.iinfo(dtype), np.rint(values, dtype=FLOAT64 if dtype.itemsize > 2 else None)
    above = rounded >= float(limits.max)
    result = np.where(above, 0, np.maximum(rounded, float(limits.min))).astype(dtype)
    result[above] = limits.max
    return result
