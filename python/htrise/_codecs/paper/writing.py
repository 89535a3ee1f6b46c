"""The paper's codec, of `quantize=False`: growing bases, and latents as floats."""

from contextlib import suppress

import numpy as np

from htrise._codecs import values as plain
from htrise._codecs.filling import FilledBatch, encode_filled
from htrise._codecs.interface import BasesPayload, Encoded, Job, SamplePayload
from htrise._codecs.missing import convertible, find_missing
from htrise._codecs.paper.decoded_fit import first_gains
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.method import Method, method_for
from htrise._codecs.paper.planner import tried_layout
from htrise._codecs.paper.records import FloatBases, pack_epoch, pack_growth, pack_latents
from htrise._model.cores import Cores
from htrise._model.layout import Geometry
from htrise._storage.records import Kind

# Values. Up to this many, a projection costs too little beside a sweep to be worth skipping.
SMALL_BATCH = 1 << 19


def encode(job: Job) -> Encoded:
    if job.bound.rtol:
        return encode_filled(job, _encode_latents)
    # At rtol=0, NaN and infinity are values like any other.
    missing = find_missing(job.batch, non_finite=False)
    values = convertible(np.asarray(job.batch), None if missing is None else missing != 0, job.dtype)
    return Encoded(plain.value_payloads(values, job.dtype), missing=missing)


def _encode_latents(job: Job, batch: FilledBatch) -> Encoded:
    values, bases, changes = batch.values, job.bases, []
    if isinstance(bases, FloatBases):
        growing = job.growing and values.size > SMALL_BATCH
    else:
        bases, growing = first_bases(job, batch), True
        changes.append(BasesPayload(Kind.EPOCH, pack_epoch(bases), bases))
    old, method = bases.cores, job.memory
    # The last batch's method is kept, since working it out takes as long as a small batch.
    if not isinstance(method, Method) or method.bound is not job.bound or method.threads != job.threads:
        budget = job.settings.options.budget
        method = method_for(job.bound, budget, job.dtype, old.geometry, bases.gains, job.threads, job.group)
    cores, stored, error, _ = fit(values, batch.rounded, old, method, growing, batch.missing_mask)
    if grew := cores is not old:
        changes.append(BasesPayload(Kind.GROWTH, pack_growth(old.ranks, cores), bases.with_cores(cores)))
    if stored.nbytes > values.size * job.dtype.itemsize:
        # The values themselves are smaller, if the stream's type holds them. The bases still grow, for `Basis.encode`.
        with suppress(ValueError):
            return Encoded(plain.value_payloads(batch.exact, job.dtype), 0.0, changes, grew, None, method)
    return Encoded(latent_payloads(stored, error, values.size // len(values)), error, changes, grew, None, method)


def first_bases(job: Job, batch: FilledBatch) -> FloatBases:
    """Empty ones, in the layout that was given or that trials on this batch pick."""
    options, shape = job.settings.options, batch.values.shape[1:]
    gains = first_gains(batch.values, job.bound, job.threads, batch.missing_mask)
    if options.gives_layout:
        layout = options.layout_for(shape)
    else:
        layout = tried_layout(batch.values, options.tile, job.bound, options.budget, job.threads)
    return FloatBases(Cores.empty(Geometry(shape, layout)), gains)


def latent_payloads(stored: LatentBatch, error: float, sample_size: int) -> list[SamplePayload]:
    count, size, parts = len(stored.latents), stored.nbytes, [stored]
    if size > plain.RECORD_BYTES:
        parts = [stored.part(start, stop, sample_size) for start, stop in plain.record_ranges(count, size // count)]
    return [SamplePayload(Kind.LATENTS, pack_latents(it, error, sample_size), len(it.latents), True) for it in parts]
