"""The options of a stream that is opened again, to append to it."""

from collections.abc import Mapping
from typing import Any

from htrise._codecs.bound import BOUND_OPTIONS, LIMITS
from htrise._codecs.options import Options, check_options, check_tile
from htrise._container.state import State
from htrise._model.tree import resolve_tree

_CHANGEABLE = (*BOUND_OPTIONS, "bound", "effort")


def options_for_appending(state: State, given: Mapping[str, Any], name: str) -> Options:
    """The stored options with the changes that are given. `name` is the stream's, for messages."""
    stored = state.settings.options
    # Checked apart from the file's shape and layout, so that a difference is named as one.
    asked = check_options(
        {"rtol": 0, "field_axis": stored.field_axis, "pointwise_rtol": stored.pointwise_rtol, **given}
    )
    for option in given.keys() - _CHANGEABLE:
        value, kept = getattr(asked, option), getattr(stored, option)
        if value not in (None, kept) and not _same_in_effect(state, option, value):
            raise ValueError(
                f"{name} was written with {option}={kept!r}, not {value!r}; leave it out, or use a new file"
            )
    # A bound that is left out stays in force, but for rtol=0, beside which a new limit would mean nothing.
    changes = {"rtol": None} if given.keys() & LIMITS and stored.rtol == 0 else {}
    return stored.updated(changes | {option: given[option] for option in _CHANGEABLE if option in given})


def _same_in_effect(state: State, option: str, value: Any) -> bool:
    """Whether the value only spells out what the stream has, as tree="flat" does for the tuple of all modes."""
    shape, options = state.sample_shape, state.settings.options
    if shape is None:
        return False
    if options.quantize and options.reshape is options.tree is None and option in ("reshape", "tree"):
        return False  # the file has no layout that the new one could equal
    layout = options.layout_for(shape) if options.quantize or state.bases is None else state.bases.layout(options.tile)
    if option == "tree":
        return layout.tree == (resolve_tree(value, len(layout.reshape)) if isinstance(value, str) else value)
    if option == "tile":
        return len(value) == len(shape) and check_tile(value, shape) == layout.tile
    if option == "field_axis":
        return bool(value + len(shape) == options.field_axis)
    return option == "reshape" and value == layout.reshape
