"""One batch in given bases, whatever that costs in bytes: it is cut into records, and the bases grow for each."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.growing import grow
from htrise._codecs.bases.record import MOST_GAINS
from htrise._codecs.bases.scaled import ScaledSamples, UnsuitedError
from htrise._codecs.interface import Job, SamplePayload
from htrise._model.cores import Cores
from htrise._model.fields import by_field
from htrise._model.group import Group
from htrise._storage.records import Kind
from htrise._types import Array

T = TypeVar("T")

_RECORD_VALUES = MOST_GAINS  # at most, unless one sample has more
# Noise is told from a corner of each field, which has about this many values. Smaller samples never count as noise.
_CORNER_VALUES, _LEAST_NOISE_VALUES = 1 << 14, 1 << 10
# A sample is noise if neighbours along each axis have at most this correlation.
_NOISE_CORRELATION = 0.2


class Fitted(NamedTuple):
    """All but `samples` is the same on all processes."""

    bases: QuantisedBases
    cores: Cores
    samples: list[SamplePayload]
    error: float
    latent_bytes: float  # in the samples' records
    growth_bytes: int  # of the vectors that were added


class _RecordError(NamedTuple):
    error: float  # the figure that `rtol` bounds
    energy: float  # the squared norm of its samples, in multiples of `unit` squared
    unit: float


def fit(job: Job, bases: QuantisedBases, most_elements: float, mask_apart: bool) -> Fitted:
    """`job.dtype` holds the batch's values exactly. With `mask_apart`, the records do not say which are missing.

    Raises `UnsuitedError`, on all processes, for noise, too tight a bound, or cores that need over `most_elements`.
    """
    group, options, first_version = job.group, job.settings.options, bases.version
    step = max(_RECORD_VALUES // int(group.max(math.prod(job.batch.shape[1:]))), 1)
    cores, errors, payloads = bases.cores(), [], []
    for start in range(0, int(group.max(len(job.batch))), step):
        samples = scaled_samples(job, slice(start, start + step), bases)
        if not bases.field_codes:
            codes = next(filter(None, group.gather(() if samples is None else samples.usual_codes)))
            bases = QuantisedBases(bases.geometry, codes)
        # Noise has no low rank: its vectors and latents together would be more numbers than half its values.
        noise = group.sum(0 if samples is None else _noise_samples(samples) * samples.values[0, ...].size)
        for_noise = bases.elements + noise / 2 if noise else math.inf
        bases, cores, projection = grow(
            bases, samples, options.budget, min(most_elements, for_noise), job.threads, group
        )
        latent_share = math.prod(cores.latent_shape) / math.prod(bases.geometry.leaf_sizes)
        if not latent_share or bases.elements + noise * latent_share > for_noise:
            raise UnsuitedError
        record = _on_all(
            group, None if projection is None else partial(projection.encode, bases.version, options, mask_apart)
        )
        if record is not None and samples is not None:
            _, energy, unit = samples.metric.sums(record.squared, samples.metric.sizes.energy)
            errors.append(_RecordError(samples.relative_error(record.squared), energy, unit))
            payloads.append(SamplePayload(Kind.QUANTISED_LATENTS, record.payload, len(samples.values), True))
    growth_bytes = sum(len(growth.levels) for growth in bases.growths[first_version:])
    latent_bytes = group.sum(sum(len(record.payload) for record in payloads))
    return Fitted(bases, cores, payloads, _batch_error(job, errors), latent_bytes, growth_bytes)


def scaled_samples(job: Job, part: slice, bases: QuantisedBases) -> ScaledSamples | None:
    """None if this process has none of these samples."""
    job = job._replace(batch=job.batch[part])
    return _on_all(job.group, partial(ScaledSamples, job, bases.field_codes) if len(job.batch) else None)


def _on_all(group: Group, work: Callable[[], T] | None) -> T | None:
    """This process's result, if it has work. If any process raises `UnsuitedError`, all do."""
    try:
        result, failed = None if work is None else work(), False
    except UnsuitedError:
        result, failed = None, True
    if group.any(failed):
        raise UnsuitedError
    return result


def _noise_samples(samples: ScaledSamples) -> int:
    fields = by_field(samples.values, samples.bound.field_axis)
    within = tuple(axis for axis in range(2, fields.ndim) if fields.shape[axis] > 1)
    if not within or fields[0].size < _LEAST_NOISE_VALUES:
        return 0
    while math.prod(fields.shape[2:]) > _CORNER_VALUES:
        longest = max(within, key=fields.shape.__getitem__)
        fields = fields[(*[slice(None)] * longest, slice(-(-fields.shape[longest] // 2)))]
    variances = fields.var(axis=within).reshape(len(fields), -1).sum(axis=1)
    noisy: Array = variances > 1  # the values are in tolerances, and noise below one is simply dropped
    for axis in within:
        if fields.shape[axis] > 1 and noisy.any():
            changes = np.square(np.diff(fields, axis=axis)).mean(axis=within).reshape(len(fields), -1).sum(axis=1)
            noisy &= changes > 2 * (1 - _NOISE_CORRELATION) * variances
    return int(noisy.sum())


def _batch_error(job: Job, errors: list[_RecordError]) -> float:
    if job.bound.per_sample:
        return job.group.max(max((it.error for it in errors), default=0.0))
    everyones = [it for own in job.group.gather(errors) for it in own]
    unit = max(it.unit for it in everyones)
    weights = [it.energy * (it.unit / unit) ** 2 for it in everyones]
    return math.sqrt(np.average([it.error**2 for it in everyones], weights=weights)) if any(weights) else 0.0
