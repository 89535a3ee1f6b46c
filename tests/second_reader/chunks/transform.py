"""docs/format-chunk.md: transforms."""

import math

import numpy as np

from second_reader.chunks.bits import high_half
from second_reader.chunks.corrections import add_dense, add_listed
from second_reader.chunks.leaves import Leaf
from second_reader.chunks.rows import read_rows

DIFFERENCED, LISTED, PREDICTION, TRELLIS, DENSE = 1, 2, 4, 8, 16


def _read_levels(cursor, leaves, flags):
    """With a frequency and a block for each axis: (K0, B0, K1, B1...)."""
    last = leading = len(leaves) - 1
    blocks = lines = math.prod(leaf.blocks for leaf in leaves[:last])
    while lines < 16 and leading:
        leading -= 1
        lines *= leaves[leading].frequencies
    order = [*range(0, 2 * leading, 2), 2 * last, 2 * last + 1, *range(2 * leading, 2 * last, 2)]
    order += range(1, 2 * last, 2)
    absent = np.zeros((), bool)
    for axis, leaf in enumerate(leaves):
        absent = np.logical_or.outer(absent, leaf.absent())
        place = "the last" if axis == last else "a leading" if axis < leading else "an inner"
        cursor.seen.update([f"short blocks along {place} axis"] * bool(leaf.absent().any()))
    absent, subband = absent.transpose(order), leaves[last].blocks * lines
    counts = absent.shape[: leading + (subband >= 64)]
    cursor.seen.add("row of one subband" if subband >= 64 else "row of several subbands")
    cursor.seen.update([f"{min(leading, 2)} leading axes", f"{min(last - leading, 2)} inner axes"])
    levels = read_rows(cursor, absent.reshape(*counts, -1), subband, flags & TRELLIS)
    if flags & DIFFERENCED:
        means = levels.reshape(-1, lines)[: leaves[last].blocks, :blocks]
        means[0] = means[0].cumsum(0, np.int32)
        means[:] = means.cumsum(0, np.int32)
        cursor.seen.update(["differenced means"] * (min(means.shape) > 1))
        cursor.seen.update(["differenced means with the trellis"] * bool(flags & TRELLIS and means.size > 1))
    return levels.reshape(absent.shape).transpose(np.argsort(order))


def _prediction(reference, leaves, factors):
    c = reference
    for leaf in leaves:
        c = leaf.undo(np.moveaxis(c, 0, -1))
    return c * factors[np.searchsorted(2.0 ** np.arange(-1, 6), abs(c), side="right")]


def read_transform(cursor, shape, learned, reference):
    """Its values, and whether they were predicted. `reference` is scaled and arranged, or None."""
    leaves = [Leaf(cursor.number(), size, learned, cursor.seen) for size in shape]
    flags, quantum, bias = cursor.number(), high_half(cursor, "f4"), np.float32(cursor.array("i1") / 256)
    assert flags < 32
    bias_of_one = np.float32(cursor.array("i1") / 256) if flags & TRELLIS else bias
    factors = cursor.array("i1", 8) / np.float32(64) if flags & PREDICTION else None
    x = _read_levels(cursor, leaves, flags).astype(np.float32)
    x = np.where(x == 0, x, np.copysign((abs(x) + np.where(abs(x) == 1, bias_of_one, bias)) * quantum, x))
    if flags & PREDICTION:
        x += _prediction(reference, leaves, factors)
        cursor.seen.add("prediction with the trellis" if flags & TRELLIS else "prediction without the trellis")
    for leaf in reversed(leaves):
        x = np.moveaxis(leaf.apply(x), -1, 0)
    x = x.copy()
    if flags & LISTED:
        add_listed(cursor, x.reshape(-1))
    if flags & DENSE:
        add_dense(cursor, x)
    return x, bool(flags & PREDICTION)
