"""With effort="small", a chunk gets the record before as its dictionary."""

from contextlib import suppress

import numpy as np

from htrise._codecs.chunk import writing
from htrise._codecs.chunk.stored import StoredChunk, chain_length
from htrise._codecs.interface import Encoded, Job
from htrise._storage.records import FormatError, Kind
from htrise._types import Array


def encode(job: Job) -> Encoded:
    """Its memory is the chunk that it has followed, through which the next append's chain passes."""
    found = _dictionary(job) if job.settings.options.effort == "small" and job.bound.rtol else None
    if found is None:
        return writing.encode(job)
    before, mean = found
    reference = np.broadcast_to(mean, job.batch.shape)
    return writing.encode(job, reference, before.header)._replace(memory=before)


def _dictionary(job: Job) -> tuple[StoredChunk, Array] | None:
    """The last record and its mean sample, unless there is none that can be read, or its chain is long enough."""
    last = job.last_record()
    if last is not None and last.kind == Kind.CHUNK:
        with suppress(ValueError, FormatError):
            before = StoredChunk(last, job.memory)
            if before.chain < chain_length(last.samples):
                return before, before.mean([(0, size) for size in before.shape[1:]], job.threads)
    return None
