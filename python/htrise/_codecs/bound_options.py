"""The checks of the options that bound the error."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from htrise._arguments import is_sequence
from htrise._codecs.bound import BOUND_OPTIONS, LIMITS
from htrise._types import Shape

# For each option with numbers: what they must stay below, and that in words.
_BELOW = {
    "max_error": (math.inf, "finite and above 0"),
    "range_error": (1, "above 0 and below 1"),
    "pointwise_rtol": (1, "above 0 and below 1"),
    "pointwise_floor": (math.inf, "finite and at least 0"),
}


def check_bounds(given: Mapping[str, Any], field_axis: int | None = None, shape: Shape | None = None) -> dict[str, Any]:
    """Each of `BOUND_OPTIONS` in one canonical form. Lossless always comes out as rtol=0."""
    for name in given.keys() - BOUND_OPTIONS:
        raise TypeError(f"{name!r} is not a bound; choose from {', '.join(BOUND_OPTIONS)}")
    if all(given.get(name) is None for name in LIMITS):
        raise TypeError(
            "rtol is missing; give the relative error to allow, such as rtol=0.01, or 0 for none, "
            "or bound every value's error with max_error, range_error or pointwise_rtol; "
            "`htrise advise` suggests a bound for your files"
        )
    if given.get("pointwise_floor") is not None and given.get("pointwise_rtol") is None:
        raise TypeError("pointwise_floor is a part of pointwise_rtol; give that too, or use max_error")
    bounds: dict[str, Any] = {"rtol": None if given.get("rtol") is None else _check_rtol(given["rtol"])}
    bounds |= {name: None if given.get(name) is None else _check_numbers(name, given[name]) for name in _BELOW}
    bounds["keep_sign"] = _check_flags(given.get("keep_sign"))
    for name, value in bounds.items():
        if isinstance(value, tuple):
            _check_length(name, len(value), field_axis, shape)
    if zeros := [name for name in LIMITS[1:] if bounds[name] == 0]:
        bounds |= {**dict.fromkeys(zeros), "rtol": 0.0}
    if bounds["pointwise_rtol"] is None or not np.any(bounds["pointwise_floor"]):
        bounds["pointwise_floor"] = None
    return bounds


def _number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number such as 0.01, not {value!r}")
    return float(value)


def _check_rtol(given: object) -> float:
    if not 0 <= (rtol := _number("rtol", given)) < 1:
        raise ValueError(f"rtol must be at least 0 and below 1, not {given}; 0.01 allows an error of 1%")
    return abs(rtol)


def _check_numbers(name: str, given: Any) -> float | tuple[float, ...]:
    (top, rule), is_floor = _BELOW[name], name == "pointwise_floor"
    if not is_sequence(given):
        if not 0 <= (number := _number(name, given)) < top:
            raise ValueError(f"{name} must be {rule}{'' if is_floor else ', or 0 for lossless'}, not {given}")
        return abs(number)
    found = tuple(_number(f"each {name}", number) for number in given)
    if not found or not all(0 < number < top or (is_floor and number == 0) for number in found):
        raise ValueError(f"each {name} must be {rule}, not {found}{'' if is_floor else '; a plain 0 is lossless'}")
    return found


def _check_flags(given: Any) -> bool | tuple[bool, ...]:
    flags = list(given) if is_sequence(given) else [False if given is None else given]
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise TypeError(f"keep_sign must be True or False, or one of them for each field, not {given!r}")
    return tuple(map(bool, flags)) if is_sequence(given) else bool(given)


def _check_length(name: str, length: int, field_axis: int | None, shape: Shape | None) -> None:
    item = "flag" if name == "keep_sign" else "number"
    if field_axis is None:
        raise ValueError(f"{name} has a {item} for each field, but no field_axis says where they are; give it too")
    if shape is not None and length != shape[field_axis]:
        raise ValueError(
            f"{name} has {length} {item}s, but a sample of shape {shape} has {shape[field_axis]} fields "
            f"along axis {field_axis}; give one for each, or a plain {item} for all"
        )
