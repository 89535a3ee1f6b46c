"""htrise verify"""

import argparse
import math
import warnings

from htrise._cli import inputs, paths, terminal
from htrise._cli.arguments import UsageError, add_threads
from htrise._cli.origin import recall
from htrise._cli.wording import counted, promise
from htrise._codec.bound import Bound
from htrise._formats.joined import Joined
from htrise._stream import inspection
from htrise._stream.functions import most_samples
from htrise._stream.inspection import Worst
from htrise._stream.loading import DamagedFileWarning
from htrise._stream.stream import Stream

SUMMARY = "check an .htr file's checksums and, given its sources, its errors"
EXAMPLES = """\
  htrise verify run.htr
  htrise verify wind.htr --against jan.npz feb.npz mar.npz
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr")
    parser.add_argument(
        "--against", nargs="+", action="extend", metavar="INPUT", help="all the sources, in the order of their samples"
    )
    inputs.add_arguments(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path = arguments.file
    if not arguments.against and (arguments.var, arguments.batch_axis) != (None, None):
        raise UsageError("--var and --batch-axis describe the sources; name those with --against")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DamagedFileWarning)  # it becomes this command's error
        stream = paths.open_stream(path, threads=arguments.threads)
    with stream:
        joined = inputs.join(arguments.against, arguments, recall(stream, path)) if arguments.against else None
        with terminal.progress("checking", len(stream)) as advance:
            for done in inspection.check_records(stream):
                advance(done)
        if not inspection.was_closed(stream):
            raise ValueError(paths.not_closed(path, stream))
        worst = {} if joined is None else _measure(stream, joined, path)
    terminal.show(
        f"{path}: {counted(len(stream), 'sample')}, closed, all checksums match",
        *(_finding(bound, found) for bound, found in worst.items()),
    )
    for bound, found in worst.items():
        if not found.error <= bound.rtol:
            raise ValueError(
                f"{path} is outside its bound at {_place(bound, found)}; "
                "check that these are its sources, unchanged and in the same order"
            )


def _measure(stream: Stream, joined: Joined, path: str) -> dict[Bound, Worst]:
    inputs.check_samples(joined, inspection.stored_options(stream).sample_shape, path)
    if joined.length != len(stream):
        raise ValueError(
            f"{path} holds {counted(len(stream), 'sample')} and the sources hold {joined.length:,}; "
            "give --against the inputs that were compressed, all of them and no others"
        )
    worst: dict[Bound, Worst] = {}
    with joined, terminal.progress("measuring", len(stream)) as advance:
        for first, stop, bound in inspection.batches(stream):
            whole = bound.rtol and not bound.per_sample
            step = stop - first if whole else most_samples(joined.sample_shape, inputs.BATCH_VALUES)
            for start in range(first, stop, step):
                with joined.batch(min(step, stop - start)) as original:
                    found = inspection.measure(stream, start, original, bound)
                del original  # before the next is read
                if bound not in worst or found.error > worst[bound].error or math.isnan(found.error):
                    worst[bound] = found
                advance(min(start + step, stop))
    return worst


def _finding(bound: Bound, found: Worst) -> str:
    if bound.rtol == 0:
        return f"{promise(bound)}: " + (f"{_place(bound, found)} differs" if found.error else "all values are equal")
    verdict = "within" if found.error <= bound.rtol else "OUTSIDE"
    return f"{promise(bound)}: worst error {found.error:.4g} at {_place(bound, found)}, {verdict} the bound"


def _place(bound: Bound, found: Worst) -> str:
    return f"sample {found.sample}" if bound.per_sample or not bound.rtol else f"the batch from sample {found.sample}"
