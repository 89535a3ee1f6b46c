"""What a release has made public stays so: interface.txt lists it. As a script, this prints the present list."""

import argparse
import dataclasses
import importlib.util
import inspect
import sys
from pathlib import Path

import pytest

import htrise
from htrise._cli import _parser
from htrise._codecs.options import Options
from htrise.sklearn import HTRise

MODULES = ["htrise", "htrise.compat", "htrise.hdf5", "htrise.linalg", "htrise.sklearn", "htrise.zarr", "htrise.torch"]
ABSENT = tuple(f"htrise.{name}" for name in ("torch", "zarr") if not importlib.util.find_spec(name))
PROTOCOLS = {"__array__", "__enter__", "__getitem__", "__iter__", "__len__"}


def public():
    """Each exported name, and each member that htrise itself gives an exported class."""
    for module in (importlib.import_module(name) for name in MODULES if name not in ABSENT):
        for name in sorted(module.__all__):
            yield f"{module.__name__}.{name}", (value := getattr(module, name))
            ours = [it for it in value.__mro__ if it.__module__.startswith("htrise")] if inspect.isclass(value) else []
            for member in sorted({member for it in ours for member in vars(it) | inspect.get_annotations(it)}):
                if member in PROTOCOLS or not member.startswith(("_", "set_")):  # scikit-learn adds set_*
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member, None)


def signature(value):
    """Without annotations, which may change. Empty for what a user does not call."""
    made_for_users = value in (htrise.Basis, htrise.Decomposition, htrise.FixedArray)
    if made_for_users or not inspect.isfunction(value.__init__ if inspect.isclass(value) else value):
        return ""
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([it.replace(annotation=it.empty) for it in parameters if it.name != "self"]))


def arguments():
    (commands,) = (it for it in _parser()._actions if isinstance(it, argparse._SubParsersAction))
    for command, parser in {"": _parser(), **commands.choices}.items():
        for action in parser._actions:
            if not isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
                yield command, action


def interface():
    package = Path(htrise.__file__).parent
    for path in sorted(package.rglob("*.py")):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        if "._" not in module:
            yield f"import {module}"
    yield from (name + signature(value) for name, value in public())
    for command, action in arguments():
        value = "{" + ",".join(action.choices) + "}" if action.choices else action.metavar or action.dest.upper()
        takes = [] if action.nargs == 0 else [value + "..." * (action.nargs == "+")]
        notes = ["(required)"] * (action.required and bool(action.option_strings))
        notes += ["(repeatable)"] * isinstance(action, argparse._AppendAction)
        yield " ".join(filter(None, ["$ htrise", command, "|".join(action.option_strings), *takes, *notes]))


def test_the_interface_is_the_listed_one():
    listed = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert list(interface()) == [it for it in listed if not it.startswith(ABSENT)]


def test_the_package_shows_only_what_it_exports():
    shown = {name for name, value in vars(htrise).items() if not name.startswith("_") and not inspect.ismodule(value)}
    assert shown == set(htrise.__all__) - {"__version__"}


def test_all_that_is_public_is_described():
    values = dict(public())
    for name, value in values.items():
        owner, _, member = name.rpartition(".")
        if owner in values and member in inspect.get_annotations(values[owner]):
            assert f"    {member}: " in values[owner].__doc__, name
        elif not member.startswith("__"):
            assert value.__doc__, name
    assert [(command, action.dest) for command, action in arguments() if not action.help] == []


@pytest.mark.parametrize("maker", [htrise.Stream, htrise.decompose, HTRise])
def test_the_defaults_are_the_same_everywhere(maker):
    parameters = inspect.signature(maker).parameters
    defaults = {it.name: it.default for it in dataclasses.fields(Options) if it.name in parameters.keys() - {"rtol"}}
    assert defaults
    assert {name: parameters[name].default for name in defaults} == defaults


if __name__ == "__main__":
    sys.stdout.writelines(f"{line}\n" for line in interface())
