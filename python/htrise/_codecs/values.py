"""The simplest codec: plain values. The others fall back on it where it is smaller, or the only way."""

import math

from htrise._codecs import intake
from htrise._codecs.binary import Cursor, pack_values
from htrise._codecs.interface import Decoder, Request, SamplePayload, StoredRecord, take
from htrise._storage.records import Kind
from htrise._types import Array, DType

# Bytes in a record of values or latents. One is read and checked whole, so this bounds the waste in reading a sample.
RECORD_BYTES = 1 << 17


def record_ranges(samples: int, sample_bytes: int) -> list[tuple[int, int]]:
    """The (start, stop) of each record's samples."""
    step = math.ceil(RECORD_BYTES / (sample_bytes + 1))
    return [(start, min(start + step, samples)) for start in range(0, samples, step)]


def value_payloads(batch: Array, dtype: DType) -> list[SamplePayload]:
    """Raises ValueError if `dtype` cannot hold the values exactly."""
    values = intake.as_exact(batch, dtype)
    ranges = record_ranges(len(values), values.nbytes // len(values))
    return [SamplePayload(Kind.VALUES, pack_values(values[start:stop]), stop - start) for start, stop in ranges]


def load_values(record: StoredRecord) -> Array:
    shape, dtype = record.settings.options.sample_shape, record.settings.dtype
    assert shape is not None
    assert dtype is not None
    cursor = Cursor(record.payload())
    values = cursor.array(dtype, (record.samples, *shape))
    cursor.finish()
    return values


class ValuesDecoder(Decoder):
    def read(self, record: StoredRecord, request: Request) -> None:
        values, picks = load_values(record), request.picks
        request.out[...] = take(values if len(picks) == len(values) else values[picks], request.chosen)

    def check(self, record: StoredRecord, threads: int) -> None:
        load_values(record)
