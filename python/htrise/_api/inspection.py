"""What the command needs from a file and its streams beyond their public interface."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import IO, NamedTuple

from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.stream import Stream
from htrise._codecs.bound import Bound as Bound  # callers name this type
from htrise._container.index import LOST
from htrise._container.opening import index_damage
from htrise._storage.records import MAGIC, Damage, FormatError, joined
from htrise._storage.stored_log import StoredLog


class Batch(NamedTuple):
    """The samples of one append, and the bound that they were stored under."""

    start: int
    stop: int
    bound: Bound


def has_signature(source: str | IO[bytes]) -> bool:
    """Whether a file begins as an .htr file does. A file object keeps its position."""
    with open(source, "rb") if isinstance(source, str) else nullcontext(source) as file:
        position = file.tell()
        file.seek(0)
        first = file.read(len(MAGIC))
        file.seek(position)
    return first == MAGIC


def last_bound(stream: Stream) -> Bound:
    """The bound of the last batch, or the one that an empty stream was created with."""
    return stream._state.settings.options.error_bound()


def source_bytes(stream: Stream) -> int:
    return stream._state.source_bytes


def is_masked(data: Stream | FixedArray) -> bool:
    return data._fixed.masked if isinstance(data, FixedArray) else data._state.settings.masked


def was_closed(opened: Stream | File) -> bool:
    return _file(opened).ended


def damage(opened: Stream | File) -> list[Damage]:
    """The bad bytes that opening has met. It reads no samples: `all_damage` does."""
    return joined(_file(opened).damage)


def all_damage(opened: Stream | File) -> list[Damage]:
    """Checks every checksum, also of records that a rewind has dropped, and the index against the records."""
    log, until = _file(opened), opened._archive.contents.mark.offset
    return joined([*log.damage, *log.check(until)]) or index_damage(log, until)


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
    for record in stream._state.all_records(listing=True):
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


def _file(opened: Stream | File) -> StoredLog:
    assert isinstance(opened._archive.log, StoredLog)
    return opened._archive.log
