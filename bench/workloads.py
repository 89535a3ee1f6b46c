"""Streams to time: generated ones, or the arrays of a folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from htrise._api.batching import even_batch_size
from htrise._model.default_layout import plan_layout
from htrise._types import Array, Shape

_BATCH_VALUES = 4_000_000
_CONTEST_VALUES = 1 << 23


class Workload(NamedTuple):
    name: str
    batches: list[Array]
    reshape: Shape
    rtol: float

    @property
    def nbytes(self) -> int:
        return sum(batch.nbytes for batch in self.batches)


def random_fields(rng: np.random.Generator, count: int, shape: Shape, slope: float) -> Array:
    """Gaussian fields of unit variance whose amplitudes fall as |k| ** -slope."""
    frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    wave = np.sqrt(sum(np.square(axis) for axis in np.ix_(*frequencies))).clip(2 / max(shape))
    fields = np.empty((count, *shape))
    for field in fields:
        spectrum = np.fft.rfftn(rng.standard_normal(shape)) * wave**-slope
        field[...] = np.fft.irfftn(spectrum, shape, range(len(shape)))
        field /= field.std()
    return fields


def mixed(rng: np.random.Generator, fields: Array, count: int, memory: float) -> Array:
    """`count` mixtures of the fields, each of which keeps the share `memory` of the one before."""
    weights = rng.standard_normal((count, len(fields)))
    for at in range(1, count):
        weights[at] = memory * weights[at - 1] + np.sqrt(1 - memory**2) * weights[at]
    return np.tensordot(weights, fields, 1)


def flow(rng: np.random.Generator) -> Workload:
    """Single large runs: 20 steps of 5 fields on a 64^3 grid."""
    runs = [mixed(rng, random_fields(rng, 40, (64,) * 3, 2.7).reshape(8, 5, 64, 64, 64), 20, 0.9) for _ in range(3)]
    return Workload("flow", [run[None] for run in runs], (20, 5, 8, 8, 8, 8, 8, 8), 0.1)


def turbulence(rng: np.random.Generator) -> Workload:
    """Three runs of 21 steps of 5 fields on a 64^3 grid: Kolmogorov's spectrum, whose short waves turn fastest."""
    wave = np.sqrt(sum(np.square(64 * k) for k in np.ix_(*[np.fft.fftfreq(64)] * 2, np.fft.rfftfreq(64)))).clip(1)
    runs = np.empty((3, 1, 21, 5, 64, 64, 64))
    for run, field in np.ndindex(3, 5):
        real, imaginary, speeds = rng.standard_normal((3, *wave.shape))
        spectrum = (real + 1j * imaginary) * wave ** (-11 / 6) * np.exp(-((wave / 22) ** 2))
        for step in range(21):
            values = np.fft.irfftn(spectrum * np.exp(0.08j * step * speeds * wave ** (2 / 3)), (64,) * 3, range(3))
            runs[run, 0, step, field] = values / values.std() + (2 if field > 2 else 0)
    return Workload("turbulence", list(runs), (21, 5, 8, 8, 8, 8, 8, 8), 0.1)


def scenes(rng: np.random.Generator) -> Workload:
    """Large batches of images with 12 correlated bands, whose brightness differs."""
    bands = rng.uniform(0.2, 1, (3, 12))
    batches = []
    for _ in range(4):
        ground = random_fields(rng, 300, (120, 120), 1.7).reshape(100, 3, 120, 120) + rng.uniform(0, 2, (100, 3, 1, 1))
        batches.append(np.ascontiguousarray(np.tensordot(ground, bands, (1, 0))))
    return Workload("scenes", batches, (12, 10, 12, 10, 12), 0.1)


def frames(rng: np.random.Generator) -> Workload:
    """Small batches: a colour picture that drifts past a window of 128 x 128."""
    picture = np.moveaxis(random_fields(rng, 3, (256, 256), 1.5), 0, -1) @ rng.uniform(0.5, 1, (3, 3)) + 4
    windows = np.stack([picture[at // 3 : at // 3 + 128, at : at + 128] for at in range(120)])
    return Workload("frames", np.split(windows, 6), (2, 4, 4, 4, 8, 8, 2, 3), 0.05)


def ensemble(rng: np.random.Generator, runs: int = 200, points: int = 3600) -> Workload:
    """One run an append: pulses of different speeds and widths, with 3 components at 10 times."""
    x, component, time = np.ix_(np.linspace(0, 1, points), np.arange(1, 4), np.linspace(0, 1, 10))
    pulses = [
        np.exp(-(((x - speed * time) / width) ** 2)) / component + np.sin(component * x)
        for speed, width in rng.uniform((0.3, 0.2), (0.9, 0.4), (runs, 2))
    ]
    return Workload("ensemble", [pulse[None] for pulse in pulses], (points // 180, 12, 15, 3, 10), 0.01)


def arrays_in(folder: Path) -> Iterator[tuple[str, Array]]:
    """Each .npy file and the first array of each .npz, with the sample axis first."""
    paths = sorted(path for path in folder.iterdir() if path.suffix in (".npy", ".npz"))
    if not paths:
        raise SystemExit(f"{folder} holds no .npy or .npz file")
    for path in paths:
        loaded = np.load(path)
        yield path.stem, loaded if isinstance(loaded, np.ndarray) else loaded[loaded.files[0]]


def workloads(folder: Path | None, seed: int) -> Iterator[Workload]:
    """For the paper's method, in float64."""
    if folder is None:
        yield from (make(np.random.default_rng(seed)) for make in (flow, scenes, frames, ensemble))
        return
    for name, array in arrays_in(folder):
        batches = np.array_split(array.astype(float), min(len(array), max(3, array.size // _BATCH_VALUES)))
        yield Workload(name, batches, plan_layout(array.shape[1:]).reshape, 0.05)


def _generated(seed: int) -> Iterator[tuple[str, Array]]:
    rng = np.random.default_rng(seed)
    yield "volumes", mixed(rng, random_fields(rng, 24, (64,) * 3, 2.7), 24, 0.9)
    yield "scenes", scenes(rng).batches[0][:32]
    yield "frames", np.concatenate(frames(rng).batches)
    yield "ensemble", np.concatenate(ensemble(rng, 60).batches)


def float32_streams(folder: Path | None, seed: int) -> Iterator[tuple[str, list[Array]]]:
    """Named streams of equal float32 batches, for comparing htrise with other compressors."""
    for name, array in _generated(seed) if folder is None else arrays_in(folder):
        size = even_batch_size(len(array), array.shape[1:], _CONTEST_VALUES)
        yield name, np.split(np.ascontiguousarray(array, np.float32), range(size, len(array), size))
