"""The plain attributes that a script sets on an `HTucker`, as JSON that keeps their types."""

import base64
import io
import math
from typing import Any

import numpy as np

_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def encode(value: Any) -> Any:
    """Raises `TypeError` for what is not a number, text, an array, or a collection of these."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {"objects": [value.shape, [encode(item) for item in value.flat]]}
    if isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value) and not value.dtype.hasobject:
        np.save(buffer := io.BytesIO(), value, allow_pickle=False)
        return {"array" if isinstance(value, np.ndarray) else "scalar": base64.b64encode(buffer.getvalue()).decode()}
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, float | complex):
        return {"number": encode(np.array(value))}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, np.dtype):
        return {"dtype": encode(np.empty(0, value))}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    for name, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {name: [encode(item) for item in value]}
    raise TypeError(f"it holds a {type(value).__name__}")


def decode(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    ((form, content),) = encoded.items()
    match form:
        case "array" | "scalar":
            array = np.load(io.BytesIO(base64.b64decode(content)), allow_pickle=False)
            return array if form == "array" else array[()]
        case "objects":
            return np.fromiter(map(decode, content[1]), object).reshape(content[0])
        case "number":
            return decode(content).item()
        case "bytes":
            return bytes.fromhex(content)
        case "dtype":
            return decode(content).dtype
        case "dict":
            return {decode(key): decode(item) for key, item in content}
    return _COLLECTIONS[form](map(decode, content))
