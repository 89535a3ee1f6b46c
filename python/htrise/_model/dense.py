"""Products along one axis of a dense array. They use only what NumPy's arrays and PyTorch's tensors have in common."""

import math
import os
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from htrise import _core
from htrise._model.tree import MOST_MODES
from htrise._types import Array, Shape

T = TypeVar("T", bound=Any)

# The rounding of a Gram matrix's eigenvalues, summed, as a share of its trace. A generous estimate.
GRAM_NOISE = 2.0**-46
CLEAR = 64  # times that noise, from which an eigenvalue or an error can be judged by a Gram matrix
_KERNEL_SIZE = 1 << 15  # numbers in a core, from which our kernels repay their setting up


def slabs(array: T, axis: int) -> T:
    """The array as (before, the axis, after)."""
    shape = array.shape
    result: T = array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    return result


def unfolding(array: T, axis: int) -> T:
    """The matrix whose rows run along an axis."""
    before, size, after = (view := slabs(array, axis)).shape
    result: T = view.swapaxes(0, 1).reshape(size, before * after)
    return result


def along(array: T, matrix: Any, axis: int) -> T:
    """The product of a matrix (new size, size) with an axis. None is the identity."""
    if matrix is None:
        return array
    view = slabs(array, axis)
    product = view[:, :, 0] @ matrix.T if view.shape[2] == 1 else matrix @ view
    result: T = product.reshape((*array.shape[:axis], matrix.shape[0], *array.shape[axis + 1 :]))
    return result


def along_each(array: Array, matrices: Sequence[Array | None], first: int = 1) -> Array:
    """`along` the axes from `first` on. What shrinks the array goes first, so only the result's size needs a check."""
    given = [(axis, matrix) for axis, matrix in enumerate(matrices, first) if matrix is not None]
    if any(len(matrix) > matrix.shape[1] for _, matrix in given):
        sizes = dict(enumerate(array.shape)) | {axis: len(matrix) for axis, matrix in given}
        check_size("a product of the cores", math.prod(sizes.values()), array, *(matrix for _, matrix in given))
        given.sort(key=lambda pair: len(pair[1]) / max(pair[1].shape[1], 1))
    for axis, matrix in given:
        array = along(array, matrix, axis)
    return array


def core_product(core: Array, matrices: Sequence[Array | None], threads: int, room: Array | None = None) -> Array:
    """`along_each` from the first axis on, by matrices that enlarge nothing. The result may be put in `room`.

    Our kernels share a product of this size among threads far better than BLAS does, and need no temporaries.
    """
    steps = [(axis, axis + 1, (len(it),), it) for axis, it in enumerate(matrices) if it is not None]
    plain = all(it.dtype == float and it.size for it in (core, *(step[3] for step in steps)))
    if core.size < _KERNEL_SIZE or not steps or not plain or core.ndim > MOST_MODES:
        return along_each(core, matrices, 0)
    shape = [*(size if it is None else len(it) for size, it in zip(core.shape, matrices, strict=False))]
    shape += core.shape[len(shape) :]
    out = _core.scratch(shape, False) if room is None else room[: math.prod(shape)].reshape(shape)
    _core.Chain(core.shape, steps, False).apply(core[None], out[None], threads)
    return out


def adjoint(matrix: T) -> T:
    result: T = matrix.conj().swapaxes(-1, -2)
    return result


def gram(matrix: T) -> T:
    result: T = matrix @ adjoint(matrix)
    return result


def mode_gram(array: Array, axis: int, single: bool = False, threads: int = 1) -> Array:
    """Of an unfolding, in double precision. With `single`, the products of a real array are taken in float32.

    Overflow is left for the caller to notice.
    """
    if array.dtype.kind != "c" and array.size:
        array, axis = (array, axis) if array.ndim <= MOST_MODES else (slabs(array, axis), 1)
        return _core.Chain(array.shape, [], single).gram(array[None], None, axis, axis + 1, threads)
    with np.errstate(all="ignore"):
        return gram(unfolding(array.astype(np.result_type(array, float), copy=False), axis))


def zeros_together(shapes: Sequence[Shape], dtype: Any) -> list[Array]:
    """In one allocation, which gets huge pages. The page faults of many smaller ones cost more than the arithmetic."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    whole = np.zeros(ends[-1], dtype)
    return [whole[start:end].reshape(shape) for shape, start, end in zip(shapes, [0, *ends], ends, strict=False)]


def peak_exponent(array: Array) -> int:
    """The power of two that the largest magnitude lies just below; 0 for zeros."""
    return math.frexp(np.abs(array).max(initial=0))[1]


def times_power_of_two(array: Array, exponent: int) -> Array:
    """In two steps, since the factor itself may be out of range."""
    half = exponent // 2
    return array * 2.0**half * 2.0 ** (exponent - half) if exponent else array


def check_size(what: str, count: int, *like: Any, real_bytes: int = 8) -> None:
    """Refuses `count` numbers, complex if one of `like` is, that would take half the memory."""
    size = count * real_bytes * (2 if any(map(np.iscomplexobj, like)) else 1)
    if size > (room := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2):
        raise ValueError(
            f"{what} is too large to hold: it has about 10**{math.log10(count):.0f} numbers, and half of this "
            f"machine's memory is {room / 1e9:.3g} GB; take a smaller part, or lower the ranks with truncate"
        )


def count_within(energies: Array, allowance: float, most: int | None = None) -> tuple[int, float]:
    """The fewest of these descending energies, and at most `most`, that leave out at most `allowance`; and that sum."""
    tails = np.cumsum(energies[::-1])[::-1]
    count = int(np.count_nonzero(tails[:most] > allowance))
    return count, float(tails[count]) if count < len(tails) else 0.0


def leading_eigenvectors(products: Array, allowance: float, most: int, threads: int = 1) -> tuple[Array, float]:
    """Of a Gram matrix, as rows, chosen as by `count_within`; and the energy that they leave out."""
    if products.dtype.kind != "c":
        return _core.leading_eigenvectors(products, np.empty((0, len(products))), allowance, most, False, threads)
    energies, vectors = np.linalg.eigh(-products)
    count, lost = count_within((-energies).clip(0), allowance, most)
    return vectors[:, :count].T, lost
