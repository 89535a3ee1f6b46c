"""Where each variable's samples come from: the inputs' arrays, matched by name, converted, and checked."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from htrise._api.loading import DEFAULT_NAME, listed
from htrise._formats import coordinates
from htrise._formats.conversion import Conversion, as_bytes, check_storable, digest, utf8
from htrise._formats.joined import Joined
from htrise._formats.source import UNNAMED, Attrs, ChoiceError, Contents, Dims, Input, Source, variable_label
from htrise._formats.variable import Variable
from htrise._types import FLOAT64, Array, Shape

_TEXT_BYTES = 64  # at least, so that a later file's text can be longer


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


def check_one_quantity(inputs: Sequence[Input], name: str) -> None:
    """Refuses single arrays whose names differ in more than a number: u0 and u1 are one variable, u and v are two."""

    def stem(name: str) -> str:
        return re.sub(r"[\W\d_]", "", name)

    nameless = (UNNAMED, DEFAULT_NAME, "arr")  # the last is from numpy.savez
    for path, contents in inputs:
        own, *others = contents.sources or [UNNAMED]
        if others or stem(own) in nameless:
            continue
        if stem(name) in nameless:
            name = own
        elif stem(own) != stem(name):
            raise ChoiceError(
                f"{path} holds {own!r} and the earlier input {name!r}; compress each on its own, "
                f"or, if they are one variable, add it with --append --var {own}"
            )


def time_attribute(contents: Contents) -> str | None:
    """The name of the file's attribute that has its time, as a simulation's snapshots often do."""
    for name, value in contents.attrs.items():
        if name.lower() in ("time", "t") and name not in contents.sources and np.size(value) == 1:
            return name if np.asarray(value).dtype.kind in "fiu" else None
    return None


def with_time_variable(given: Input) -> Input:
    """The input with its `time_attribute` turned into a variable, so that each file's time is kept."""
    if (name := time_attribute(given.contents)) is None:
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


def warn_of_turning(given: Input, names: Collection[str]) -> None:
    for source in (given.contents.sources[name] for name in names):
        for name in ("orientation", "rotation") if source.dims and {"y", "x"} <= set(source.dims) else ():
            if type(source.attrs.get(name)) is int:
                warnings.warn(
                    f"{source.label} is taken as it is stored, and not turned as a viewer would; its {name} is kept as "
                    "an attribute",
                    stacklevel=1,
                )


def warn_of_differing_attrs(inputs: Sequence[Input], variables: Mapping[str, Variable], file_attrs: Attrs) -> None:
    """Only the first input's attributes are kept. Warns if another input has a different time or `affine`."""
    for path, contents in inputs:
        time = time_attribute(contents)
        pairs = [(time, contents.attrs, file_attrs)] if time else []
        pairs += [("affine", contents.sources[name].attrs, one.attrs) for name, one in variables.items()]
        for name, own, kept in pairs:
            if name in own and name in kept and not _equal(np.ravel(own[name]), np.ravel(kept[name])):
                advice = "start from two files to keep each one's" if name == time else "check that the grids agree"
                warnings.warn(
                    f"{path}: attribute {name!r} differs from the first input's, which alone is kept; {advice}",
                    stacklevel=1,
                )
                return


class Matcher:
    """Finds each variable in every input. `check_present` must have passed."""

    def __init__(self, inputs: Sequence[Input], variables: Mapping[str, Variable]) -> None:
        self._inputs, self._variables = inputs, variables
        self._time_units = coordinates.time_units_of(variables)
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
        if variable.is_text:
            width = sample_shape[-1] if sample_shape else _width(sources)
            sources = [as_bytes(source, width) for source in sources]
        if sample_shape is not None:
            ndim = len(sample_shape) + 1
        else:
            ndim = max(len(source.shape) for source in sources) + variable.stacked
        for source in sources:
            _check_order(source, variable.dims)
        return VariableSource(Joined(sources, variable.batch_axis, ndim), found)

    def fixed(self, name: str) -> Array:
        return self._inputs[0].contents.sources[name].whole()

    def check_static(self, name: str, stored: Array | None) -> None:
        """Refuses an input whose array differs from `stored`, or if that is None, from the variable's digest."""
        for given, source in zip(self._inputs, self._converted(name)[0], strict=True):
            if stored is None:
                same = digest(given.contents.sources[name]) == self._variables[name].digest
            else:
                same = source.shape == stored.shape and _equal(source.whole(), stored)
            if not same:
                raise ValueError(
                    f"{source.label} differs from the earlier input's, and does not lie along the batch axis; "
                    "join only files on one grid, or check --batch-axis and --var"
                )

    def time_variable(self) -> str | None:
        """The variable that has each sample's time."""
        sources = self._inputs[0].contents.sources
        found = [
            name
            for name, variable in self._variables.items()
            if not variable.is_static
            and len(sources[name].shape) <= 1 - variable.stacked
            and sources[name].dtype.kind in "fiuM"
            and coordinates.is_sample_time(name, sources[name])
            and len(self._variables) > 1
        ]
        return min(found, key=lambda name: sources[name].dims != (name,), default=None)

    def times(self, name: str) -> list[Array]:
        """Each input's values of a variable, converted as they would be stored."""
        return [source.whole().ravel() for source in self._converted(name)[0]]


def _check_order(source: Source, own: Dims | None) -> None:
    """Refuses the variable's axes in another order, which the shape cannot show if their lengths are equal."""
    dims = source.dims
    if dims and own and dims not in (own, own[1:]) and set(dims) in (set(own), set(own[1:])):
        raise ValueError(f"{source.label} has the axes {dims} and the earlier input {own}; transpose it first")


def _width(sources: Sequence[Source]) -> int:
    if sources[0].dtype.kind == "S":
        return max(source.dtype.itemsize for source in sources) or 1
    return max(_TEXT_BYTES, *(2 * utf8(source.whole()).itemsize for source in sources))


def _equal(one: Array, other: Array) -> bool:
    return np.array_equal(one, other, equal_nan=one.dtype.kind in "fmM" and other.dtype.kind in "fmM")
