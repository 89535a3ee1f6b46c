"""For the adapters: bases that grow without a stream, and a stream from bases that grew elsewhere."""

import math

import numpy as np

from htrise._api.basis import Basis
from htrise._api.stream import Stream
from htrise._codecs.interface import BasesPayload, Encoded
from htrise._codecs.options import Options
from htrise._codecs.paper.decoding import LatentBatch
from htrise._codecs.paper.records import FloatBases, pack_epoch, pack_growth
from htrise._codecs.paper.writing import latent_payloads
from htrise._codecs.settings import Settings
from htrise._container.contents import DEFAULT_NAME, Variable
from htrise._container.index import Index
from htrise._container.state import State
from htrise._container.writer import Writer
from htrise._model.cores import Cores, padded
from htrise._storage.log import MemoryLog
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array


def grown(start: Basis | Options, batch: Array, threads: int) -> Basis:
    """The bases after an append whose records are dropped. The options have `quantize=False` and `rtol` above 0."""
    if isinstance(start, Options):
        state = State(Settings(start), Index())
    else:
        state = State(start._settings, Index(), (start._bases,), growing=False)
    writer = Writer(MemoryLog(), 0, state, state.settings.options, threads)
    state = writer.prepare(Variable(DEFAULT_NAME, None, state), batch).state
    assert isinstance(state.bases, FloatBases)
    return Basis(state.settings, state.bases, threads)


def truncated(basis: Basis, max_rank: int) -> Basis:
    cores = basis._cores.truncated(max_rank, basis._threads)
    return Basis(basis._settings, basis._bases.with_cores(cores), basis._threads)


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
