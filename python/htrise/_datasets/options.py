"""Which of the library's options each variable of a data set gets."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from htrise._api.loading import listed
from htrise._api.stream import Stream
from htrise._formats.source import ChoiceError
from htrise._formats.variable import Variable

BOUNDS = ("rtol", "max_error")  # a variable needs one of these
_FOR_SAMPLES = ("field_axis", "tile", "reshape", "tree")


@contextmanager
def as_choice(prefix: str = "") -> Iterator[None]:
    """Turns the library's refusal of an option into a `ChoiceError`."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ChoiceError(f"{prefix}{error}") from None


def check_options(options: Mapping[str, Any]) -> None:
    """Raises what the library would for these options, before any file is touched."""
    Stream(**options, threads=1)


class VariableOptions:
    """Takes each option's values by the variable's name, and under None the value for all variables."""

    def __init__(self, given: Mapping[str, Mapping[str | None, Any]]) -> None:
        self._given: dict[str | None, dict[str, Any]] = {None: {}}
        for option, values in given.items():
            for name, value in values.items():
                if value is not None:
                    self._given.setdefault(name, {})[option] = value
        self.named = {name for name in self._given if name is not None}
        for name, own in self._given.items():
            options = self._given[None] | own
            with as_choice("" if name is None else f"for {name!r}: "):
                check_options(options if options.keys() & BOUNDS else {"rtol": 0.1} | options)

    @property
    def has_bound(self) -> bool:
        return any(map(self._bounds, self._given))

    def _bounds(self, name: str | None) -> dict[str, Any]:
        return {option: value for option, value in self._given.get(name, {}).items() if option in BOUNDS}

    def is_lossless(self, name: str, variable: Variable) -> bool:
        bounds = {option: value for option, value in self.of(name, variable).items() if option in BOUNDS}
        return not all(bounds.values())

    def check_names(self, gridded: Collection[str], others: Collection[str]) -> None:
        for name in sorted(self.named - set(gridded)):
            if name not in others:
                what = "a bound" if self._bounds(name) else next(iter(self._given[name]))
                raise ChoiceError(f"{what} is given for {name!r}, which is not a variable here; use {listed(gridded)}")
            if any(self._bounds(name).values()):
                raise ChoiceError(f"{name!r} is kept exactly, as coordinates and small variables are; give it no bound")

    def check_bounds(self, names: Collection[str]) -> None:
        if lacking := [name for name in names if not self._bounds(name) and not self._bounds(None)]:
            raise ChoiceError(f"no bound is given for {listed(lacking)}; add --rtol R for all, or choose with --var")

    def of(self, name: str, variable: Variable) -> dict[str, Any]:
        """The options of one gridded variable. One with no batch axis gets none that depend on a sample's shape."""
        # Bounds for all variables hold beside a variable's own, but for 0, which would make it lossless.
        dropped = [option for option, value in self._bounds(None).items() if not value and self._bounds(name)]
        dropped += _FOR_SAMPLES * variable.is_static
        options = {option: value for option, value in self._given[None].items() if option not in dropped}
        options |= self._given.get(name, {})
        for option in options.keys() & BOUNDS:
            if isinstance(options[option], tuple) and variable.is_static:
                options[option] = min(options[option])
        if (limits := options.get("max_error")) and (encoding := variable.output_encoding) is not None:
            stricter = encoding.bound_before_encoding
            options["max_error"] = tuple(map(stricter, limits)) if isinstance(limits, tuple) else stricter(limits)
        return options
