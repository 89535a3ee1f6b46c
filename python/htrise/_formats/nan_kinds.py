"""Which of its source's markers a NaN stands for. A lossless batch keeps the payload of a NaN, so that says it."""

import numpy as np

from htrise._formats.cf import Encoding
from htrise._types import Array

_WAS_NAN, _FIRST_MARKER = 1, 2  # payloads; 0 leaves the choice to `Encoding.encode`


def _markers(encoding: Encoding) -> Array:
    return encoding._replace(default_fill=True).fills.view(encoding.dtype)


def _bits(values: Array) -> tuple[Array, Array]:
    """The values as integers, and a NaN with no payload likewise."""
    unsigned = f"u{values.itemsize}"
    return values.view(unsigned), np.array(np.nan, values.dtype).view(unsigned)


def note(values: Array, numbers: Array, encoding: Encoding) -> bool:
    """Gives payloads, in place, to the NaN that `numbers` have become. Returns whether any needed one."""
    if values.dtype.char not in "efd" or not (absent := np.isnan(values)).any():
        return False
    (bits, plain), markers, held = _bits(values), _markers(encoding), numbers[absent]
    payloads = np.where(np.isnan(held), _WAS_NAN, 0).astype(bits.dtype)
    for place, marker in reversed(list(enumerate(markers))):
        payloads[held == marker] = _FIRST_MARKER + place if place or encoding.inexact else 0
    bits[absent] = plain + payloads
    return bool(payloads.any())


def restored(numbers: Array, values: Array, encoding: Encoding) -> Array:
    """The `numbers` that `values` were encoded to, with the marker that each NaN stands for."""
    bits, plain = _bits(values)
    if numbers.dtype.kind == "f":
        numbers = np.where(bits == plain + _WAS_NAN, np.nan, numbers)
    for payload, marker in enumerate(_markers(encoding), _FIRST_MARKER):
        numbers = np.where(bits == plain + payload, marker, numbers)
    return numbers
