"""Attributes: text, numbers and small arrays, which keep their types."""

import json
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from htrise._arguments import as_numpy
from htrise._codecs.dtypes import check_values, named_dtype

MOST_BYTES = 1 << 20
_KINDS = "fiubmMSUc"

Encoded = dict[str, Any]


def encode_value(name: str, value: Any) -> Encoded:
    """As JSON. All but text and Python's integers go by their bytes, which keeps NaN and every digit."""
    if type(value) in (str, int, bool):
        _check_size(name, len(value) if isinstance(value, str) else value.bit_length() * 128)
        return {"value": value}
    value = as_numpy(value)
    try:
        array = np.asarray(value)
    except ValueError:  # lists of unequal lengths
        array = np.empty(0, object)
    dtype = array.dtype.newbyteorder("<")
    if dtype.kind not in _KINDS or dtype.char in "gG":
        raise TypeError(f"attribute {name!r} cannot hold {value!r:.60}; give text, a number or an array of them")
    _check_size(name, array.nbytes)
    check_values(array)
    form = "python" if type(value) in (float, complex) else "array" if isinstance(value, np.ndarray) else "scalar"
    encoded = {"form": form, "dtype": dtype.str, "shape": array.shape, "hex": array.astype(dtype).tobytes().hex()}
    return encoded | {"form": "bytes", "hex": value.hex()} if type(value) is bytes else encoded


def decode_value(encoded: Encoded) -> Any:
    if type(encoded.get("value")) in (str, int, bool):
        return encoded["value"]
    data, dtype = bytes.fromhex(encoded["hex"]), named_dtype(encoded["dtype"], _KINDS)
    if encoded["form"] == "bytes":
        return data
    array = np.frombuffer(data, dtype).reshape(encoded["shape"])  # read-only: a change in place would not be stored
    check_values(array)
    return array.item() if encoded["form"] == "python" else array if encoded["form"] == "array" else array[()]


def unpack_changes(payload: bytes) -> dict[str, Encoded | None]:
    changes: dict[str, Encoded | None] = json.loads(payload)
    for value in changes.values():
        if value is not None:
            decode_value(value)
    return changes


def merged(attributes: dict[str, Encoded], changes: Mapping[str, Encoded | None]) -> dict[str, Encoded]:
    """Changed in place."""
    for name, value in changes.items():
        if value is None:
            attributes.pop(name, None)
        else:
            attributes[name] = value
    return attributes


def _check_size(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"attribute {name!r:.60} is larger than the limit of 1 MiB; keep it in a stream of its own")


class Attributes(MutableMapping[str, Any]):
    """Each change is stored at once."""

    def __init__(
        self,
        current: Callable[[], Mapping[str, Encoded]],
        store: Callable[[dict[str, Encoded | None]], None],
        changing: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._current, self._store, self._changing = current, store, changing

    def __getitem__(self, name: str) -> Any:
        return decode_value(self._current()[name])

    def __setitem__(self, name: str, value: Any) -> None:
        self.update({name: value})

    def update(self, other: Any = (), /, **named: Any) -> None:
        """In one commit."""
        with self._changing():
            given = dict(other, **named)
            for name in given:
                if not isinstance(name, str):
                    raise TypeError(f"an attribute's name must be text, not {name!r}")
                _check_size(name, len(name))
            if given:
                self._store({name: encode_value(name, value) for name, value in given.items()})

    def __delitem__(self, name: str) -> None:
        with self._changing():
            if name not in self._current():
                raise KeyError(name)
            self._store({name: None})

    def __iter__(self) -> Iterator[str]:
        return iter(self._current())

    def __len__(self) -> int:
        return len(self._current())

    def __repr__(self) -> str:
        return repr(dict(self))
