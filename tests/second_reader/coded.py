"""docs/format-coded.md: codebooks and coded samples."""

import json
import math
from typing import NamedTuple

import numpy as np

from second_reader.arithmetic import orthonormalise, padded
from second_reader.bases import Bases, joined, tile_counts
from second_reader.coder import USUAL, WITH_A_PRIOR, read_levels
from second_reader.cursor import value_of
from second_reader.leaves import Leaf

FLAGS = ["follows", "predicted", "growing", "float64", "sample steps", "field steps", "scaled", "corrected"]


class Codebook:
    def __init__(self, cursor, axes):
        self.block, self.tile = cursor.numbers(axes), cursor.numbers(axes)
        self.order, self.leaves = list(range(1 + axes)), [Leaf()] * (1 + axes)
        self.weights, self.bases = [USUAL, WITH_A_PRIOR] * 2, None
        self.revise(cursor)

    def revise(self, cursor):
        while change := cursor.number():
            cursor.seen.add(f"change {change}")
            if change == 1:
                self.order = cursor.numbers(len(self.order))
            elif change == 2:
                axis = cursor.number()
                self.leaves[axis] = Leaf.read(cursor)
            elif change == 3:
                use = cursor.number()
                self.weights[use] = cursor.weights()
                cursor.seen.add(f"weights for use {use}")
            elif change == 4:
                self.bases = Bases(*json.loads(cursor.sized().rest))
            else:
                self.grow(cursor, self.bases, self.bases.ranks)

    def grow(self, cursor, bases, old):
        ranks = [rank + cursor.number() for rank in old]
        order = cursor.numbers(len(ranks)) if cursor.number() else bases.order
        cursor.seen.update(["nodes in a new order"] * (order != bases.order))
        bases.grow(ranks, order, cursor.sized().integers)
        for node, first in enumerate(old):
            orthonormalise(bases.matrix(node), first)


class Left(NamedTuple):
    """By a block, for that of the next record."""

    code: int
    unit: float
    latent: np.ndarray
    prior: np.ndarray


def along(matrix, axes, sample_axis, field_axis):
    """A matrix over samples and fields, to broadcast with an array of that many axes."""
    if matrix.shape[1] == 1:
        return matrix.reshape([-1 if axis == sample_axis else 1 for axis in range(axes)])
    return np.moveaxis(matrix.reshape(*matrix.shape, *[1] * (axes - 2)), (0, 1), (sample_axis, field_axis))


class Record:
    """`values` are its samples. `last` is the record that holds the sample before them."""

    def __init__(self, cursor, samples, settings, book, last):
        shape, self.dtype = settings["sample_shape"], np.dtype(settings["dtype"])
        self.field_axis = 1 + settings["field_axis"] if "field_axis" in settings else None
        self.book, self.seen, self.samples, self.axes = book, cursor.seen, samples, 1 + len(shape)
        self.fields = shape[self.field_axis - 1] if self.field_axis else 1
        byte = cursor.take(3)[0]
        self.flags = flags = {name for bit, name in enumerate(FLAGS) if byte >> bit & 1}
        self.seen.update(f"{'growing' if 'growing' in flags else 'flat'}: {name}" for name in flags - {"growing"})
        self.across = Leaf.read(cursor) if samples > 1 else Leaf()
        if "follows" in flags:
            self.depth, self.scaling = last.depth + 1, last.scaling
            self.seen.update(["long chain"] * (self.depth > 8), ["longest chain"] * (self.depth == 63))
            self.seen.update(["corrections in a chain"] * ("corrected" in flags))
        else:
            self.depth, self.scaling = 0, self.read_scaling(cursor) if "scaled" in flags else None
        self.factors = [cursor.signed() for _ in range(6 * min(samples, 2) if "predicted" in flags else 0)]
        self.seen.update(["twelve factors"] * (len(self.factors) == 12))
        self.values, self.left = np.zeros((samples, *shape), self.dtype), []
        for number, (place, block) in enumerate(cursor.blocks(shape, book.block)):
            self.decode(block, self.values[place], last.left[number] if self.depth else None)

    def read_scaling(self, cursor):
        codes, varying = (cursor.codes(cursor.spread(self.samples, self.fields)) for _ in range(2))
        centres = cursor.array("f8", *cursor.spread(self.samples, self.fields)) if cursor.number() else np.zeros((1, 1))
        power = value_of(codes // 2**20 * 2**20, 20)
        self.seen.update(["centres"] * bool(centres.any()), ["constants"] * (not varying.all()))
        a = np.where(varying, value_of(codes, 20) / power, 0)
        return [along(matrix, self.axes, 0, self.field_axis) for matrix in (a, centres, power)]

    def decode(self, cursor, out, before):
        book, order = self.book, self.book.order
        if "growing" in self.flags:
            shape = [self.samples, math.prod(tile_counts(out.shape[1:], book.tile)), *book.bases.latent_shape()]
            x = self.latent(cursor, shape, [self.across.period(shape[0])] + [2] * len(shape[1:]), 0, None, before)
            x = book.bases.decode(self.across.apply(x, 0, self.seen), book.tile, self.seen)
            self.seen.update(["edge tiles"] * bool(np.mod(out.shape[1:], book.tile).any()))
            x = joined(x, out.shape[1:], moved_back=False)
        else:
            shape, leaves = out.transpose(order).shape, [book.leaves[axis] if axis else self.across for axis in order]
            field_axis = order.index(self.field_axis) if self.field_axis else None
            x = self.latent(cursor, shape, list(map(Leaf.period, leaves, shape)), order.index(0), field_axis, before)
            for axis, leaf in enumerate(leaves):
                x = leaf.apply(x, axis, self.seen)
            x = x.transpose(np.argsort(order))
        if self.scaling:
            (a, centre, power), most = self.scaling, float(np.finfo(self.dtype).max)
            with np.errstate(over="ignore"):
                x = (x.astype(float) * a + centre) * power
            self.seen.update(["clamped"] * bool(abs(x).max() > most))
            x = x.clip(-most, most)
        out[...] = x
        if "corrected" in self.flags and (count := cursor.number()):
            self.correct(cursor, out, count - 1)
        elif "corrected" in self.flags:
            self.seen.add("block without corrections")

    def latent(self, cursor, shape, periods, sample_axis, field_axis, before):
        flags, real = self.flags, np.float64 if "float64" in self.flags else np.float32
        spread = self.samples if "sample steps" in flags else 1, self.fields if "field steps" in flags else 1
        codes, prior = cursor.codes(spread, before.code if before else 0), before and padded(before.prior, shape)
        weights = self.book.weights[2 * ("growing" in flags) + ("follows" in flags)]
        levels, steps = read_levels(cursor, shape, periods, weights, prior, True), value_of(codes, 9).astype(real)
        sizes = np.where(abs(levels) > 1, abs(levels).astype(real) - real(0.03125), abs(levels) * 1.15625).astype(real)
        latent = np.where(levels < 0, -sizes, sizes) * along(steps, len(shape), sample_axis, field_axis)
        unit = before.unit if before else steps.min()
        if before and self.factors:
            self.seen.update(["ranks grow in a chain"] * (before.latent.shape != latent.shape))
            x = padded(before.latent, shape)
            c = sum(abs(x) >= unit * real(2**c) for c in range(1, 6))
            c[1:] += len(self.factors) - 6
            latent += np.where(abs(x) < unit / real(16), real(0), np.array(self.factors, real)[c] / real(64) * x)
        m, rate = abs(levels).astype(np.float32) / np.float32(2), np.float32(max(1 / (self.depth + 1), 0.125))
        afresh = self.depth == 0 or (self.depth == 1 and "predicted" in flags)
        self.left.append(Left(codes[0, 0], unit, latent, m if afresh else prior * (np.float32(1) - rate) + m * rate))
        return latent

    def correct(self, cursor, out, count):
        positions, exact = np.cumsum(1 + np.array(cursor.numbers(count), int)) - 1, cursor.array(self.dtype, count)
        steps = along(value_of(cursor.codes((1, self.fields)), 9), self.axes, 0, self.field_axis)
        levels = cursor.image(out.transpose(self.book.order).shape).transpose(np.argsort(self.book.order))
        with np.errstate(over="ignore"):
            out[...] = np.where(levels != 0, out.astype(float) + levels * steps, out)
        out.flat[positions] = exact
        self.seen.update(["correcting steps"] * bool(levels.any()), ["exact values"] * bool(count))
