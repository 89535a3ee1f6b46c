"""The paper's codec, of `quantize=False`: growing bases, and latents as floats."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from htrise._codecs import values as plain
from htrise._codecs.bound import Bound
from htrise._codecs.error_shares import ErrorShares
from htrise._codecs.filling import FilledBatch, encode_filled
from htrise._codecs.interface import BasesPayload, Encoded, Job, SamplePayload
from htrise._codecs.missing import convertible, find_missing
from htrise._codecs.paper.decoded_fit import first_gains
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.method import Method, method_for
from htrise._codecs.paper.planner import FEWEST_VALUES, tried_layout
from htrise._codecs.paper.records import FloatBases, pack_epoch, pack_growth, pack_latents
from htrise._model.cores import Cores
from htrise._model.default_layout import smallest_cores_layout
from htrise._model.device import DeviceBatch
from htrise._model.fields import NonFiniteError
from htrise._model.layout import Geometry, Layout
from htrise._storage.records import Kind
from htrise._types import Array

# Values. Up to this many, a projection costs too little beside a sweep to be worth skipping.
SMALL_BATCH = 1 << 19
# A first batch's bases and latents, over its values' bytes, beyond which the planned layout is given up.
_MOST_EXPANSION = 1.02


def encode(job: Job) -> Encoded:
    if job.batch.dtype.kind == "c":
        raise TypeError("complex values cannot be stored with quantize=False; start a new stream without it")
    if isinstance(job.batch, DeviceBatch):
        if job.bound.rtol and not job.had_missing:
            with suppress(NonFiniteError):
                return _encode_latents(job, FilledBatch(job.batch, job.batch, False, None))
        job = job._replace(batch=np.asarray(job.batch))
    if job.bound.rtol:
        return encode_filled(job, _encode_latents)
    # At rtol=0, NaN and infinity are values like any other.
    missing = find_missing(job.batch, non_finite=False)
    values = convertible(np.asarray(job.batch), None if missing is None else missing != 0, job.dtype)
    return Encoded(plain.value_payloads(values, job.dtype), missing=missing)


def _encode_latents(job: Job, batch: FilledBatch) -> Encoded:
    encoded, options = _encode_in(None, job, batch), job.settings.options
    if isinstance(job.bases, FloatBases) or options.gives_layout or job.group.sum(job.batch.size) < FEWEST_VALUES:
        return encoded
    if (size := _size(job, encoded)) <= _MOST_EXPANSION * job.group.sum(job.batch.size) * job.dtype.itemsize:
        return encoded
    layout = replace(smallest_cores_layout(options.tile or options.sample_shape or ()), tile=options.tile)
    if layout == encoded.bases[0].bases.layout(options.tile):
        return encoded
    other = _encode_in(layout, job, batch)
    return other if _size(job, other) < size else encoded


def _size(job: Job, encoded: Encoded) -> float:
    """The bytes of the bases, and of all processes' samples."""
    return job.group.sum(sum(len(it.payload) for it in encoded.samples)) + sum(len(it.payload) for it in encoded.bases)


def _encode_in(layout: Layout | None, job: Job, batch: FilledBatch) -> Encoded:
    """`layout` is for a first batch, in place of the options'."""
    values, missing_mask, bound, shares = batch.values, batch.missing_mask, job.bound, None
    if subdomain := job.subdomain:
        shares = ErrorShares(job.group, values, missing_mask, bound, job.threads)
        (values, missing_mask), bound = _padded_to_a_tile(job, batch), shares.bound
    bases, changes = job.bases, []
    if isinstance(bases, FloatBases):
        growing = job.growing and job.group.sum(values.size) > SMALL_BATCH
    else:
        bases, growing = _first_bases(job, values, missing_mask, layout), True
        changes.append(BasesPayload(Kind.EPOCH, pack_epoch(bases), bases))
    old = bases.cores.for_samples(values.shape[1:]) if subdomain else bases.cores
    method = _method(job, bound, old.geometry, bases.gains)
    cores, stored, error, squared = fit(values, batch.rounded, old, method, growing, missing_mask)
    if grew := cores is not old:
        cores = cores.for_samples(bases.cores.geometry.sample_shape) if subdomain else cores
        changes.append(BasesPayload(Kind.GROWTH, pack_growth(old.ranks, cores), bases.with_cores(cores)))
    payloads = None
    if stored.nbytes > batch.values.size * job.dtype.itemsize:
        # The values themselves are smaller, if the stream's type holds them. The bases still grow, for `Basis.encode`.
        with suppress(ValueError):
            payloads, error, squared = plain.value_payloads(np.asarray(batch.exact), job.dtype), 0.0, None
    payloads = payloads or latent_payloads(stored, error, values.size // len(values))
    return Encoded(payloads, error if shares is None else shares.error(squared), changes, grew, None, method)


def _method(job: Job, bound: Bound, geometry: Geometry, gains: Array | None) -> Method:
    """The last batch's if it still serves, since working one out takes as long as a small batch."""
    last = job.memory
    if (
        isinstance(last, Method)
        and last.bound is bound
        and last.group is job.group
        and (last.threads, last.arrays) == (job.threads, job.device)
    ):
        return last
    return method_for(
        bound, job.settings.options.budget, job.dtype, geometry, gains, job.threads, job.group, job.device
    )


def _first_bases(job: Job, values: Array, missing_mask: Array | None, layout: Layout | None) -> FloatBases:
    """Empty ones, in the layout that was given or that trials pick. The process with the most values decides."""
    options, sizes, bases = job.settings.options, job.group.gather(job.batch.size), None
    if job.group.rank == (root := sizes.index(max(sizes))):
        gains = first_gains(values, job.bound, job.threads, missing_mask)
        shape = options.sample_shape or ()
        if options.gives_layout:
            layout = options.layout_for(shape)
        elif layout is None:
            layout = tried_layout(np.asarray(values), options.tile, job.bound, options.budget, job.threads)
        bases = FloatBases(Cores.empty(Geometry(shape, layout)), gains)
    return job.group.broadcast(bases, root)


def _padded_to_a_tile(job: Job, batch: FilledBatch) -> tuple[Array, Array | None]:
    """A subdomain's values and missing mask. Padding repeats the last values, and counts as missing."""
    shape, tile = batch.values.shape[1:], job.settings.options.tile
    assert tile is not None
    lacking = [(0, 0), *((0, max(side - size, 0)) for side, size in zip(tile, shape, strict=True))]
    if not np.any(lacking):
        return batch.values, batch.missing_mask
    missing_mask = np.zeros((1, *shape), bool) if batch.missing_mask is None else batch.missing_mask
    return np.pad(batch.values, lacking, "edge"), np.pad(missing_mask, lacking, constant_values=True)


def latent_payloads(stored: LatentBatch, error: float, sample_size: int) -> list[SamplePayload]:
    count, size, parts = len(stored.latents), stored.nbytes, [stored]
    if size > plain.RECORD_BYTES:
        parts = [stored.part(start, stop, sample_size) for start, stop in plain.record_ranges(count, size // count)]
    return [SamplePayload(Kind.LATENTS, pack_latents(it, error, sample_size), len(it.latents), True) for it in parts]
