"""Runs either method along a stream, and takes the paper's measures in the same way for both."""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import htrise
from htrise._types import Array, Shape

from ..ttice import TensorTrain
from .datasets import DataSet, Split

Model: TypeAlias = htrise.Stream | TensorTrain
Method: TypeAlias = Callable[[float, Shape], Model]

BUDGET = "adaptive"  # as in the authors' program
_CHECKPOINTS = 12


def ht_rise(rtol: float, reshape: Shape, budget: str = BUDGET, tree: Any = "balanced") -> htrise.Stream:
    return htrise.Stream(rtol, reshape=reshape, tree=tree, budget=budget, bound="batch", quantize=False, threads=1)


METHODS: dict[str, Method] = {"HT-RISE": ht_rise, "TT-ICE*": partial(TensorTrain, threads=1)}
EVERY_CORE: Method = partial(TensorTrain, occupancy=1, threads=1)


class Trace(NamedTuple):
    """Each measure at the checkpoints of a stream."""

    samples: Array
    seconds: Array  # in appends alone
    cr: Array
    rr: Array
    rte: Array
    updates: Array  # the batches that grew a rank
    worst: Array  # the largest relative error of a batch


def projected(model: Model, batch: Array) -> Array:
    return np.reshape(model.decode(model.encode(batch)), batch.shape)


def relative_errors(batch: Array, decoded: Array) -> Array:
    errors, norms = (np.linalg.norm(it.reshape(len(batch), -1), axis=1) for it in (decoded - batch, batch))
    return np.asarray(errors / np.where(norms > 0, norms, 1))


def _test_error(model: Model, batches: Iterable[Array]) -> float:
    """Both methods project orthogonally, so the norms give the error without decoding."""
    errors = []
    for batch in batches:
        for sample, latent in zip(batch, model.encode(batch), strict=True):
            energy = np.vdot(sample, sample)
            errors.append(math.sqrt(max(1 - np.vdot(latent, latent) / energy, 0)) if energy else 0)
    return float(np.mean(errors))


def _follow(model: Model, data: DataSet, split: Split, normalisation: str | None) -> Trace:
    checkpoints = np.geomspace(1, len(split.train), _CHECKPOINTS).round()
    # Bounded by the cap on a data set's samples, and far quicker than reading them at each checkpoint.
    test = [data.batch(places, normalisation) for places in split.test]
    rows, samples, seconds, updates, worst = [], 0, 0.0, 0, 0.0
    for number, places in enumerate(split.train, 1):
        batch = data.batch(places, normalisation)
        start = time.perf_counter()
        report = model.append(batch)
        seconds += time.perf_counter() - start
        samples, updates, worst = samples + len(batch), updates + report.grew, max(worst, report.error)
        if number in checkpoints:
            ratios = model.element_ratio, model.reduction_ratio
            rows.append((samples, seconds, *ratios, _test_error(model, test), updates, worst))
    return Trace(*np.transpose(rows))


def trace(
    method: Method, rtol: float, reshape: Shape, data: DataSet, seed: int, normalisation: str | None = None
) -> Trace:
    """The mean over the data set's splits, but for the worst error."""
    traces = [_follow(method(rtol, reshape), data, split, normalisation) for split in data.splits(seed)]
    return Trace(*np.mean(traces, axis=0))._replace(worst=np.max([it.worst for it in traces], axis=0))
