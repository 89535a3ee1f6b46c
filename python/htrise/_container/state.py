"""What a stream knows at one moment. An append makes a new state, so a reader keeps a whole one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from htrise._codecs.chunk.layout import chunk_layout, chunk_ranks
from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.payloads import Epoch, Settings
from htrise._container.index import LOST, Chunk, Context, Index
from htrise._model.layout import Layout
from htrise._storage.records import Entry, Kind
from htrise._types import Shape

SAMPLE_KINDS = frozenset({Kind.LATENTS, Kind.VALUES, Kind.CODED, Kind.LOSSLESS, Kind.PARTS, Kind.CHUNK})
MOST_SAMPLES = 1 << 48
MOST_HOLE_RECORDS = 1 << 10  # in a set


class State(NamedTuple):
    settings: Settings
    chunk_index: Index
    epochs: tuple[Epoch | Codebook | None, ...] = ()  # each with its latest bases; None if lost to damage
    revision: int = 0  # of the last epoch
    holes: tuple[Entry, ...] = ()  # the latest set, which the next batch may share
    rewinds: int = 0
    chunks: int = 0
    length: int = 0
    source_bytes: int = 0
    rank_sum: int = 0  # at the last batch
    growing: bool = True  # the last batch grew the bases so much that the next is likely to
    chunked: bool = False  # the last batch that was compressed with loss is a chunk, which needs no epoch

    @property
    def sample_shape(self) -> Shape | None:
        return self.settings.options.sample_shape

    @property
    def latest(self) -> Epoch | Codebook | None:
        """The epoch that the next batch would join."""
        return self.epochs[-1] if self.epochs else None

    @property
    def epoch(self) -> Epoch | None:
        """That one, with `quantize=False`."""
        return latest if isinstance(latest := self.latest, Epoch) else None

    @property
    def book(self) -> Codebook | None:
        """That one, with `quantize=True`."""
        return latest if isinstance(latest := self.latest, Codebook) else None

    @property
    def layout(self) -> Layout | None:
        """That of the last batch that was compressed with loss, as are `ranks`."""
        if self.chunked:
            return chunk_layout(self.settings.options)
        return None if self.latest is None else self.layout_of(self.latest)

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        return chunk_ranks(self.settings.options) if self.chunked else ranks_of(self.latest)

    def epoch_of(self, chunk: Chunk) -> Epoch:
        epoch = self.epochs[chunk.context.epoch - 1]
        assert isinstance(epoch, Epoch)
        return epoch

    def layout_of(self, epoch: Epoch | Codebook) -> Layout:
        return epoch.layout(self.settings.options.tile) if isinstance(epoch, Codebook) else epoch.cores.geometry.layout

    def all_chunks(self) -> Iterator[Chunk]:
        return map(self.chunk_index.chunk, range(self.chunks))

    def with_epoch(self, epoch: Epoch | Codebook | None) -> "State":
        return self._replace(epochs=(*self.epochs, epoch), revision=0)

    def with_revision(self, epoch: Epoch | Codebook) -> "State":
        """With changed bases in the last epoch."""
        return self._replace(epochs=(*self.epochs[:-1], epoch), revision=self.revision + 1)

    def with_codec(self, kind: int, needs_bases: bool) -> "State":
        """After samples of that kind of record. Those that are stored exactly leave the layout as it is."""
        chunked = not needs_bases and (self.chunked or is_lossy_chunk(kind, self.settings))
        return self if chunked == self.chunked else self._replace(chunked=chunked)

    def with_holes(self, entry: Entry) -> "State":
        earlier = self.holes if self.holes and self.holes[0].holes == entry.holes else ()
        if len(earlier) == MOST_HOLE_RECORDS:
            raise ValueError("a set of holes has too many records")
        return self._replace(holes=(*earlier, entry))

    def with_samples(self, entry: Entry, opens_batch: bool) -> "State":
        """After a record of samples, which was written under this state."""
        epoch = self.epoch
        generation = epoch.cores.generation if entry.epoch and epoch is not None else None
        holes, book = self.holes if entry.holes else (), self.book if entry.epoch and epoch is None else None
        context = Context(entry.kind, self.settings, entry.epoch, generation, holes, book)
        self.chunk_index.add(self.chunks, entry.samples, entry.offset, entry.checksum, context, opens_batch)
        rank_sum = 0 if epoch is None else sum(epoch.cores.ranks)
        growing = rank_sum > 1.05 * self.rank_sum if opens_batch else self.growing
        source_bytes = self.source_bytes + entry.samples * _source_sample_bytes(self.settings)
        # Spelt out, since `_replace` shows in the time of a small append.
        same = self.settings, self.chunk_index, self.epochs, self.revision, self.holes, self.rewinds
        return State(*same, self.chunks + 1, self.length + entry.samples, source_bytes, rank_sum, growing, self.chunked)

    def with_lost(self, samples: int, offset: int) -> "State":
        """After samples that depend on the damage at `offset`."""
        self.chunk_index.add(self.chunks, samples, offset, 0, Context(LOST, self.settings), True)
        source_bytes = self.source_bytes + samples * _source_sample_bytes(self.settings)
        return self._replace(chunks=self.chunks + 1, length=self.length + samples, source_bytes=source_bytes)

    def rewound(self, length: int, shared: bool = True) -> "State":
        """With only the first samples. The bases stay. Earlier states stay whole only if the index is `shared`."""
        index, source_bytes = self.chunk_index, self.source_bytes
        for number in range(index.find(length, self.chunks).number, self.chunks) if length < self.length else ():
            chunk = index.chunk(number)
            source_bytes -= (chunk.stop - max(chunk.start, length)) * _source_sample_bytes(chunk.context.settings)
        index = index.copy() if shared else index
        chunks, rewinds = index.cut(length, self.chunks), self.rewinds + 1
        return self._replace(
            chunk_index=index, chunks=chunks, length=length, source_bytes=source_bytes, rewinds=rewinds
        )


def is_lossy_chunk(kind: int, settings: Settings) -> bool:
    return kind == Kind.CHUNK and settings.options.rtol != 0


def ranks_of(epoch: Epoch | Codebook | None) -> dict[tuple[int, ...], int]:
    return {} if epoch is None else epoch.ranks if isinstance(epoch, Codebook) else epoch.cores.ranks_by_modes()


def _source_sample_bytes(settings: Settings) -> int:
    return math.prod(settings.options.sample_shape or ()) * (settings.source_itemsize or 0)
