"""htrise recompress"""

import argparse
import os
import tempfile
import warnings
from contextlib import ExitStack

from htrise._api import comparison, inspection
from htrise._api.batching import most_samples
from htrise._api.file import File
from htrise._api.file_recompression import plan_recompression, recompress_into, save_variables
from htrise._api.loss import Loss
from htrise._api.recompression import ADVICE, Recompression
from htrise._api.stream import Stream
from htrise._api.validation import LIMITS
from htrise._cli import options, paths, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads
from htrise._cli.messages import describe_bound
from htrise._cli.output import reporting_failure
from htrise._datasets.loss import warn_of_loss
from htrise._formats.joined import BATCH_VALUES
from htrise._formats.stored import StoredVariable, gridded, stored_variables

SUMMARY = "make a smaller .htr file, within a looser bound of the original data"
EXAMPLES = """\
  htrise recompress run.htr -o small.htr --rtol 0.05
  htrise recompress run.htr -o small.htr --rtol salt=0.01 --max-error temp=0.5
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="IN.htr", help="the file to read")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.htr", help="the file to write")
    options.add_bounds(parser)
    options.omit_method(parser)
    parser.add_argument(
        "--quantize",
        action="store_const",
        const=True,
        help="beside a bound: convert what was written with --no-quantize to the default form",
    )
    add_force(parser)
    add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    path, output = arguments.file, arguments.output
    if not any(getattr(arguments, name) for name in LIMITS):
        raise UsageError(
            "a bound is missing; give the error to allow against the original data, "
            "with --rtol, --max-error, --range-error or --pointwise-rtol"
        )
    with paths.open_file(path, threads=arguments.threads) as file, ExitStack() as stack:
        paths.check_output(output, [path], arguments.force)
        if inspection.damage(file):
            raise ValueError(paths.damaged(path))
        paths.warn_if_unsound(path, file)
        variables = stored_variables(file, path)
        jobs, chosen, done = _jobs(variables, arguments), dict(file), 0
        stack.enter_context(reporting_failure(output))
        # Each is written apart first, since one that does not shrink stays as it is.
        folder = stack.enter_context(tempfile.TemporaryDirectory(".partial", ".", os.path.dirname(output) or "."))
        with terminal.progress("recompressing", sum(len(file[name]) for name in jobs)) as advance:
            for place, (name, job) in enumerate(jobs.items()):
                part = stack.enter_context(File(os.path.join(folder, str(place)), "x"))
                if recompress_into(part, job, terminal.offset_by(advance, done)):
                    chosen[name] = part[name]
                else:
                    warnings.warn(f"this bound gains nothing for {name!r}, which is copied; {ADVICE}", stacklevel=1)
                done += len(file[name])
        save_variables(output, file, list(chosen.values()))
        before, after = file.stored_bytes, os.path.getsize(output)
        rows = {"wrote": output, "before": f"{before:,} bytes", "stored": f"{after:,} bytes"}
        for name, stream in chosen.items():
            if name in jobs and isinstance(stream, Stream):
                bounds = dict.fromkeys(describe_bound(batch.bound) for batch in inspection.batches(stream))
                rows["bound" + f" of {name}" * (len(file) > 1)] = f"{'; '.join(bounds)}, against the original data"
                if stream is not (old := file[name]) and isinstance(old, Stream):
                    warn_of_loss(name, _loss(old, stream), variables[name].variable)
    terminal.show_table(rows)


def _loss(old: Stream, new: Stream) -> Loss:
    """Against the old file's values, as the originals are not at hand."""
    loss, bound, step = Loss(), inspection.last_bound(new), most_samples(old.shape[1:], BATCH_VALUES)
    for start in range(0, len(old), step):
        comparison.add_loss(loss, new, start, old[start : start + step], bound)
    return loss


def _jobs(variables: dict[str, StoredVariable], arguments: argparse.Namespace) -> dict[str, Recompression]:
    choices, jobs, usual = options.given_options(arguments), {}, gridded(variables)
    streams = {name: one for name, one in variables.items() if isinstance(one.data, Stream) and not one.variable.kept}
    choices.check_names(streams, variables)
    for name, one in streams.items():
        given = choices.of(name, one.variable)
        if (
            given.keys() & LIMITS
            and (name in usual or name in choices.named)
            and isinstance(stream := one.data, Stream)
            and len(stream)
        ):
            try:
                jobs[name] = plan_recompression(stream, given)
            except (ValueError, TypeError) as error:
                raise UsageError(f"in {name!r}: " * (len(variables) > 1) + str(error)) from None
    return jobs
