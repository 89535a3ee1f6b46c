"""Stand-ins for the paper's four data sets. They have its shapes and structure, but solve none of its equations."""

import itertools
from collections.abc import Callable

import numpy as np

from .. import workloads
from . import datasets
from .datasets import DataSet, in_memory


def sheet(rng: np.random.Generator, radius: int = 33, levels: int = 7) -> DataSet:
    """A hexagonal sheet under a radial wave. Training runs lie on a grid of its parameters, and tests at random."""
    q, r = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    place = ((q + r * np.exp(1j * np.pi / 3)) / radius)[abs(q + r) <= radius, None]
    distance, time = abs(place), np.arange(10) / 10
    grid = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=3)))
    parameters = np.concatenate([grid, rng.random((-(-len(grid) // 4), 3))]) * (4, 0.3, 4) + (2, 0.1, 1)
    runs = np.empty((len(parameters), len(place), 3, len(time)), np.float32)
    for run, (lobes, amplitude, waves) in zip(runs, parameters, strict=True):
        wave = amplitude * np.sin(2 * np.pi * (waves * distance - time))
        moved = place * (1 + wave / waves / 2)
        run[:, 0], run[:, 1] = moved.real, moved.imag
        run[:, 2] = wave + amplitude * distance**2 * np.cos(lobes * np.pi * place.real + 3 * wave)
    return in_memory("sheet", datasets.gels(runs.shape[1:]), runs)


def turbulence(rng: np.random.Generator, side: int = 24, count: int = 30) -> DataSet:
    """Independent runs of Gaussian fields: three velocities, then a positive density and pressure."""
    runs = np.empty((count, side, side, side, 5, 7), np.float32)
    for run in runs:
        fields = workloads.random_fields(rng, 20, (side,) * 3, 2.7).reshape(4, 5, side, side, side)
        run[...] = workloads.mixed(rng, fields / 2, 7, 0.9).transpose(2, 3, 4, 1, 0)
    runs[..., 3:, :] = np.exp(runs[..., 3:, :] / 2)
    # The runs are in random order as they are.
    return in_memory("turbulence", datasets.flow(runs.shape[1:])._replace(splits=0), runs)


def clips(rng: np.random.Generator, count: int = 5) -> DataSet:
    """Each drifts over a picture of its own, so the test's is unseen."""
    frames = [batch for _ in range(count) for batch in workloads.frames(rng).batches]
    return in_memory("clips", datasets.VIDEO, np.concatenate(frames, dtype=np.float32))


def scenes(rng: np.random.Generator) -> DataSet:
    patches = np.concatenate(workloads.scenes(rng).batches, dtype=np.float32)
    return in_memory("scenes", datasets.PATCHES._replace(splits=0), patches)


GENERATED: dict[str, Callable[[np.random.Generator], DataSet]] = {
    make.__name__: make for make in (sheet, turbulence, clips, scenes)
}
