"""htucker's SVD and HOSVD. Their tolerances hold for each unfolding, not for the whole tensor."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from htrise import linalg
from htrise._api.validation import numeric_array, real_array
from htrise._model.svd import ModeSvd, rank_within
from htrise._threads import check_threads
from htrise._types import Array

_DEFAULT_TOLERANCE = 1e-8


def truncated_svd(
    a: Any,
    truncation_threshold: float | None = None,
    full_matrices: bool = True,
    compute_uv: bool = True,
    hermitian: bool = False,
) -> Any:
    """[u, s, v] without the singular values below the threshold, or only s if not `compute_uv`."""
    if hermitian or (full_matrices and compute_uv and truncation_threshold is None):
        u, s, v = np.linalg.svd(real_array(a), full_matrices=full_matrices, hermitian=hermitian)
    else:
        u, s, v = linalg.truncated_svd(a)
    if truncation_threshold is not None:
        count = np.count_nonzero(s >= truncation_threshold)
        u, s, v = u[:, :count], s[:count], v[:count]
    return [u, s, v] if compute_uv else s


def hosvd(
    tensor: Any,
    rtol: float | None = None,
    tol: float | None = None,
    threshold: float | None = 1e-8,
    norm: float | None = None,
    dimensions: int | None = None,
) -> tuple[Array, list[Array]]:
    """(core, factors). Each mode loses at most `tol`, or `rtol` times the norm, and singular values below `threshold`.

    A matrix's core is diagonal. `dimensions` has no effect, as in htucker.
    """
    tensor = numeric_array(tensor)
    if tensor.ndim == 2:
        u, s, v = linalg.truncated_svd(tensor)
        count = _rank(s, tol, rtol, threshold, norm)
        return np.diag(s[:count]), [u[:, :count], v[:count].T]
    factors = _factors(tensor, range(tensor.ndim), tol, rtol, threshold, norm)
    return linalg.multi_mode_dot(tensor, factors, transpose=True), factors


def hosvd_only_for_dimensions(
    tensor: Any,
    tol: float | None = None,
    rtol: float | None = None,
    threshold: float | None = 1e-8,
    norm: float | None = None,
    dims: Sequence[int] | None = None,
    batch_dimension: int | None = None,
    contract: bool = False,
) -> Any:
    """The factors of `hosvd` for the axes `dims`, but for the batch axis. With `contract`, (core, factors)."""
    tensor = numeric_array(tensor)
    axes = range(tensor.ndim)
    skipped = None if batch_dimension is None else axes[batch_dimension]
    modes = [axes[mode] for mode in (axes if dims is None else dims) if axes[mode] != skipped]
    if tensor.ndim == 2:
        both = hosvd(tensor, rtol, tol, threshold, norm)[1]
        factors = [both[mode] for mode in modes]
    else:
        factors = _factors(tensor, modes, tol, rtol, threshold, norm)
    return (linalg.multi_mode_dot(tensor, factors, modes, transpose=True), factors) if contract else factors


def _factors(tensor: Array, modes: Iterable[int], *limits: float | None) -> list[Array]:
    svds = (ModeSvd(tensor, mode, check_threads(None)) for mode in modes)
    return [svd.left[:, : _rank(svd.values, *limits)] for svd in svds]


def _rank(values: Array, tol: float | None, rtol: float | None, threshold: float | None, norm: float | None) -> int:
    if tol is None:
        tol = _DEFAULT_TOLERANCE if rtol is None else rtol * (np.hypot.reduce(values) if norm is None else norm)
    return rank_within(values[values >= (threshold or 0)], tol)
