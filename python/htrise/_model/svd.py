"""The whole SVD of an unfolding with few rows, at the speed of Gram matrices and the accuracy of LAPACK.

One Gram matrix loses the small singular values. But its eigenvectors whiten the rows, at an error of
one rounding, and the Gram matrix of the whitened rows recovers what the first one lost.
"""

import math
from collections.abc import Sequence

import numpy as np

from htrise import _core
from htrise._model.arrays import NUMPY
from htrise._model.fields import refuse_non_finite
from htrise._types import Array, DType

_WIDE = 4  # columns for each row, from which Gram matrices are faster
_DRAWN = 64  # columns for each row, for a first guess
SAFE_ENERGY = 2.0**400
# Shares of the largest eigenvalue: below the first, one is noise; above the second, no digit is lost.
_NOISE, _WHITE = 2.0**-46, 1 / 8
# Two whitenings raise a direction by 2**46. If its eigenvalue is still below this, it was below the data's rounding.
_ABSENT = 2.0**-24
_SMALL_TURN = 2.0**-32  # radians; its square is far below a rounding


def mode_chain(shape: Sequence[int], mode: int, matrices: Sequence[Array]) -> _core.Chain:
    return _core.Chain(shape, [(mode, mode + 1, (len(matrix),), matrix) for matrix in matrices], False)


def rank_within(values: Array, error: float) -> int:
    """The fewest leading singular values that leave out a norm of at most `error`."""
    return int(np.count_nonzero(np.hypot.accumulate(values[::-1]) > error))


def rank_for(values: Array, most: int | None, rtol: float | None) -> int:
    kept = values if rtol is None else values[: rank_within(values, rtol * np.hypot.reduce(values))]
    return len(kept[:most])


def _completed(vectors: Array, count: int) -> Array:
    """`count` more orthonormal columns. They need only the first few rows, and are zero below."""
    known = vectors.shape[1]
    return np.linalg.qr(vectors[: known + count].astype(float), mode="complete")[0][:, known:]


def _polished_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK leaves up to 100 roundings off the diagonal. One step of first order turns them onto it."""
    left, values, right = np.linalg.svd(matrix)
    used = left[:, : len(values)]
    rest, column = used.T @ matrix @ right.T, values[:, None]
    with np.errstate(all="ignore"):
        turns = np.array([rest * values + rest.T * column, rest * column + rest.T * values]) / (values**2 - column**2)
    turns = np.where((np.abs(turns) < _SMALL_TURN).all(axis=0), turns, 0)
    used += used @ turns[0]
    return left, values, right + turns[1].T @ right


class ModeSvd:
    """`left` and `values` of a tensor's unfolding, in double precision. The long right vectors are made on demand."""

    left: Array
    values: Array

    def __init__(self, tensor: Array, mode: int, threads: int, gram: Array | None = None) -> None:
        """`gram` is the unfolding's Gram matrix in float64, if that is known."""
        self._tensor, self._mode, self._threads = tensor, mode, threads
        self._whitenings: list[Array] = []
        self._right: Array | None = None
        rows, columns = tensor.shape[mode], math.prod(np.delete(tensor.shape, mode).tolist())
        real = tensor.dtype.kind != "c"
        if real and rows and columns >= _WIDE * rows:
            self._whiten(self._gram() if gram is None else gram)
            return
        refuse_non_finite(tensor)
        matrix = np.moveaxis(tensor, mode, 0).reshape(rows, columns)
        if real and columns and rows >= _WIDE * columns:
            other = ModeSvd(matrix, 1, threads)
            self.left, self.values, self._right = other.right(columns, np.dtype(float)), other.values, other.left
        else:
            self.left, self.values, right = np.linalg.svd(NUMPY.take(matrix), full_matrices=False)
            self._right = right.T

    def right(self, count: int, dtype: DType) -> Array:
        """The leading right singular vectors, as columns."""
        if self._right is not None:
            return self._right[:, :count].astype(dtype)
        tensor, mode = self._tensor, self._mode
        others, found = (*tensor.shape[:mode], *tensor.shape[mode + 1 :]), min(count, len(self._last))
        vectors = np.empty((math.prod(others), count), dtype)
        if found:
            out = np.moveaxis(vectors.reshape(*others, count)[..., :found], -1, mode)
            chain = mode_chain(tensor.shape, mode, [*self._whitenings, self._last[:found]])
            chain.apply(tensor[None], out[None], self._threads)
        if found < count:
            vectors[:, found:] = 0
            vectors[:count, found:] = _completed(vectors[:, :found], count - found)
        return vectors

    def _gram(self) -> Array:
        # The kernels repeat to the bit, so the whitened rows are computed again and never stored.
        chain = mode_chain(self._tensor.shape, self._mode, self._whitenings)
        return chain.gram(self._tensor[None], None, self._mode, self._mode + 1, self._threads)

    def _whiten_by_draw(self) -> tuple[Array, Array] | None:
        """The SVD of a few columns does the work of two whitenings, unless others are unlike them."""
        moved = np.moveaxis(self._tensor, self._mode, -1)
        columns, count = moved[..., 0].size, _DRAWN * moved.shape[-1]
        places = np.unravel_index(np.random.default_rng(0).integers(columns, size=count), moved.shape[:-1])
        vectors, values, _ = np.linalg.svd(moved[places].T.astype(float), full_matrices=False)
        norms = values.clip(_NOISE / 16 * values[0]) * math.sqrt(columns / count)
        if norms[-1] > 1 / SAFE_ENERGY:
            self._whitenings = [(vectors / norms).T]
            # Larger whitened rows would magnify the rounding of the steps to come.
            if np.isfinite(gram := self._gram()).all() and np.linalg.eigvalsh(gram)[-1] < 4:
                return vectors * norms, gram
        self._whitenings = []
        return None

    def _whiten(self, gram: Array) -> None:
        exponent = 0
        if not 1 / SAFE_ENERGY < gram.diagonal().max() < SAFE_ENERGY:
            refuse_non_finite(self._tensor)
            exponent = math.frexp(np.abs(self._tensor.astype(float)).max())[1]
            self._tensor = np.ldexp(self._tensor, -exponent, dtype=float)
            gram = self._gram()
        factor = np.eye(len(gram))  # unfolding = factor @ whitened rows
        if self._tensor.size >= 16 * _DRAWN * len(gram) ** 2 and np.linalg.eigvalsh(gram)[0] < _NOISE * gram.max():
            factor, gram = self._whiten_by_draw() or (factor, gram)
        while True:
            energies, vectors = np.linalg.eigh(gram)
            present = energies > (_ABSENT if len(self._whitenings) >= 2 else -np.inf if energies[-1] > 0 else 0)
            energies, vectors = energies[present], vectors[:, present]
            largest = energies.max(initial=0)
            norms = np.sqrt(energies.clip(_NOISE * largest))
            factor, whitening = factor @ (vectors * norms), (vectors / norms).T
            if (energies >= _WHITE * largest).all():
                break
            self._whitenings.append(whitening)
            gram = self._gram()
        self.left, values, rotation = _polished_svd(factor)
        self.values = np.ldexp(np.pad(values, (0, len(factor) - len(values))), exponent)
        self._last = rotation @ whitening
