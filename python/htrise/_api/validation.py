"""The library's rules for input, for the command and the adapters, which apply them before they have a stream."""

from typing import Any

import numpy as np

from htrise._codecs import intake
from htrise._codecs.bound import BOUND_OPTIONS as BOUND_OPTIONS
from htrise._codecs.bound import BOUNDS
from htrise._codecs.bound import LIMITS as LIMITS
from htrise._codecs.options import EFFORTS
from htrise._container.attributes import encode_value
from htrise._container.state import check_length as check_length
from htrise._model.budget import BUDGETS
from htrise._model.fields import NORMALISATIONS
from htrise._model.tree import NAMED_TREES
from htrise._types import Array


def choices_of(option: str) -> tuple[str, ...]:
    """The names that an option of `Stream` takes."""
    choices = {"bound": BOUNDS, "budget": BUDGETS, "effort": EFFORTS, "normalize": NORMALISATIONS, "tree": NAMED_TREES}
    return tuple(choices[option])


def is_storable_attribute(name: str, value: Any) -> bool:
    try:
        encode_value(name, value)
    except (TypeError, ValueError):
        return False
    return True


def real_array(given: Any) -> Array:
    """Any library's array as NumPy's. Refuses what is complex, masked or text."""
    return intake.as_array(given)


def numeric_array(given: Any) -> Array:
    """A `real_array` in a type and byte order that the kernels read. Refuses dates."""
    return intake.as_numbers(intake.as_array(given))


def complex_or_real(given: Any) -> Array:
    """As `real_array`, but it may be complex."""
    array = given if type(given) is np.ndarray else intake.with_mask(given)
    if array.dtype.kind != "c":
        return intake.as_array(given if array.dtype.kind == "O" else array)
    intake.as_array(array.real)  # refuses a mask
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def complex_or_numeric(given: Any) -> Array:
    """As `numeric_array`, but it may be complex."""
    array = complex_or_real(given)
    if array.dtype.kind != "c":
        return intake.as_numbers(array)
    return array if array.itemsize <= 16 else intake.as_numbers(array.real) + 1j * intake.as_numbers(array.imag)
