"""What a stream knows at one moment. An append makes a new state, so a reader keeps a whole one."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from htrise._codecs.interface import Bases
from htrise._codecs.registry import DECODERS
from htrise._codecs.settings import Settings
from htrise._codecs.shown_layout import chunk_layout, chunk_ranks
from htrise._container.index import LOST, Context, Index, SampleRecord, Samples
from htrise._model.layout import Layout
from htrise._storage.records import Entry, Kind
from htrise._types import Shape

SAMPLE_KINDS = frozenset({*DECODERS, Kind.PARTS, Kind.SUBDOMAINS})
MOST_SAMPLES = 1 << 48
MOST_MASK_RECORDS = 1 << 10  # for one mask of missing values


class State(NamedTuple):
    settings: Settings
    record_index: Index
    epochs: tuple[Bases | None, ...] = ()  # each at its latest revision; None if lost to damage
    revision: int = 0  # of the last epoch
    mask_records: tuple[Entry, ...] = ()  # of the latest mask of missing values, which the next batch may share
    rewinds: int = 0
    record_count: int = 0  # how many of the index's records are this state's
    length: int = 0
    source_bytes: int = 0  # of the batches as they were given
    rank_sum: int = 0  # of the latest bases
    earlier_rank_sum: int = 0  # that at the last batch
    chunked: bool = False  # the last batch that was compressed with loss is a chunk, which needs no epoch
    # For the next `Job`, which describes them.
    growing: bool = True
    had_missing: bool = False
    memory: object = None

    @property
    def sample_shape(self) -> Shape | None:
        return self.settings.options.sample_shape

    @property
    def bases(self) -> Bases | None:
        """Those of the last epoch, which the next batch may join."""
        return self.epochs[-1] if self.epochs else None

    @property
    def layout(self) -> Layout | None:
        """That of the last batch that was compressed with loss, as are `ranks`."""
        if self.chunked:
            return chunk_layout(self.settings.options)
        return None if self.bases is None else self.bases.layout(self.settings.options.tile)

    @property
    def ranks(self) -> dict[Shape, int]:
        if self.chunked:
            return chunk_ranks(self.settings.options)
        bases = self.epochs[-1] if self.epochs else None
        return {} if bases is None else bases.ranks

    def bases_for(self, context: Context) -> Bases | None:
        if context.bases is not None or not context.epoch:
            return context.bases
        return self.epochs[context.epoch - 1]

    def find(self, sample: int, upcoming: Samples = ()) -> SampleRecord:
        """What is needed to find the `upcoming` samples may be fetched with it."""
        return self.record_index.find(sample, self.record_count, upcoming)

    def all_records(self, start: int = 0, stop: int | None = None, listing: bool = False) -> Iterator[SampleRecord]:
        """Those that hold these samples. A `listing` reads less of a file: see `Finder.find`."""
        samples = range(self.length)[start:stop]
        while start < samples.stop:
            yield (record := self.record_index.find(start, self.record_count, samples, listing))
            start = record.stop

    def with_epoch(self, bases: Bases) -> "State":
        return self._replace(epochs=(*self.epochs, bases), revision=0, rank_sum=sum(bases.ranks.values()))

    def with_revision(self, bases: Bases) -> "State":
        """With changed bases in the last epoch."""
        epochs = (*self.epochs[:-1], bases)
        return self._replace(epochs=epochs, revision=self.revision + 1, rank_sum=sum(bases.ranks.values()))

    def with_stored(self, entries: Sequence[Entry], memory: object) -> "State":
        """Once the records of a `PendingCommit` lie in these places."""
        state, opens_batch = self, True
        for entry in entries:
            if entry.kind in SAMPLE_KINDS:
                state, opens_batch = state.with_samples(entry, opens_batch, memory), False
            elif entry.kind == Kind.MISSING_MASK:
                state = state.with_mask_record(entry)
        return state

    def with_mask_record(self, entry: Entry) -> "State":
        latest = self.mask_records
        earlier = latest if latest and latest[0].mask_number == entry.mask_number else ()
        if len(earlier) == MOST_MASK_RECORDS:
            raise ValueError("a mask of missing values has too many records")
        return self._replace(mask_records=(*earlier, entry))

    def with_samples(self, entry: Entry, opens_batch: bool, memory: object = None) -> "State":
        """After a record of samples, which was written under this state."""
        settings, bases = self.settings, self.epochs[-1] if self.epochs else None
        version = bases.version if entry.epoch and bases is not None else None
        context = Context(entry.kind, settings, entry.epoch, version, self.mask_records if entry.mask_number else ())
        self.record_index.add(self.record_count, entry.samples, entry.offset, entry.checksum, context, opens_batch)
        # All fields in order, since `_replace` shows in the time of a small append.
        return State(
            settings,
            self.record_index,
            self.epochs,
            self.revision,
            self.mask_records,
            self.rewinds,
            self.record_count + 1,
            self.length + entry.samples,
            self.source_bytes + entry.samples * _source_sample_bytes(settings),
            self.rank_sum,
            self.rank_sum,
            # Samples that are stored exactly leave the layout as it is.
            not entry.epoch and (self.chunked or is_lossy_chunk(entry.kind, settings)),
            self.rank_sum > 1.05 * self.earlier_rank_sum if opens_batch else self.growing,
            entry.mask_number > 0,
            memory,
        )

    def with_lost(self, samples: int, offset: int) -> "State":
        """After samples that depend on the damage at `offset`."""
        self.record_index.add(self.record_count, samples, offset, 0, Context(LOST, self.settings), True)
        source_bytes = self.source_bytes + samples * _source_sample_bytes(self.settings)
        return self._replace(
            record_count=self.record_count + 1, length=self.length + samples, source_bytes=source_bytes
        )

    def rewound(self, length: int, shared: bool = True) -> "State":
        """With only the first samples. The bases stay. Earlier states stay whole only if the index is `shared`."""
        index, count, source_bytes = self.record_index, self.record_count, self.source_bytes
        for record in self.all_records(length):
            source_bytes -= (record.stop - max(record.start, length)) * _source_sample_bytes(record.context.settings)
        index = index.copy() if shared else index
        return self._replace(
            record_index=index,
            record_count=index.cut(length, count),
            length=length,
            source_bytes=source_bytes,
            rewinds=self.rewinds + 1,
            memory=None,
        )


def is_lossy_chunk(kind: int, settings: Settings) -> bool:
    """For a record that needs no bases. One of subdomains then holds chunks, unless `quantize` is off."""
    return kind in (Kind.CHUNK, Kind.SUBDOMAINS) and settings.options.quantize and settings.options.rtol != 0


def fixed_settings(settings: Settings) -> tuple[object, ...]:
    """Those that never change after the first batch."""
    options = settings.options
    return (
        str(settings.dtype),
        options.sample_shape,
        options.field_axis,
        options.normalize,
        options.tile,
        options.quantize,
    )


def check_length(length: int) -> None:
    if length > MOST_SAMPLES:
        raise ValueError("the stream would pass the limit of 2**48 samples; start another")


def _source_sample_bytes(settings: Settings) -> int:
    return math.prod(settings.options.sample_shape or ()) * (settings.source_itemsize or 0)
