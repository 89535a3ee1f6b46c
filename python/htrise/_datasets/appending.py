"""From inputs to the jobs that add them to a file: more samples, more variables, or the rest of a stopped run."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext

import numpy as np

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import counted, listed
from htrise._api.stream import Stream
from htrise._datasets import matching, series
from htrise._datasets.jobs import SEPARATE, Job, matches_stored, merged, planned
from htrise._datasets.options import as_choice
from htrise._datasets.preparing import Request, new_series, noted
from htrise._formats import coordinates, meaning, plan, variable_sources
from htrise._formats.conversion import Conversion, as_bytes
from htrise._formats.source import ChoiceError, Input, Source
from htrise._formats.stored import StoredVariable, gridded, stored_variables
from htrise._formats.times import TimeUnits
from htrise._formats.variable import LEFT_OUT, Variable
from htrise._formats.variable_sources import Matcher, text_width
from htrise._types import Array


def appending(file: File, given: Sequence[Input], request: Request) -> list[Job]:
    """Checks the inputs against the file's variables, creates those that it lacks, and returns the jobs."""
    path, variables, growing, new = request.output, stored_variables(file, request.output), [], []
    closed = inspection.was_closed(file)
    for inputs in series.split(given, request.names):
        if series.is_new(inputs, variables, request.names, noted(file, LEFT_OUT)):
            new.append(inputs)
        else:
            growing.append(_Growing(file, inputs, request))
    variables = stored_variables(file, path)
    known = {name: one.variable for name, one in variables.items()}
    scalars = {name: value for name, one in variables.items() if new and (value := _first_scalar(one)) is not None}
    added = new_series(new, request, known, scalars, [name for one in growing for name in one.bounded])
    if not new and all(one.is_static for grown in growing for one in grown.described.values()):
        raise ValueError(
            f"{path} has {listed(growing[0].described)} with no batch axis, so it cannot grow; write a new file"
        )
    for one in growing:
        one.set_options(file)
    starts, resumed = _starts(file, growing, closed, path)
    continued = [job for one in growing for job in one.checked_jobs(starts)]
    created = [job for one in added for job in one.write(file)]
    for job in created if resumed else continued + created:
        if not matches_stored(job):
            raise ValueError(f"{job.label} differs from what {path} has of it; {SEPARATE}")
    jobs = merged(continued + created)
    _warn_of_shorter(stored_variables(file, path), jobs, path)
    return jobs


def _first_scalar(one: StoredVariable) -> Array | None:
    if one.variable.fixed:
        return one[()] if series.is_scalar(one.name, one) else None
    per_file = (one.variable.stacked or one.variable.repeated) and np.prod(one.data.shape[1:]) == 1 and len(one.data)
    return np.asarray(one.data[0]) if per_file else None


def _starts(file: File, growing: Sequence["_Growing"], closed: bool, path: str) -> tuple[dict[str, int], bool]:
    """Where each stream's inputs start, and whether that is where a stopped run of the same inputs did."""
    lengths = {name: len(one) for name, one in file.items() if isinstance(one, Stream)}
    spans = planned(file)
    unfinished = {name for name, span in spans.items() if lengths[name] < span.stop}
    if unfinished:
        earlier = lengths | {name: span.start for name, span in spans.items()}
        jobs = [job for one in growing for job in one.jobs(earlier)]
        stops = {job.stream.name: job.stop for job in sorted(jobs, key=lambda job: job.stop)}
        alike = all(stops.get(name) == spans[name].stop for name in unfinished)
        if alike and all(job.start <= len(job.stream) and matches_stored(job) for job in jobs):
            return earlier, True
    if unfinished or not closed:
        state = "is from a run that was stopped" if closed else "was not closed"
        held = max(
            (len(one.data) for one in stored_variables(file, path).values() if not one.variable.is_static), default=0
        )
        warnings.warn(f"{path} {state}; adding after its {counted(held, 'whole sample')}", stacklevel=1)
    return lengths, False


def _warn_of_shorter(variables: Mapping[str, StoredVariable], jobs: Sequence[Job], path: str) -> None:
    if not any(one.variable.series for one in variables.values()):
        return
    stops = {job.stream.name: job.stop for job in jobs}
    lengths = {
        name: max(len(one.data), stops.get(one.data.name, 0))
        for name, one in variables.items()
        if one.variable.batch_dim
    }
    most = {variables[name].variable.batch_dim: lengths[name] for name in sorted(lengths, key=lengths.__getitem__)}
    if shorter := [name for name, length in lengths.items() if length < most[variables[name].variable.batch_dim]]:
        warnings.warn(
            f"{path} has fewer samples of {listed(shorter)} than of its other variables; append the rest, as xarray "
            "opens it only then",
            stacklevel=1,
        )


class _Growing:
    """A series that the file has already, checked against the inputs that continue it."""

    def __init__(self, file: File, given: Sequence[Input], request: Request) -> None:
        self._request, path, everything = request, request.output, stored_variables(file, request.output)
        if (matched := series.matched(given, everything, request.names)) is None:
            raise ValueError(f"{path} has none of the variables of {given[0].path}; name those to add with --var")
        self._variables, self._own, self._fields = matched.variables, matched.own, matched.fields
        self._is_alone = not any(one.variable.series for one in everything.values())
        self.bounded = [name for name in gridded(everything) if name in self._own]
        if len(everything) > 1 and request.asked:
            asked = [name for name in request.names if self._is_alone or name in given[0].contents.sources]
            if others := set(self.bounded) - set(matching.chosen(everything, asked, path)):
                raise ChoiceError(f"{path} also has {listed(sorted(others))}, and all grow together; leave out --var")
        given = matching.named_as(matched.given, request.asked, self._variables, len(everything) == 1, adding=True)
        for name in matching.batch_axes(self._variables, given, request.batch_axis):
            axis = self._variables[name].variable.batch_axis
            raise ChoiceError(f"{path} was written with --batch-axis {axis}; leave that option out")
        if not request.asked:
            variable_sources.warn_of_others(given, {*self._variables, *noted(file, LEFT_OUT)})
        meaning.check_attrs(given, self.described, file.attrs)
        self._repeat_scalars(file, given)
        self._given = matching.in_order_of_time(given, Matcher(given, self.described))
        self._matcher = Matcher(self._given, self.described)
        self.jobs({})  # a wrong shape is a clearer message than the differing coordinate that comes with it
        matching.check_static(self._matcher, self._variables)

    @property
    def described(self) -> dict[str, Variable]:
        return {name: one.variable for name, one in self._variables.items()}

    def set_options(self, file: File) -> None:
        with as_choice():
            for name in self.bounded:
                file.require(name, **self._request.options.of(name, self._variables[name].variable))

    def _repeat_scalars(self, file: File, given: Sequence[Input]) -> None:
        """A fixed array cannot change. So a scalar that now differs gets a stream, which starts with its old value."""
        lead = next((one for name in self._fields if (one := self._variables[name]).variable.batch_dim), None)
        described, matcher = self.described, Matcher(given, self.described)
        bounds, time_units = coordinates.bounds(described), coordinates.time_units_of(described)
        for name, old in list(self._variables.items()) if lead is not None and len(lead.data) else ():
            source, owner = given[0].contents.sources[name], self._variables[bounds.get(name, name)]
            scalar = not owner.shape or owner.variable.repeated
            if (
                not old.variable.fixed
                or not scalar
                or source.shape != old.shape
                or matcher.differing(name, old[()]) is None
            ):
                continue
            assert lead is not None
            dims = (str(lead.variable.batch_dim), *(old.dims or ()))
            variable = plan.repeated_variable(
                source if old.dtype.kind == "U" else source._replace(dtype=old.dtype),
                dims,
                old.attrs,
                time_units.get(name),
            )
            variable = variable._replace(series=old.variable.series, renamed=old.variable.renamed, replaces=name)
            stream = file.create(f"{name}_by_sample", 0, dims=variable.stored_dims(name))
            stream.attrs.update(variable.stored_attrs())
            own = self._request.group.share_of(range(len(lead.data)))
            stream.append(np.repeat(_as_stored(old, variable, time_units.get(name)), len(own), 0))
            self._variables[name] = StoredVariable(stream, self._request.output)

    def jobs(self, starts: Mapping[str, int]) -> list[Job]:
        """`starts` has each stream's number of samples from before these inputs."""
        reached: dict[str | None, int] = {}  # by the fields, along each dimension; another series may be further
        for one in () if self._is_alone else map(self._variables.__getitem__, self._fields):
            count = starts.get(one.data.name, 0)
            reached[one.variable.batch_dim] = min(count, reached.get(one.variable.batch_dim, count))
        jobs = []
        for name, one in self._variables.items():
            if isinstance(one.data, Stream):
                start = reached.get(one.variable.batch_dim, starts.get(one.data.name, 0) if name in self._own else 0)
                source = matching.source_of(self._matcher, one, self._request.output)
                jobs.append(Job(one.data, one.variable, source, 0 if one.variable.is_static else start))
        return jobs

    def checked_jobs(self, starts: Mapping[str, int]) -> list[Job]:
        """Refuses samples that the file has already."""
        jobs, path, time = self.jobs(starts), self._request.output, self._matcher.time_variable()
        by_name = {job.variable.replaces or job.stream.name: job for job in jobs}

        def stored(name: str) -> Array:
            return np.asarray(by_name[name].stream[: by_name[name].start])

        matching.check_times(self._given, self._matcher, stored, path)
        timed = None if time is None else by_name[time].variable.batch_dim
        for name, job in by_name.items() if self._request.batch_axis is None else ():
            if job.variable.dims == (name,) and name not in (time, timed):
                matching.check_new_coordinates(self._matcher, stored(name), name, path)
        return jobs


def _as_stored(old: StoredVariable, variable: Variable, time_units: TimeUnits | None) -> Array:
    """A fixed array as one sample of the stream that replaces it."""
    values = old[()]
    source = Source(old.name, old.shape, old.dtype, lambda _: nullcontext(lambda *_: values), old.dims, old.attrs)
    if variable.is_text:
        return as_bytes(source, text_width([source])).whole()[None]
    return Conversion(variable, time_units).of(source, time_units).whole()[None]
