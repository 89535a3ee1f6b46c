"""The options of `compress` that are the library's, and which of them each variable gets."""

import argparse
import ast
import re
from typing import Any

from htrise._api.validation import BOUND_OPTIONS, choices_of
from htrise._cli.arguments import sizes
from htrise._datasets.options import VariableOptions

_FOR_ALL = ("bound", "budget", "quantize", "effort", "field_axis", "tile", "reshape", "tree")
_NORMALISATIONS = ", ".join(choices_of("normalize"))
_TREES = f"{', '.join(choices_of('tree'))}, or groups such as '((0,1),(2,3))'"


def add_bounds(parser: argparse.ArgumentParser) -> None:
    """Adds the bounds and --effort."""
    bounds = {
        "--rtol": (
            "[NAME=]R",
            "the relative error to allow, in all variables or in one: 0.01 is 1%%, and 0 is lossless",
        ),
        "--max-error": (
            "[NAME=]E",
            "the most that any value may be off, in the data's units; E,E,... gives one a field",
        ),
        "--range-error": ("[NAME=]S", "the most that any value may be off, as a share of the range of its sample"),
        "--pointwise-rtol": ("[NAME=]P", "the most that any value may be off, as a share of its own size"),
        "--pointwise-floor": ("[NAME=]F", "for --pointwise-rtol, a smaller value counts as this large (default: 0)"),
    }
    for flag, (metavar, text) in bounds.items():
        parser.add_argument(flag, type=_named_number, action="append", default=[], metavar=metavar, help=text)
    parser.add_argument(
        "--keep-sign",
        type=_named_flags,
        action="append",
        nargs="?",
        const=(None, True),
        metavar="NAME",
        help="zeros stay zeros and no value crosses zero, in all variables or in one; [NAME=]1,0,... picks fields",
    )
    parser.add_argument(
        "--effort",
        choices=choices_of("effort"),
        help="more of it gives fewer bytes, in more time (default: the file's, or balanced)",
    )


def omit_method(parser: argparse.ArgumentParser) -> None:
    """For a command that takes the method from its input file: `given_options` finds these options unset."""
    parser.set_defaults(**dict.fromkeys(("normalize", *_FOR_ALL)))


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add("--bound", choices=choices_of("bound"), help="what --rtol holds for (default: sample)")
    add("--field-axis", type=int, metavar="K", help="a sample's axis of physical fields, each with its own bound")
    add(
        "--normalize",
        type=_named_normalisation,
        action="append",
        metavar="[NAME=]HOW",
        help=f"scale each sample and field by {_NORMALISATIONS}; --rtol applies to the result",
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


def _named_flags(text: str) -> tuple[str | None, bool | tuple[bool, ...]]:
    name, named, flags = text.rpartition("=")
    if not re.fullmatch(r"[01](,[01])*" if named else r"[01](,[01])+", flags):
        return text.removeprefix("/"), True
    value = tuple(flag == "1" for flag in flags.split(","))
    return name.removeprefix("/") if named else None, value if len(value) > 1 else value[0]


def _named_normalisation(text: str) -> tuple[str | None, str]:
    name, named, how = text.rpartition("=")
    if how not in choices_of("normalize"):
        raise argparse.ArgumentTypeError(f"give one of {_NORMALISATIONS}, perhaps after NAME=, not {text!r}")
    return name.removeprefix("/") if named else None, how


def _tree(text: str) -> Any:
    try:
        return text if text in choices_of("tree") else ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        raise argparse.ArgumentTypeError(f"give {_TREES}, not {text!r}") from None


def given_options(arguments: argparse.Namespace) -> VariableOptions:
    """The library's options that the command line gives, checked."""
    by_name = {option: dict(getattr(arguments, option) or ()) for option in (*BOUND_OPTIONS, "normalize")}
    return VariableOptions(by_name | {option: {None: getattr(arguments, option)} for option in _FOR_ALL})
