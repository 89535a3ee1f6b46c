"""For the adapters: bases that grow without a stream, and a stream from bases that grew elsewhere."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from htrise._api.basis import Basis
from htrise._api.stream import Stream
from htrise._codecs.interface import BasesPayload, Encoded
from htrise._codecs.options import check_options
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.method import method_for
from htrise._codecs.paper.records import FloatBases, pack_epoch, pack_growth
from htrise._codecs.paper.writing import latent_payloads
from htrise._codecs.settings import Settings
from htrise._container.attributes import MOST_BYTES
from htrise._container.contents import DEFAULT_NAME, Variable
from htrise._container.index import Index
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._model.cores import Cores, padded
from htrise._model.leading import LatentEnergy
from htrise._model.precision import ROUNDOFF, Precision
from htrise._storage.log import MemoryLog
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array


def grown(start: Basis | Mapping[str, Any], batch: Array, threads: int) -> Basis:
    """The bases after an append whose records are dropped.

    `start` is the bases so far, or a new stream's options, with `quantize=False` and `rtol` above 0.
    """
    if isinstance(start, Basis):
        state = State(start._settings, Index(), (start._bases,), growing=False)
    else:
        state = State(Settings(check_options(start)), Index())
    writer = Writer(MemoryLog(), 0, state, state.settings.options, threads)
    state = writer.prepare(Variable(DEFAULT_NAME, None, state), batch).state
    assert isinstance(state.bases, FloatBases)
    return Basis(state.settings, state.bases, threads)


def energy_with(energy: LatentEnergy | None, basis: Basis, batch: Array) -> LatentEnergy:
    """For `Basis._cut`: the energy so far, if any, and that of a batch."""
    return (energy or LatentEnergy()).plus(basis.encode(batch), basis._cores.latent_shape)


class Recipe(NamedTuple):
    """How a basis encodes, for another library to follow."""

    normalize: str | None
    field_axis: int | None
    gains: Array | None  # what each field is divided by
    mode_order: tuple[int, ...]
    # Each step multiplies a matrix with the middle axis of a sample or tile, seen as (before, columns, after).
    befores: list[int]
    matrices: list[Array]
    afters: list[int]
    latent_ranks: tuple[int, ...]


def recipe(basis: Basis) -> Recipe:
    cores, options = basis._cores, basis._options
    shape, befores, matrices, afters = list(cores.geometry.leaf_sizes), [], [], []
    for first, last, rank, matrix in cores.encoding_steps():
        befores.append(math.prod(shape[:first]))
        matrices.append(matrix)
        afters.append(math.prod(shape[last:]))
        shape[first:last] = rank
    order, gains = cores.geometry.tree.mode_order, basis._bases.gains
    return Recipe(options.normalize, options.field_axis, gains, order, befores, matrices, afters, cores.latent_shape)


def tile_places(basis: Basis) -> Array | None:
    """Where the values of each tile in turn lie in a flat sample. None without tiles."""
    if (tiling := basis._cores.geometry.tiling) is None:
        return None
    places = np.arange(math.prod(basis.sample_shape)).reshape(1, *basis.sample_shape)
    return tiling.cut(places, np.arange(tiling.count)).ravel()


def fitted(cores: Cores, batch: Array, rtol: float, threads: int) -> tuple[Cores, Array, float]:
    """One update as in the paper. Returns the cores (the same object unless they grew), latents, and the error."""
    bound = check_options({"rtol": rtol, "bound": "batch", "quantize": False}).error_bound()
    method = method_for(bound, "adaptive", FLOAT64, cores.geometry, None, threads)
    method = method._replace(precision=_with_double_latents(method.precision))
    cores, stored, error = fit(batch, False, cores, method, not any(cores.ranks))[:3]
    # Values too large or too small to square were scaled, by one power of two.
    return cores, stored.latents if stored.maps is None else stored.latents * stored.maps[0, 0, 2], error


def _with_double_latents(precision: Precision) -> Precision:
    """Gives back the error that was set aside for float32 latents, since even that little can change a rank."""
    spared = 2 * ROUNDOFF[True] * precision.limit**0.5 * (precision.latent_dtype != FLOAT64)
    return precision._replace(latent_dtype=FLOAT64, aim=precision.aim + spared, limit=precision.limit + spared)


def assembled(cores: Cores, latents: Array, rtol: float, error: float) -> Stream:
    """In memory, with one batch of float64 samples, whose bound and error are taken unchecked."""
    shape, tree = cores.geometry.sample_shape, cores.geometry.layout.tree
    stream = Stream(rtol, bound="batch", budget="adaptive", quantize=False, sample_shape=shape, tree=tree)
    state, empty = stream._state, FloatBases(Cores.empty(cores.geometry), None)
    bases = [
        BasesPayload(Kind.EPOCH, pack_epoch(empty), empty),
        BasesPayload(Kind.GROWTH, pack_growth(empty.cores.ranks, cores), empty.with_cores(cores)),
    ]
    stored = LatentBatch(padded(np.asarray(latents, float), (len(latents), *cores.latent_shape)), False)
    encoded = Encoded(latent_payloads(stored, error, math.prod(shape)), error, bases)
    settings = Settings(state.settings.options, FLOAT64, FLOAT64.itemsize)
    stream._archive.store([stream._writer.label(state, settings, encoded)])
    return stream


def store_long_text(stream: Stream, prefix: str, text: str) -> None:
    """Cuts ASCII text into attributes of the largest size, named `prefix` plus 0, 1 and so on."""
    for part, start in enumerate(range(0, len(text), MOST_BYTES)):
        stream.attrs[f"{prefix}{part}"] = text[start : start + MOST_BYTES]


def expect_packings(stream: Stream, packings: Iterable[tuple[float, float]]) -> None:
    """The scales and offsets by which the next batches may have been unpacked. Lossless ones then take fewer bytes."""
    stream._writer.packings = tuple(packings)
