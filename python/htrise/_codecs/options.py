"""A stream's options, and the checks of those that a user gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from htrise._arguments import integer, is_sequence
from htrise._codecs.bound import BOUND_OPTIONS, BOUNDS, VALUE_BOUNDS, Bound
from htrise._codecs.bound_options import check_bounds
from htrise._model.budget import BUDGETS
from htrise._model.default_layout import plan_layout
from htrise._model.fields import NORMALISATIONS
from htrise._model.layout import Layout, given_layout
from htrise._model.tree import MOST_MODES, Nest, parse_tree, resolve_tree
from htrise._types import Shape

EFFORTS = ("fast", "balanced", "small")
MOST_SAMPLE_VALUES = 1 << 40
# Scaling adds axes for the samples and the fields, and NumPy 1 has 32.
MOST_AXES = MOST_MODES - 1


@dataclass(frozen=True)
class Options:
    """The options that a file keeps. `check_options` gives each one canonical form, so they compare by ==."""

    rtol: float | None = None
    bound: str = "sample"
    max_error: float | tuple[float, ...] | None = None
    field_axis: int | None = None
    quantize: bool = True
    sample_shape: Shape | None = None
    tile: Shape | None = None
    reshape: Shape | None = None
    tree: "str | Nest | None" = None
    budget: str = "sequential"
    normalize: str | None = None
    effort: str = "balanced"
    range_error: float | tuple[float, ...] | None = None
    pointwise_rtol: float | tuple[float, ...] | None = None
    pointwise_floor: float | tuple[float, ...] | None = None
    keep_sign: bool | tuple[bool, ...] = False

    def updated(self, changes: Mapping[str, Any]) -> "Options":
        return check_options(vars(self) | dict(changes))

    def error_bound(self) -> Bound:
        rtol = math.inf if self.rtol is None else self.rtol
        given = {name: getattr(self, name) for name in VALUE_BOUNDS if rtol}
        limits: dict[str, Any] = {name: it if isinstance(it, tuple) else (it,) for name, it in given.items() if it}
        return Bound(rtol, self.bound == "sample", self.field_axis, self.normalize, **limits)

    @property
    def gives_layout(self) -> bool:
        return self.reshape is not None or self.tree is not None

    @property
    def asks_for_bases(self) -> bool:
        return self.gives_layout or self.budget != "sequential"

    def layout_for(self, sample_shape: Shape) -> Layout:
        """The one that is given, or else the plan from the shape alone."""
        if not self.gives_layout:
            return replace(plan_layout(self.tile or sample_shape), tile=self.tile)
        return given_layout(sample_shape, self.reshape, self.tree, self.tile)


def without_none(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None}


def check_options(given: Mapping[str, Any]) -> Options:
    for name in given.keys() - Options.__dataclass_fields__.keys():
        raise TypeError(
            f"{name!r} is not an option; choose from {', '.join(Options.__dataclass_fields__)}, threads, comm"
        )
    raw = Options(**given)
    if not isinstance(raw.quantize, bool | np.bool_):
        raise TypeError(f"quantize must be True or False, not {raw.quantize!r}")
    shape = None if raw.sample_shape is None else check_sample_shape(raw.sample_shape)
    field_axis = _check_field_axis(raw.field_axis, shape)
    bounds = check_bounds({name: getattr(raw, name) for name in BOUND_OPTIONS}, field_axis, shape)
    for name in () if raw.quantize or bounds["rtol"] == 0 else ("range_error", "pointwise_rtol", "keep_sign"):
        if bounds[name]:
            raise ValueError(f"{name} cannot be kept with quantize=False; use max_error, or leave out quantize=False")
    options = Options(
        **bounds,
        bound=_choice("bound", raw.bound, BOUNDS),
        field_axis=field_axis,
        quantize=bool(raw.quantize),
        sample_shape=shape,
        tile=None if raw.tile is None else check_tile(raw.tile, shape),
        reshape=None if raw.reshape is None else _sizes("reshape", raw.reshape),
        tree=None if raw.tree is None else parse_tree(raw.tree),
        budget=_choice("budget", raw.budget, BUDGETS),
        normalize=None if raw.normalize is None else _choice("normalize", raw.normalize, NORMALISATIONS),
        effort=check_effort(raw.effort),
    )
    if shape is not None:
        options.layout_for(shape)
    elif options.reshape is not None:
        resolve_tree(options.tree or "flat", len(options.reshape) or 1)
    return options


def check_effort(effort: object) -> str:
    return _choice("effort", effort, EFFORTS)


def _choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return str(value)


def _sizes(name: str, given: Any) -> Shape:
    sizes = given if is_sequence(given) else [given]
    return tuple(integer(f"each size in {name} {given!r}", size, least=1) for size in sizes)


def check_sample_shape(given: object) -> Shape:
    shape = _sizes("the sample shape", given)
    if len(shape) > MOST_AXES or math.prod(shape) > MOST_SAMPLE_VALUES:
        raise ValueError(f"a sample of shape {shape} is past the limit of {MOST_AXES} axes or 2**40 values; split it")
    return shape


def check_tile(given: object, shape: Shape | None) -> Shape:
    """Clipped to the sample's shape, if that is known."""
    tile = _sizes("tile", given)
    if shape is None:
        return tile
    if len(tile) != len(shape):
        raise ValueError(f"tile {tile} does not fit a sample of shape {shape}; give a size for each of its axes")
    return tuple(map(min, tile, shape))


def _check_field_axis(given: object, shape: Shape | None) -> int | None:
    if given is None:
        return None
    axis = integer("field_axis", given)
    if shape is None:
        return axis
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"field_axis={axis} is not an axis of a sample of shape {shape}; do not count the batch axis")
    return axis % len(shape)
