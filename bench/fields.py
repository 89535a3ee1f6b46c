"""Arrays that are compressed one by one: a simulation's fields, and cases that suit htrise badly."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from htrise._types import Array

from .workloads import arrays_in, mixed, random_fields

# A name, and contiguous floats whose first axis counts separate arrays.
Field = tuple[str, Array]


def _generated(rng: np.random.Generator) -> Iterator[Field]:
    yield "turbulence", random_fields(rng, 1, (96, 96, 96), 11 / 6)
    yield "smooth volumes", random_fields(rng, 2, (64, 64, 64), 4)
    yield "rough plane", random_fields(rng, 1, (900, 900), 1.5)
    weather = mixed(rng, random_fields(rng, 12, (180, 360), 2.2), 12, 0.9)[None] / 12**0.5
    yield "temperature", 250 + 40 * np.sin(np.linspace(0, np.pi, 180))[:, None] + 5 * weather
    yield "rain", np.maximum(weather - 0.5, 0) ** 2
    yield "fronts", np.tanh(20 * random_fields(rng, 1, (700, 700), 3))


def fields(folder: Path | None, seed: int) -> Iterator[Field]:
    """A folder's float64 arrays keep their type. All others are float32."""
    for name, arrays in _generated(np.random.default_rng(seed)) if folder is None else arrays_in(folder):
        if arrays.ndim < 2 or not np.isfinite(arrays).all() or arrays.min() == arrays.max():
            raise SystemExit(f"{name} must be finite and not constant, with a first axis that counts its arrays")
        double = folder is not None and arrays.dtype == np.float64
        yield name, np.ascontiguousarray(arrays, np.float64 if double else np.float32)


def awkward(seed: int) -> Iterator[Field]:
    rng = np.random.default_rng(seed)
    plane = random_fields(rng, 1, (600, 600), 3)
    cases = {
        "noise": rng.standard_normal((1, 64, 64, 64)),
        "one axis": rng.standard_normal((1, 300_000)).cumsum(1),
        "N x 3": rng.standard_normal((1, 100_000, 3)).cumsum(1),
        "short axes": random_fields(rng, 1, (7, 5, 9, 11, 6, 13), 4),
        "flat steps": np.floor(2 * plane) / 3,
        "spikes": np.where(rng.random(plane.shape) < 1e-3, rng.standard_normal(plane.shape), 0),
        "small arrays": random_fields(rng, 20, (16, 16, 16), 2.7),
        "tiny arrays": random_fields(rng, 20, (16, 16), 2),
    }
    return ((name, arrays.astype(np.float32)) for name, arrays in cases.items())
