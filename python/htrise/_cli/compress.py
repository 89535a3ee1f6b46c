"""htrise compress"""

import argparse
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import listed
from htrise._api.loss import Loss
from htrise._api.processes import Group
from htrise._api.safe_writing import all_or_nothing
from htrise._cli import inputs, launching, options, paths, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads, positive
from htrise._cli.messages import NO_BOUND, counted, describe_bound, on_disk, sizes
from htrise._cli.offset import warn_of_offset
from htrise._cli.output import creating, reporting_failure
from htrise._datasets import preparing, storing
from htrise._datasets.appending import appending
from htrise._datasets.jobs import Job
from htrise._datasets.loss import add_appended, loss_lines, warn_of_loss
from htrise._datasets.preparing import Request
from htrise._formats import writer_of
from htrise._formats.plan import NEW_AXIS
from htrise._formats.stored import StoredVariable, gridded, stored_variables
from htrise._formats.variable import LEFT_OUT

SUMMARY = "compress netCDF, HDF5, Zarr, NumPy, image, video or other files into one .htr file"
EXAMPLES = """\
  htrise compress run.npy -o run.htr --rtol 0.01
  htrise compress output/ -o run.htr --range-error 0.001 --max-error temperature=0.05 --keep-sign rain
  htrise compress 'step*.h5' -o run.htr --rtol 0.05 --var fields/u --batch-axis new
  htrise compress march.nc -o run.htr --append
  mpiexec -n 4 htrise compress runs/ -o all.htr --rtol 0.01 --mpi
  htrise compress cube.raw -o cube.htr --rtol 0.02 --shape 91,91,91 --dtype '<f4'
"""
_MEASURES = {"max_error": "absolute", "range_error": "of the range", "pointwise_rtol": "of the value"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, folders or quoted patterns, joined along the batch axis")
    add("-o", "--output", required=True, metavar="OUT.htr", help="the file to write")
    options.add_bounds(parser)
    inputs.add_arguments(parser)
    add("--batch-size", type=positive, metavar="N", help="samples to compress at a time (default: up to 2**24 values)")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--append", action="store_true", help="add to the output, or finish a run that was stopped")
    add_force(existing)
    add_threads(parser)
    add("--mpi", action="store_true", help="under mpiexec or srun: the processes share the work, and write one file")
    options.add_method(parser)


def run(arguments: argparse.Namespace) -> None:
    output, group = arguments.output, launching.processes(arguments.mpi)
    with launching.suggesting_mpi(arguments.mpi, output):
        with group.together("compress"):
            if (writer := writer_of(output)) is not None and writer.plugin is not None:
                advice = "`htrise repack` writes a standard one"
                warnings.warn(f"{output} will be an .htr file, whatever its name; {advice}", stacklevel=1)
            request = Request(output, options.given_options(arguments), arguments.var, arguments.batch_axis, group)
            if not request.options.has_bound and not (arguments.append and os.path.exists(output)):
                raise UsageError(NO_BOUND)
            given = inputs.expand(arguments.inputs, arguments.shape is not None)
            allowed = arguments.force or arguments.append
            exists = paths.check_output(output, given, allowed, "--force replaces it, and --append adds to it")
            group.check_same("a number of inputs", len(given))
        opening = _appending if exists and arguments.append else _starting
        with opening(given, arguments, request, group) as (file, jobs):
            before = {job.stream.name: len(job.stream) for job in jobs}
            bytes_before = file.stored_bytes if any(before.values()) else 0
            worst, losses = _append_all(file, jobs, arguments.batch_size, group)
    variables = stored_variables(file, output)
    rows = _summary(file, variables, jobs, before, arguments)
    if all(job.variable.is_static or job.start == before[job.stream.name] for job in jobs):  # not a resumed run
        whole = not len(file.attrs.get(LEFT_OUT, ()))
        rows["on disk"] = on_disk(given, file.stored_bytes - bytes_before, whole)
    terminal.show_table(rows | _error_rows(variables, jobs, worst, losses))
    for job in jobs if not group.rank else ():
        warn_of_loss(job.stream.name, losses[job.stream.name], job.variable)


@contextmanager
def _starting(
    given: Sequence[str], arguments: argparse.Namespace, request: Request, group: Group
) -> Iterator[tuple[File, list[Job]]]:
    """Creates the output, and gives it with a job for each of its streams."""
    with group.together("compress"):
        new = preparing.NewFile(inputs.read(given, arguments), request)
    with creating(arguments.output, arguments.force, arguments.threads, group) as file, group.together("compress"):
        yield file, new.write(file)


@contextmanager
def _appending(
    given: Sequence[str], arguments: argparse.Namespace, request: Request, group: Group
) -> Iterator[tuple[File, list[Job]]]:
    """Opens the output to add to it. If the block fails, the file is cut back to what it was."""
    with group.together("compress"):
        file = paths.open_file(arguments.output, "a", arguments.threads, group)
    with reporting_failure(arguments.output), all_or_nothing(file), group.together("compress"):
        if preparing.is_blank(file):
            yield file, preparing.NewFile(inputs.read(given, arguments), request).write(file)
        else:
            read = inputs.read(given, arguments, stored_variables(file, arguments.output))
            yield file, appending(file, read, request)


def _append_all(
    file: File, jobs: Sequence[Job], batch_size: int | None, group: Group
) -> tuple[dict[str, float], dict[str, Loss]]:
    """Shows the progress, and returns each variable's worst relative error and its loss."""
    losses = {job.stream.name: Loss() for job in jobs}
    worst, done, bytes_before = dict[str, float](), 0, file.stored_bytes
    with terminal.progress("compressing", storing.bytes_left(jobs), "B") as advance:

        def watch(appended: storing.Appended) -> None:
            nonlocal done
            stream, label = appended.job.stream, appended.job.source.joined.sources[0].label
            if stream.name not in worst and not group.rank:
                name = stream.name if len(file) > 1 else None
                warn_of_offset(label, name, appended.batch, inspection.last_bound(stream))
            worst[stream.name] = max(worst.get(stream.name, 0.0), appended.report.error)
            add_appended(losses[stream.name], appended, group)
            done += appended.source_bytes
            advance(done, f"ratio {done / (file.stored_bytes - bytes_before):,.1f}")

        storing.append_all(file, jobs, batch_size, group, watch)
    return worst, {name: Loss.joined(group.gather(loss)) for name, loss in losses.items()}


def _summary(
    file: File,
    variables: dict[str, StoredVariable],
    jobs: Sequence[Job],
    before: dict[str, int],
    arguments: argparse.Namespace,
) -> dict[str, str]:
    names = gridded(variables)
    bounded = [job for job in jobs if job.stream.name in names]
    if not jobs:  # only fixed arrays were added
        return {"wrote": arguments.output}
    main = max(bounded or jobs, key=lambda job: (not job.variable.is_static, math.prod(job.stream.shape)))
    stream, joined, old = main.stream, main.source.joined, before[main.stream.name]
    held = f"of shape {joined.sample_shape}" if len(bounded) < 2 else f"of {len(bounded)} gridded variables"
    added = f", {len(stream) - old:,} of them new" if old else ""
    rows = {"wrote": f"{arguments.output}: {counted(len(stream), 'sample')} {held}{added}"}
    if len(joined.sources) > 1:
        dims, axis, guessed = main.variable.dims, joined.axis, arguments.batch_axis is None and not old
        how = "each one sample" if main.variable.stacked else f"along {dims[axis] if dims else f'axis {axis}'}"
        if guessed and dims is None and len({source.shape for source in joined.sources}) == 1:
            other = "0 joins their rows" if main.variable.stacked else f"{NEW_AXIS} makes each one sample"
            how += f" (--batch-axis {other})"
        rows["joined"] = f"{len(joined.sources):,} files, {how}"
    rows |= sizes(sum(one.source_bytes for one in variables.values()), file.stored_bytes)
    return rows


def _error_rows(
    variables: dict[str, StoredVariable], jobs: Sequence[Job], worst: dict[str, float], losses: dict[str, Loss]
) -> dict[str, str]:
    names, rows = gridded(variables), {}
    for job in jobs:
        name, bound = job.stream.name, inspection.last_bound(job.stream)
        if name in names and name in worst:
            where = f" in {name}" * (len(variables) > 1)
            rows[f"worst error{where}"] = _worst_errors(bound, worst[name], losses[name])
            for label, line in loss_lines(losses[name], job.variable).items():
                rows[f"absolute error{where}{label}"] = line
    if exact := [name for name in variables if name not in names]:
        rows["kept exactly"] = listed(exact)
    return rows


def _worst_errors(bound: inspection.Bound, in_norm: float, loss: Loss) -> str:
    """The figures that the bound limits come before it. Without rtol, the norm's comes after it."""
    norm = f"{in_norm:.4g} relative in the norm"
    limited = [f"{loss.worst[name]:.4g} {words}" for name, words in _MEASURES.items() if name in loss.worst]
    if bound.rtol < math.inf:
        return f"{', '.join([norm, *limited])} ({describe_bound(bound)})"
    return f"{', '.join(limited)} ({describe_bound(bound)}); {norm}"
