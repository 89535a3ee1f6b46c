"""The text of --select."""

import argparse
from types import EllipsisType
from typing import TypeAlias

from htrise._cli.arguments import UsageError
from htrise._types import Shape

Item: TypeAlias = int | slice | EllipsisType


def parse(text: str) -> list[Item]:
    try:
        items = [_item(part.strip()) for part in text.strip().removesuffix(",").split(",")]
        if items.count(...) > 1:
            raise ValueError
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give an integer or start:stop:step for each axis, and at most one ..., as in 10:20,:,5, not {text!r}"
        ) from None
    return items


def _item(text: str) -> Item:
    if text == "...":
        return ...
    if ":" not in text:
        return int(text)
    limits = [int(limit) if limit.strip() else None for limit in text.split(":")]
    if len(limits) > 3 or limits[2:] == [0]:
        raise ValueError
    return slice(*limits)


def resolve(items: list[Item], shape: Shape) -> list[int | range]:
    """The indices of each axis. As in NumPy, an integer drops its axis."""
    given = [item for item in items if not isinstance(item, EllipsisType)]
    if len(given) > len(shape):
        raise UsageError(
            f"--select names {len(given)} axes, but the array has shape {shape}; give at most {len(shape)}"
        )
    place = items.index(...) if ... in items else len(items)
    given[place:place] = [slice(None)] * (len(shape) - len(given))
    for axis, (item, size) in enumerate(zip(given, shape, strict=True)):
        if isinstance(item, int) and not -size <= item < size:
            raise UsageError(f"--select asks for index {item} of axis {axis}, which is outside the shape {shape}")
    return [range(size)[item] for item, size in zip(given, shape, strict=True)]


def as_index(indices: int | range) -> int | slice:
    if isinstance(indices, int):
        return indices
    return slice(indices.start, None if indices.stop < 0 else indices.stop, indices.step)
