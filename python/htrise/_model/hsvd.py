"""The hierarchical SVD of a `Network` (Grasedyck, 2010): orthonormal bases, accurate norms, and truncation."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from htrise._model.cores import as_matrix
from htrise._model.dense import (
    CLEAR,
    GRAM_NOISE,
    adjoint,
    along_each,
    core_product,
    count_within,
    leading_eigenvectors,
    mode_gram,
    peak_exponent,
    unfolding,
    zeros_together,
)
from htrise._model.dense import times_power_of_two as shifted
from htrise._model.network import Network, inner_product
from htrise._types import Array

EPSILON = 2.0**-52
_SMALL = 1 << 12  # numbers; up to this many, Householder's QR is as fast as Gram matrices
_SAFE_SQUARE = 2.0**600


class Orthonormal(NamedTuple):
    """The tensor is `network` times 2 ** `exponent`. All bases below the root are orthonormal."""

    network: Network
    exponent: int
    norm: float  # of `network`
    magnitude: float  # what the norm would be if no terms had cancelled in the root; rounding is relative to this


def _inverse_factor(matrix: Array) -> tuple[Array, Array] | None:
    """The Cholesky factor of a Gram matrix of unit vectors, and its inverse, if they are well conditioned."""
    lower = _cholesky(matrix)
    if lower is None or lower.diagonal().real.min(initial=1) < 1 / 16:
        return None
    inverse = np.linalg.inv(lower)
    return (lower, inverse) if np.vdot(inverse, inverse).real <= 2 * len(matrix) + 128 else None


def orthonormal_rows(rows: Array, threads: int, room: Array | None = None) -> tuple[Array, Array]:
    """(factor, Q) with orthonormal rows in Q, and `factor @ Q` within rounding of each of the given rows.

    A Gram matrix is several times as fast as Householder's QR, but exact only if it is well conditioned. So its
    eigenvectors first rotate the rows, which loses nothing, until the rows that are more than rounding are so.
    Q may be put in `room`.
    """
    factor, scales = np.eye(len(rows)), None
    for _ in range(4 if rows.size > _SMALL and rows.shape[1] >= 2 * len(rows) else 0):
        products = mode_gram(rows, 0, False, threads)
        squares = products.diagonal().real
        if scales is None:
            if not squares.max() < _SAFE_SQUARE or rows[squares < 1 / _SAFE_SQUARE].any():
                break
            scales = np.sqrt(squares.clip(1 / _SAFE_SQUARE))[:, None]
        norms = np.sqrt(squares)
        if not (kept := np.abs(factor / scales).max(axis=0) * norms > 8 * EPSILON).all():
            factor, rows, norms, products = factor[:, kept], rows[kept], norms[kept], products[kept][:, kept]
        products = products / norms / norms[:, None]
        if found := _inverse_factor(products):
            return factor * norms @ found[0], core_product(rows, [found[1] / norms], threads, room)
        vectors = np.linalg.eigh(products)[1]
        factor, rows = factor * norms @ vectors, core_product(rows, [adjoint(vectors) / norms], threads)
    q, r = np.linalg.qr(rows.T)
    sizes = np.abs(factor := factor @ r.T)
    kept = (sizes > 8 * EPSILON * sizes.max(axis=1, keepdims=True, initial=0)).any(axis=0)
    return factor[:, kept], q.T[kept]


def orthonormalised(network: Network, threads: int) -> Orthonormal:
    """From the leaves up, each node passes the triangular factor of its basis to its parent."""
    cores, exponent = list(network.cores), 0
    factors: list[Array | None] = [None] * network.root
    rooms = zeros_together([(0 if it is None else it.size,) for it in cores], float)
    for node in network.tree.nodes:
        if (core := cores[node]) is not None:
            core = core_product(core, [None, *(factors[child] for child in network.children[node])], threads)
            factor, rows = orthonormal_rows(as_matrix(core), threads, rooms[node])
            shift = peak_exponent(factor)
            cores[node], factors[node] = rows.reshape(len(rows), *core.shape[1:]), shifted(factor.T, -shift)
            exponent += shift
    root, below = network.transfer(network.root), [factors[child] for child in network.tree.top]
    terms = np.abs(root)
    for axis, own in enumerate(below, 1):
        if own is not None:
            terms *= np.hypot.reduce(np.abs(own), axis=0, initial=0).reshape(-1, *[1] * (root.ndim - axis - 1))
    shift = peak_exponent(terms)
    cores[-1] = root = shifted(along_each(root, below), -shift)
    norm, magnitude = float(np.linalg.norm(root.ravel())), float(np.linalg.norm(shifted(terms, -shift).ravel()))
    return Orthonormal(Network(network.tree, cores), exponent + shift, norm, max(norm, magnitude))


def norm(network: Network, threads: int) -> float:
    """From the root of the orthonormal form, where a difference has cancelled before anything is squared."""
    form = orthonormalised(network, threads)
    return float(np.ldexp(form.norm, form.exponent))


def dot(a: Network, b: Network, threads: int) -> complex:
    with suppress(FloatingPointError), np.errstate(all="raise"):
        if np.isfinite(product := inner_product(a, b)):
            return product
    first, second = orthonormalised(a, threads), orthonormalised(b, threads)
    product, exponent = inner_product(first.network, second.network), first.exponent + second.exponent
    return complex(np.ldexp(product.real, exponent), np.ldexp(product.imag, exponent))


def truncated(form: Orthonormal, rtol: float, max_rank: int | None, threads: int) -> tuple[Network, float]:
    """The tensor with the lowest ranks that the hierarchical SVD finds, and a bound on its relative error.

    The result has orthonormal bases, and no direction that carries nothing.
    """
    # An estimate of one pass's rounding, which grows with the number of nodes and with their ranks.
    steps = sum(1 + form.network.rank(node) / 8 for node in form.network.tree.nodes)
    rounding = 4 * EPSILON * math.sqrt(1 + steps) * form.magnitude
    network, lost = _projected(form.network, max(rtol * form.norm - 5 * rounding, rounding) ** 2, max_rank, threads)
    exponent, error = form.exponent, math.sqrt(lost) + 3 * rounding
    if lost > rounding**2:
        # What one node has dropped may have been all that another's direction served for.
        again = orthonormalised(network, threads)
        network, lost = _projected(again.network, math.ldexp(rounding, -again.exponent) ** 2, None, threads)
        exponent, error = exponent + again.exponent, error + math.ldexp(math.sqrt(lost), again.exponent)
    # The nodes' projections do not commute, so the error can pass the tensor's norm, but not by more than the result's.
    error = min(error, form.norm + math.ldexp(np.linalg.norm(network.transfer(network.root)), exponent - form.exponent))
    return network.times_power_of_two(exponent), error / form.norm if form.norm else 0.0


def _projected(network: Network, allowance: float, max_rank: int | None, threads: int) -> tuple[Network, float]:
    """Projects each node on its leading singular vectors. The squared error is at most the sum of what they drop."""
    root, top = network.transfer(network.root), network.tree.top
    # For each node, W with W @ adjoint(W) the Gram matrix of the tensor's unfolding, in the node's basis.
    weights: dict[int, Array] = {}
    kept: dict[int, Array] = {}  # columns, for the nodes that lose any
    waiting, lost = network.root, 0.0  # the nodes that have yet to get their share of the allowance
    if len(top) == 2:  # the two unfoldings are each other's transposes, so one error serves both
        left, values, right = np.linalg.svd(root[0], full_matrices=False)
        count, lost = count_within(values**2, allowance / (waiting - 1), max_rank)
        for node, vectors in zip(top, (left, right.T), strict=True):
            weights[node] = vectors * values
            if count < len(vectors):
                kept[node] = vectors[:, :count]
        waiting -= 2
    for node in reversed(network.inner[: -1 if len(top) == 2 else None]):
        core = root if node == network.root else core_product(network.transfer(node), [weights.pop(node).T], threads)
        for axis, child in enumerate(network.children[node], 1):
            share = max(allowance - lost, allowance / network.root) / waiting
            weights[child], leading, dropped = _leading(core, axis, share, max_rank, threads)
            if leading.shape[1] < len(leading):
                kept[child] = leading
            lost, waiting = lost + dropped, waiting - 1

    cores = list(network.cores)
    for node, children in enumerate(network.children):
        if (own := cores[node]) is None:
            cores[node] = kept[node].T if node in kept else None
        elif kept:
            below = (adjoint(kept[child]) if child in kept else None for child in children)
            # A copy, which holds on neither to a workspace nor to the one allocation of all the old cores.
            cores[node] = core_product(own, [kept[node].T if node in kept else None, *below], threads).copy()
    return Network(network.tree, cores), lost


def _leading(core: Array, axis: int, allowance: float, most: int | None, threads: int) -> tuple[Array, Array, float]:
    """Of an unfolding: a square root of its Gram matrix, the left singular vectors to keep, and the energy dropped."""
    rows = core.shape[axis]
    most = rows if most is None else min(most, rows)
    if 0 < rows**2 <= core.size:
        products = mode_gram(core, axis, False, threads)
        noise, identity = GRAM_NOISE * products.trace().real, np.eye(rows)
        # Cholesky's factor exists only if every eigenvalue is above the shift, and costs far less than finding them.
        whole = most == rows and _cholesky(products - (allowance + CLEAR * noise) * identity) is not None
        if whole or allowance > CLEAR * noise or _cholesky(products - CLEAR * noise * identity) is not None:
            vectors, lost = (identity, 0.0) if whole else leading_eigenvectors(products, allowance - noise, most)
            if (root := _cholesky(products + noise * identity)) is not None:
                return root, vectors.T, lost + noise if len(vectors) < rows else 0.0
    vectors, values, _ = np.linalg.svd(orthonormal_rows(unfolding(core, axis), threads)[0], full_matrices=False)
    count, lost = count_within(values**2, allowance, most)
    return vectors * values, vectors[:, :count], lost


def _cholesky(matrix: Array) -> Array | None:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
