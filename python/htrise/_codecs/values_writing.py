"""Adds a batch to a draft as its plain values."""

import math

import numpy as np

from htrise._codecs import intake, payloads
from htrise._container.draft import Draft
from htrise._storage.records import Kind
from htrise._types import Array

# A record of values or latents is read and checked whole: this bounds the waste in reading one sample.
RECORD_BYTES = 1 << 17


def add_values(draft: Draft, batch: Array) -> None:
    """Raises ValueError if the stream's type cannot hold them."""
    values = intake.as_exact(batch, np.dtype(draft.state.settings.dtype))
    parts = [values[start:stop] for start, stop in record_ranges(len(values), values.nbytes // len(values))]
    draft.add_samples(Kind.VALUES, [(payloads.pack_values(part), len(part)) for part in parts], needs_bases=False)


def record_ranges(samples: int, sample_bytes: int) -> list[tuple[int, int]]:
    step = math.ceil(RECORD_BYTES / (sample_bytes + 1))
    return [(start, min(start + step, samples)) for start in range(0, samples, step)]
