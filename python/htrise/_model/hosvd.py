"""The factors of the HOSVD, each by the fastest way that is exact enough for it."""

import math
from collections.abc import Sequence

import numpy as np

from htrise import _core
from htrise._model.dense import CLEAR, GRAM_NOISE, along, along_each, leading_eigenvectors, mode_gram, unfolding
from htrise._model.fields import squared_norms
from htrise._model.svd import SAFE_ENERGY, ModeSvd, rank_for
from htrise._types import FLOAT32, Array, DType

_SINGLE_NOISE = 2.0**-19  # as `GRAM_NOISE`, for products in float32
_SINGLE_ENERGY = 2.0**50  # squared norms within this factor of 1 are safe in float32
_STRONG = 2.0**-14  # a direction with this share of the energy is found to 2**7 roundings by a Gram matrix
_ROUNDING = 2.0**-47  # a relative error that is as good as none
_AT_ONCE = 1 << 18  # values of a residual


def factors_of(
    tensor: Array, ranks: Sequence[int | None], rtol: float | None, dtype: DType, threads: int
) -> list[Array]:
    """For each mode, at most `ranks` left singular vectors: the fewest that leave a relative error of `rtol`."""
    factors = []
    single = dtype == FLOAT32 and (rtol is None or rtol**2 > CLEAR * _SINGLE_NOISE or any(ranks))
    # Once Gram matrices have proved too coarse, or are sure to, the tensor may well have low ranks up to rounding.
    fine = rtol is not None and rtol**2 <= (CLEAR + 1) * GRAM_NOISE
    for mode, most in enumerate(ranks):
        vectors = products = None
        shrinks = most is not None if rtol is None else rtol > 16 * _ROUNDING
        least, wide = most if rtol is None else 0, 0 < tensor.shape[mode] ** 2 <= tensor.size
        basis = _numerical_range(tensor, mode, least, threads) if fine and shrinks else None
        if basis is None and wide and single:
            vectors = _by_gram(mode_gram(tensor, mode, True, threads), most, rtol, _SINGLE_NOISE, False, threads)
            single = vectors is not None
        if basis is None and wide and vectors is None:
            products = mode_gram(tensor, mode, False, threads)
            vectors = _by_gram(products, most, rtol, GRAM_NOISE, np.finfo(dtype).bits == 32, threads)
            if vectors is None and shrinks and not fine:
                basis, fine = _numerical_range(tensor, mode, least, threads), True
        if basis is not None:  # the later modes gain too, as their singular vectors stay the same
            svd = ModeSvd(tensor := along(tensor, basis.T, mode), mode, threads)
            vectors = basis @ svd.left[:, : rank_for(svd.values, most, rtol and math.sqrt(rtol**2 - _ROUNDING**2))]
        elif vectors is None:
            svd = ModeSvd(tensor, mode, threads, products)
            vectors = svd.left[:, : rank_for(svd.values, most, rtol)]
        factors.append(vectors.astype(dtype))
    return factors


def _by_gram(
    products: Array, most: int | None, rtol: float | None, share: float, rounded: bool, threads: int
) -> Array | None:
    """The leading eigenvectors, if the rounding, that `share` of the trace, is small beside the error that they leave.

    `rounded` says that they will be rounded to a coarser type than the products', which hides the difference.
    """
    total, rows, single = float(products.trace().real), len(products), share > GRAM_NOISE
    if not 1 / (limit := _SINGLE_ENERGY if single else SAFE_ENERGY) < total < limit:
        return None
    noise, most = share * total, rows if most is None else min(most, rows)
    allowance = -1.0 if rtol is None else rtol**2 * total - noise
    vectors, lost = leading_eigenvectors(products, allowance, most, threads)
    if len(vectors) < most and allowance < CLEAR * noise:
        return None
    weakest = np.vdot(vectors[-1], products @ vectors[-1]).real if len(vectors) else total
    exact = max(lost, allowance) > CLEAR * noise or weakest > (1 / 64 if single else _STRONG) * total
    return vectors.T if exact or (rounded and rtol is None) else None


def _numerical_range(tensor: Array, mode: int, least: int | None, threads: int) -> Array | None:
    """At least `least` orthonormal columns that hold the unfolding up to rounding, if half of all will do.

    They come from a product with random matrices along the other modes, and their residual is then measured.
    """
    rows, rng = tensor.shape[mode], np.random.default_rng(0)
    if tensor.dtype != float or not 0 < rows**2 <= tensor.size:
        return None
    if not 1 / SAFE_ENERGY < (total := squared_norms(tensor[None], False, threads)[0]) < SAFE_ENERGY:
        return None
    others = [at for at, size in enumerate(tensor.shape) if at != mode and size > 1]
    width = 2 + math.ceil((rows / 2) ** (1 / max(len(others), 1)))
    sketches = [
        rng.standard_normal((width, size)) if at in others and size > width else None
        for at, size in enumerate(tensor.shape)
    ]
    left, values, _ = np.linalg.svd(unfolding(along_each(tensor, sketches, 0), mode), full_matrices=False)
    count = max(int(np.count_nonzero(values > _ROUNDING / 16 * values[0])) + 2, least or 0)
    if count > min(rows // 2, len(values)):
        return None
    lost, basis, axis = 0.0, left[:, :count].T.copy(), others[0]
    for part in np.array_split(tensor, min(1 + tensor.size // _AT_ONCE, tensor.shape[axis]), axis):
        _core.residual(part[None], mode, mode + 1, basis, residual := _core.scratch((1, *part.shape), False), threads)
        lost += squared_norms(residual, False, threads)[0]
    return basis.T if lost <= _ROUNDING**2 * total else None
