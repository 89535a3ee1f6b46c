"""For codecs that take only finite values: missing ones are filled in, and their mask is stored apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.interface import Encoded, Job
from htrise._codecs.missing import cleared, find_missing
from htrise._model.fields import NonFiniteError
from htrise._model.inpainting import fill
from htrise._types import Array


class FilledBatch(NamedTuple):
    exact: Array  # in the type that it was given in, with anything finite for the missing values
    values: Array  # in a type that the kernels read, with the missing values filled
    rounded: bool  # `values` have lost digits
    missing_mask: Array | None  # as `ErrorMetric` takes it


def encode_filled(job: Job, encode: Callable[[Job, FilledBatch], Encoded]) -> Encoded:
    """For a codec that takes only finite values, and raises `NonFiniteError` for others."""
    if not job.had_missing and not job.group.any(type(job.batch) is not np.ndarray):
        # The codec's first pass notices what is not finite, so most batches need no search for it.
        try:
            with job.group.together():
                return encode(job, filled(job.batch, None, None))
        except NonFiniteError:
            pass
    missing = find_missing(job.batch)
    batch = filled(np.asarray(job.batch), None if missing is None else missing != 0, job.bound.field_axis)
    return encode(job, batch)._replace(missing=missing)


def filled(batch: Array, missing_mask: Array | None, field_axis: int | None) -> FilledBatch:
    if missing_mask is None:
        return FilledBatch(batch, intake.as_numbers(batch), intake.loses_digits(batch), None)
    exact = cleared(batch, missing_mask)
    values = intake.as_numbers(exact).astype(intake.decoded_dtype(exact.dtype), copy=False)
    fill(values, missing_mask, field_axis)
    return FilledBatch(exact, values, intake.loses_digits(exact), missing_mask)
