"""The options of `compress` that are the library's, and which of them each variable gets."""

import argparse
import ast
from collections.abc import Collection, Mapping
from typing import Any

from htrise._api.loading import listed
from htrise._api.stream import Stream
from htrise._api.validation import choices_of
from htrise._cli.arguments import UsageError, as_usage, sizes
from htrise._formats.variable import Variable

_BOUNDS = ("rtol", "max_error")
_FOR_ANY_SHAPE = ("bound", "budget", "normalize", "quantize", "effort")
_FOR_SAMPLES = ("field_axis", "tile", "reshape", "tree")
_TREES = f"{', '.join(choices_of('tree'))}, or groups such as '((0,1),(2,3))'"


def add_bounds(parser: argparse.ArgumentParser) -> None:
    """Adds --rtol, --max-error and --effort."""
    bounds = {
        "--rtol": (
            "[NAME=]R",
            "the relative error to allow, in all variables or in one: 0.01 is 1%%, and 0 is lossless",
        ),
        "--max-error": (
            "[NAME=]E",
            "the most that any value may be off, in the data's units; E,E,... gives one a field",
        ),
    }
    for flag, (metavar, text) in bounds.items():
        parser.add_argument(flag, type=_named_number, action="append", default=[], metavar=metavar, help=text)
    parser.add_argument(
        "--effort",
        choices=choices_of("effort"),
        help="more of it gives fewer bytes, in more time (default: the file's, or balanced)",
    )


def omit_method(parser: argparse.ArgumentParser) -> None:
    """For a command that takes the method from its input file: `GivenOptions` finds these options unset."""
    parser.set_defaults(**dict.fromkeys((*_FOR_ANY_SHAPE, *_FOR_SAMPLES)))


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add("--bound", choices=choices_of("bound"), help="what --rtol holds for (default: sample)")
    add("--field-axis", type=int, metavar="K", help="a sample's axis of physical fields, each with its own bound")
    add(
        "--normalize", choices=choices_of("normalize"), help="scale each sample and field; --rtol applies to the result"
    )
    add(
        "--no-quantize",
        dest="quantize",
        action="store_const",
        const=False,
        help="the paper's method, with latents as floats",
    )
    add("--tile", type=sizes, metavar="N,N,...", help="cut samples into blocks of this shape (default: planned)")
    add("--reshape", type=sizes, metavar="N,N,...", help="the modes' sizes (default: planned)")
    add("--tree", type=_tree, help=f"{_TREES} (default: planned)")
    add("--budget", choices=choices_of("budget"), help="how the tree's nodes share the error (default: sequential)")


def _named_number(text: str) -> tuple[str | None, float | tuple[float, ...]]:
    name, named, number = text.rpartition("=")
    try:
        value = tuple(map(float, number.split(","))) if "," in number else float(number)
        return name.removeprefix("/") if named else None, value
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number such as 0.01, or NAME=0.01, not {text!r}") from None


def _tree(text: str) -> Any:
    try:
        return text if text in choices_of("tree") else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        raise argparse.ArgumentTypeError(f"give {_TREES}, not {text!r}") from None


def check_options(options: Mapping[str, Any]) -> None:
    """Raises what the library would for these options, before any file is touched."""
    Stream(**options, threads=1)


class GivenOptions:
    """The library's options that the command line gives, checked, for all variables or by name."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._bounds: dict[str, dict[str | None, Any]] = {name: dict(getattr(arguments, name)) for name in _BOUNDS}
        given = {name: getattr(arguments, name) for name in (*_FOR_ANY_SHAPE, *_FOR_SAMPLES)}
        self._method = {name: value for name, value in given.items() if value is not None}
        self.named = {name for values in self._bounds.values() for name in values if name is not None}
        with as_usage():
            check_options({"rtol": 0.1} | self._method)
            for option, values in self._bounds.items():
                for value in values.values():
                    check_options(self._method | {option: value})

    @property
    def has_bound(self) -> bool:
        return any(self._bounds.values())

    def check_names(self, gridded: Collection[str], others: Collection[str]) -> None:
        for name in sorted(self.named - set(gridded)):
            if name not in others:
                raise UsageError(f"a bound is given for {name!r}, which is not a variable here; use {listed(gridded)}")
            if any(values.get(name) for values in self._bounds.values()):
                raise UsageError(f"{name!r} is kept exactly, as coordinates and small variables are; give it no bound")

    def of(self, name: str, variable: Variable) -> dict[str, Any]:
        """The options of one gridded variable. One with no batch axis gets none that depend on a sample's shape."""
        options = {key: value for key, value in self._method.items() if key in _FOR_ANY_SHAPE or not variable.is_static}
        own = {option: values[name] for option, values in self._bounds.items() if name in values}
        # Bounds for all variables hold beside a variable's own, but for 0, which would make it lossless.
        general = {option: values[None] for option, values in self._bounds.items() if None in values}
        options |= {option: value for option, value in general.items() if value or not own} | own
        limits = options.get("max_error")
        if isinstance(limits, tuple) and variable.is_static:
            limits = options["max_error"] = min(limits)
        if limits and (encoding := variable.encoding) is not None:
            stricter = encoding.bound_before_encoding
            options["max_error"] = tuple(map(stricter, limits)) if isinstance(limits, tuple) else stricter(limits)
        return options

    def check_bounds(self, names: Collection[str]) -> None:
        if lacking := [
            name for name in names if not any({name, None} & values.keys() for values in self._bounds.values())
        ]:
            raise UsageError(f"no bound is given for {listed(lacking)}; add --rtol R for all, or choose with --var")
