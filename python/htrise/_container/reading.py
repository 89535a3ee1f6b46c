"""Reads the samples of one state."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from htrise import _core
from htrise._codecs import payloads
from htrise._codecs.chunk.reading import ChunkReader, StoredChunk
from htrise._codecs.holes import Hole, punch
from htrise._codecs.legacy.reading import CODED_KINDS, CodedReader, chain_at_end
from htrise._codecs.legacy.record import Chain
from htrise._codecs.paper.coded import Coded, Decoder
from htrise._codecs.paper.region import Region
from htrise._codecs.payloads import parsing
from htrise._container.index import LOST, Chunk
from htrise._container.missing import StoredHoles
from htrise._container.parts import PartReader
from htrise._container.state import State
from htrise._storage.file_log import DamageError
from htrise._storage.log import Log
from htrise._storage.records import FormatError, Kind
from htrise._types import Array

_DECODED_AT_ONCE = 1 << 20  # values, where they are not decoded straight into the result


class Reader:
    def __init__(
        self,
        log: Log,
        state: State,
        threads: int,
        holes: StoredHoles,
        coded: CodedReader,
        parts: PartReader | None = None,
        chunks: ChunkReader | None = None,
    ) -> None:
        self._parts, self._chunks = parts or PartReader(log.name), chunks or ChunkReader()
        self._log, self.state, self._threads, self._holes, self._coded = log, state, threads, holes, coded

    def chunks(self, samples: Array) -> Iterator[tuple[Chunk, Array, slice]]:
        """For ascending samples: each chunk, its samples among them, and their place among them."""
        done = 0
        while done < len(samples):
            chunk = self.state.chunk_index.find(int(samples[done]), self.state.chunks)
            end = int(samples.searchsorted(chunk.stop))
            yield chunk, samples[done:end] - chunk.start, slice(done, end)
            done = end

    def payload(self, chunk: Chunk) -> bytes:
        if chunk.context.kind == LOST:
            raise DamageError(
                f"{self._log.name} is damaged at byte {chunk.offset}, and samples {chunk.start} to {chunk.stop - 1} "
                "are lost; restore it from a copy. `htrise verify` lists the samples that can still be read"
            )
        return self._log.read(chunk.offset, chunk.checksum)

    def load(self, chunk: Chunk) -> Coded | Array:
        """All that the record holds, even samples that a rewind has dropped."""
        if chunk.context.kind == Kind.PARTS:
            dtype = np.dtype(self.state.settings.dtype).newbyteorder("=")
            values = np.empty((chunk.samples, *(self.state.sample_shape or ())), dtype)
            self._read_parts(PartReader(self._log.name), chunk, np.arange(chunk.samples), {}, values)
            return values
        payload, context = self.payload(chunk), chunk.context
        with parsing(self._log):
            if context.kind == Kind.VALUES:
                return payloads.unpack_values(payload, chunk.samples, context.settings)
            if context.generation is None:
                raise ValueError("latents have no bases")
            cores = self.state.epoch_of(chunk).cores
            latent_shape = (*cores.geometry.tiles, *cores.latent_shape_at(context.generation))
            return payloads.unpack_latents(payload, chunk.samples, latent_shape, context.settings)

    def survey(self, chunk: Chunk) -> Iterator[tuple[range, bool]]:
        """The record's samples in runs, and whether each can be read. A chunk's bad tile loses only its own."""
        samples = range(chunk.start, chunk.stop)
        if (sound := self._passes(chunk)) or chunk.context.kind != Kind.CHUNK:
            yield samples, sound
            return
        try:
            opened = StoredChunk(self._log, chunk)
        except (ValueError, FormatError):
            yield samples, False
            return
        for start in range(0, len(samples), depth := opened.tile[0]):
            picks = range(start, min(start + depth, len(samples)))
            yield samples[start : start + depth], opened.can_read(picks, self._threads)

    def _passes(self, chunk: Chunk) -> bool:
        with suppress(FormatError):
            self.check(chunk)
            return True
        return False

    def check(self, chunk: Chunk) -> None:
        """Raises `FormatError` unless its samples can be read."""
        if chunk.context.kind == Kind.CHUNK:
            with self._parsing_chunk(chunk):
                opened = StoredChunk(self._log, chunk)
                opened.decode(opened.selection(range(chunk.samples), {}), None, None, self._threads)
        elif chunk.context.kind in CODED_KINDS:
            self._read_coded(chunk, np.arange(0), {}, None)
        elif chunk.context.kind == Kind.PARTS:
            self.payload(chunk)
            self._read_parts(self._parts, chunk, np.arange(0), {}, None)
        else:
            self.load(chunk)
        if entries := chunk.context.holes:
            shape, stop = self.state.sample_shape or (), chunk.stop if entries[0].samples else chunk.start + 1
            for start in range(chunk.start, stop, step := 1 + _DECODED_AT_ONCE // math.prod(shape)):
                self._holes.read(entries, np.arange(start, min(start + step, stop)), shape)

    def read(self, samples: Array, wanted: Sequence[Array | None] = (), filled: bool = False) -> Array:
        """The box of ascending samples and, along each of their axes, ascending indices; None is all.

        If `filled`, missing values stay as the codec has them.
        """
        state, shape = self.state, self.state.sample_shape or ()
        chosen = {axis: indices for axis, indices in enumerate(wanted) if indices is not None}
        box_shape = [len(chosen[axis]) if axis in chosen else size for axis, size in enumerate(shape)]
        dtype = np.dtype(state.settings.dtype)
        box = np.empty((len(samples), *box_shape), dtype.newbyteorder("="))
        mask = np.zeros(box.shape, bool) if state.settings.masked and not filled else None
        regions: dict[int, Region] = {}  # by epoch
        distance = self._chunks.begin(samples, chosen) if box.size else None
        for chunk, picks, place in self.chunks(samples) if box.size else ():
            if chunk.context.kind == Kind.CHUNK:
                with self._parsing_chunk(chunk):
                    opened = StoredChunk(self._log, chunk)
                    mask = np.zeros(box.shape, bool) if mask is None and opened.masked else mask
                    own, last = None if mask is None else mask[place], place.stop == len(samples)
                    self._chunks.read(opened, picks, chosen, box[place], own, distance if last else None, self._threads)
            elif chunk.context.kind in CODED_KINDS:
                self._read_coded(chunk, picks, chosen, box[place])
            elif chunk.context.kind == Kind.PARTS:
                self._read_parts(self._parts, chunk, picks, chosen, box[place])
            elif isinstance(stored := self.load(chunk), Coded):
                if (epoch := chunk.context.epoch) not in regions:
                    regions[epoch] = Region(state.epoch_of(chunk).cores.geometry, wanted if chosen else ())
                self._decode(chunk, stored, picks, regions[epoch], chosen, box[place])
            else:
                box[place] = _take(stored if len(picks) == len(stored) else stored[picks], chosen)
            if chunk.context.holes and not filled:
                for part, kinds in self._kinds(chunk, samples, place, chosen):
                    punch(box[part], kinds)
                    if kinds.max() == Hole.MASKED:
                        mask = np.zeros(box.shape, bool) if mask is None else mask
                        mask[part] = kinds == Hole.MASKED.value
        box = box.astype(dtype, copy=False)
        return box if mask is None else np.ma.MaskedArray(box, mask)

    def chain(self) -> Chain | None:
        """What the next coded record could follow, if that can be read."""
        with suppress(FormatError), parsing(self._log):
            return chain_at_end(self.state, self.payload, self._threads)
        return None

    @contextmanager
    def _parsing_chunk(self, chunk: Chunk) -> Iterator[None]:
        with parsing(self._log):
            try:
                yield
            except ValueError:
                self.payload(chunk)  # the record's checksum tells damage from a chunk that was written so
                raise

    def _read_coded(self, chunk: Chunk, picks: Array, chosen: dict[int, Array], out: Array | None) -> None:
        with parsing(self._log), _core.DefaultArithmetic():
            self._coded.read(self.state, self.payload, chunk, picks, chosen, out, self._threads)

    def _read_parts(
        self, parts: PartReader, chunk: Chunk, picks: Array, chosen: dict[int, Array], out: Array | None
    ) -> None:
        with parsing(self._log):
            for view in parts.views(self.state, self.payload, chunk, picks, chosen):
                reader = Reader(view.log, view.state, self._threads, self._holes, view.coded, parts)
                if out is None:
                    for number in view.records:
                        reader.check(view.state.chunk_index.chunk(number))
                else:
                    out[(slice(None), *view.target)] = reader.read(view.samples, view.wanted)

    def _kinds(
        self, chunk: Chunk, samples: Array, place: slice, chosen: dict[int, Array]
    ) -> Iterator[tuple[slice, Array]]:
        """A few samples at a time, since a thin slice of many is far smaller than their holes."""
        entries, shape = chunk.context.holes, self.state.sample_shape or ()
        step = 1 + _DECODED_AT_ONCE // math.prod(shape) if entries[0].samples else place.stop
        for start in range(place.start, place.stop, step):
            part = slice(start, min(start + step, place.stop))
            yield part, _take(self._holes.read(entries, samples[part], shape), chosen)

    def _decode(
        self, chunk: Chunk, coded: Coded, picks: Array, region: Region, chosen: dict[int, Array], out: Array
    ) -> None:
        epoch, settings, generation = self.state.epoch_of(chunk), chunk.context.settings, chunk.context.generation
        assert generation is not None
        decoder = Decoder(epoch.cores, generation, settings.options.field_axis, self._threads, region)
        if region.shape == out.shape[1:]:
            decoder.decode(coded, None if len(picks) == len(coded.latents) else picks, out)
            return
        places = {axis: region.locate(axis, indices)[0] for axis, indices in chosen.items()}
        step = 1 + _DECODED_AT_ONCE // math.prod(region.shape)
        for start in range(0, len(picks), step):
            part = picks[start : start + step]
            decoded = np.empty((len(part), *region.shape), out.dtype)
            decoder.decode(coded, part, decoded)
            out[start : start + step] = _take(decoded, places)

    def blocks(self) -> Iterator[Array]:
        """All samples, a few at a time."""
        step = 1 + _DECODED_AT_ONCE // math.prod(self.state.sample_shape or ())
        for start in range(0, self.state.length, step):
            yield self.read(np.arange(start, min(start + step, self.state.length)))


def _take(values: Array, chosen: dict[int, Array]) -> Array:
    for axis, indices in chosen.items():
        if len(indices) < values.shape[axis + 1]:
            values = values.take(indices, axis + 1)
    return values
