"""For the command's report: the bytes of each append, and the epochs of each stream."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from htrise._api.file import File
from htrise._api.stream import Stream
from htrise._codecs.shown_layout import chunk_layout, chunk_ranks
from htrise._container.index import UNREAD
from htrise._container.state import SAMPLE_KINDS, is_lossy_chunk
from htrise._model.layout import Layout
from htrise._storage.records import START, Kind, unchecked_entry
from htrise._types import Shape


class Cost(NamedTuple):
    """Of one append to one stream, with the bases and masks that it brought."""

    start: int
    stop: int
    size: int


class Span(NamedTuple):
    """The samples of one epoch, and its last ranks."""

    start: int
    stop: int
    layout: Layout
    ranks: dict[Shape, int]


def costs(file: File) -> dict[str, list[Cost]]:
    """Reads the whole file, and raises `FormatError` for damage. Samples that a rewind dropped are left out."""
    contents = file._archive.contents
    found: dict[int, list[Cost]] = {number: [] for number in contents.numbers.values()}
    for records in file._archive.log.commits(contents.mark):
        for number in found.keys() & {record.variable for record in records}:
            own = [record for record in records if record.variable == number and record.kind != Kind.FILE_ATTRIBUTES]
            if samples := [record for record in own if record.kind in SAMPLE_KINDS]:
                size = sum(unchecked_entry(record, START, False).end - START.offset for record in own)
                _cut(found[number], samples[0].start)
                found[number].append(Cost(samples[0].start, samples[-1].start + samples[-1].samples, size))
    streams = {name: one for name, one in file.items() if isinstance(one, Stream)}
    return {name: _cut(found[contents.numbers[name]], len(stream)) for name, stream in streams.items()}


def _cut(costs: list[Cost], length: int) -> list[Cost]:
    while costs and costs[-1].stop > length:
        start, stop, size = costs.pop()
        if start < length:
            costs.append(Cost(start, length, size * (length - start) // (stop - start)))
    return costs


def epochs(stream: Stream) -> Iterator[Span]:
    """A run of chunks counts as one."""
    state = stream._state
    # Without epochs, a record that is yet unread is a chunk if the stream has any.
    kinds = {UNREAD: Kind.CHUNK if state.chunked else Kind.VALUES}
    lossy = (
        it
        for it in state.all_records(listing=not state.epochs)
        if it.context.epoch or is_lossy_chunk(kinds.get(it.context.kind, it.context.kind), it.context.settings)
    )
    for number, group in groupby(lossy, lambda it: it.context.epoch):
        records, options = list(group), state.settings.options
        start, stop = records[0].start, records[-1].stop
        if not number:
            yield Span(start, stop, chunk_layout(options), chunk_ranks(options))
            continue
        epoch = state.bases_for(records[-1].context)
        assert epoch is not None
        yield Span(start, stop, epoch.layout(options.tile), epoch.ranks)
