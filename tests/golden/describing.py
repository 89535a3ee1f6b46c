"""What a file holds, as expected.json states it."""

import hashlib
import json
import warnings

import numpy as np

import htrise


def digest(array):
    """The SHA-256 of the values, little-endian and in C order. Text of no fixed length goes as a JSON list."""
    array = np.asarray(array)
    if array.dtype == object:
        data = json.dumps([it.decode("latin-1") if isinstance(it, bytes) else it for it in array.flat]).encode()
    else:
        data = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return hashlib.sha256(data).hexdigest()


def _attributes(attrs):
    return {
        name: f"{type(value).__name__.rstrip('_')} {np.asarray(value).dtype.str[1:]} {np.asarray(value).tolist()!r}"
        for name, value in attrs.items()
    }


def _variable(path, name, variable):
    values = variable[...]
    facts = {"type": f"{values.dtype.str} {values.shape}", "sha256": digest(values)}
    if np.ma.isMaskedArray(values):
        facts["mask"] = digest(np.ma.getmaskarray(values))
    if path.stem.endswith("basis"):
        cores = htrise.load_basis(path, var=name).cores
        facts["cores"] = {str(modes): digest(core) for modes, core in cores.items()}
    extras = {"dims": " ".join(variable.dims or ()), "attrs": _attributes(variable.attrs)}
    return facts | {key: value for key, value in extras.items() if value}


def describe(path, threads=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with htrise.File(path, threads=threads) as file:
            variables = {name: _variable(path, name, variable) for name, variable in file.items()}
            extras = {"attrs": _attributes(file.attrs), "warnings": [it.category.__name__ for it in caught]}
    facts = {"sha256": hashlib.sha256(path.read_bytes()).hexdigest(), "variables": variables}
    return facts | {key: value for key, value in extras.items() if value}
