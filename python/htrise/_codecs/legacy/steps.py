"""The search for the largest steps that keep a block within its share of the bound."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from htrise._codecs.legacy.sampling import Sample
from htrise._codecs.legacy.scales import LEAST_STEP, STEP_BITS, code_of, value_of
from htrise._core import FINE_ERROR
from htrise._types import Array, Shape

_MOST_TRIALS = 20
# The share of the bytes that one more trial is not worth.
_WASTE = 0.005
# The squared error, in steps, that a bit buys.
_ERROR_PER_BIT = 0.33


class StuckError(Exception):
    """No step meets the bound in this arithmetic."""


class Trial(NamedTuple):
    codes: Array
    levels: Array
    shares: Array  # of the bound
    squared: Array | None  # the yardstick's errors, if they were measured


class Target(NamedTuple):
    """Shares of the bound: a matrix over samples and fields, or one for all."""

    wanted: Array
    most: Array
    floor: Array | float = 0.0  # that truncation has taken
    loose: bool = False  # what is left over is not lost


def worst(matrix: Array, shape: Shape) -> Array:
    """The largest over the axes that have one step."""
    axes = tuple(axis for axis in (0, 1) if shape[axis] < matrix.shape[axis])
    return np.asarray(matrix.max(axis=axes, keepdims=True)) if axes else matrix


def _snapped(steps: Array, coarseness: int) -> Array:
    codes = code_of(np.maximum(steps, LEAST_STEP), STEP_BITS)
    return np.asarray(codes >> coarseness << coarseness) if codes.size > 1 else codes


def search(attempt: Callable[[Array], Trial], sample: Sample, steps: Array, caps: Array, target: Target) -> Trial:
    """`steps` are a first guess, with one for each row of the sample. None may pass `caps`."""
    shape, flat = steps.shape, steps.ravel()
    # The values that the error is spread over; the fewer, the more it jumps with each new step.
    errors, bits = sample.estimates(flat)
    counts = (errors / (FINE_ERROR * flat**2)).reshape(shape)
    total = float(counts.sum())
    slack = 0.2 if target.loose else min(max(_WASTE * bits * _ERROR_PER_BIT / (FINE_ERROR * total + 1), 0.002), 0.05)
    slack = max(slack, min(0.5 / (total + 1), 0.05))
    margin = np.minimum(0.5 / np.sqrt(counts + 1), 0.1) if steps.size > 1 else 0.0
    aim = 1.0 if target.loose else 1 - slack / 2 - margin
    # Many steps are worth only as many bits as they have values to save on.
    coarseness = max(STEP_BITS - int(total / steps.size).bit_length(), 0)
    loosest, room = worst(caps, shape), target.wanted - target.floor
    patience = 2 if target.loose else 3 if steps.size > 1 or total > 1e4 else 5
    steps = np.where(steps < loosest, steps * aim**0.55, steps)
    best = last = slopes = None
    for number in range(_MOST_TRIALS):
        trial = attempt(_snapped(np.minimum(steps, caps), coarseness))
        used = worst((trial.shares - target.floor) / room, shape)
        outside = worst(~(trial.shares <= target.most), shape)
        if not outside.any():
            if best is None or trial.codes.sum() > best.codes.sum():
                best = trial
            if np.where(steps >= loosest, 1, np.minimum(used + 2 * margin, 1)).sum() >= (1 - slack) * steps.size:
                return best
        if best is not None and number + 1 >= patience:
            return best
        used = np.fmax(np.fmin(used, 1e6), 1e-6)
        tried = np.minimum(steps, worst(value_of(trial.codes, STEP_BITS), shape) * (1 + 2.0**-STEP_BITS))
        if slopes is None:  # of the error against the step, both in logarithms
            slopes = (np.log((sample.errors(flat * 1.1) + 1e-300) / (errors + 1e-300)) / math.log(1.1)).reshape(shape)
            slopes = np.where(errors.reshape(shape) > 0, slopes, 2).clip(0.3, 2)
        elif last is not None and steps.size == 1 and abs(moved := math.log((tried / last[0]).item())) > 0.01:
            slopes = (np.log(used / last[1]) / moved).clip(0.1, 2)
        last = tried, used
        # Each failure makes the next trial more careful.
        care = 1 - min(0.002 * 2.0**number, 0.5) * outside * (number > 0)
        factors = (aim * care / used) ** (1 / slopes)
        factors = np.where(outside, factors.clip(0.1, 1 - 2.0 ** (1 - STEP_BITS)), factors.clip(0.5, 2))
        # Steps that hold are left alone after a while, so that those that do not can settle.
        settled = ~outside & (number >= 1 and steps.size > 1)
        steps = np.where(settled, steps, tried * factors)
    raise StuckError
