"""What a run is to append to each stream, and the part of that which a stream has already."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from htrise._api.batching import most_samples
from htrise._api.file import File
from htrise._api.stream import Stream
from htrise._datasets import measuring
from htrise._formats.joined import BATCH_VALUES, Joined
from htrise._formats.meaning import alike
from htrise._formats.variable import PLANNED, Variable
from htrise._formats.variable_sources import VariableSource

SEPARATE = "variables on other grids or at other times need a file of their own"


class Job(NamedTuple):
    """What to append to one stream. Its first sample is number `start`; the stream may have that and more already."""

    stream: Stream
    variable: Variable
    source: VariableSource
    start: int

    @property
    def stop(self) -> int:
        return self.start + self.source.joined.length

    @property
    def label(self) -> str:
        return self.source.joined.sources[0].label


def record_plan(file: File, jobs: Sequence[Job]) -> None:
    """Stores the range of samples that this run will add to each stream, so that --append can resume it."""
    spans = {name: range(len(one), len(one)) for name, one in file.items() if isinstance(one, Stream)}
    spans |= {job.stream.name: range(job.start, job.stop) for job in jobs}
    file.attrs[PLANNED] = " ".join(f"{span.start}:{span.stop}" for span in spans.values())


def planned(file: File) -> dict[str, range]:
    spans = re.findall(r"(\d+):(\d+)", str(file.attrs.get(PLANNED)))
    names = [name for name, one in file.items() if isinstance(one, Stream)]
    return {name: range(int(start), int(stop)) for name, (start, stop) in zip(names, spans, strict=False)}


def matches_stored(job: Job) -> bool:
    """Whether the samples that are stored from `job.start` on are within their bound of the job's first ones."""
    stop = min(job.stop, len(job.stream))
    if job.variable.is_static or stop <= job.start:
        return True
    with job.source.joined.again() as joined:
        if job.variable.kept:
            return all(
                alike(joined.take(len(run)), job.stream[run.start : run.stop]) for run in _runs(job.start, stop, joined)
            )
        worst = measuring.measure(job.stream, joined, job.start, lambda _: None, end=stop)
    return all(measuring.is_within(bound, found) for bound, found in worst.items())


def _runs(start: int, stop: int, joined: Joined) -> list[range]:
    step = most_samples(joined.sample_shape, BATCH_VALUES)
    return [range(first, min(first + step, stop)) for first in range(start, stop, step)]


def _past_stored(job: Job, joined: Joined) -> Joined:
    joined.take_part(min(len(job.stream), job.stop) - job.start, range(0))
    return joined


def merged(jobs: Iterable[Job]) -> list[Job]:
    """One job for each stream, standing at the stream's end. Series that share a variable must agree on it."""
    found: dict[str, Job] = {}
    for job in jobs:
        if (other := found.setdefault(job.stream.name, job)) is job or job.variable.is_static:
            continue
        with job.source.joined.again() as one, other.source.joined.again() as another:
            runs = _runs(len(job.stream), min(job.stop, other.stop), _past_stored(job, one))
            _past_stored(other, another)
            if not all(alike(one.take(len(run)), another.take(len(run))) for run in runs):
                raise ValueError(f"{job.label} differs from {other.label}; {SEPARATE}")
        found[job.stream.name] = max(other, job, key=lambda one: one.stop)
    for job in found.values():
        _past_stored(job, job.source.joined)
    return list(found.values())
