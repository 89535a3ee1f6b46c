"""The latents and scales of stored samples."""

import math
from typing import Any

import numpy as np

from htrise._api.basis import Basis, in_range
from htrise._api.indexing import select
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.reading import load_latents
from htrise._container.index import SampleRecord
from htrise._container.parsing import parsing
from htrise._container.reading import Reader
from htrise._model.cores import corner
from htrise._model.leading import LatentEnergy
from htrise._model.scaling import public_scales
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array

_AT_ONCE = 1 << 21  # numbers in a block of latents


def load(reader: Reader, record: SampleRecord) -> LatentBatch | None:
    """All of a record's latents, even those that a rewind has dropped. None if it holds its samples otherwise."""
    if record.context.kind != Kind.LATENTS:
        return None
    with parsing(reader.log):
        return load_latents(reader.stored(record))


def _samples(reader: Reader, index: Any) -> tuple[Array, tuple[Any, ...]]:
    (samples,), arrangement = select(index, (reader.state.length,))
    return np.arange(reader.state.length) if samples is None else samples, arrangement


def stored_latents(reader: Reader, basis: Basis, index: Any) -> Array:
    (samples, arrangement), state = _samples(reader, index), reader.state
    normalised = state.settings.options.normalize is not None
    latents = np.zeros((len(samples), *basis.latent_shape), np.dtype(state.settings.dtype).newbyteorder("="))
    for record, picks, place in reader.records_of(samples):
        stored = load(reader, record)
        if stored is not None and (normalised or (stored.maps is None and basis._bases.gains is None)):
            found = stored.latents[picks]
        else:
            # These were stored exactly, or under scales of their own, which latents do not carry.
            found = np.concatenate(
                [basis.encode(reader.read(np.array([sample]), filled=True)) for sample in samples[place]]
            )
            latents = latents.astype(FLOAT64, copy=False) if found.dtype == FLOAT64 else latents
        latents[place][corner(found.shape)] = found
    return np.asarray(latents[arrangement])


def stored_energy(reader: Reader, basis: Basis) -> LatentEnergy:
    energy, step = LatentEnergy(), 1 + _AT_ONCE // (1 + math.prod(basis.latent_shape))
    for start in range(0, reader.state.length, step):
        energy = energy.plus(stored_latents(reader, basis, slice(start, start + step)), basis._cores.latent_shape)
    return energy


def stored_scales(reader: Reader, basis: Basis, index: Any) -> Array:
    samples, arrangement = _samples(reader, index)
    parts = [basis.scales(np.empty((0, *basis.sample_shape)))]
    for record, picks, place in reader.records_of(samples):
        stored = load(reader, record)
        if stored is None:
            parts.append(basis.scales(reader.read(samples[place], filled=True)))
        elif stored.maps is not None:
            parts.append(public_scales(stored.maps[picks], reader.state.settings.options.field_axis))
    return np.asarray(in_range(np.concatenate(parts), "scales")[arrangement])
