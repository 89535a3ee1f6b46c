"""Checks of the integers and sequences that a user gives."""

import operator
from typing import Any

import numpy as np


def is_integer(given: Any) -> bool:
    """Having `__index__` is not enough: every array has it."""
    try:
        operator.index(given)
    except TypeError:
        return False
    return not isinstance(given, bool)


def integer(name: str, value: Any, least: int | None = None) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def is_sequence(given: Any) -> bool:
    return isinstance(given, tuple | list | range) or np.ndim(given) == 1
