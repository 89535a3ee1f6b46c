"""docs/format-bases.md: quantised bases, and samples in them."""

import json
import math

import numpy as np

from second_reader.arithmetic import orthonormalise
from second_reader.bases import Bases, joined, tile_counts
from second_reader.chunks.arrangement import Arrangement
from second_reader.chunks.bits import BitString, unfold
from second_reader.chunks.chunk import read_chunk
from second_reader.chunks.predicted import read_predicted
from second_reader.coded import along

DOUBLE, FIELD_CODES, CODES_BY_SAMPLE, RANGES, CENTRED, CHUNK, SINGLE_RANGES = FLAGS = 1, 2, 4, 8, 16, 32, 64


def _read_block(cursor, shape):
    (shift, coding), size = divmod(cursor.number(), 2), math.prod(shape)
    if coding:
        arrangement = Arrangement(shape)
        values = arrangement.restore(read_predicted(cursor, np.zeros(arrangement.shape, bool))).ravel().tolist()
    else:
        bits = BitString(cursor)
        values = [unfold(bits.adaptive()) for _ in range(size)]
        bits.finish()
    if shift:
        bits = BitString(cursor)
        values = [value * 2**shift + bits.bits(shift) for value in values]
        bits.finish()
    assert not cursor.rest
    cursor.seen.update([f"levels in coding {coding}"], ["levels with a shift"] * bool(shift))
    return np.array(values, float).reshape(shape)


def read_levels(cursor, shape):
    levels = np.zeros(shape)
    step = max(32768 // math.prod(shape[1:]), 1) if levels.size else 1
    for start in range(0, len(levels) if levels.size else 0, step):
        levels[start : start + step] = _read_block(cursor.sized(), levels[start : start + step].shape)
        cursor.seen.update(["levels in several blocks"] * bool(start))
    return levels


def value_of(codes):
    return np.ldexp(1 + codes % 32 / 32, (codes // 32).astype(np.int32))


class QuantisedBases:
    def __init__(self, payload):
        self.reshape, self.tree, _ = json.loads(payload)
        self.growths = []  # the bases after each

    def grow(self, cursor):
        for _ in range(count := cursor.number()):
            bases = Bases(self.reshape, self.tree)
            if self.growths:
                last = self.growths[-1]
                bases.ranks, bases.order, bases.cores = last.ranks, last.order, list(last.cores)
            before = bases.ranks
            ranks = [rank + cursor.number() for rank in before]
            order = cursor.numbers(len(ranks)) if cursor.number() else bases.order
            cursor.seen.update(["quantised order changes"] * (order != bases.order), ["several growths"] * (count > 1))
            levels = cursor.sized()
            bases.grow(ranks, order, lambda shape, levels=levels: read_levels(levels, shape))
            assert not levels.rest
            for node, first in enumerate(before):
                orthonormalise(bases.matrix(node), first)
            self.growths.append(bases)

    def samples(self, cursor, count, settings):
        """Their values, and their mask or None."""
        shape, axis, seen = settings["sample_shape"], settings.get("field_axis"), cursor.seen
        dtype, fields = np.dtype(settings["dtype"]).newbyteorder("="), 1 if axis is None else shape[axis]
        flags, bases = cursor.number(), self.growths[cursor.number() - 1]
        steps = np.cumsum([cursor.signed(), *read_levels(cursor, [count - 1])])
        codes = np.ones((1, fields))
        if flags & (FIELD_CODES | CODES_BY_SAMPLE):
            codes = read_levels(cursor, [count if flags & CODES_BY_SAMPLE else 1, fields])
        gains, centres = value_of(steps)[:, None] * np.where(codes, value_of(codes - 1), 0), np.zeros((1, fields))
        if flags & RANGES:
            low, high = cursor.array("f4" if flags & SINGLE_RANGES else dtype, fields, 2).astype(dtype).T[:, None]
            centres = np.select([low > 0, high < 0], [low, high], 0).astype(float) if flags & CENTRED else centres

        tile = settings.get("tile", shape)
        padded = np.maximum(shape, tile).astype(int).tolist()
        tiles = math.prod(tile_counts(padded, tile))
        x = read_levels(cursor, [count * tiles, *bases.latent_shape()]).astype("f8" if flags & DOUBLE else "f4")
        x = joined(bases.decode(x.reshape(count, tiles, *x.shape[1:]), tile, seen), padded, moved_back=True)
        x = x[(slice(None), *map(slice, shape))].astype(float)

        def spread(matrix):
            return along(matrix, x.ndim, 0, None if axis is None else 1 + axis)

        x = (x * spread(gains) + spread(centres)).clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
        if flags & RANGES:
            x = np.where(x < spread(low), spread(low), np.where(x > spread(high), spread(high), x))
            x[x == 0] = 0
        seen.update(f"latents flag {flag} {'set' if flags & flag else 'clear'}" for flag in FLAGS)
        seen.update(["earlier growth"] * (bases is not self.growths[-1]), ["gain of 0"] * (not codes.all()))
        seen.update(
            ["quantised tiles"] * (tiles > 1), ["quantised part shorter than its tile"] * (padded != list(shape))
        )
        if not flags & CHUNK:
            return x, None
        chunk = cursor.take(len(cursor.rest))
        values, mask = read_chunk(chunk, seen, x)
        seen.update(["latents as a reference"] * (read_chunk(chunk, set(), 0 * x)[0].tobytes() != values.tobytes()))
        assert (values.shape, values.dtype.newbyteorder("=")) == (x.shape, dtype)
        seen.update(["latents and a mask"] * (mask is not None))
        return values, mask
