"""htrise compress"""

import argparse
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from htrise._api import inspection
from htrise._api.batching import even_batch_size
from htrise._api.file import File
from htrise._api.loading import listed
from htrise._api.processes import Group
from htrise._api.safe_writing import all_or_nothing
from htrise._cli import inputs, launching, options, paths, preparing, terminal
from htrise._cli.arguments import UsageError, add_force, add_threads, positive
from htrise._cli.messages import counted, describe_bound, sizes
from htrise._cli.offset import warn_of_offset
from htrise._cli.output import creating, reporting_failure
from htrise._cli.preparing import Job
from htrise._formats.conversion import RANGE_TOO_NARROW
from htrise._formats.plan import NEW_AXIS
from htrise._formats.stored import gridded, stored_variables
from htrise._formats.variable import PREFIX, RANGE_ATTRS

SUMMARY = "compress netCDF, HDF5, Zarr, NumPy, image, video or other files into one .htr file"
EXAMPLES = """\
  htrise compress run.npy -o run.htr --rtol 0.01
  htrise compress output/ -o run.htr --rtol 0.01 --max-error temperature=0.05
  htrise compress 'step*.h5' -o run.htr --rtol 0.05 --var fields/u --batch-axis new
  htrise compress march.nc -o run.htr --append
  mpiexec -n 4 htrise compress runs/ -o all.htr --rtol 0.01 --mpi
  htrise compress cube.raw -o cube.htr --rtol 0.02 --shape 91,91,91 --dtype '<f4'
"""
_BATCHES_HELD = 3  # one commit's variables together hold at most this many times `inputs.BATCH_VALUES`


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
            choices = options.GivenOptions(arguments)
            if not choices.has_bound and not (arguments.append and os.path.exists(output)):
                raise UsageError("a bound is missing; give --rtol 0.01 for 1%, --rtol 0 for no error, or --max-error E")
            given = inputs.expand(arguments.inputs, arguments.shape is not None)
            allowed = arguments.force or arguments.append
            exists = paths.check_output(output, given, allowed, "--force replaces it, and --append adds to it")
            group.check_same("a number of inputs", len(given))
        with (_appending if exists and arguments.append else _starting)(given, arguments, choices, group) as (
            file,
            jobs,
        ):
            before = {job.stream.name: len(job.stream) for job in jobs}
            worst = _append_all(file, jobs, arguments.batch_size, group)
    terminal.show_table(_summary(file, jobs, before, worst, arguments))


@contextmanager
def _starting(
    given: Sequence[str], arguments: argparse.Namespace, choices: options.GivenOptions, group: Group
) -> Iterator[tuple[File, list[Job]]]:
    """Creates the output, and gives it with a job for each of its streams."""
    with group.together("compress"):
        new = preparing.NewFile(given, arguments, choices)
    with creating(arguments.output, arguments.force, arguments.threads, group) as file, group.together("compress"):
        yield file, new.write(file)


@contextmanager
def _appending(
    given: Sequence[str], arguments: argparse.Namespace, choices: options.GivenOptions, group: Group
) -> Iterator[tuple[File, list[Job]]]:
    """Opens the output to add to it. If the block fails, the file is cut back to what it was."""
    with group.together("compress"):
        file = paths.open_file(arguments.output, "a", arguments.threads, group)
    with reporting_failure(arguments.output), all_or_nothing(file), group.together("compress"):
        if preparing.is_blank(file):
            yield file, preparing.NewFile(given, arguments, choices).write(file)
        else:
            yield file, preparing.appending(file, given, arguments, choices)


def _append_all(file: File, jobs: Sequence[Job], batch_size: int | None, group: Group) -> dict[str, float]:
    """Returns each variable's worst error. Variables with the same numbers of samples share their commits."""
    together = defaultdict(list)
    # Variables with no batch axis go first, so that the file of a run that is stopped has its grid.
    for job in sorted(jobs, key=lambda job: not job.variable.is_static):
        if len(job.stream) < job.stop:
            together[job.variable.is_static, job.stop - len(job.stream), job.source.joined.length].append(job)
    steps = {key: group.size * (batch_size or _batch_size(in_step)) for key, in_step in together.items()}
    if len(together) > 1 or any(left > steps[static, left, length] for static, left, length in together):
        preparing.record_plan(file, jobs)
    worst, done, bytes_before = defaultdict[str, float](float), 0, file.stored_bytes
    total = sum(key[1] * sum(map(_sample_bytes, in_step)) for key, in_step in together.items())
    with ExitStack() as stack, terminal.progress("compressing", total, "B") as advance:
        for job in jobs:
            stack.enter_context(job.source.joined)
        for key, in_step in together.items():
            for start in range(0, key[1], steps[key]):
                count = min(steps[key], key[1] - start)
                for name, error in _append(file, in_step, count, not start, group).items():
                    worst[name] = max(worst[name], error)
                done += count * sum(map(_sample_bytes, in_step))
                advance(done, f"ratio {done / (file.stored_bytes - bytes_before):,.1f}")
            for job in in_step:
                job.source.joined.close()
    return worst


def _append(file: File, in_step: Sequence[Job], count: int, first: bool, group: Group) -> dict[str, float]:
    """Appends the next `count` samples of each job in one commit. Each process reads only its share of them."""
    own = group.share_of(range(count))
    batches = {job.stream.name: job.source.joined.take_part(count, own) for job in in_step}
    for job in in_step:
        label = job.source.joined.sources[0].label
        found = {flag for flags in group.gather(job.source.flags) for flag in flags}
        if RANGE_TOO_NARROW in found and (stale := [key for key in RANGE_ATTRS if key in job.stream.attrs]):
            # Readers would take the later values for missing.
            for key in stale:
                del job.stream.attrs[key]
            warnings.warn(
                f"the inputs differ in the valid range of {job.stream.name!r}, which is left out", stacklevel=1
            )
        flags = {
            key: True
            for flag in sorted(found - {RANGE_TOO_NARROW})
            if (key := f"{PREFIX}_{flag}") not in job.stream.attrs
        }
        job.stream.attrs.update(flags)
        if f"{PREFIX}_invalid" in flags:
            warnings.warn(f"{label} has values outside its valid range, which count as numbers here", stacklevel=1)
    reports = file.append(batches)
    for job in in_step if first and not group.rank else ():
        bound = inspection.last_bound(job.stream)
        name = job.stream.name if len(file) > 1 else None
        warn_of_offset(job.source.joined.sources[0].label, name, batches[job.stream.name], bound)
    return {name: report.error for name, report in reports.items()}


def _sample_bytes(job: Job) -> int:
    joined = job.source.joined
    return math.prod(joined.sample_shape) * (1 if job.variable.is_text else joined.sources[0].dtype.itemsize)


def _batch_size(in_step: Sequence[Job]) -> int:
    values = [math.prod(job.source.joined.sample_shape) for job in in_step]
    return even_batch_size(
        in_step[0].source.joined.length, (max(*values, sum(values) // _BATCHES_HELD),), inputs.BATCH_VALUES
    )


def _summary(
    file: File, jobs: Sequence[Job], before: dict[str, int], worst: dict[str, float], arguments: argparse.Namespace
) -> dict[str, str]:
    variables = stored_variables(file, arguments.output)
    names = gridded(variables)
    bounded = [job for job in jobs if job.stream.name in names]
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
    for job in bounded:
        name, bound = job.stream.name, inspection.last_bound(job.stream)
        if name in worst:
            kind = " relative" * (bound.max_error is not None)
            rows["worst error" + f" in {name}" * (len(variables) > 1)] = (
                f"{worst[name]:.4g}{kind} ({describe_bound(bound)})"
            )
    if exact := [name for name in variables if name not in names]:
        rows["kept exactly"] = listed(exact)
    return rows
