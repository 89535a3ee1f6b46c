"""For the adapters: bases that grow without a stream, and a stream from bases that grew elsewhere."""

import math

import numpy as np

from htrise._api.appending import Appender
from htrise._api.basis import Basis
from htrise._api.stream import Stream
from htrise._codecs import payloads
from htrise._codecs.options import Options
from htrise._codecs.paper.coded import Coded
from htrise._codecs.paper.paper_writing import latent_records
from htrise._codecs.payloads import Epoch, Settings
from htrise._container.draft import Draft
from htrise._container.index import Index
from htrise._container.missing import StoredHoles
from htrise._container.state import State
from htrise._model.cores import Cores, padded
from htrise._storage.log import MemoryLog
from htrise._storage.records import Kind
from htrise._types import FLOAT64, Array


def grown(start: Basis | Options, batch: Array, threads: int) -> Basis:
    """The bases after an append whose records are dropped. The options have `quantize=False` and `rtol` above 0."""
    if isinstance(start, Options):
        state = State(Settings(start), Index())
    else:
        state = State(start._settings, Index(), (start._epoch,), growing=False)
    draft = Appender(threads, StoredHoles(log := MemoryLog()), log).prepare(0, state, state.settings, batch)
    assert draft.state.epoch is not None
    return Basis(draft.state.settings, draft.state.epoch, threads)


def truncated(basis: Basis, max_rank: int) -> Basis:
    cores = basis._cores.truncated(max_rank, basis._threads)
    return Basis(basis._settings, basis._epoch._replace(cores=cores), basis._threads)


def assembled(cores: Cores, latents: Array, rtol: float, error: float) -> Stream:
    """In memory, with one batch of float64 samples, whose bound and error are the caller's word."""
    shape, tree = cores.geometry.sample_shape, cores.geometry.layout.tree
    stream = Stream(rtol, bound="batch", budget="adaptive", quantize=False, sample_shape=shape, tree=tree)
    draft, epoch = Draft(0, stream._state), Epoch(Cores.empty(cores.geometry), None)
    draft.set_settings(Settings(draft.state.settings.options, FLOAT64, FLOAT64.itemsize))
    draft.begin_epoch(Kind.EPOCH, payloads.pack_epoch(epoch), epoch)
    draft.revise_epoch(Kind.GROWTH, payloads.pack_growth(epoch.cores.ranks, cores), epoch._replace(cores=cores))
    coded = Coded(padded(np.asarray(latents, float), (len(latents), *cores.latent_shape)), False)
    draft.add_samples(Kind.LATENTS, latent_records(coded, coded.nbytes, error, math.prod(shape)), needs_bases=True)
    stream._archive.store([draft])
    return stream
