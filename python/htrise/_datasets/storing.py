"""Appends the jobs' samples to their streams, a batch at a time."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from htrise._api.assembly import expect_packings
from htrise._api.batching import even_batch_size
from htrise._api.file import File
from htrise._api.processes import ALONE, Group
from htrise._api.report import Report
from htrise._api.validation import check_length
from htrise._datasets.jobs import Job, record_plan
from htrise._datasets.markers import warn_of_markers
from htrise._formats.cf import Encoding
from htrise._formats.conversion import RANGE_TOO_NARROW
from htrise._formats.joined import BATCH_VALUES
from htrise._formats.variable import PREFIX, RANGE_ATTRS
from htrise._types import Array

_BATCHES_HELD = 3  # one commit's variables together hold at most this many times `BATCH_VALUES`
_WARNINGS = {
    "invalid": "has values outside its valid range, which count as numbers here",
    "outside": "has values outside its valid range, which are stored as missing, since netCDF4 masks them",
    "ignored": "has a missing_value or _FillValue that netCDF4 ignores for its type; no bound counts those values",
}


class Appended(NamedTuple):
    """One stream's part of a commit."""

    job: Job
    start: int  # the stream's length before
    batch: Array  # this process's share
    report: Report
    source_bytes: int  # of all the processes' shares


def bytes_left(jobs: Sequence[Job]) -> int:
    """The size in their sources of the samples that are not stored yet."""
    return sum(max(job.stop - len(job.stream), 0) * _sample_bytes(job) for job in jobs)


def append_all(
    file: File,
    jobs: Sequence[Job],
    batch_size: int | None,
    group: Group = ALONE,
    watch: Callable[[Appended], None] = lambda _: None,
) -> None:
    """Variables with the same numbers of samples share their commits. `watch` sees each batch once it is stored."""
    together = defaultdict(list)
    # Variables with no batch axis go first, so that the file of a run that is stopped has its grid.
    for job in sorted(jobs, key=lambda job: not job.variable.is_static):
        check_length(job.stop)
        if len(job.stream) < job.stop:
            together[job.variable.is_static, job.stop - len(job.stream), job.source.joined.length].append(job)
    steps = {key: group.size * (batch_size or _batch_size(in_step)) for key, in_step in together.items()}
    if len(together) > 1 or any(left > steps[static, left, length] for static, left, length in together):
        record_plan(file, jobs)
    with ExitStack() as stack:
        for job in jobs:
            stack.enter_context(job.source.joined)
        for key, in_step in together.items():
            for start in range(0, key[1], steps[key]):
                _append(file, in_step, min(steps[key], key[1] - start), group, watch)
            for job in in_step:
                job.source.joined.close()


def _append(file: File, in_step: Sequence[Job], count: int, group: Group, watch: Callable[[Appended], None]) -> None:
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
        for flag, text in _WARNINGS.items():
            if f"{PREFIX}_{flag}" in flags and (flag != "outside" or job.variable.masked):
                warnings.warn(f"{label} {text}", stacklevel=1)
        if job.stream.options["rtol"] != 0:
            warn_of_markers(label, batches[job.stream.name])
        else:
            encodings = (Encoding.of(one.dtype, {**one.was_packed, **one.attrs}) for one in job.source.joined.last_read)
            expect_packings(job.stream, dict.fromkeys((one.scale, one.offset) for one in encodings if one.packed))
    reports = file.append(batches)
    for job in in_step:
        name = job.stream.name
        watch(Appended(job, len(job.stream) - count, batches[name], reports[name], count * _sample_bytes(job)))


def _sample_bytes(job: Job) -> int:
    joined = job.source.joined
    return math.prod(joined.sample_shape) * (1 if job.variable.is_text else joined.sources[0].dtype.itemsize)


def _batch_size(in_step: Sequence[Job]) -> int:
    values = [math.prod(job.source.joined.sample_shape) for job in in_step]
    return even_batch_size(in_step[0].source.joined.length, (max(*values, sum(values) // _BATCHES_HELD),), BATCH_VALUES)
