"""A stream's attributes: text, numbers and small arrays, which keep their types."""

import math
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np

MOST_BYTES = 1 << 20
_KINDS = "fiubmMSUc"

Encoded = dict[str, Any]


def encode_value(name: str, value: Any) -> Encoded:
    """As JSON. All but text and Python's integers go by their bytes, which keeps NaN and every digit."""
    if type(value) in (str, int, bool):
        _check_size(name, len(value) if isinstance(value, str) else value.bit_length() * 128)
        return {"value": value}
    try:
        array = np.asarray(value)
    except ValueError:  # lists of unequal lengths
        array = np.empty(0, object)
    dtype = array.dtype.newbyteorder("<")
    if dtype.kind not in _KINDS or dtype.char in "gG":
        raise TypeError(f"attribute {name!r} cannot hold {value!r:.60}; give text, a number or an array of them")
    _check_size(name, array.nbytes)
    form = "python" if type(value) in (float, complex) else "array" if isinstance(value, np.ndarray) else "scalar"
    encoded = {"form": form, "dtype": dtype.str, "shape": array.shape, "hex": array.astype(dtype).tobytes().hex()}
    return encoded | {"form": "bytes", "hex": value.hex()} if type(value) is bytes else encoded


def decode_value(encoded: Encoded) -> Any:
    if "value" in encoded:
        return encoded["value"]
    data, dtype = bytes.fromhex(encoded["hex"]), np.dtype(encoded["dtype"])
    if encoded["form"] == "bytes":
        return data
    if dtype.kind not in _KINDS or math.prod(encoded["shape"]) * dtype.itemsize != len(data):
        raise ValueError("an attribute's type or size is wrong")
    array = np.ndarray(encoded["shape"], dtype, data)  # read-only: a change in place would not be stored
    return array.item() if encoded["form"] == "python" else array if encoded["form"] == "array" else array[()]


def _check_size(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"attribute {name!r} is larger than the limit of 1 MiB; keep it in a stream of its own")


class Attributes(MutableMapping[str, Any]):
    """Each change is stored at once."""

    def __init__(
        self, current: Callable[[], Mapping[str, Encoded]], store: Callable[[dict[str, Encoded | None]], None]
    ) -> None:
        self._current, self._store = current, store

    def __getitem__(self, name: str) -> Any:
        return decode_value(self._current()[name])

    def __setitem__(self, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"an attribute's name must be text, not {name!r}")
        self._store({name: encode_value(name, value)})

    def __delitem__(self, name: str) -> None:
        if name not in self._current():
            raise KeyError(name)
        self._store({name: None})

    def __iter__(self) -> Iterator[str]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())

    def __repr__(self) -> str:
        return repr(dict(self))
