"""Stores a batch in quantised growing bases where they are given or pay, and else as a plain chunk."""

import numpy as np

from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.choice import Choice, Memory
from htrise._codecs.bases.fitting import Fitted
from htrise._codecs.chunk import chained
from htrise._codecs.chunk import writing as chunk_writing
from htrise._codecs.interface import BasesPayload, Encoded, Job
from htrise._codecs.rounding import rounded
from htrise._storage.records import Kind

# If a batch in bases takes under _UNCOMPARED_RATIO of its chunk's bytes, the next _UNCOMPARED_BATCHES make no chunk to
# compare with, as long as they stay under twice that ratio. A chunk of effort="small" takes longer than the bases do.
_UNCOMPARED_RATIO, _UNCOMPARED_BATCHES = 0.25, 15


def encode(job: Job) -> Encoded:
    memory: Memory = job.memory or Memory()
    rounded_job, rounding_error = _in_stream_type(job)
    # Subdomains can share bases only through tiles.
    if job.group.any(rounded_job.bound.rtol == 0) or (job.subdomain and job.settings.options.tile is None):
        return _plain(job, memory)
    values = job.group.sum(job.batch.size)

    if memory.uncompared:
        choice = Choice(rounded_job, memory, 2 * _UNCOMPARED_RATIO * memory.chunk_bytes_per_value * values)
        if (fitted := choice.in_stored_bases()) is not None:
            return _in_bases(fitted, choice, choice.memory._replace(uncompared=memory.uncompared - 1), rounding_error)

    plain = _plain(job, memory)
    chunk_bytes = job.group.sum(sum(len(record.payload) for record in plain.samples))
    choice = Choice(rounded_job, plain.memory, chunk_bytes)
    if (fitted := choice.in_stored_bases() or choice.in_new_bases()) is None:
        return plain._replace(memory=choice.memory._replace(misses=memory.misses + 1))
    uncompared = (
        _UNCOMPARED_BATCHES if fitted.latent_bytes + fitted.growth_bytes < _UNCOMPARED_RATIO * chunk_bytes else 0
    )
    memory = choice.memory._replace(chunk_bytes_per_value=chunk_bytes / values, uncompared=uncompared)
    return _in_bases(fitted, choice, memory, rounding_error)


def _plain(job: Job, memory: Memory) -> Encoded:
    encoded = chained.encode(job._replace(memory=memory.chunk))
    return encoded._replace(memory=memory._replace(chunk=encoded.memory, uncompared=0))


def _in_bases(fitted: Fitted, choice: Choice, memory: Memory, rounding_error: float) -> Encoded:
    bases, first, records = fitted.bases, 0 if choice.stored is None else choice.stored.version, []
    if choice.stored is None:
        epoch = QuantisedBases(bases.geometry, bases.field_codes)
        records.append(BasesPayload(Kind.QUANTISED_EPOCH, epoch.pack_epoch(), epoch))
    if bases.version > first:
        records.append(BasesPayload(Kind.QUANTISED_GROWTH, bases.pack_growths(first), bases))
    memory = memory._replace(chunk=None, cores=fitted.cores, misses=0)
    error = rounding_error + fitted.error * (1 + rounding_error)
    return Encoded(fitted.samples, error, records, bool(records), choice.steady_mask, memory)


def _in_stream_type(job: Job) -> tuple[Job, float]:
    """With values that `job.dtype` holds exactly and what that leaves of the bound, and the error of rounding them."""
    values = np.asarray(job.batch)
    if not job.bound.rtol or not job.group.any(not chunk_writing.holds_exactly(job.dtype, values)):
        return job, 0.0
    values, bound, error = rounded(job)
    batch = np.ma.MaskedArray(values, np.ma.getmask(job.batch)) if np.ma.isMaskedArray(job.batch) else values
    return job._replace(batch=batch, bound=bound), error
