"""`htrise.sklearn.HTRise` beside IncrementalPCA, at the same width. Each fit runs in a new process. Linux only."""

import multiprocessing
import pickle
import time
from pathlib import Path

import numpy as np

from htrise._types import Array

from .memory import resident
from .output import table
from .workloads import ensemble, random_fields

_BATCH, _BATCHES, _RANK = 200, 3, 12


def _samples(name: str, seed: int) -> Array:
    rng, count = np.random.default_rng(seed), _BATCH * (_BATCHES + 1)
    if name == "images":
        return random_fields(rng, count, (128, 128), 2)
    return np.concatenate(ensemble(rng, count, 540).batches)


def _fit(name: str, seed: int, width: int | None) -> tuple[int, list[str]]:
    """Ours, or PCA of that width."""
    from sklearn.decomposition import IncrementalPCA

    from htrise.sklearn import HTRise

    samples = _samples(name, seed)
    *batches, unseen = np.split(samples.reshape(len(samples), -1), _BATCHES + 1)
    model = IncrementalPCA(width) if width else HTRise(0.02, sample_shape=samples.shape[1:], max_rank=_RANK)
    (IncrementalPCA(2) if width else HTRise()).fit(unseen[:4, :256])  # loads the BLAS and starts the threads
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = resident(), time.perf_counter()
    for batch in batches:
        model.partial_fit(batch)
    seconds, peak = time.perf_counter() - start, resident("VmHWM") - before
    start = time.perf_counter()
    latents = model.transform(unseen)
    transforming = time.perf_counter() - start
    error = np.mean(np.linalg.norm(model.inverse_transform(latents) - unseen, axis=1) / np.linalg.norm(unseen, axis=1))
    figures = (1e3 * seconds, 1e3 * transforming, peak / 1e6, len(pickle.dumps(model)) / 1e6, error)
    cells = [f"{figure:.0f}" if figure >= 10 else f"{figure:.2g}" for figure in figures]
    return latents.shape[1], [name, type(model).__name__, str(latents.shape[1]), *cells]


def run(seed: int) -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in ("images", "ensemble"):
            width, ours = pool.apply(_fit, (name, seed, None))
            rows += [ours, pool.apply(_fit, (name, seed, width))[1]]
    header = ["data", "model", "width", "fit ms", "transform ms", "peak MB", "model MB", "unseen error"]
    table(f"HTRise and IncrementalPCA, on {_BATCHES} batches of {_BATCH}", header, rows)
