"""Trains bases on the side, on a few samples at a time, to learn whether they would beat chunks."""

import math
from typing import NamedTuple

import numpy as np

from htrise import _core
from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.fitting import Fitted, fit, scaled_samples
from htrise._codecs.bases.projection import tiles_of
from htrise._codecs.bases.scaled import UnsuitedError
from htrise._codecs.interface import Job
from htrise._model.cores import Cores
from htrise._types import Array

# Limits the time of trials. Work is counted in values that go through a sweep, and a trial runs only while
#     work so far < max(_INITIAL_WORK, _INITIAL_SAMPLES * a sample's values) + _WORK_SHARE * the values appended.
_INITIAL_WORK, _INITIAL_SAMPLES, _WORK_SHARE = 5 << 18, 4, 1 / 32
_APPEND_OVERHEAD, _TRIAL_OVERHEAD = 1 << 14, 1 << 17  # the fixed time of each call, as a number of values

_TRIAL_VALUES, _TRIAL_SAMPLES = 1 << 19, 32  # the most in one trial, which may always take two samples
_LARGEST_SAMPLE = 1 << 22  # values
_LEAST_CHUNK_BYTES = 64  # for each sample. With smaller chunks, no trial runs
_LARGEST_SCREEN = 128  # rows and columns of the matrix whose rank `_has_low_rank` finds

# Shares of the chunks' bytes. Bases are chosen if latent bytes + _GROWTH_WEIGHT * new vectors' bytes is below _WINNING,
# and their plain sum below 1. Otherwise they are kept for the next trial, if the latent bytes are below _PROMISING.
_WINNING, _PROMISING = 0.6, 0.5
_GROWTH_WEIGHT = 1 / 3  # below 1, since bases grow fastest on their first samples


class Trials(NamedTuple):
    """What the trials of a stream keep from one append to the next."""

    spent: float = 0  # the trials' work in values, less _WORK_SHARE of the values appended since
    bases: QuantisedBases | None = None  # promising ones, which are not stored
    cores: Cores | None = None  # theirs, which are then not built again

    def after_append(self, values: float) -> "Trials":
        return self._replace(spent=max(self.spent - _WORK_SHARE * (values + _APPEND_OVERHEAD), 0))

    def charged(self, values: float) -> "Trials":
        return self._replace(spent=self.spent + values + _TRIAL_OVERHEAD)

    def keeping(self, fitted: Fitted | None) -> "Trials":
        return Trials(self.spent) if fitted is None else Trials(self.spent, fitted.bases, fitted.cores)

    def may_run(self, sample_size: int) -> bool:
        return self.spent < max(_INITIAL_WORK, _INITIAL_SAMPLES * sample_size)


def run_trial(
    job: Job, trials: Trials, empty: QuantisedBases, chunk_bytes: float, mask_apart: bool
) -> tuple[Trials, bool]:
    """Trains the promising bases, or else the `empty` ones, on the first samples of a batch whose chunk has that size.

    Returns whether they also beat the chunk, on samples that they had not seen.
    """
    group, size = job.group, math.prod(empty.geometry.sample_shape)
    bytes_per_value = chunk_bytes / group.sum(job.batch.size)
    if size > _LARGEST_SAMPLE or bytes_per_value * size < _LEAST_CHUNK_BYTES or not trials.may_run(size):
        return trials, False
    count = min(max(_TRIAL_VALUES // size, 2), _TRIAL_SAMPLES, int(group.max(len(job.batch))))
    values, bases, seen = group.sum(job.batch[:count].size), trials.bases, 0
    # More new elements than this would take the bytes of many batches.
    room = min(4096 + 4 * bytes_per_value * values, 1 << 16) + size / 32
    try:
        if bases is None:
            if group.any(not _has_low_rank(job, empty, bytes_per_value)):
                return trials.charged(size / 8), False
            seen = -(-count // 2)
            fitted = fit(_part(job, slice(seen)), empty, room, mask_apart)
            if seen == count:
                return trials.charged(values).keeping(fitted), False
            bases = fitted.bases
        unseen = _part(job, slice(seen, count))
        fitted = fit(unseen, bases, bases.elements + room, mask_apart)
    except UnsuitedError:
        return trials.charged(values).keeping(None), False
    chunks, trials = bytes_per_value * group.sum(unseen.batch.size), trials.charged(values)
    latents, growth = fitted.latent_bytes, fitted.growth_bytes
    # While bases grow by more than a chunk's bytes, the latents grow with them, and their size foretells nothing.
    wins = latents + _GROWTH_WEIGHT * growth < _WINNING * chunks and latents + growth < chunks
    return trials.keeping(fitted if wins or latents < _PROMISING * chunks else None), wins


def _part(job: Job, samples: slice) -> Job:
    return job._replace(batch=job.batch[samples])


def _has_low_rank(job: Job, bases: QuantisedBases, bytes_per_value: float) -> bool:
    """Whether the rank between the root's children may be low enough, judged from a part of one tile."""
    if (samples := scaled_samples(job, slice(1), bases)) is None:
        return True
    geometry = bases.geometry
    tiles = tiles_of(samples.values, geometry)
    matrix = tiles[len(tiles) // 2].reshape(geometry.sizes[geometry.tree.top[0]], -1)
    # A latent has the square of the rank, which is higher for many samples than for one.
    most = math.sqrt(bytes_per_value * matrix.size / 3) + 2
    side = min(int(2 * most) + 8, _LARGEST_SCREEN)
    part = matrix[np.ix_(*(_spread(size, side) for size in matrix.shape))]
    gram = _core.Chain(part.shape, [], False).gram(part[None], None, 0, 1, 1)
    allowance = max(0.3 * part.size, 1e-14 * float(gram.trace()))  # a Gram matrix cannot tell what lies further below
    rank = len(_core.leading_eigenvectors(gram, gram[:0], allowance, len(gram), False, 1)[0])
    # A part cannot show a rank near its own size.
    return rank < min(most, max(min(part.shape) / 3, min(0.9 * min(part.shape), 20), 8))


def _spread(size: int, count: int) -> Array:
    """Up to `count` indices over the whole range, at uneven distances so that they follow no period of the data."""
    if size <= count:
        return np.arange(size)
    steps = np.arange(count)
    return np.asarray((steps + steps * (math.sqrt(5) - 1) / 2 % 1) * size / count).astype(int)
