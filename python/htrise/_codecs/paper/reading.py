"""Reads records of latents."""

import math
from collections.abc import Mapping

import numpy as np

from htrise._codecs.interface import Decoder, Request, StoredRecord, take
from htrise._codecs.paper.decoding import DECODED_AT_ONCE, LatentBatch, RegionDecoder
from htrise._codecs.paper.records import FloatBases, unpack_latents
from htrise._model.cores import Cores, Generation
from htrise._model.layout import Geometry
from htrise._model.region import Region
from htrise._types import Array, Shape


def load_latents(record: StoredRecord) -> LatentBatch:
    cores, generation = _bases_of(record)
    shape = (*cores.geometry.tiles, *cores.latent_shape_at(generation))
    return unpack_latents(record.payload(), record.samples, shape, record.settings)


def _bases_of(record: StoredRecord) -> tuple[Cores, Generation]:
    if not isinstance(record.bases, FloatBases) or not isinstance(record.version, Generation):
        raise ValueError("latents have no bases")
    return record.bases.cores, record.version


class LatentsDecoder(Decoder):
    # All records of one read share a region, which takes longer to work out than a small record to decode.
    _last: tuple[Geometry, Mapping[int, Array], Region] | None = None

    def read(self, record: StoredRecord, request: Request) -> None:
        picks, chosen, out, threads = request[:4]
        stored, (cores, generation) = load_latents(record), _bases_of(record)
        region = self._region(cores.geometry, chosen)
        decoder = RegionDecoder(cores, generation, record.settings.options.field_axis, threads, region)
        if region.shape == out.shape[1:]:
            decoder.decode(stored, None if len(picks) == record.samples else picks, out)
            return
        places = {axis: region.locate(axis, indices)[0] for axis, indices in chosen.items()}
        step = 1 + DECODED_AT_ONCE // math.prod(region.shape)
        for start in range(0, len(picks), step):
            part = picks[start : start + step]
            decoded = np.empty((len(part), *region.shape), out.dtype)
            decoder.decode(stored, part, decoded)
            out[start : start + step] = take(decoded, places)

    def check(self, record: StoredRecord, threads: int) -> None:
        load_latents(record)

    def for_subdomain(self, whole: StoredRecord, shape: Shape) -> tuple[Shape, FloatBases, object]:
        bases, tile = whole.bases, whole.settings.options.tile
        if not isinstance(bases, FloatBases) or tile is None:
            raise ValueError("a subdomain's latents have no bases or tiles")
        padded = tuple(map(max, shape, tile))
        return padded, bases.with_cores(bases.cores.for_samples(padded)), whole.version

    def _region(self, geometry: Geometry, chosen: Mapping[int, Array]) -> Region:
        last = self._last
        if last is None or last[0] is not geometry or last[1] is not chosen:
            wanted = [chosen.get(axis) for axis in range(len(geometry.sample_shape))] if chosen else []
            last = self._last = geometry, chosen, Region(geometry, wanted)
        return last[2]
