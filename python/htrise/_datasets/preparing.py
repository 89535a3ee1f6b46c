"""From inputs to new variables in a file, and the jobs that fill them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from htrise._api import inspection
from htrise._api.file import File
from htrise._api.loading import DEFAULT_NAME, listed
from htrise._api.processes import ALONE, Group
from htrise._api.stream import Stream
from htrise._datasets import matching, series
from htrise._datasets.jobs import SEPARATE, Job, merged
from htrise._datasets.options import VariableOptions, as_choice, check_options
from htrise._formats import coordinates, groups, meaning, plan, variable_sources
from htrise._formats.joined import Joined
from htrise._formats.source import UNNAMED, ChoiceError, Input
from htrise._formats.stored import StoredVariable, stored_variables
from htrise._formats.variable import LEFT_OUT, UNLIMITED, Variable, to_stored
from htrise._formats.variable_sources import Matcher
from htrise._types import Array


class Request(NamedTuple):
    """What the user has said, beside the inputs."""

    output: str
    options: VariableOptions
    asked: Sequence[str] = ()  # the variables to take; all if there are none
    batch_axis: int | str | None = None
    group: Group = ALONE

    @property
    def names(self) -> list[str]:
        return [name.removeprefix("/") for name in self.asked]


class NewFile:
    """Plans a new file from its inputs, and makes every check that it can before anything is written."""

    def __init__(self, given: Sequence[Input], request: Request) -> None:
        self._series = new_series(series.split(given, request.names), request, {}, {}, ())

    def inputs_of(self, name: str) -> list[Input]:
        """The inputs that a variable comes from, in their order."""
        return next(one.given for one in self._series if name in one.variables)

    def bounded(self) -> dict[str, tuple[Variable, Joined]]:
        """The variables that need a bound, and their samples."""
        return {
            name: (one.variables[name], source.joined)
            for one in self._series
            for name, source in one.sources.items()
            if not one.variables[name].kept
        }

    def write(self, file: File) -> list[Job]:
        """Creates the variables in a file for which `is_blank` holds, and returns the streams' jobs."""
        jobs = [job for one in self._series for job in one.write(file)]
        for job in jobs if len(self._series) > 1 else ():
            other = next(one for one in jobs if one.variable.batch_dim == job.variable.batch_dim)
            if job.variable.batch_dim is not None and job.stop != other.stop:
                raise ValueError(
                    f"{job.label} has {job.stop:,} samples and {other.label} has {other.stop:,}; {SEPARATE}"
                )
        return merged(jobs)


def new_series(
    everything: Sequence[Sequence[Input]],
    request: Request,
    known: Mapping[str, Variable],
    scalars: Mapping[str, Array],
    growing: Collection[str],
) -> list["NewSeries"]:
    """Plans series one after another, beside the variables that are `known`. Bounds may name the `growing` ones."""
    planned, known, scalars = [], dict(known), dict(scalars)
    held = {name for given in everything for name in given[0].contents.sources} | known.keys()
    for given in everything:
        asked = [name for name in request.names if name in given[0].contents.sources or name not in held]
        planned.append(one := NewSeries(given, request._replace(asked=asked), known, scalars))
        known, scalars = known | one.variables, scalars | one.scalars()
    bounded = [name for one in planned for name, variable in one.variables.items() if not variable.kept]
    request.options.check_names([*growing, *bounded], known)
    request.options.check_bounds(bounded)
    for one in planned:
        one.check()
    return planned


class NewSeries:
    """The `variables` that one series of files adds. Those that are `known` already, it must have the same.

    `scalars` has the first value of each known scalar.
    """

    def __init__(
        self, given: Sequence[Input], request: Request, known: Mapping[str, Variable], scalars: Mapping[str, Array]
    ) -> None:
        self._request, self._known = request, known
        given, names = _chosen(list(given), request.names)
        renamed = self._clashing(given, names, scalars)
        given, self._names = series.with_names(given, renamed), [renamed.get(name, name) for name in names]
        variables = self._planned(given)
        self.given = matching.in_order_of_time(given, Matcher(given, variables))
        variables = variables if self.given[0] is given[0] else self._planned(self.given)
        number, was = (
            max((one.series + 1 for one in known.values()), default=0),
            {new: old for old, new in renamed.items()},
        )
        self.variables = {
            name: one._replace(series=number, renamed=was.get(name, ""))
            for name, one in variables.items()
            if name not in known
        }
        self._all = variables | self.variables
        self._matcher = Matcher(self.given, self._all)
        self.sources = {name: self._matcher.source_of(name) for name, one in self.variables.items() if not one.fixed}

    def _clashing(self, given: Sequence[Input], names: Sequence[str], scalars: Mapping[str, Array]) -> dict[str, str]:
        """New names for the scalars that differ from known ones, as the heights of temperature and of wind do."""
        field, renamed = next(iter(series.fields(given[0].contents)), "") if scalars else "", {}
        dims = {one.batch_dim for one in self._known.values() if not one.kept}
        for name in (scalars.keys() & names) - dims:
            known = self._known[name]
            if series.is_scalar(name, given[0].contents.sources[name]):
                matcher = Matcher(given if known.fixed else given[:1], {name: known})
                if known.batch_dim not in (None, *dims) or matcher.differing(name, scalars[name]) is not None:
                    renamed[name] = f"{name}_{groups.split(field)[1]}"
        return renamed

    def _planned(self, given: Sequence[Input]) -> dict[str, Variable]:
        request, contents = self._request, given[0].contents
        axis, static = request.batch_axis, False
        lead = min(self._known.values(), key=lambda one: (one.is_static, one.kept), default=None)
        if lead is not None and not series.time_dims(contents):
            if lead.stacked:
                static, axis = len(given) == 1 and lead.batch_dim not in contents.sources, plan.NEW_AXIS
            elif lead.dims is not None:
                static = not any(lead.batch_dim in (source.dims or ()) for source in contents.sources.values())
                axis = lead.batch_dim
        found = plan.Planner(given, self._names, request.names, request.options.named, axis, static).variables()
        # Where nothing is to be lost, values outside the valid range are kept too.
        return {
            name: self._known.get(name)
            or (one._replace(masked=False) if request.options.is_lossless(name, one) else one)
            for name, one in found.items()
        }

    def scalars(self) -> dict[str, Array]:
        first = self.given[0].contents.sources
        return {name: self._matcher.first(name) for name in self.variables if series.is_scalar(name, first[name])}

    def check(self) -> None:
        """Of its own variables, which needs no file."""
        for name in self.sources:
            self._options(name)
        for name, variable in self.variables.items() if len(self.given) > 1 else ():
            if variable.is_static:
                self._matcher.check_static(name, self._matcher.fixed(name) if variable.fixed else None)
        matching.check_times(self.given, self._matcher, lambda _: np.empty(0), self._request.output)
        meaning.warn_of_turning(self.given[0], self.variables)
        meaning.check_attrs(self.given, self._all, self.given[0].contents.attrs)

    def _options(self, name: str) -> dict[str, Any]:
        variable = self.variables[name]
        options: dict[str, Any] = {"rtol": 0} if variable.kept else self._request.options.of(name, variable)
        options["sample_shape"] = self.sources[name].joined.sample_shape
        with as_choice(f"for {name!r}: " * (len(self._all) > 1)):
            check_options(options)
        return options

    def _check_sizes(self, stored: Mapping[str, StoredVariable]) -> None:
        """For dimensions that have no coordinate to compare."""
        sizes, growing = dict[str, int](), {one.variable.batch_dim for one in stored.values()}
        for one in stored.values():
            # A stream may still be empty, so its first axis does not count.
            sizes |= dict(list(zip(one.data.dims or (), one.data.shape, strict=False))[not one.variable.fixed :])
        for source in map(self.given[0].contents.sources.__getitem__, self.variables):
            for dim, size in zip(source.dims or (), source.shape, strict=False):
                if dim not in growing and sizes.get(dim, size) != size:
                    raise ValueError(
                        f"{source.label} has {size:,} along {dim!r}, and the earlier input {sizes[dim]:,}; {SEPARATE}"
                    )

    def write(self, file: File) -> list[Job]:
        """Creates its variables. Returns their jobs, and those that the streams of earlier series must agree with."""
        path, contents = self.given[0]
        stored = stored_variables(file, self._request.output) if self._known else {}
        shared = {name: one for name, one in stored.items() if name in self._all and name in self._known}
        matching.check_static(self._matcher, shared)
        self._check_sizes(stored)
        notes = {
            UNLIMITED: list(contents.unlimited),
            LEFT_OUT: [name for name in contents.sources if name not in self._all],
        }
        attrs = {} if self._known else to_stored(plan.storable_attrs(contents.attrs, path))
        file.attrs.update(
            attrs | {key: list(dict.fromkeys(noted(file, key) + names)) for key, names in notes.items() if names}
        )
        jobs = [
            Job(one.data, one.variable, matching.source_of(self._matcher, one, self._request.output), 0)
            for one in shared.values()
            if isinstance(one.data, Stream) and not one.variable.is_static
        ]
        for name, variable in self.variables.items():
            if not variable.fixed:
                stream = file.require(name, dims=variable.stored_dims(name), **self._options(name))
                jobs.append(Job(stream, variable, self.sources[name], 0))
            elif name not in file:
                file.store(name, self._matcher.fixed(name), dims=variable.dims)
            file[name].attrs.update(variable.stored_attrs())
        return jobs


def noted(file: File, key: str) -> list[str]:
    """The names in one of the command's attributes of a file."""
    return list(map(str, np.ravel(file.attrs.get(key, ()))))


def _chosen(given: list[Input], asked: Sequence[str]) -> tuple[list[Input], list[str]]:
    """The inputs, with their arrays named as in the first one, and the names of the variables to store."""
    time = coordinates.time_attribute(given[0].contents)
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
