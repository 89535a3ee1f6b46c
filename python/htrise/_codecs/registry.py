"""Which codec writes a batch, and which reads each kind of record. Only this module knows them all."""

from collections.abc import Callable, Mapping

from htrise._codecs import values
from htrise._codecs.bases import bases as quantised_bases
from htrise._codecs.bases import reading as bases_reading
from htrise._codecs.bases import writing as bases_writing
from htrise._codecs.chunk import chained
from htrise._codecs.chunk import reading as chunk_reading
from htrise._codecs.chunk import writing as chunk_writing
from htrise._codecs.interface import Bases, Decoder, Encoder
from htrise._codecs.legacy import reading as legacy_reading
from htrise._codecs.options import Options
from htrise._codecs.paper import reading as paper_reading
from htrise._codecs.paper import records as paper_records
from htrise._codecs.paper import writing as paper_writing
from htrise._codecs.settings import Settings
from htrise._storage.records import Kind

# The kinds of record that hold samples. Kinds that share a class share one instance in a stream.
DECODERS: Mapping[int, type[Decoder]] = {
    Kind.CHUNK: chunk_reading.ChunkDecoder,
    Kind.QUANTISED_LATENTS: bases_reading.BasesDecoder,
    Kind.VALUES: values.ValuesDecoder,
    Kind.LATENTS: paper_reading.LatentsDecoder,
    Kind.CODED: legacy_reading.LegacyDecoder,
    Kind.LOSSLESS: legacy_reading.LegacyDecoder,
}

# The kinds that begin an epoch, and what unpacks each. `Bases.revised` reads those that follow in the epoch.
EPOCHS: Mapping[int, Callable[[bytes, Options], Bases]] = {
    Kind.QUANTISED_EPOCH: quantised_bases.unpack_epoch,
    Kind.EPOCH: paper_records.unpack_epoch,
    Kind.CODEBOOK: legacy_reading.unpack_epoch,
}
BASES_KINDS = frozenset({*EPOCHS, Kind.GROWTH, Kind.REVISION, Kind.QUANTISED_GROWTH})


def encoder_for(settings: Settings) -> Encoder:
    options, char = settings.options, "d" if settings.dtype is None else settings.dtype.char
    if not options.quantize or char == "g":  # no chunk holds long doubles; they stay plain values
        return paper_writing.encode
    if char in "FD":  # bases and references are real
        return chunk_writing.encode
    if options.pointwise_rtol is not None:  # latents have the same error everywhere, so they would save nothing
        return chained.encode
    if options.effort == "small" or options.asks_for_bases:
        return bases_writing.encode
    return chunk_writing.encode
