"""Compresses a stream's decoded samples again, within what a looser bound on their originals leaves.

With originals x, decoded samples y and new ones z: |z - x| <= |z - y| + |y - x|, and |y| <= (1 + old) |x|.
The codec gets what is left of the bound, and the new stream's settings state the whole.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from htrise._api.batching import most_samples
from htrise._api.loading import load_records
from htrise._codecs import intake
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.missing import cleared, find_missing
from htrise._codecs.options import Options, without_none
from htrise._codecs.settings import Settings
from htrise._container.archive import Archive
from htrise._container.contents import Contents
from htrise._container.pending import PendingCommit
from htrise._container.reading import Reader
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._model.fields import by_field
from htrise._storage.log import MemoryLog
from htrise._types import Array

_BATCH_VALUES = 1 << 24
ADVICE = "try one that is 5 times the old or more"
_PART_OF_THE_BOUND = ("bound", "field_axis", "normalize", "sample_shape")


class _Run(NamedTuple):
    """Samples that were stored under the same settings: one batch, if the bound is a batch's."""

    start: int
    stop: int
    settings: Settings


def _by_batch(options: Options) -> bool:
    return options.bound == "batch" and bool(options.rtol)


def _runs(state: State) -> Iterator[_Run]:
    run = None
    for record in state.all_records():
        settings = record.context.settings
        if run is not None and run.settings == settings and not (record.opens_batch and _by_batch(settings.options)):
            run = run._replace(stop=record.stop)
            continue
        if run is not None:
            yield run
        run = _Run(record.start, record.stop, settings)
    if run is not None:
        yield run


def _rest(old: Options, new: Options, sample: int) -> dict[str, Any]:
    """The bounds that z must keep to y. `rtol` is left out if only the values can tell."""
    rest: dict[str, Any] = {"rtol": None, "max_error": None}
    if new.max_error is not None:
        if old.max_error is None and old.rtol != 0:
            raise ValueError(f"sample {sample} has no max_error, so no single value's error is known; give only rtol")
        used = 0 if old.rtol == 0 else old.max_error
        rest["max_error"] = np.subtract(new.max_error, used or 0).tolist()
        if np.min(rest["max_error"]) <= 0:
            raise ValueError(f"sample {sample} already has max_error={used}; give a larger one, such as 5 times that")
    if new.rtol is not None and old.rtol is not None:
        if new.rtol <= old.rtol:
            raise ValueError(f"sample {sample} already has rtol={old.rtol}; give a larger one, such as 5 times that")
        rest["rtol"] = (new.rtol - old.rtol) / (1 + old.rtol)
    return rest


def _rest_of_rtol(batch: Array, old: Options, rtol: float, start: int, threads: int) -> float:
    """For samples that only have a `max_error`: as if every value were off by that."""
    kinds = find_missing(batch, non_finite=True)
    missing_mask = None if kinds is None else kinds != 0
    values = np.asarray(batch) if missing_mask is None else cleared(batch, missing_mask)
    bound = old.error_bound()._replace(per_sample=True)
    metric = ErrorMetric(intake.as_numbers(values), bound, threads, missing_mask=missing_mask)
    valid = by_field(np.broadcast_to(True if missing_mask is None else ~missing_mask, batch.shape), bound.field_axis)
    with np.errstate(over="ignore"):
        squared = (np.array(bound.max_error) / metric.sizes.unit) ** 2 * valid.sum(tuple(range(2, valid.ndim)))
    shares = metric.sample_errors(squared)  # of y's norms, which exceed x's by at most that share
    if not (rest := rtol - (1 + rtol) * float(shares.max())) > 0:
        raise ValueError(
            f"max_error={old.max_error} may already put sample {start + shares.argmax()} outside rtol={rtol}; "
            "give a larger max_error instead"
        )
    return rest


class Recompression:
    """All that the settings can tell is checked here, before anything is written."""

    def __init__(self, source: Archive, number: int, given: Mapping[str, Any], threads: int) -> None:
        with source.lock:
            self._variable, state = source.readable().variables[number], _state(source, number)
        self._reader = Reader(source.log, state, threads)
        self._threads, given = threads, without_none(given)
        for name in given.keys() & _PART_OF_THE_BOUND:
            raise ValueError(f"{name} is part of the bound that the samples already have; leave it out")
        self.options = state.settings.options.updated({"rtol": None, "max_error": None, **given})
        if state.settings.dtype is not None:
            intake.as_numbers(np.empty(0, state.settings.dtype))  # refuses dates
        for run in _runs(state):
            _rest(run.settings.options, self.options, run.start)

    def write(self, archive: Archive, advance: Callable[[int], None] = lambda done: None) -> bool:
        """Into an empty archive. Returns whether the stream has shrunk."""
        name, dims, _, attributes, size = self._variable
        number = archive.add_stream(name, dims, self.options)
        for key, value in attributes.items():
            archive._store_attributes(number, {key: value})
        self._write_samples(archive, number, advance)
        return archive.contents.variables[number].stored_bytes < size

    def _write_samples(self, archive: Archive, number: int, advance: Callable[[int], None]) -> None:
        threads = self._threads
        source = self._reader.state
        writer = Writer(archive.log, number, _state(archive, number), self.options, threads)
        most = most_samples(source.sample_shape or (), _BATCH_VALUES)
        for start, stop, settings in _runs(source):
            old, dtype = settings.options, intake.decoded_dtype(np.dtype(settings.dtype))
            options = self.options.updated({"bound": old.bound})
            stated = settings._replace(options=options, dtype=dtype, masked=source.settings.masked)
            if stated != (state := _state(archive, number)).settings:
                archive.store([PendingCommit(number, state, stated)])
            step = stop - start if _by_batch(old) else math.ceil((stop - start) / math.ceil((stop - start) / most))
            for first in range(start, stop, step):
                batch = intake.as_array(self._reader.read(np.arange(first, min(first + step, stop))), masks=True)
                rest = _rest(old, options, first)
                if options.rtol is not None and old.rtol is None:
                    rest["rtol"] = _rest_of_rtol(batch, old, options.rtol, first, threads)
                # Normalising weighs y's samples otherwise than x's, and a bound on each holds under any weights.
                rest["bound"] = "batch" if _by_batch(old) and old.normalize is None else "sample"
                state = _state(archive, number)
                encode, job = writer.job(state, state.settings, batch)
                encoded = encode(job._replace(bound=options.updated(rest).error_bound()))
                archive.store([writer.label(state, state.settings, encoded)])
                advance(first + len(batch))


def recompressed(source: Archive, number: int, given: Mapping[str, Any], threads: int) -> Archive:
    """In memory, with that variable alone. Unless options besides the bounds are given, it is never larger."""
    archive = Archive(MemoryLog(), Contents())
    if not Recompression(source, number, given, threads).write(archive) and given.keys() <= {"rtol", "max_error"}:
        warnings.warn(f"this bound gains nothing, so the result is a copy with the old one; {ADVICE}", stacklevel=3)
        with source.lock:
            return load_records(source.copy_of(number))
    for key, value in source.contents.attributes.items() if len(source.contents.variables) == 1 else ():
        archive._store_attributes(None, {key: value})
    return archive


def _state(archive: Archive, number: int) -> State:
    state = archive.contents.variables[number].body
    assert isinstance(state, State)
    return state
