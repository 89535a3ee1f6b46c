"""Stores a batch in quantised growing bases where they are given or pay, and else as a plain chunk."""

import numpy as np

from htrise._codecs.bases.bases import QuantisedBases
from htrise._codecs.bases.choice import Choice, Memory
from htrise._codecs.chunk import chained
from htrise._codecs.chunk import writing as chunk_writing
from htrise._codecs.interface import BasesPayload, Encoded, Job
from htrise._codecs.rounding import rounded
from htrise._storage.records import Kind


def encode(job: Job) -> Encoded:
    memory: Memory = job.memory or Memory()
    plain = chained.encode(job._replace(memory=memory.chunk))
    memory = memory._replace(chunk=plain.memory)
    job, rounding_error = _in_stream_type(job)
    # Subdomains can share bases only through tiles.
    if job.group.any(job.bound.rtol == 0) or (job.subdomain and job.settings.options.tile is None):
        return plain._replace(memory=memory)
    choice = Choice(job, memory, job.group.sum(sum(len(record.payload) for record in plain.samples)))
    fitted, stored = choice.in_stored_bases(), choice.stored
    if fitted is None:
        fitted, stored = choice.in_new_bases(), None
    if fitted is None:
        return plain._replace(memory=choice.memory._replace(misses=memory.misses + 1))

    bases, first, records = fitted.bases, 0 if stored is None else stored.version, []
    if stored is None:
        epoch = QuantisedBases(bases.geometry, bases.field_codes)
        records.append(BasesPayload(Kind.QUANTISED_EPOCH, epoch.pack_epoch(), epoch))
    if bases.version > first:
        records.append(BasesPayload(Kind.QUANTISED_GROWTH, bases.pack_growths(first), bases))
    memory = choice.memory._replace(chunk=None, cores=fitted.cores, misses=0)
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
