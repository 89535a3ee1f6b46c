"""htucker's small helpers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise import linalg
from htrise._arguments import as_numpy
from htrise._types import Array


class NotFoundError(Exception):
    """A tensor was left out, or a node is not in its tree."""

    def __init__(self, value: object) -> None:
        super().__init__(value)
        self.value = value


def create_permutations(dims: int | Sequence[Any]) -> list[list[Any]]:
    """For each of the modes, or of that many, the order that moves it to the front."""
    modes = list(range(dims) if isinstance(dims, int | np.integer) else dims)
    return [[mode, *modes[:at], *modes[at + 1 :]] for at, mode in enumerate(modes)]


def split_dimensions(tensor: Any, dims: list[list[int]] | None = None) -> Any:
    """A list's two halves, the first with the odd item. With `dims`, the tensor with each group of axes merged."""
    if dims is None:
        half = (len(tensor) + 1) // 2
        return tensor[:half], tensor[half:]
    if not isinstance(dims, list) or not all(isinstance(group, list) for group in dims):
        raise ValueError(f"dims is {dims!r}; give a list of lists of axes, such as [[0, 1], [2]]")
    tensor = np.asanyarray(as_numpy(tensor))
    return tensor.reshape([math.prod(tensor.shape[axis] for axis in group) for group in dims])


def mode_n_unfolding(tensor: Any, mode: int) -> Array:
    """The unfolding of Kolda and Bader, whose columns are in Fortran order."""
    return linalg.unfold(np.asanyarray(as_numpy(tensor)).T, -1 - mode)


def mode_n_product(tensor: Any, matrix: Any, modes: Sequence[int]) -> Array:
    """Contract the tensor's axis `modes[0]` with the matrix's axis `modes[1]`, whose other takes its place."""
    mode, matrix_axis = modes
    return linalg.mode_dot(tensor, matrix, mode, transpose=(True, False)[matrix_axis])


def convert_to_base2(num: int, width: int | None = None) -> list[int]:
    """A number's binary digits, at least `width` or 3 of them."""
    return [int(digit) for digit in format(num, f"0{3 if width is None else width}b")]
