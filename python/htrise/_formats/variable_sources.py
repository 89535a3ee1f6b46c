"""Where each variable's samples come from: the inputs' arrays, matched by name, converted, and checked."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from htrise._api.loading import DEFAULT_NAME, listed
from htrise._formats import cf, coordinates
from htrise._formats.conversion import Conversion, as_bytes, check_storable, digest, repeated, same_samples, utf8
from htrise._formats.joined import Joined
from htrise._formats.meaning import alike
from htrise._formats.source import UNNAMED, ChoiceError, Dims, Input, Source, variable_label
from htrise._formats.variable import Variable
from htrise._types import FLOAT64, Array, Shape

_TEXT_BYTES = 64  # at least, so that a later file's text can be longer
NAMELESS = (UNNAMED, DEFAULT_NAME, "arr")  # stems; the last is from numpy.savez


class VariableSource(NamedTuple):
    """One variable's samples across all inputs, converted to the values that it stores."""

    joined: Joined
    flags: set[str]  # `Conversion.flags`, which grows as samples are read


def renamed(inputs: Sequence[Input], name: str, asked: Collection[str]) -> list[Input]:
    """For a file of one variable: the inputs, with their only array, or the one that --var names, called `name`."""

    def one(given: Input) -> Input:
        sources = given.contents.sources
        if len(asked) > 1:
            raise ChoiceError(f"there is one variable, {name!r}, to take the values; give --var once")
        found = next(iter(asked), name)
        if found not in sources:
            if len(sources) != 1 or (asked and UNNAMED not in sources):
                cause = f"has no variable {found!r}" if asked else "holds several arrays"
                raise ChoiceError(f"{given.path} {cause}; choose with --var from {listed(sources)}")
            found = next(iter(sources))
        others = {other: source for other, source in sources.items() if other != found}
        return Input(given.path, given.contents._replace(sources={**others, name: sources[found]}))

    return [one(given) for given in inputs]


def stem(name: str) -> str:
    return re.sub(r"[\W\d_]", "", name)


def check_one_quantity(inputs: Sequence[Input], name: str) -> None:
    """Refuses single arrays whose names differ in more than a number: u0 and u1 are one variable, u and v are two."""

    for path, contents in inputs:
        own, *others = contents.sources or [UNNAMED]
        if others or stem(own) in NAMELESS:
            continue
        if stem(name) in NAMELESS:
            name = own
        elif stem(own) != stem(name):
            raise ChoiceError(
                f"{path} holds {own!r} and the earlier input {name!r}; compress each on its own, "
                f"or, if they are one variable, add it with --append --var {own}"
            )


def with_time_variable(given: Input) -> Input:
    """The input with its `time_attribute` turned into a variable, so that each file's time is kept."""
    if (name := coordinates.time_attribute(given.contents)) is None:
        return given
    sources, attrs = given.contents.sources, dict(given.contents.attrs)
    time, named = np.asarray(attrs.pop(name)), any(source.dims is not None for source in sources.values())
    time = time.astype(FLOAT64)  # 0 and 0.5 may have come in two types
    source = Source(
        variable_label(given.path, name), (), time.dtype, lambda _: nullcontext(lambda *_: time), () if named else None
    )
    return Input(given.path, given.contents._replace(sources={**sources, name: source}, attrs=attrs))


def check_present(inputs: Sequence[Input], names: Collection[str]) -> None:
    for path, contents in inputs:
        if missing := [name for name in names if name not in contents.sources]:
            raise ValueError(
                f"{path} lacks {listed(missing)}; give inputs with the same variables, or choose with --var"
            )
        for name in names:
            check_storable(contents.sources[name])


def warn_of_others(inputs: Sequence[Input], known: Collection[str]) -> None:
    for path, contents in inputs:
        if others := [name for name in contents.sources if name not in known]:
            warnings.warn(f"{path}: {listed(others)} left out, not being in the first input", stacklevel=1)
            return


class Matcher:
    """Finds each variable in every input. `check_present` must have passed."""

    def __init__(self, inputs: Sequence[Input], variables: Mapping[str, Variable]) -> None:
        self._inputs, self._variables = inputs, variables
        self._time_units = coordinates.time_units_of(variables)
        self._grid_mappings = coordinates.grid_mappings(variables)
        self._input_time_units = [coordinates.time_units_of(contents.sources) for _, contents in inputs]

    def _converted(self, name: str) -> tuple[list[Source], set[str]]:
        conversion = Conversion(self._variables[name], self._time_units.get(name))
        pairs = zip(self._inputs, self._input_time_units, strict=True)
        return [conversion.of(one.contents.sources[name], units.get(name)) for one, units in pairs], conversion.flags

    def source_of(self, name: str, sample_shape: Shape | None = None) -> VariableSource:
        """`sample_shape` is the stream's, if it has one yet."""
        variable, (sources, found) = self._variables[name], self._converted(name)
        if variable.is_static:
            sources = sources[:1]
        if variable.repeated:
            sources = [
                repeated(source, count, variable) for source, count in zip(sources, self._counts(variable), strict=True)
            ]
        if variable.is_text:
            width = sample_shape[-1] if sample_shape else text_width(sources)
            sources = [as_bytes(source, width) for source in sources]
        if sample_shape is not None:
            ndim = len(sample_shape) + 1
        else:
            ndim = max(len(source.shape) for source in sources) + variable.stacked
        for source in sources:
            _check_order(source, variable.dims)
        return VariableSource(Joined(sources, variable.batch_axis, ndim), found)

    def _counts(self, variable: Variable) -> list[int]:
        """The number of samples in each input, along the axis on which a variable is repeated."""
        along = (
            name for name, one in self._variables.items() if not one.repeated and one.batch_dim == variable.batch_dim
        )
        joined = self.source_of(next(along)).joined
        return list(map(joined.count, joined.sources))

    def fixed(self, name: str) -> Array:
        return self._inputs[0].contents.sources[name].whole()

    def first(self, name: str) -> Array:
        """The first input's values, converted as they would be stored."""
        return self._converted(name)[0][0].whole()

    def differing(self, name: str, stored: Array | Source | None) -> Source | None:
        """The first input's array that is not `stored`, up to rounding. If that is None, the digest stands for it."""
        variable, sources = self._variables[name], self._converted(name)[0]
        if variable.fixed and not variable.dims and name in self._grid_mappings:
            return None
        for given, source in zip(self._inputs, sources, strict=True):
            if isinstance(stored, np.ndarray):
                same = source.shape == stored.shape and alike(source.whole(), stored)
            elif digest(given.contents.sources[name]) == variable.digest:
                same, stored = True, stored or source
            else:
                same = stored is not None and same_samples(source, stored, alike)
                same = same or digest(given.contents.sources[name], rounded=True) == variable.rounded_digest
            if not same:
                return source
        return None

    def check_static(self, name: str, stored: Array | Source | None) -> None:
        if (source := self.differing(name, stored)) is not None:
            raise ValueError(
                f"{source.label} differs from the earlier input's, and does not lie along the batch axis; "
                "join only files on one grid, or check --batch-axis and --var"
            )

    def time_variable(self) -> str | None:
        """The variable that has each sample's time. Dates in an auxiliary coordinate go before a mere counter."""
        sources = self._inputs[0].contents.sources
        along = [
            name
            for name, variable in self._variables.items()
            if not (variable.is_static or variable.repeated)
            and len(sources[name].shape) <= 1 - variable.stacked
            and sources[name].dtype.kind in "fiuM"
            and len(self._variables) > 1
        ]
        times = [name for name in along if coordinates.is_sample_time(name, sources[name])]
        if times:
            dates = self._time_units.keys() & coordinates.coordinates(sources, self._inputs[0].contents.attrs)
            times += [name for name in along if name in dates and not self._is_run_time(name)]

        def doubt(name: str) -> tuple[bool, ...]:
            is_new_axis = self._variables[name].batch_dim == name
            return name not in self._time_units, sources[name].dims != (name,) and not is_new_axis

        return min(times, key=doubt, default=None)

    def _is_run_time(self, name: str) -> bool:
        return cf.text(self._variables[name].attrs, "standard_name") == "forecast_reference_time"

    def run_variables(self) -> list[str]:
        """The variables that tell forecasts apart, which may have times in common."""
        sources, time = self._inputs[0].contents.sources, self.time_variable()
        return [
            name
            for name, one in self._variables.items()
            if name != time
            and time is not None
            and one.batch_dim == self._variables[time].batch_dim is not None
            and len(sources[name].shape) <= 1 - one.stacked
            and (self._is_run_time(name) or (one.repeated and name in self._time_units and not sources[name].shape))
        ]

    def times(self, name: str) -> list[Array]:
        """Each input's values of a variable, converted as they would be stored."""
        return [source.whole().ravel() for source in self._converted(name)[0]]


def _check_order(source: Source, own: Dims | None) -> None:
    """Refuses the variable's axes in another order, which the shape cannot show if their lengths are equal."""
    dims = source.dims
    if dims and own and dims not in (own, own[1:]) and set(dims) in (set(own), set(own[1:])):
        raise ValueError(f"{source.label} has the axes {dims} and the earlier input {own}; transpose it first")


def text_width(sources: Sequence[Source]) -> int:
    if sources[0].dtype.kind == "S":
        return max(source.dtype.itemsize for source in sources) or 1
    return max(_TEXT_BYTES, *(2 * utf8(source.whole()).itemsize for source in sources))
