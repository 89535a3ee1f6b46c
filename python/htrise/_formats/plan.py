"""How to store a data set: which variables, which of them exactly, and along which axis."""

import math
import warnings
from collections.abc import Collection, Sequence

from htrise._api.loading import listed
from htrise._api.validation import is_storable_attribute
from htrise._formats import categories, cf, coordinates, groups
from htrise._formats.conversion import check_storable, digest, has_unwritten, same_values
from htrise._formats.source import Attrs, ChoiceError, Dims, Input, Json, Source
from htrise._formats.times import TimeUnits
from htrise._formats.variable import PREFIX, REPACK, Variable

NEW_AXIS = "new"
_SMALL_SAMPLE, _SMALL_ARRAY = 8, 4096  # values
_LARGEST_FIXED = 1 << 22  # values; more go into a stream, which is never held whole
_COMMON = "sample"  # a new axis that is not known to be time


def choose(first: Input, asked: Collection[str]) -> list[str]:
    """The variables to store: those asked for with their coordinates, or else all that can be."""
    sources = first.contents.sources
    if asked:
        names = coordinates.with_coordinates(sources, asked)
        for name in names:
            check_storable(sources[name])
        return names
    names, refusals = [], []
    for name, source in sources.items():
        try:
            check_storable(source)
            names.append(name)
        except ValueError as error:
            refusals.append(error)
    if not names:
        raise refusals[0] if refusals else ValueError(f"{first.path} holds no arrays; give another file")
    if refusals:
        left = [name for name in sources if name not in names]
        warnings.warn(f"{first.path}: {listed(left)} left out, being neither numbers nor text", stacklevel=1)
    return names


class Planner:
    """Decides how each of the variables `names`, which every input has, is stored.

    Those that the user `asked` for or `bounded` by name count as gridded, but a bound never moves the batch axis. The
    *main* variable, the first by `_importance`, decides the batch axis.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        names: Sequence[str],
        asked: Collection[str],
        bounded: Collection[str],
        batch_axis: int | str | None,
        static: bool = False,
    ) -> None:
        """With `static`, no variable has a batch axis: the inputs add to those of others that have one."""
        self._inputs, self._first, self._asked, self._wanted = inputs, inputs[0].contents, asked, {*asked, *bounded}
        self._sources = {name: self._first.sources[name] for name in names}
        self._coordinates = coordinates.coordinates(self._first.sources, self._first.attrs)
        self._time_units, self._bounds = coordinates.time_units_of(self._sources), coordinates.bounds(self._sources)
        floats = any(
            one.dtype.kind == "f" and name not in self._coordinates for name, one in self._first.sources.items()
        )
        self._names = {name for name, one in self._sources.items() if categories.are_names(name, one, floats)}
        self._names -= set(bounded)
        self._main = max(names, key=self._importance)
        main = self._sources[self._main]
        if not main.shape and len(inputs) == 1:
            raise ValueError(f"{main.label} is a single number; give an array of one axis or more")
        if all(0 in source.shape for source in self._across(self._main)):
            raise ValueError(f"{main.label} has shape {main.shape}, and so no values; give another file")
        if main.dtype.kind in "SU":
            raise ValueError(f"{main.label} holds text, and there is nothing else; give a file of real numbers")
        times = [name for name, one in self._sources.items() if not one.shape and coordinates.is_sample_time(name, one)]
        self._scalar_time = max(times, key=self._tells_time, default=None)
        self._axis, self._dims = (0, set[str]()) if static else self._batch_axis(batch_axis)
        self._grid_mappings = coordinates.grid_mappings(self._sources)

    def variables(self) -> dict[str, Variable]:
        return {name: self._variable(name) for name in self._sources}

    def _importance(self, name: str) -> tuple[int, ...]:
        source = self._sources[name]
        timed = any(map(self._time_score, source.dims or ())) and len(source.shape) > 1
        numbers, size = source.dtype.kind not in "SU", max(math.prod(one.shape) for one in self._across(name))
        data, measured = self._holds_data(name), name not in self._names
        return size > 0 or (timed and data), numbers, data, size > 0, name in self._asked, timed, measured, size

    def _holds_data(self, name: str) -> bool:
        return (
            name not in self._coordinates and name not in self._time_units and self._sources[name].dtype.kind in "fiuc"
        )

    def _across(self, name: str) -> list[Source]:
        """The variable's array in each input."""
        return [one.contents.sources[name] for one in self._inputs]

    # The batch axis

    def _time_score(self, dim: str) -> int:
        """Higher for a dimension that is more surely time. Being unlimited alone gives 1."""
        return 2 * coordinates.time_score(self._first.sources, dim) + (dim in self._first.unlimited)

    def _batch_axis(self, given: int | str | None) -> tuple[int | None, set[str]]:
        """The main variable's batch axis, or None if each file is one sample; and the dimensions that count samples."""
        main = self._sources[self._main]
        dims = {dim for source in self._sources.values() for dim in source.dims or ()}
        if given is None:
            timed = {dim for dim in dims if self._time_score(dim)}
            given = self._time_axis(main) if timed & set(main.dims or ()) else None if self._are_snapshots() else 0
            if given is None:
                return None, set()
            return given, timed | set((main.dims or ())[given : given + 1])
        if isinstance(given, str):
            found = {dim for dim in dims if given in (dim, groups.split(dim)[1])}
            if not found and given != NEW_AXIS:
                choices = f"{listed(sorted(dims))}, " * bool(dims)
                raise ChoiceError(
                    f"{self._inputs[0].path} has no axis named {given!r}; give --batch-axis {choices}a number, "
                    f"or {NEW_AXIS} if each file is one sample"
                )
            return (next((k for k, dim in enumerate(main.dims or ()) if dim in found), 0) if found else None), found
        if not -len(main.shape) <= given < len(main.shape):
            raise ChoiceError(
                f"--batch-axis {given} is not an axis of {main.label}, of shape {main.shape}; "
                f"give 0 to {len(main.shape) - 1}"
            )
        return given % len(main.shape), {main.dims[given]} if main.dims else set()

    def _tells_time(self, name: str) -> tuple[bool, bool]:
        """Higher for a scalar that is more surely each file's time. A forecast also has that of its start."""
        return self._differs(name), cf.text(self._sources[name].attrs, "standard_name") != "forecast_reference_time"

    def _time_axis(self, source: Source) -> int:
        dims = source.dims or ()
        best = [dim for dim in dims if self._time_score(dim) == max(map(self._time_score, dims))]
        if len(best) > 1 and len(self._inputs) > 1 and self._time_score(best[0]) > 1:
            raise ChoiceError(f"{source.label} has several axes of time; choose with --batch-axis from {listed(best)}")
        return dims.index(best[0])

    def _are_snapshots(self) -> bool:
        main, alike = self._sources[self._main], len({source.shape for source in self._across(self._main)}) == 1
        if self._first.snapshot:
            return True
        if len(self._inputs) == 1:
            return self._scalar_time is not None and math.prod(main.shape) <= 16 * _LARGEST_FIXED
        return alike and (self._scalar_time is not None or main.dims is not None or len(main.shape) <= 2)

    def _own_axis(self, name: str) -> int | None:
        """A variable's batch axis, or None if it has none."""
        source, main = self._sources[name], self._sources[self._main]
        if self._axis is None or not source.shape:
            return None
        if name == self._main and (source.dims is None or source.dims[self._axis] in self._dims):
            return self._axis
        if source.dims is not None:
            shared = main.dims[self._axis] if main.dims else None
            found = [dim for dim in source.dims if dim in self._dims]
            return (
                source.dims.index(max(found, key=lambda dim: (dim == shared, self._time_score(dim)))) if found else None
            )
        like_main = len(source.shape) >= len(main.shape) and not self._is_small(name)
        if len(source.shape) > self._axis and (like_main or name in self._asked):
            return self._axis
        # With no names, only the lengths can tell.
        lengths = [one.shape[self._axis : self._axis + 1] for one in self._across(self._main)]
        for axis in range(len(source.shape)):
            if [one.shape[axis : axis + 1] for one in self._across(name)] == lengths:
                unambiguous = main.shape.count(source.shape[axis]) == 1 or coordinates.is_sample_time(name, source)
                return axis if unambiguous or self._differs(name) else None
        return None

    # Each variable

    def _is_small(self, name: str) -> bool:
        return sum(size > 1 for size in self._sources[name].shape) < 2

    def _differs(self, name: str) -> bool:
        first, *others = self._across(name)
        return len(set(self._times(name))) > 1 or not all(same_values(first, other) for other in others)

    def _is_stacked(self, name: str) -> bool:
        """Whether each file gives one sample of a variable that has no batch axis."""
        source = self._sources[name]
        if self._axis is not None:
            return math.prod(source.shape) == 1 and name not in self._coordinates and self._differs(name)
        if self._scalar_time in (name, self._bounds.get(name, name)):
            time = self._scalar_time
            return len(self._inputs) == 1 or self._differs(time)
        if name in self._coordinates:
            return self._is_varying_scalar(name)
        if name == self._main or name in self._asked or not self._is_small(name):
            return True
        return self._differs(name) if len(self._inputs) > 1 else not source.shape

    def _is_varying_scalar(self, name: str) -> bool:
        """Whether a coordinate is a scalar that differs among the files, or the bounds of one."""
        owner = self._bounds.get(name, name)
        scalar = not self._sources[owner].shape and owner not in self._grid_mappings
        return scalar and (self._differs(owner) or self._differs(name))

    def _times(self, name: str) -> list[TimeUnits]:
        return [time_units for source in self._across(name) if (time_units := TimeUnits.of(source.attrs))]

    def _is_gridded(self, name: str, axis: int | None, stacked: bool) -> bool:
        """Whether a variable is stored within a bound, and not exactly. docs/formats.md lists the rules."""
        source, encoding = self._sources[name], cf.Encoding.of(self._sources[name].dtype, self._sources[name].attrs)
        if name in self._names:
            return False
        if name == self._main and (source.dims is None or name not in self._coordinates):
            return source.dtype.kind in "fiubc"
        if not self._holds_data(name):
            return False
        if name in self._wanted:
            return bool(source.shape)
        if self._is_small(name):
            return False
        if axis is not None:
            return math.prod(source.shape[:axis] + source.shape[axis + 1 :]) >= _SMALL_SAMPLE
        # Integers that never change are masks or indices.
        measured = source.dtype.kind in "fc" or encoding.packed
        if stacked:
            return measured or source.dtype == self._sources[self._main].dtype or self._differs(name)
        return measured and math.prod(source.shape) > _SMALL_ARRAY

    def _variable(self, name: str) -> Variable:
        source, axis = self._sources[name], self._own_axis(name)
        if axis is not None and 0 in source.shape[:axis] + source.shape[axis + 1 :] and name != self._main:
            axis = None
        stacked = axis is None and 0 not in source.shape and self._is_stacked(name)
        main_dims, main_axis = self._sources[self._main].dims, self._own_axis(self._main)
        if (
            axis is None
            and main_dims
            and main_axis is not None
            and name in self._coordinates
            and self._is_varying_scalar(name)
        ):
            along = (main_dims[main_axis], *(source.dims or ()))
            return repeated_variable(
                source, along, storable_attrs(source.attrs, source.label), self._time_units.get(name)
            )
        gridded, static = self._is_gridded(name, axis, stacked), axis is None and not stacked
        attrs, dims = storable_attrs(source.attrs, source.label), source.dims
        plain = source.dtype.kind in "iu" and dims is not None and not source.default_fill
        if static and not gridded and math.prod(source.shape) <= _LARGEST_FIXED:
            unwritten = source.default_fill and has_unwritten(source, source.whole(), attrs)
            return Variable(dims, attrs, fixed=True, kept=True, no_default_fill=plain, unwritten=unwritten)
        if stacked and dims is not None:
            dims = ((self._scalar_time if self._axis is None else None) or _COMMON, *dims)
        variable = Variable(dims, attrs, False, axis or 0, source.dtype, stacked=stacked, kept=not gridded)
        masked = gridded and any(one.masked for one in self._across(name))
        variable = variable._replace(masked=masked, no_default_fill=plain)
        variable = _decoded(variable, self._time_units.get(name))
        if not static:
            return variable
        return variable._replace(digest=digest(source), rounded_digest=digest(source, rounded=True) if gridded else "")


def _decoded(variable: Variable, time_units: TimeUnits | None) -> Variable:
    """With the attributes of its decoded values, if those are what it stores."""
    assert variable.dtype is not None
    encoding = cf.Encoding.of(variable.dtype, variable.attrs)
    if variable.kept and not encoding.packed and (time_units is None or not time_units.fits_floats):
        return variable
    decoded = encoding.decoded_attrs(variable.attrs)
    changed = {key: value for key, value in variable.attrs.items() if decoded.get(key) is not value}
    return variable._replace(attrs=decoded, source_attrs=changed)


def repeated_variable(source: Source, dims: Dims, attrs: Attrs, time_units: TimeUnits | None) -> Variable:
    """For a scalar that differs from file to file."""
    return _decoded(Variable(dims, attrs, dtype=source.dtype, kept=True, repeated=True), time_units)


def storable_attrs(attrs: Attrs, label: str) -> dict[str, object]:
    kept = {}
    for name, value in attrs.items():
        if name == REPACK:
            continue
        if name.startswith(PREFIX):
            warnings.warn(f"{label}: attribute {name!r} left out, as htrise keeps such names for itself", stacklevel=1)
        elif is_storable_attribute(name, str(value) if isinstance(value, Json) else value):
            kept[name] = value
        else:
            warnings.warn(
                f"{label}: attribute {name!r} left out, being neither text nor 1 MiB of numbers", stacklevel=1
            )
    return kept
