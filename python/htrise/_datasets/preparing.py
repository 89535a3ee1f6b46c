"""From inputs to a file that is ready for their samples: a new one, or one that --append adds to."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import DEFAULT_NAME, counted, listed
from htrise._api.stream import Stream
from htrise._datasets import matching, measuring
from htrise._datasets.options import VariableOptions, as_choice, check_options
from htrise._formats import plan, variable_sources
from htrise._formats.joined import Joined
from htrise._formats.source import UNNAMED, ChoiceError, Input
from htrise._formats.stored import StoredVariable, gridded, stored_variables
from htrise._formats.variable import LEFT_OUT, PLANNED, UNLIMITED, Variable, to_stored
from htrise._formats.variable_sources import Matcher, VariableSource


class Request(NamedTuple):
    """What the user has said, beside the inputs."""

    output: str
    options: VariableOptions
    asked: Sequence[str] = ()  # the variables to take; all if there are none
    batch_axis: int | str | None = None


class Job(NamedTuple):
    """What to append to one stream. `start` is its length before the run; a resumed run has stored some already."""

    stream: Stream
    variable: Variable
    source: VariableSource
    start: int

    @property
    def stop(self) -> int:
        return self.start + self.source.joined.length


class NewFile:
    """Plans a new file from its inputs, and makes every check that it can before anything is written."""

    def __init__(self, given: Sequence[Input], request: Request) -> None:
        asked, choices = [name.removeprefix("/") for name in request.asked], request.options
        given, names = _chosen(list(given), asked)

        def planned(given: Sequence[Input]) -> dict[str, Variable]:
            found = plan.Planner(given, names, asked, choices.named, request.batch_axis).variables()
            # Where nothing is to be lost, values outside the valid range are kept too.
            return found | {
                name: one._replace(masked=False) for name, one in found.items() if choices.is_lossless(name, one)
            }

        variables = planned(given)
        ordered = matching.in_order_of_time(given, Matcher(given, variables))
        self._variables = variables if ordered[0] is given[0] else planned(ordered)
        self.inputs = ordered
        self._first, self._matcher = ordered[0], Matcher(ordered, self._variables)
        self._sources = {name: self._matcher.source_of(name) for name, one in self._variables.items() if not one.fixed}
        bounded = [name for name in self._sources if not self._variables[name].kept]
        choices.check_names(bounded, names)
        choices.check_bounds(bounded)
        self._options = {name: self._options_of(name, choices) for name in self._sources}
        for name, variable in self._variables.items() if len(ordered) > 1 else ():
            if variable.is_static:
                self._matcher.check_static(name, self._matcher.fixed(name) if variable.fixed else None)
        matching.check_times(ordered, self._matcher, np.empty(0), request.output)
        variable_sources.warn_of_turning(self._first, self._variables)
        variable_sources.warn_of_differing_attrs(ordered, self._variables, self._first.contents.attrs)

    def _options_of(self, name: str, choices: VariableOptions) -> dict[str, Any]:
        variable = self._variables[name]
        options: dict[str, Any] = {"rtol": 0} if variable.kept else choices.of(name, variable)
        options["sample_shape"] = self._sources[name].joined.sample_shape
        with as_choice(f"for {name!r}: " * (len(self._variables) > 1)):
            check_options(options)
        return options

    def bounded(self) -> dict[str, tuple[Variable, Joined]]:
        """The variables that need a bound, and their samples."""
        return {
            name: (one, self._sources[name].joined)
            for name, one in self._variables.items()
            if not (one.fixed or one.kept)
        }

    def write(self, file: File) -> list[Job]:
        """Creates the variables in a file for which `is_blank` holds, and returns the streams' jobs."""
        path, contents = self._first
        left_out = [name for name in contents.sources if name not in self._variables]
        notes = {UNLIMITED: list(contents.unlimited), LEFT_OUT: left_out}
        file.attrs.update(
            to_stored(plan.storable_attrs(contents.attrs, path)) | {name: note for name, note in notes.items() if note}
        )
        jobs = []
        for name, variable in self._variables.items():
            if not variable.fixed:
                stream = file.require(name, dims=variable.stored_dims(name), **self._options[name])
                jobs.append(Job(stream, variable, self._sources[name], 0))
            elif name not in file:
                file.store(name, self._matcher.fixed(name), dims=variable.dims)
            file[name].attrs.update(variable.stored_attrs())
        return jobs


def _chosen(given: list[Input], asked: Sequence[str]) -> tuple[list[Input], list[str]]:
    """The inputs, with their arrays named as in the first one, and the names of the variables to store."""
    time = variable_sources.time_attribute(given[0].contents)
    if time is not None and len({str(contents.attrs.get(time)) for _, contents in given}) > 1:
        given = [variable_sources.with_time_variable(one) for one in given]
    path, first = given[0]
    if len(first.sources) == 1 and not asked:
        variable_sources.check_one_quantity(given, UNNAMED)
    if UNNAMED in first.sources:
        given = variable_sources.renamed(given, next(iter(asked), DEFAULT_NAME), asked)
    elif unknown := [name for name in asked if name not in first.sources]:
        raise ChoiceError(f"{path} has no variable {listed(unknown)}; choose with --var from {listed(first.sources)}")
    names = plan.choose(given[0], asked)
    if len(names) == 1:
        given = variable_sources.renamed(given, names[0], asked)
    variable_sources.check_present(given, names)
    if not asked:
        variable_sources.warn_of_others(given, given[0].contents.sources)
    return given, names


def is_blank(file: File) -> bool:
    """Whether a file is empty, or the run that began it was stopped before its first sample."""
    streams = [one for one in file.values() if isinstance(one, Stream)]
    return not file or (not inspection.was_closed(file) and not any(map(len, streams)))


def appending(file: File, given: Sequence[Input], request: Request) -> list[Job]:
    """Checks the inputs against the file's variables, and returns the jobs that add them or finish a stopped run."""
    path, choices, variables = request.output, request.options, stored_variables(file, request.output)
    if len(variables) > 1 and request.asked:
        others = set(gridded(variables)) - set(matching.chosen(variables, request.asked, path))
        if others:
            raise ChoiceError(f"{path} also has {listed(sorted(others))}, and all grow together; leave out --var")
    given = matching.named_as(given, request.asked, variables, alone=len(variables) == 1, adding=True)
    for name in matching.batch_axes(variables, given, request.batch_axis):
        axis = variables[name].variable.batch_axis
        raise ChoiceError(f"{path} was written with --batch-axis {axis}; leave that option out")
    if not request.asked:
        variable_sources.warn_of_others(given, {*variables, *np.ravel(file.attrs.get(LEFT_OUT, ())).tolist()})
    described = {name: one.variable for name, one in variables.items()}
    given = matching.in_order_of_time(given, Matcher(given, described))
    matcher, bounded = Matcher(given, described), gridded(variables)
    choices.check_names(bounded, variables)
    with as_choice():
        for name in bounded:
            file.require(name, **choices.of(name, described[name]))
    jobs = _jobs(matcher, variables, path)
    matching.check_static(matcher, variables)
    variable_sources.warn_of_differing_attrs(given, described, file.attrs)
    spans = _planned(file)
    unfinished = len(spans) == len(jobs) and any(
        len(job.stream) < span.stop for job, span in zip(jobs, spans, strict=True)
    )
    if (resumed := _resumed(jobs, spans) if unfinished else None) is None:
        jobs = _jobs(matcher, variables, path)
        if unfinished or not inspection.was_closed(file):
            state = "is from a run that was stopped" if inspection.was_closed(file) else "was not closed"
            held = counted(max(len(job.stream) for job in jobs if not job.variable.is_static), "whole sample")
            warnings.warn(f"{path} {state}; adding after its {held}", stacklevel=1)
    jobs = resumed or jobs
    for job in jobs:
        if job.stream.name == matcher.time_variable():
            matching.check_times(given, matcher, job.stream[: job.start], path)
        elif request.batch_axis is None and job.variable.dims == (job.stream.name,):
            matching.check_new_coordinates(matcher, job.stream[: job.start], job.stream.name, path)
        if job.variable.is_static and 0 < len(job.stream) < job.stop:
            measuring.measure(job.stream, job.source.joined, 0, lambda _: None)  # skips the samples that are stored
    return jobs


def _jobs(matcher: Matcher, variables: dict[str, StoredVariable], path: str) -> list[Job]:
    streams = [(one.data, one.variable) for one in variables.values() if isinstance(one.data, Stream)]
    if all(variable.is_static for _, variable in streams):
        raise ValueError(f"{path} has only fixed arrays, which cannot grow; write a new file")
    return [
        Job(stream, variable, matching.source_of(matcher, stream, path), 0 if variable.is_static else len(stream))
        for stream, variable in streams
    ]


def record_plan(file: File, jobs: Sequence[Job]) -> None:
    """Stores the range of samples that this run will add to each stream, so that --append can resume it."""
    file.attrs[PLANNED] = " ".join(f"{job.start}:{job.stop}" for job in jobs)


def _planned(file: File) -> list[range]:
    return [range(int(start), int(stop)) for start, stop in re.findall(r"(\d+):(\d+)", str(file.attrs.get(PLANNED)))]


def _resumed(jobs: Sequence[Job], spans: Sequence[range]) -> list[Job] | None:
    """The stopped run's jobs, read past the samples that it stored; None if those are not from these inputs."""
    earlier = [job._replace(start=span.start) for job, span in zip(jobs, spans, strict=True)]
    alike = all(
        job.stop == span.stop and job.start <= len(job.stream) <= job.stop
        for job, span in zip(earlier, spans, strict=True)
    )
    if alike and all(map(_matches_stored, earlier)):
        return earlier
    for job in jobs:
        job.source.joined.close()
    return None


def _matches_stored(job: Job) -> bool:
    """Whether the samples that are stored from `job.start` on are within their bound of the job's first ones."""
    if job.variable.is_static:
        return True
    worst = measuring.measure(job.stream, job.source.joined, job.start, lambda _: None)
    return all(measuring.is_within(bound, found) for bound, found in worst.items())
