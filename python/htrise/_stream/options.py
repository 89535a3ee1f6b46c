"""Checks of the options that a user gives."""

import math
import numbers
import operator
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from htrise._codec.bound import BOUNDS, Bound
from htrise._codec.planner import plan_layout
from htrise._model.budget import BUDGETS
from htrise._model.fields import NORMALISATIONS
from htrise._model.layout import Layout, given_layout
from htrise._model.tree import MOST_MODES, Nest, is_integer, parse_tree, resolve_tree
from htrise._types import Shape

MOST_THREADS = 1024
MOST_SAMPLE_VALUES = 1 << 40
# Scaling adds axes for the samples and the fields, and NumPy 1 has 32.
MOST_AXES = MOST_MODES - 1


@dataclass(frozen=True)
class Options:
    """The options that a file keeps, in one spelling each."""

    rtol: float
    bound: str = "sample"
    field_axis: int | None = None
    quantize: bool = False
    sample_shape: Shape | None = None
    reshape: Shape | None = None
    tree: "str | Nest | None" = None
    budget: str = "sequential"
    normalize: str | None = None

    def updated(self, changes: Mapping[str, Any]) -> "Options":
        return check_options(vars(self) | dict(changes))

    def error_bound(self) -> Bound:
        return Bound(self.rtol, self.bound == "sample", self.field_axis, self.normalize)

    def layout_for(self, sample_shape: Shape) -> Layout:
        if self.reshape is None and self.tree is None:
            return plan_layout(sample_shape)
        return given_layout(sample_shape, self.reshape, self.tree)


def without_none(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None}


def check_options(given: Mapping[str, Any]) -> Options:
    for name in given.keys() - Options.__dataclass_fields__.keys():
        raise TypeError(f"{name!r} is not an option; choose from {', '.join(Options.__dataclass_fields__)}, threads")
    raw = Options(**{**given, "rtol": _check_rtol(given.get("rtol"))})
    if not isinstance(raw.quantize, bool | np.bool_):
        raise TypeError(f"quantize must be True or False, not {raw.quantize!r}")
    if raw.quantize:
        raise ValueError("quantize=True is not available in this version of htrise; leave it out")
    shape = None if raw.sample_shape is None else check_sample_shape(raw.sample_shape)
    options = Options(
        rtol=raw.rtol,
        bound=_choice("bound", raw.bound, BOUNDS),
        field_axis=_check_field_axis(raw.field_axis, shape),
        sample_shape=shape,
        reshape=None if raw.reshape is None else _sizes("reshape", raw.reshape),
        tree=None if raw.tree is None else parse_tree(raw.tree),
        budget=_choice("budget", raw.budget, BUDGETS),
        normalize=None if raw.normalize is None else _choice("normalize", raw.normalize, NORMALISATIONS),
    )
    if shape is not None:
        options.layout_for(shape)
    elif options.reshape is not None:
        resolve_tree(options.tree or "flat", len(options.reshape) or 1)
    return options


def _check_rtol(rtol: object) -> float:
    if rtol is None:
        raise TypeError("rtol is missing; give the relative error to allow, such as rtol=0.01, or 0 for none")
    if isinstance(rtol, np.ndarray) and rtol.ndim == 0:
        rtol = rtol.item()
    if isinstance(rtol, bool) or not isinstance(rtol, numbers.Real):
        raise TypeError(f"rtol must be a number such as 0.01, not {rtol!r}")
    if not 0 <= float(rtol) < 1:
        raise ValueError(f"rtol must be at least 0 and below 1, not {rtol}; 0.01 allows an error of 1%")
    return abs(float(rtol))


def _choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return str(value)


def integer(name: str, value: Any, least: int | None = None) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def _sizes(name: str, given: Any) -> Shape:
    sizes = given if isinstance(given, tuple | list | range) or np.ndim(given) == 1 else [given]
    return tuple(integer(f"each size in {name} {given!r}", size, least=1) for size in sizes)


def check_sample_shape(given: object) -> Shape:
    shape = _sizes("the sample shape", given)
    if len(shape) > MOST_AXES or math.prod(shape) > MOST_SAMPLE_VALUES:
        raise ValueError(f"a sample of shape {shape} is past the limit of {MOST_AXES} axes or 2**40 values; split it")
    return shape


def _check_field_axis(given: object, shape: Shape | None) -> int | None:
    if given is None:
        return None
    axis = integer("field_axis", given)
    if shape is None:
        return axis
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"field_axis={axis} is not an axis of a sample of shape {shape}; do not count the batch axis")
    return axis % len(shape)


def check_threads(threads: object) -> int:
    if threads is not None:
        return min(integer("threads", threads, least=1), MOST_THREADS)
    if text := os.environ.get("HTRISE_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"HTRISE_NUM_THREADS must be a positive integer, not {text!r}")
        return min(int(text), MOST_THREADS)
    # This one belongs to others too, who may use a list, so what we cannot read is no error.
    text = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if text.isdecimal() and int(text) >= 1:
        return min(int(text), MOST_THREADS)
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cpus, _cpu_quota())


@cache
def _cpu_quota() -> int:
    """A container may see many CPUs and have time on few."""
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        return math.ceil(quota / period)
    return MOST_THREADS
