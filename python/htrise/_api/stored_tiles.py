"""Which stored values decode together, for readers that go through a whole stream and should decode each once."""

import numpy as np

from htrise._codecs.chunk.stored import StoredChunk
from htrise._container.index import SampleRecord
from htrise._container.reading import Reader
from htrise._storage.records import Kind
from htrise._types import Array, Shape


def tile_of(reader: Reader, record: SampleRecord) -> Shape:
    """The samples, and the box of each, that a record decodes at the least. All of it, unless it holds a chunk."""
    if record.context.kind != Kind.CHUNK:
        return (record.samples, *(reader.state.sample_shape or ()))
    return reader.parsed(lambda: tuple(StoredChunk(reader.stored(record)).tile))


def sample_groups(reader: Reader) -> Array:
    """The first sample of each run that shares its tiles."""
    runs = (range(it.start, it.stop, tile_of(reader, it)[0]) for it in reader.state.all_records())
    return np.array([start for run in runs for start in run], np.intp)
