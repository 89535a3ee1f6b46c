"""What the command needs from a file and its streams beyond their public interface."""

from collections.abc import Iterator
from typing import NamedTuple

from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.stream import Stream
from htrise._codecs.bound import Bound as Bound  # callers name this type
from htrise._container.index import LOST
from htrise._storage.file_log import FileLog, check_file
from htrise._storage.records import MAGIC, Damage, FormatError


class Batch(NamedTuple):
    """The samples of one append, and the bound that they were stored under."""

    start: int
    stop: int
    bound: Bound


def has_signature(path: str) -> bool:
    """Whether a file begins as an .htr file does."""
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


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


def _file(opened: Stream | File) -> FileLog:
    assert isinstance(opened._archive.log, FileLog)
    return opened._archive.log
