"""Fused multiply-adds, which NumPy lacks, and what the format builds on them."""

import math

import numpy as np


def _fused_double(a, b, c):
    (an, ad), (bn, bd), (cn, cd) = a.as_integer_ratio(), b.as_integer_ratio(), c.as_integer_ratio()
    return (an * bn * cd + cn * ad * bd) / (ad * bd * cd) if an and bn else a * b + c


def fma(a, b, c):
    """In the type of the array `c`."""
    a, b, wide = (np.asarray(it, float) for it in (a, b, c))
    if c.dtype == float:
        return np.frompyfunc(_fused_double, 3, 1)(a, b, wide).astype(float)
    # The product is exact. A sum that is rounded to odd can be rounded again without harm.
    product = a * b
    total = product + wide
    part = total - product
    lost = (product - (total - part)) + (wide - part)
    nudged = np.nextafter(total, np.copysign(np.inf, lost))
    return np.where((lost != 0) & (total.view(np.int64) % 2 == 0), nudged, total).astype(c.dtype)


def contract(matrix, x):
    """The sum over k of matrix[k, i] * x[..., k], in x's type."""
    matrix = matrix.astype(x.dtype)
    total = zeros = np.zeros((*x.shape[:-1], matrix.shape[1]), x.dtype)
    for start in range(0, len(matrix), 128):
        run = zeros
        for k in range(start, min(start + 128, len(matrix))):
            run = fma(matrix[k], x[..., k, None], run)
        total = total + run if start else run
    return total


def padded(array, shape):
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def dot(a, b):
    products = padded(a * b, -(-len(a) // 8) * 8)
    s = sum(products.reshape(-1, 8), np.zeros(8)).tolist()
    return ((s[0] + s[1]) + (s[2] + s[3])) + ((s[4] + s[5]) + (s[6] + s[7]))


def orthonormalise(rows, first):
    """In place, from that row on."""
    for number, v in enumerate(rows[first:], first):
        before = math.sqrt(dot(v, v))
        for u in [*rows[:number]] * 2:
            v -= dot(v, u) * u
        norm = math.sqrt(dot(v, v))
        v[:] = v / norm if norm > before * 2**-20 else 0
