"""Compresses a stream's decoded samples again, within what a looser bound on their originals leaves.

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
from htrise._codecs.bound import BOUND_OPTIONS
from htrise._codecs.looser_bound import check_looser, rest_of
from htrise._codecs.options import Options, without_none
from htrise._codecs.settings import Settings
from htrise._container.archive import Archive
from htrise._container.contents import Contents
from htrise._container.pending import PendingCommit
from htrise._container.reading import Reader
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._storage.log import MemoryLog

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


class Recompression:
    """All that the settings can tell is checked here, before anything is written."""

    def __init__(self, source: Archive, number: int, given: Mapping[str, Any], threads: int) -> None:
        with source.lock:
            self._variable, state = source.readable().variables[number], _state(source, number)
        self._reader = Reader(source.log, state, threads)
        self._threads, given = threads, without_none(given)
        for name in given.keys() & _PART_OF_THE_BOUND:
            raise ValueError(f"{name} is part of the bound that the samples already have; leave it out")
        runs = [run.settings.options for run in _runs(state)]
        # Signs stay kept unless that is turned off. The other bounds are only those that are given.
        signs = state.settings.options.keep_sign
        kept = {"keep_sign": signs} if all(old.keep_sign == signs for old in runs) else {}
        self.options = state.settings.options.updated(dict.fromkeys(BOUND_OPTIONS) | kept | given)
        if state.settings.dtype is not None:
            intake.as_numbers(np.empty(0, state.settings.dtype))  # refuses dates
        for run in _runs(state):
            check_looser(run.settings.options.error_bound(), self.options.error_bound(), run.start)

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
                rest = rest_of(old.error_bound(), options.error_bound(), batch, first, threads)
                # Normalising weighs y's samples otherwise than x's, and a bound on each holds under any weights.
                rest = rest._replace(per_sample=not _by_batch(old) or old.normalize is not None)
                state = _state(archive, number)
                encode, job = writer.job(state, state.settings, batch)
                encoded = encode(job._replace(bound=rest))
                archive.store([writer.label(state, state.settings, encoded)])
                advance(first + len(batch))


def recompressed(source: Archive, number: int, given: Mapping[str, Any], threads: int) -> Archive:
    """In memory, with that variable alone. Unless options besides the bounds are given, it is never larger."""
    archive = Archive(MemoryLog(), Contents())
    if not Recompression(source, number, given, threads).write(archive) and given.keys() <= set(BOUND_OPTIONS):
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
