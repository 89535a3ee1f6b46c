"""What the command needs from a file and its streams beyond their public interface."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

import numpy as np

from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.stream import Stream
from htrise._codecs import intake
from htrise._codecs.bound import Bound
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.missing import cleared, find_missing
from htrise._codecs.options import Options
from htrise._container.index import LOST
from htrise._model.fields import by_field
from htrise._storage.file_log import FileLog, check_file
from htrise._storage.records import Damage, FormatError
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 22  # values

Opened = TypeVar("Opened", Stream, File)


class Batch(NamedTuple):
    """The samples of one append, and the bound that they were stored under."""

    start: int
    stop: int
    bound: Bound


class Worst(NamedTuple):
    """The figure that `rtol` bounds, and its sample or its batch's first. For rtol=0, any difference is infinite."""

    error: float
    sample: int
    # With max_error: the absolute error that is largest beside its limit, that limit, and its sample.
    absolute: float = 0.0
    limit: float = math.inf
    absolute_sample: int = 0

    @classmethod
    def differing(cls, sample: int, bound: Bound) -> "Worst":
        if bound.max_error is None:
            return cls(math.inf, sample)
        return cls(math.inf, sample, math.inf, min(bound.max_error), sample)

    def joined(self, other: "Worst") -> "Worst":
        """The worse of the two by each bound."""
        relative = other if other.error > self.error or math.isnan(other.error) else self
        absolute = other if other.absolute / other.limit > self.absolute / self.limit else self
        return absolute._replace(error=relative.error, sample=relative.sample)


def stored_options(stream: Stream) -> Options:
    """Those of the last batch."""
    return stream._state.settings.options


def source_bytes(stream: Stream) -> int:
    return stream._state.source_bytes


def is_masked(data: Stream | FixedArray) -> bool:
    return data._fixed.masked if isinstance(data, FixedArray) else data._state.settings.masked


def was_closed(opened: Stream | File) -> bool:
    return _file(opened).ended


def damage(opened: Stream | File) -> list[Damage]:
    """The bad bytes that opening has met. It reads no samples: `all_damage` does."""
    return sorted(_file(opened).damage)


def all_damage(opened: Stream | File) -> list[Damage]:
    """Checks every checksum, also of records that a rewind has dropped."""
    log = _file(opened)
    return sorted({*log.damage, *check_file(log.path, opened._archive.contents.mark.offset)})


def survey(stream: Stream) -> Iterator[tuple[range, bool]]:
    """Reads every record of samples, and yields runs of samples and whether they can be read."""
    reader = stream._reader()
    for record in reader.state.all_records():
        yield from reader.survey(record)


def readable(stream: Stream) -> list[range]:
    """The longest runs of samples that can be read."""
    runs: list[range] = []
    for samples, sound in survey(stream):
        if sound:
            joins = runs and runs[-1].stop == samples.start
            runs.append(range(runs.pop().start, samples.stop) if joins else samples)
    return runs


def is_readable(array: FixedArray) -> bool:
    try:
        array[...]
    except FormatError:
        return False
    return True


def batches(stream: Stream) -> Iterator[Batch]:
    """Without samples that opening found to be lost."""
    batch = None
    for record in stream._state.all_records():
        if record.context.kind == LOST:
            continue
        if batch is not None and not record.opens_batch and batch.stop == record.start:
            batch = batch._replace(stop=record.stop)
            continue
        if batch is not None:
            yield batch
        batch = Batch(record.start, record.stop, record.context.settings.options.error_bound())
    if batch is not None:
        yield batch


def measure(stream: Stream, start: int, original: Array, bound: Bound) -> Worst:
    """Compares decoded samples from `start` on with their originals: a whole batch, if the bound is a batch's.

    A missing value that is not the same in both is an infinite error.
    """
    kinds = find_missing(original, non_finite=bound.rtol != 0)
    missing_mask = None if kinds is None else kinds != 0
    original = np.asarray(original) if missing_mask is None else cleared(original, missing_mask)
    if bound.rtol:
        metric = ErrorMetric(intake.as_numbers(original), bound, stream._threads, missing_mask=missing_mask)
        squared, largest = np.empty(metric.allowed.shape), np.zeros(metric.allowed.shape)
    step = 1 + _DECODED_AT_ONCE // math.prod(original.shape[1:])
    for first in range(0, len(original), step):
        samples = np.arange(first, min(first + step, len(original)))
        decoded = stream[start + first : start + first + len(samples)]
        found = find_missing(decoded, non_finite=bound.rtol != 0)
        expected = kinds if kinds is None or len(kinds) == 1 else kinds[samples]
        if found is not None or expected is not None:
            differs = _any_by_sample(
                np.asarray((0 if found is None else found) != (0 if expected is None else expected))
            )
            if differs.any():
                return Worst.differing(start + first + int(differs.argmax()), bound)
        decoded = np.asarray(decoded) if found is None else cleared(decoded, found != 0)
        if bound.rtol:
            squared[samples] = metric.squared_errors(intake.as_numbers(decoded), samples)
            if bound.max_error is not None:
                errors = by_field(metric.absolute_errors(intake.as_numbers(decoded), samples), bound.field_axis)
                largest[samples] = errors.max(axis=tuple(range(2, errors.ndim)))
        elif (differs := _differing(decoded, original[first : first + step])).any():
            return Worst(math.inf, start + first + int(differs.argmax()))
    if not bound.rtol:
        return Worst(0.0, start)
    ratios = metric.ratios(squared, metric.sizes.energy)
    relative = math.sqrt(ratios.max()), start + int(ratios.argmax())
    if bound.max_error is None:
        return Worst(*relative)
    limits = np.broadcast_to(bound.max_error, largest.shape)
    with np.errstate(over="ignore"):
        at = np.unravel_index((largest / limits).argmax(), largest.shape)
    return Worst(*relative, float(largest[at]), float(limits[at]), start + int(at[0]))


def _differing(decoded: Array, original: Array) -> Array:
    """For each sample."""
    try:
        original = intake.as_exact(original, decoded.dtype)
    except ValueError:  # the stream's type cannot hold them, so some differ
        if {original.dtype.kind, decoded.dtype.kind} & {"m", "M"}:
            return np.ones(len(decoded), bool)
        differs = _any_by_sample(decoded != original)
        return differs if differs.any() else ~differs
    # NaN and NaT differ from themselves.
    return _any_by_sample((decoded != original) & ((decoded == decoded) | (original == original)))


def _any_by_sample(flags: Array) -> Array:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


@contextmanager
def all_or_nothing(opened: Opened) -> Iterator[Opened]:
    """Closes the file after the block, or, if that fails, cuts it back to where it ended before."""
    log, archive = _file(opened), opened._archive
    before = archive.contents
    try:
        yield opened
        archive.finish()  # not `close`, which would give up the lock even if the end mark does not fit on the disk
    except BaseException:
        archive.closed, archive.contents = True, before
        with suppress(OSError):
            log.cut(before.mark)
        log.close()
        raise
    archive.close()


def _file(opened: Stream | File) -> FileLog:
    assert isinstance(opened._archive.log, FileLog)
    return opened._archive.log
