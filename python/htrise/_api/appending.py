"""Turns a batch into records, by the codec that the options call for. Nothing here changes a stream."""

from dataclasses import dataclass

import numpy as np

from htrise._codecs import intake
from htrise._codecs.chunk.writing import ChunkCodec, fits_a_chunk
from htrise._codecs.interface import Codec
from htrise._codecs.legacy.reading import CodedReader
from htrise._codecs.legacy.writing import QuantisedCodec
from htrise._codecs.paper.paper_writing import PaperCodec
from htrise._codecs.payloads import Settings
from htrise._container.draft import Draft
from htrise._container.missing import StoredHoles
from htrise._container.reading import Reader
from htrise._container.state import State
from htrise._storage.log import Log
from htrise._types import Array


@dataclass(slots=True)
class Report:
    """What an append did.

    Attributes:
        error: The relative error that `rtol` bounds: the worst sample's (and field's), or the batch's.
        grew: Whether the bases grew.
        ranks: The ranks after the append, keyed by each node's modes.
        seconds: The time that the append took.
    """

    __module__ = "htrise"

    error: float
    grew: bool
    ranks: dict[tuple[int, ...], int]
    seconds: float

    @classmethod
    def _of(cls, draft: Draft, seconds: float) -> "Report":
        return cls(draft.error, draft.grew, draft.state.ranks, seconds)


class Appender:
    """One stream's codecs."""

    def __init__(self, threads: int, holes: StoredHoles, log: Log) -> None:
        self._chunks, self._paper = ChunkCodec(threads), PaperCodec(threads, holes)
        self._quantised = QuantisedCodec(
            threads, holes, lambda state: Reader(log, state, threads, holes, CodedReader()).chain()
        )

    def prepare(self, variable: int, state: State, settings: Settings, batch: Array) -> Draft:
        """`settings` are the state's, but for options that have changed since the file was last written."""
        if settings.source_itemsize != batch.itemsize:
            settings = settings_for(batch, settings)
        if type(batch) is not np.ndarray and not settings.masked:
            settings = settings._replace(masked=True)
        return self._codec(settings).encode(variable, state, settings, batch)

    def _codec(self, settings: Settings) -> Codec:
        options = settings.options
        if not options.quantize or not fits_a_chunk(settings):
            return self._paper  # which stores long doubles as plain values
        if options.effort == "small" or options.gives_layout or options.budget != "sequential":
            return self._quantised
        return self._chunks


def settings_for(batch: Array, settings: Settings) -> Settings:
    if settings.dtype is not None:
        return settings._replace(source_itemsize=batch.itemsize)
    options = settings.options.updated({"sample_shape": batch.shape[1:]})
    return Settings(options, batch.dtype if options.rtol == 0 else intake.decoded_dtype(batch.dtype), batch.itemsize)
