"""Turns the pieces of a batch, one in each process, into the records of one append."""

from typing import Any, NamedTuple

import numpy as np

from htrise._codecs import intake
from htrise._codecs.options import Options
from htrise._codecs.settings import Settings, settings_for
from htrise._container.archive import Archive
from htrise._container.contents import Variable
from htrise._container.parts import Place, check_cover
from htrise._container.pending import PendingCommit
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._model.group import ALONE, Group
from htrise._mpi.subdomains import place_of
from htrise._types import Array, Shape


class _Piece(NamedTuple):
    """What a process brings."""

    shape: Shape
    dtype: str
    masked: bool
    place: Place | None


def writer_for(archive: Archive, number: int, options: Options, threads: int) -> Writer:
    state = archive.contents.variables[number].body
    assert isinstance(state, State)
    writer = CollectiveWriter(archive.log, number, state, options, threads)
    writer.group = archive.group
    return writer


class CollectiveWriter(Writer):
    group: Group

    def prepare(self, variable: Variable, given: Any, offset: Any = None) -> PendingCommit:
        if offset is not None or self.group.size > 1 or (given is None and self.group is not ALONE):
            raise NotImplementedError("appending from several processes, or in subdomains")
        return super().prepare(variable, given, offset)


def _taken(given: Any, offset: Any, settings: Settings) -> tuple[Array | None, _Piece | None]:
    options, batch = settings.options, intake.as_array([] if given is None else given, masks=True)
    if batch.ndim and (not len(batch) or (offset is not None and not batch.size)):
        return None, None
    batch = intake.as_batch(batch, options.sample_shape if offset is None else None, "use append_sample", masks=True)
    place = None if offset is None else place_of(offset, batch.shape[1:], options.sample_shape, options.field_axis)
    return batch, _Piece(batch.shape, batch.dtype.str, type(batch) is not np.ndarray, place)


def _agreed(pieces: dict[int, _Piece], settings: Settings) -> Settings:
    """The settings of the append, once the pieces are seen to fit together."""
    (leader, first), options = next(iter(pieces.items())), settings.options
    for rank, piece in pieces.items():
        if (piece.place is None) != (first.place is None):
            raise ValueError(f"of processes {leader} and {rank}, only one gives offset=; give it in all or in none")
        alike = piece.shape[1:] == first.shape[1:] if first.place is None else piece.shape[0] == first.shape[0]
        if not alike or piece.dtype != first.dtype:
            what = "samples of one shape" if first.place is None else "blocks of the same samples"
            raise ValueError(
                f"process {leader} gives {np.dtype(first.dtype)} values of shape {first.shape}, and process {rank} "
                f"{np.dtype(piece.dtype)} values of shape {piece.shape}; give {what}, in one type"
            )
    shape = options.sample_shape or first.shape[1:]
    if places := tuple(piece.place for piece in pieces.values() if piece.place is not None):
        check_cover(places, shape)
        if options.tile is None and (not options.quantize or options.gives_layout):
            if options.reshape is not None or (settings.dtype is not None and options.rtol != 0):
                raise ValueError("this stream's bases span whole samples; for offset=, start one with tile= set")
            if settings.dtype is None:
                extent = tuple(map(max, zip(*(place.shape for place in places), strict=True)))
                settings = settings._replace(options=options.updated({"tile": extent}))
    example = np.empty((0, *shape), first.dtype)
    if settings.source_itemsize != example.itemsize:
        settings = settings_for(example, settings)
    masked = not settings.masked and any(piece.masked for piece in pieces.values())
    return settings._replace(masked=True) if masked else settings
