"""The search for the largest steps that keep a block within its share of the bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from htrise._codec.quantised.sampling import FINE_ERROR, Sample
from htrise._codec.quantised.scales import MOST_STEP, STEP_BITS, code_of, value_of
from htrise._types import Array, Shape

_MOST_TRIALS = 20
# The share of the bytes that one more trial is not worth.
_WASTE = 0.004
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
    return np.asarray(matrix.max(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1), keepdims=True))


def _snapped(steps: Array, caps: Array, counts: Array) -> Array:
    """Many steps are worth only as many bits as they have values to save on."""
    codes = code_of(np.minimum(steps, caps), STEP_BITS).clip(-MOST_STEP, MOST_STEP)
    coarseness = (
        int(np.clip(np.log2((1 << STEP_BITS) / (1 + np.median(counts))), 0, STEP_BITS)) if codes.size > 1 else 0
    )
    return np.asarray(codes >> coarseness << coarseness)


def search(attempt: Callable[[Array], Trial], sample: Sample, steps: Array, caps: Array, target: Target) -> Trial:
    """`steps` are a first guess, with one for each row of the sample. None may pass `caps`."""
    shape, flat = steps.shape, steps.ravel()
    # The values that the error is spread over; the fewer, the more it jumps with each new step.
    counts = (sample.errors(flat) / (FINE_ERROR * flat**2)).reshape(shape)
    slack = float(np.clip(_WASTE * sample.bits(flat) * _ERROR_PER_BIT / (FINE_ERROR * counts.sum() + 1), 0.002, 0.04))
    slack = 0.2 if target.loose else slack
    margin = np.minimum(0.5 / np.sqrt(counts + 1), 0.1) * (steps.size > 1)
    aim = 1.0 if target.loose else 1 - slack / 2 - margin
    slopes = sample.slopes(flat).clip(0.3, 2).reshape(shape)
    patience = 2 if target.loose else 3 if steps.size > 1 or counts.sum() > 1e5 else 6
    best, last = None, None
    for number in range(_MOST_TRIALS):
        trial = attempt(_snapped(steps, caps, counts))
        used = worst((trial.shares - target.floor) / (target.wanted - target.floor), shape).clip(1e-6, 1e6)
        outside = worst(~(trial.shares <= target.most), shape)
        tried = np.minimum(steps, worst(value_of(trial.codes, STEP_BITS), shape) * (1 + 2.0**-STEP_BITS))
        capped = steps >= worst(caps, shape)
        if not outside.any():
            if best is None or trial.codes.mean() > best.codes.mean():
                best = trial
            if np.mean(np.where(capped, 1, used + 2 * margin).clip(max=1)) >= 1 - slack:
                return best
        if best is not None and number + 1 >= patience:
            return best
        if last is not None and steps.size == 1 and abs(moved := float(np.log(tried / last[0]).item())) > 0.01:
            slopes = (np.log(used / last[1]) / moved).clip(0.1, 2)
        last = tried, used
        # Each failure makes the next trial more careful.
        care = 1 - np.minimum(0.002 * 2.0**number, 0.5) * outside * (number > 0)
        factors = (aim * care / np.nan_to_num(used, nan=1e6)) ** (1 / slopes)
        factors = np.where(outside, factors.clip(0.1, 1 - 2.0 ** (1 - STEP_BITS)), factors.clip(0.5, 2))
        # Steps that hold are left alone after a while, so that those that do not can settle.
        settled = ~outside & (number >= 1 and steps.size > 1)
        steps = np.where(settled, steps, tried * factors)
    raise StuckError
