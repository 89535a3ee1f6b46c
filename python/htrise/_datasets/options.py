"""Which of the library's options each variable of a data set gets."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from htrise._api.loading import listed
from htrise._api.stream import Stream
from htrise._api.validation import BOUND_OPTIONS, LIMITS
from htrise._arguments import is_sequence
from htrise._formats.source import ChoiceError
from htrise._formats.variable import Variable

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
        if "pointwise_floor" in self._given[None] and not any("pointwise_rtol" in it for it in self._given.values()):
            raise ChoiceError("pointwise_floor is a part of pointwise_rtol; give that too, or use max_error")
        for name, own in self._given.items():
            options = self._general(name) | own if name is not None else self._general(name)
            with as_choice("" if name is None else f"for {name!r}: "):
                check_options(options if options.keys() & LIMITS else {"rtol": 0.1} | options)

    @property
    def has_bound(self) -> bool:
        return any(map(self._bounds, self._given))

    def _bounds(self, name: str | None) -> dict[str, Any]:
        return {option: value for option, value in self._given.get(name, {}).items() if option in LIMITS}

    def _general(self, name: str | None) -> dict[str, Any]:
        """Those for all variables. A floor is only for the variables that have pointwise_rtol."""
        pointwise = "pointwise_rtol" in self._bounds(None) | self._bounds(name)
        return {
            option: value for option, value in self._given[None].items() if pointwise or option != "pointwise_floor"
        }

    def is_lossless(self, name: str, variable: Variable) -> bool:
        return not all(value for option, value in self.of(name, variable).items() if option in LIMITS)

    def check_names(self, gridded: Collection[str], others: Collection[str]) -> None:
        for name in sorted(self.named - set(gridded)):
            if name not in others:
                what = "a bound" if self._bounds(name) else next(iter(self._given[name]))
                raise ChoiceError(f"{what} is given for {name!r}, which is not a variable here; use {listed(gridded)}")
            if any(self._bounds(name).values()):
                raise ChoiceError(
                    f"{name!r} is kept exactly, since it is a coordinate, a time, not an array of numbers, "
                    "or stored exactly already; give it no bound"
                )

    def check_bounds(self, names: Collection[str]) -> None:
        if lacking := [name for name in names if not self._bounds(name) and not self._bounds(None)]:
            raise ChoiceError(
                f"no bound is given for {listed(lacking)}; add --rtol R for all, or choose with --var. "
                "`htrise advise` suggests a bound for each variable"
            )

    def of(self, name: str, variable: Variable) -> dict[str, Any]:
        """The options of one gridded variable. One with no batch axis gets none that depend on a sample's shape."""
        # Bounds for all variables hold beside a variable's own, but for 0, which would make it lossless.
        dropped = [option for option, value in self._bounds(None).items() if not value and self._bounds(name)]
        dropped += _FOR_SAMPLES * variable.is_static
        options = {option: value for option, value in self._general(name).items() if option not in dropped}
        options |= self._given.get(name, {})
        for option in options.keys() & BOUND_OPTIONS:
            if is_sequence(options[option]) and variable.is_static:
                options[option] = (any if option == "keep_sign" else min)(options[option])
        if (encoding := variable.output_encoding) is None:
            return options
        for option in options.keys() & LIMITS[1:]:
            stricter = encoding.bound_before_encoding if option == "max_error" else encoding.share_before_encoding
            if is_sequence(limits := options[option]):
                options[option] = tuple(map(stricter, limits))
            elif limits:
                options[option] = stricter(limits)
        return options
