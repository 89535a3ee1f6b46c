"""A `Decomposition` in a file: its cores as fixed arrays. docs/format.md specifies it."""

import json
import math
import os
from typing import Any

import numpy as np

from htrise._api.file import File
from htrise._api.loading import DECOMPOSITION
from htrise._api.safe_writing import replace_file
from htrise._arguments import integer
from htrise._codecs.paper.corrections import Corrections
from htrise._model.network import MOST_NETWORK_MODES, Network, tree_of
from htrise._model.tree import parse_tree
from htrise._storage.records import FormatError
from htrise._types import Array, DType, Path, Shape

_TYPES = ("float32", "float64", "complex64", "complex128")
_PART = 1 << 25  # values in a fixed array, which has a limit


def save(
    path: Path, network: Network, shape: Shape, dtype: DType, error: float, corrections: Corrections | None
) -> None:
    description = {"version": 1, "shape": shape, "dtype": dtype.name, "error": error, "tree": network.tree.nest}
    description["cores"] = [None if core is None else core.shape for core in network.cores]
    description["corrections"] = 0 if corrections is None else len(corrections.positions)
    arrays = {f"core {node}": core.ravel() for node, core in enumerate(network.cores) if core is not None}
    arrays |= {} if corrections is None else corrections._asdict()

    def write(partial: str) -> None:
        with File(partial, "x") as file:
            file.attrs[DECOMPOSITION] = json.dumps(description)
            for name, values in arrays.items():
                for start in range(0, len(values), _PART):
                    file.store(f"{name}.{start // _PART}", values[start : start + _PART])

    replace_file(os.fspath(path), write)


def load(path: Path) -> tuple[Network, Shape, DType, float, Corrections | None]:
    with File(path) as file:
        name = file._archive.log.name  # of a URL, without its secrets
        if DECOMPOSITION not in file.attrs:
            raise FormatError(f"{name} holds no decomposition; read a stream with htrise.open")
        try:
            return _parsed(file, json.loads(file.attrs[DECOMPOSITION]))
        except (IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
            raise FormatError(f"the decomposition in {name} cannot be read: {error}") from None


def _parsed(file: File, description: dict[str, Any]) -> tuple[Network, Shape, DType, float, Corrections | None]:
    def read(name: str, shape: Shape, *types: str) -> Array:
        parts = [file[f"{name}.{start // _PART}"][...] for start in range(0, math.prod(shape), _PART)]
        values = np.concatenate(parts) if parts else np.empty(0, types[0])
        if values.dtype.name not in types or not np.isfinite(values).all():
            raise ValueError(f"{name} holds values of a wrong kind")
        return values.astype(values.dtype.name, copy=False).reshape(shape)

    if description["version"] != 1 or description["dtype"] not in _TYPES:
        raise ValueError("it is of a newer format; upgrade htrise")
    shape, dtype = tuple(integer("a size", it, least=1) for it in description["shape"]), np.dtype(description["dtype"])
    tree = tree_of(parse_tree(list(description["tree"]), MOST_NETWORK_MODES))
    types = ("float64", "complex128") if dtype.kind == "c" else ("float64",)
    sizes = [it and tuple(integer("a rank", size, least=0) for size in it) for it in description["cores"]]
    network = Network(tree, (None if it is None else read(f"core {node}", it, *types) for node, it in enumerate(sizes)))
    for node, (own, children) in enumerate(zip(sizes, network.children, strict=True)):
        if (children or own is not None) and len(own or ()) != 1 + (len(children) or 1):
            raise ValueError(f"core {node} does not fit the tree")
    ranks = [*map(network.rank, tree.nodes), 1]
    if any(own and own[0] != rank for own, rank in zip(sizes, ranks, strict=True)):
        raise ValueError("the cores do not fit together")
    if math.prod(network.sizes) != math.prod(shape):
        raise ValueError("the cores do not fit the shape")
    corrections = None
    if count := integer("corrections", description["corrections"], least=0):
        positions = read("positions", (count,), "int64")
        if positions.min() < 0 or positions.max() >= math.prod(shape) * len(types):
            raise ValueError("a correction lies outside the array")
        corrections = Corrections(positions, read("values", (count,), np.finfo(dtype).dtype.name))
    return network, shape, dtype, float(description["error"]), corrections
