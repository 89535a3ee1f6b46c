"""The functions of `htrise.linalg`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise import _core
from htrise._api.validation import complex_or_numeric
from htrise._arguments import as_numpy, integer
from htrise._codecs.options import check_options
from htrise._model.arrays import NUMPY
from htrise._model.dense import adjoint, along, mode_gram
from htrise._model.hosvd import factors_of
from htrise._model.partial_svd import svd_by_subspace
from htrise._model.svd import ModeSvd, rank_for
from htrise._model.tree import MOST_MODES
from htrise._threads import check_threads
from htrise._types import FLOAT32, Array, result_type


def unfold(tensor: Any, mode: int) -> Array:
    """The matrix whose rows run along `mode`, with the other modes in C order. A view, if the strides allow."""
    tensor = np.asanyarray(as_numpy(tensor))
    moved: Array = np.moveaxis(tensor, _mode(mode, tensor.ndim), 0)
    return moved.reshape(len(moved), math.prod(moved.shape[1:]))


def fold(unfolded_tensor: Any, mode: int, shape: Sequence[int]) -> Array:
    """The tensor of that shape whose unfolding is given."""
    matrix, sizes = np.asanyarray(as_numpy(unfolded_tensor)), list(shape)
    rows = sizes.pop(mode := _mode(mode, len(sizes)))
    if matrix.shape != (rows, math.prod(sizes)):
        raise ValueError(
            f"shape {tuple(shape)} unfolds along mode {mode} to {(rows, math.prod(sizes))}, "
            f"not to {matrix.shape}; give the mode and shape that the matrix came from"
        )
    tensor: Array = np.moveaxis(matrix.reshape(rows, *sizes), 0, mode)
    return tensor


def mode_dot(
    tensor: Any, matrix_or_vector: Any, mode: int, transpose: bool = False, *, threads: int | None = None
) -> Array:
    """Multiply a mode by a matrix of shape (new size, size), or its conjugate transpose. A vector removes the mode."""
    return multi_mode_dot(tensor, [matrix_or_vector], [mode], transpose=transpose, threads=threads)


def multi_mode_dot(
    tensor: Any,
    matrix_or_vec_list: Sequence[Any],
    modes: Sequence[int] | None = None,
    skip: int | None = None,
    transpose: bool = False,
    *,
    threads: int | None = None,
) -> Array:
    """`mode_dot` along several modes, fused into few passes through memory.

    Args:
        tensor: The tensor.
        matrix_or_vec_list: A matrix or vector for each of `modes`.
        modes: Axes of `tensor` as it is given. By default, the first ones.
        skip: Leave out the factor at this place, counted in the order of the modes.
        transpose: Multiply by the matrices' conjugate transposes.
        threads: As for `htrise.Stream`.
    """
    tensor, given = _numbers(tensor), list(matrix_or_vec_list)
    axes = [_mode(mode, tensor.ndim) for mode in (range(len(given)) if modes is None else modes)]
    if len(axes) != len(given):
        raise ValueError(f"there are {len(given)} factors for {len(axes)} modes; give one mode for each")
    ordered = sorted(zip(axes, given, strict=True), key=lambda pair: pair[0])
    factors = [(mode, _numbers(factor)) for place, (mode, factor) in enumerate(ordered) if place != skip]

    shape, removed = list(tensor.shape), []
    matrices: dict[int, Array] = {}
    for mode, factor in factors:
        matrix = np.atleast_2d(factor.conj().T if transpose else factor)
        if factor.ndim not in (1, 2) or matrix.shape[1] != shape[mode] or mode in removed:
            raise ValueError(
                f"a factor of shape {factor.shape} does not fit mode {mode} of a tensor of shape {tensor.shape}; "
                f"give a vector of {shape[mode]} values, or a matrix of as many {'rows' if transpose else 'columns'}"
            )
        matrices[mode] = matrix @ matrices[mode] if mode in matrices else np.require(NUMPY.take(matrix), None, "A")
        shape[mode] = len(matrix)
        removed += [mode] * (factor.ndim == 1)

    dtype = result_type(tensor, *(factor for _, factor in factors))
    if not tensor.size or not math.prod(shape):
        return np.zeros(shape, dtype).squeeze(tuple(removed))
    # First what shrinks the data most for its cost.
    order = sorted(matrices, key=lambda mode: 1 / tensor.shape[mode] - 1 / shape[mode])
    if dtype.kind == "c":
        for mode in order:
            tensor = along(tensor, matrices[mode].astype(dtype), mode)
        return np.array(tensor, dtype).squeeze(tuple(removed))
    chain = _core.Chain(tensor.shape, [(at, at + 1, (shape[at],), matrices[at]) for at in order], dtype == FLOAT32)
    result = np.empty(shape, dtype)
    chain.apply(tensor[None], result[None], check_threads(threads))
    return result.squeeze(tuple(removed))


def gram(tensor: Any, mode: int, *, threads: int | None = None) -> Array:
    """X @ X.conj().T for X = unfold(tensor, mode). A real X is never made."""
    tensor = _numbers(tensor)
    mode, dtype = _mode(mode, tensor.ndim), result_type(tensor)
    if not tensor.size:
        return np.zeros((tensor.shape[mode],) * 2, dtype)
    return mode_gram(tensor, mode, dtype == FLOAT32, check_threads(threads)).astype(dtype)


def residual(tensor: Any, basis: Any, mode: int, *, threads: int | None = None) -> Array:
    """The tensor's part outside a basis U of orthonormal columns: X - U @ U.conj().T @ X along `mode`."""
    tensor, basis = _numbers(tensor), _numbers(basis)
    mode = _mode(mode, tensor.ndim)
    if basis.ndim != 2 or len(basis) != tensor.shape[mode]:
        raise ValueError(
            f"a basis of shape {basis.shape} does not fit mode {mode} of a tensor of shape {tensor.shape}; "
            f"give a matrix of {tensor.shape[mode]} rows"
        )
    result = np.empty(tensor.shape, result_type(tensor, basis))
    if result.dtype.kind == "c":
        np.subtract(tensor, along(along(tensor, adjoint(basis), mode), basis, mode), out=result)
    elif tensor.size:
        rows = np.require(basis.T, float, "A")
        _core.residual(tensor[None], mode, mode + 1, rows, result[None], check_threads(threads))
    return result


def truncated_svd(
    matrix: Any, n_eigenvecs: int | None = None, *, rtol: float | None = None, threads: int | None = None
) -> tuple[Array, Array, Array]:
    """(U, S, V) with `U * S @ V` near the matrix: the leading singular vectors and values.

    Args:
        matrix: A matrix of finite values.
        n_eigenvecs: The most to keep. There are never more than the matrix's shorter side.
        rtol: Keep the fewest that leave at most this relative error in the Frobenius norm.
        threads: As for `htrise.Stream`.
    """
    matrix = _numbers(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"an array of shape {matrix.shape} is not a matrix; unfold it first")
    most, rtol = _most("n_eigenvecs", n_eigenvecs), _rtol(rtol)
    tall, dtype = len(matrix) > matrix.shape[1], result_type(matrix)
    real, threads = np.finfo(dtype).dtype, check_threads(threads)
    if found := svd_by_subspace(matrix, most, rtol):
        return found[0].astype(dtype), found[1].astype(real), found[2].astype(dtype)
    svd = ModeSvd(matrix, int(tall), threads)
    count = rank_for(svd.values, most, rtol)
    short, values, long = svd.left[:, :count].astype(dtype), svd.values[:count].astype(real), svd.right(count, dtype)
    return (long, values, short.T) if tall else (short, values, long.T)


def hosvd(
    tensor: Any, rank: int | Sequence[int] | None = None, *, rtol: float | None = None, threads: int | None = None
) -> tuple[Array, list[Array]]:
    """(core, factors) with `multi_mode_dot(core, factors)` near the tensor. A factor's columns are orthonormal.

    Args:
        tensor: A tensor of finite values.
        rank: The most columns in each factor: one number, or one for each mode.
        rtol: The relative error to allow in the Frobenius norm, shared equally by the modes. `rank` overrules it.
        threads: As for `htrise.Stream`.
    """
    tensor, rtol, threads = _numbers(tensor), _rtol(rtol), check_threads(threads)
    ranks = [_most("rank", it) for it in (rank if np.iterable(rank) else [rank] * tensor.ndim)]
    if len(ranks) != tensor.ndim:
        raise ValueError(
            f"rank has {len(ranks)} numbers for a tensor of {tensor.ndim} modes; give one, or one for each"
        )
    dtype = result_type(tensor)
    factors = factors_of(tensor, ranks, rtol and rtol / math.sqrt(tensor.ndim or 1), dtype, threads)
    return multi_mode_dot(tensor, factors, transpose=True, threads=threads).astype(dtype, copy=False), factors


def _numbers(given: Any) -> Array:
    array = complex_or_numeric(given)
    if array.ndim > MOST_MODES:
        raise ValueError(f"{array.ndim} modes are more than the limit of {MOST_MODES}; merge some with reshape")
    return array


def _mode(mode: Any, count: int) -> int:
    if not -count <= (axis := integer("mode", mode)) < count:
        raise ValueError(f"a tensor of {count} modes has no mode {axis}; modes count from 0")
    return axis % count


def _most(name: str, count: Any) -> int | None:
    return None if count is None else integer(name, count, least=0)


def _rtol(rtol: Any) -> float | None:
    return None if rtol is None else check_options({"rtol": rtol}).rtol
