"""Checks the cores and factors that a user gives for a `Decomposition`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from htrise._api.validation import complex_or_numeric
from htrise._arguments import is_integer
from htrise._model import conversions
from htrise._model.fields import refuse_non_finite
from htrise._model.network import MOST_NETWORK_MODES, Network, tree_of
from htrise._model.tree import Nest, parse_tree, resolve_tree
from htrise._types import Array, DType, result_type


def checked(given: Iterable[Any]) -> tuple[list[Array], DType]:
    """Copies in double precision, and the type of the tensor's values."""
    arrays = [complex_or_numeric(it) for it in given]
    for array in arrays:
        refuse_non_finite(array)
    return [np.array(it, complex if it.dtype.kind == "c" else float, order="C") for it in arrays], result_type(*arrays)


def _check_modes(sizes: Sequence[int]) -> None:
    if not 0 < len(sizes) <= MOST_NETWORK_MODES:
        raise ValueError(f"a decomposition has 1 to {MOST_NETWORK_MODES} modes, not {len(sizes)}")
    if 0 in sizes:
        raise ValueError(f"a decomposition of shape {tuple(sizes)} would have no values; give sizes of at least 1")


def _check_axes(name: str, arrays: Sequence[Array], axes: str) -> None:
    for place, array in enumerate(arrays):
        if array.ndim != axes.count(",") + 1:
            raise ValueError(f"{name} {place} has shape {array.shape}; give one of shape ({axes})")


def _misfit(first: str, second: str, shapes: tuple[Array, Array], rule: str) -> ValueError:
    return ValueError(f"{first} of shape {shapes[0].shape} does not fit {second} of shape {shapes[1].shape}; {rule}")


def cp(given: Any, tree: Any) -> tuple[Network, DType]:
    items = list(given)
    weighted = len(items) == 2 and (items[0] is None or np.ndim(items[0]) == 1) and not hasattr(items[1], "shape")
    extra, items = ([] if items[0] is None else items[:1], list(items[1])) if weighted else ([], items)
    arrays, dtype = checked([*items, *extra])
    _check_axes("factor", factors := arrays[: len(items)], "size, terms")
    _check_modes([len(factor) for factor in factors])
    weights = arrays[-1] if extra else np.ones(factors[0].shape[1])
    for name, other in [*((f"factor {mode}", it) for mode, it in enumerate(factors)), ("the weights", weights)]:
        if other.shape[-1] != factors[0].shape[1]:
            raise _misfit("factor 0", name, (factors[0], other), "each needs a column for each term")
    nest = resolve_tree(parse_tree(tree, MOST_NETWORK_MODES), len(factors), MOST_NETWORK_MODES)
    return conversions.from_cp(weights, factors, nest), dtype


def tucker(given_core: Any, given_factors: Any) -> tuple[Network, DType]:
    (core, *factors), dtype = checked([given_core, *given_factors])
    _check_axes("factor", factors, "size, rank")
    _check_modes([len(factor) for factor in factors])
    if core.shape != tuple(factor.shape[1] for factor in factors):
        raise ValueError(
            f"a core of shape {core.shape} does not fit factors of shapes {[it.shape for it in factors]}; "
            "it needs an axis for each factor, as long as that has columns"
        )
    return Network(tree_of(tuple(range(core.ndim))), [*(it.T.copy() for it in factors), core[None]]), dtype


def train(given: Any) -> tuple[Network, DType]:
    cores, dtype = checked(given)
    _check_axes("core", cores, "left rank, size, right rank")
    _check_modes([core.shape[1] for core in cores])
    for place, (left, right) in enumerate(itertools.pairwise(cores)):
        if left.shape[2] != len(right):
            raise _misfit(f"core {place}", f"core {place + 1}", (left, right), "the ranks between them must be equal")
    if (len(cores[0]), cores[-1].shape[2]) != (1, 1):
        raise ValueError(f"a train's ends have rank 1, but these have shapes {cores[0].shape} and {cores[-1].shape}")
    return conversions.from_tt(cores), dtype


def hierarchical(given: Any) -> tuple[Network, DType]:
    if not isinstance(given, Mapping):
        raise TypeError(f"give a mapping from each node's modes to its core, not a {type(given).__name__}")
    for key in given:
        if not isinstance(key, tuple) or not key or not all(map(is_integer, key)):
            raise TypeError(f"a core's key is a tuple of its modes, such as (0,) or (0, 1), not {key!r}")
    arrays, dtype = checked(given.values())
    cores = {tuple(map(int, key)): core for key, core in zip(given, arrays, strict=True)}
    tree = tree_of(_nest_of(list(cores)))
    root = cores[tree.mode_order]
    if len(tree.top) == 1:
        _check_axes("core", [root], "size")
        _check_modes(root.shape)
        return Network(tree, [None, root[None]]), dtype
    for modes, children in zip([*tree.modes, tree.mode_order], [*tree.children, tree.top], strict=True):
        core, axes = cores[modes], (len(children) or 1) + (modes != tree.mode_order)
        if core.ndim != axes:
            raise ValueError(f"core {modes} has shape {core.shape}, but its place in the tree needs {axes} axes")
        for axis, below in enumerate(tree.modes[child] for child in children):
            if core.shape[axis] != cores[below].shape[-1]:
                rule = f"its axis {axis} must be as long as the other's last"
                raise _misfit(f"core {modes}", f"core {below}", (core, cores[below]), rule)
    network = Network(tree, [*(np.moveaxis(cores[modes], -1, 0).copy() for modes in tree.modes), root[None]])
    _check_modes(network.sizes)
    return network, dtype


def _nest_of(keys: list[tuple[int, ...]]) -> Nest:
    """A node's modes are its children's in a row. Shorter keys go first, and each joins the subtrees within it."""
    _check_modes([1] * max(map(len, keys), default=0))
    subtrees: dict[int, tuple[tuple[int, ...], Any]] = {}  # by their first modes
    for key in sorted(keys, key=len):
        children, done = [], 0
        while len(key) > 1 and done < len(key):
            modes, child = subtrees.pop(key[done], ((), None))
            if not modes or key[done : done + len(modes)] != modes:
                raise ValueError(f"core {key} has no child that starts at mode {key[done]}; give one for each node")
            children.append(child)
            done += len(modes)
        subtrees[key[0]] = key, tuple(children) or key[0]
    if len(subtrees) > 1:
        raise ValueError(f"no core joins {[modes for modes, _ in subtrees.values()]}; give a root under all the modes")
    ((_, nest),) = subtrees.values()
    parsed = parse_tree(nest, MOST_NETWORK_MODES)
    assert not isinstance(parsed, str)
    return parsed
