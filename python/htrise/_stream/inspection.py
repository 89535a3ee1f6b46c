"""What the command needs from a stream in a file beyond its public interface."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from htrise._codec.bound import Bound, Yardstick
from htrise._model.fields import refuse_non_finite
from htrise._storage.file_log import FileLog
from htrise._storage.records import Kind, Record
from htrise._stream import intake
from htrise._stream.options import Options
from htrise._stream.stream import Stream
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 22  # values


class Batch(NamedTuple):
    """The samples of one append, and the bound that they were stored under."""

    start: int
    stop: int
    bound: Bound


class Worst(NamedTuple):
    """The figure that `rtol` bounds, and its sample or its batch's first. For rtol=0, any difference is infinite."""

    error: float
    sample: int


def stored_options(stream: Stream) -> Options:
    """Those of the last batch."""
    return stream._state.settings.options


def source_bytes(stream: Stream) -> int:
    return stream._state.source_bytes


def was_closed(stream: Stream) -> bool:
    return _file(stream).ended


def batches(stream: Stream) -> Iterator[Batch]:
    batch = None
    for chunk in stream._state.all_chunks():
        if batch is not None and not chunk.opens_batch:
            batch = batch._replace(stop=chunk.stop)
            continue
        if batch is not None:
            yield batch
        batch = Batch(chunk.start, chunk.stop, chunk.context.settings.options.error_bound())
    if batch is not None:
        yield batch


def check_records(stream: Stream) -> Iterator[int]:
    """Reads every record of samples, and yields the number of samples so far. Opening has checked all the others."""
    reader = stream._reader()
    for chunk in reader.state.all_chunks():
        reader.load(chunk)
        yield chunk.stop


def measure(stream: Stream, start: int, original: Array, bound: Bound) -> Worst:
    """Compares decoded samples from `start` on with their originals: a whole batch, if the bound is a batch's."""
    if bound.rtol == 0:
        return _compare(stream[start : start + len(original)], original, start)
    yardstick = Yardstick(intake.as_numbers(original), bound, stream._threads)
    squared, step = np.empty(yardstick.allowed.shape), 1 + _DECODED_AT_ONCE // math.prod(original.shape[1:])
    for first in range(0, len(original), step):
        samples = np.arange(first, min(first + step, len(original)))
        decoded = stream[start + first : start + first + len(samples)]
        squared[samples] = yardstick.squared_errors(intake.as_numbers(decoded), samples)
    ratios = yardstick.ratios(squared, yardstick.sizes.energy)
    return Worst(math.sqrt(ratios.max()), start + int(ratios.argmax()))


def _compare(decoded: Array, original: Array, start: int) -> Worst:
    if original.dtype.kind == "f":
        refuse_non_finite(original)
    try:
        original = intake.as_exact(original, decoded.dtype)
    except ValueError:  # the stream's type cannot hold them, so some differ
        if {original.dtype.kind, decoded.dtype.kind} & {"m", "M"}:
            return Worst(math.inf, start)
        return Worst(math.inf, start + int(_any_by_sample(decoded != original).argmax()))
    # NaT differs from itself.
    differs = _any_by_sample((decoded != original) & ((decoded == decoded) | (original == original)))
    return Worst(math.inf if differs.any() else 0.0, start + int(differs.argmax()))


def _any_by_sample(flags: Array) -> Array:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


@contextmanager
def all_or_nothing(stream: Stream) -> Iterator[Stream]:
    """Closes the stream after the block, or, if that fails, cuts the file back to where it ended before."""
    log, before = _file(stream), stream._state
    try:
        yield stream
        # Not `close`, which would give up the lock even if the end mark does not fit on the disk.
        log.flush()
        if not log.ended:
            stream._state = stream._state._replace(mark=log.commit([Record(Kind.END, b"")], stream._state.mark)[0])
            log.ended = True
            log.flush()
    except BaseException:
        stream._closed, stream._state = True, before
        with suppress(OSError):
            log.cut(before.mark)
        log.release()
        raise
    stream.close()


def _file(stream: Stream) -> FileLog:
    assert isinstance(stream._log, FileLog)
    return stream._log
