"""Fixed costs and scaling: steady and tiny appends, long streams, large samples, reading, importing."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import htrise

from .machine import Probe
from .memory import resident
from .output import Plots, table
from .prototype import Prototype
from .streams import compressed, filled
from .timing import best_times
from .workloads import Workload, ensemble, mixed, random_fields

Ratios = Iterator[tuple[str, float]]


def _steady(rng: np.random.Generator, probe: Probe) -> Ratios:
    shape = (21, 5, 8, 8, 8, 8, 8, 8)
    batch = mixed(rng, random_fields(rng, 15, (64,) * 3, 5).reshape(3, 5, -1), 21, 0.9).reshape(1, *shape)
    stream = htrise.Stream(0.1, tree="balanced", quantize=False)
    stream.append(batch)
    append, read = best_times(lambda: stream.append(batch), lambda: probe.read(batch), rounds=7, pause=0.002)
    yield (
        f"an append of 220 MB that grows nothing (latents {stream.basis().latent_shape}) / one read of it",
        append / read,
    )


def _tiny(rng: np.random.Generator) -> Ratios:
    x, y, z = np.ix_(*[np.linspace(0, 1, 8)] * 3)
    work = Workload("tiny", [np.sin(a * x + b * y + z)[None] for a, b in rng.uniform(1, 2, (2000, 2))], (8, 8, 8), 0.01)
    ours, numpy = best_times(
        lambda: compressed(work), lambda: filled(Prototype(work.reshape, work.rtol), work), rounds=5
    )
    yield "appends of 8 x 8 x 8 / NumPy's", ours / numpy


def _scaling(rng: np.random.Generator) -> Ratios:
    base, larger = ensemble(rng, 100), ensemble(rng, 100, 36000)
    longer = base._replace(batches=base.batches * 10)
    times = best_times(lambda: compressed(base), lambda: compressed(longer), lambda: compressed(larger))
    yield "ten times the stream's length / the stream", times[1] / times[0]
    yield "ten times the sample's size / the stream", times[2] / times[0]


def _long_file(rng: np.random.Generator, folder: Path) -> Ratios:
    work, seconds, memory = ensemble(rng, 10), [], {}
    with htrise.open(folder / "long.htr", "w", work.rtol, reshape=work.reshape, quantize=False) as stream:
        for count in range(2030):
            seconds.append(stream.append(work.batches[count % 10]).seconds)
            memory[count] = resident() if count in (20, 2000) else 0
    yield "the 2,000th append to a file / the 20th", float(np.median(seconds[2000:]) / np.median(seconds[20:50]))
    yield "the process's memory then / at the 20th", memory[2000] / memory[20]


def _reading(rng: np.random.Generator, folder: Path) -> Ratios:
    volumes = random_fields(rng, 16, (128,) * 3, 3)
    htrise.compress(volumes, 0.1, quantize=False).save(folder / "volumes.htr")
    with htrise.open(folder / "volumes.htr") as stream:
        keys = (slice(None), 7, (7, 60), (7, ..., 60), (7, 60, 60, 60))
        whole, sample, *parts = best_times(*(partial(stream.__getitem__, key) for key in keys), rounds=7, pause=0)
    yield "reading one sample of 16 / a 16th of reading all", sample / (whole / 16)
    for name, time in zip(("its plane [60]", "its plane [:, :, 60]", "one value"), parts, strict=True):
        yield f"reading {name} / the whole 128^3 sample", time / sample


def _importing(folder: Path) -> Ratios:
    # Both get cached bytecode, as an installed package has.
    env = os.environ | {"PYTHONPYCACHEPREFIX": str(folder), "PYTHONDONTWRITEBYTECODE": ""}

    def seconds(module: str) -> float:
        code = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
        return float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=env).stdout)

    ours, numpy = np.min([(seconds("htrise"), seconds("numpy")) for _ in range(10)], axis=0)
    yield "import htrise / import numpy", ours / numpy


def run(probe: Probe, seed: int, plots: Plots) -> None:
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as name:
        scaling = dict(_scaling(rng))
        ratios = [*_steady(rng, probe), *_tiny(rng), *scaling.items(), *_long_file(rng, Path(name))]
        ratios += [*_reading(rng, Path(name)), *_importing(Path(name))]
    table("Costs: lower is better", ["time or memory of", "ratio"], [[what, f"{ratio:.2f}"] for what, ratio in ratios])
    plots.bars("scaling", ["10 x length", "10 x sample"], {"time": list(scaling.values())}, "times the plain stream's")
