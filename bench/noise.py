"""`quantize=False` on one sample that hardly compresses: smooth data with 2% of noise, at rtol=0.01."""

import numpy as np

import htrise
from htrise._types import Array

from .output import table
from .timing import best_time
from .workloads import random_fields

_SIDES = (128, 276)


def _smooth(kind: str, side: int, rng: np.random.Generator) -> Array:
    if kind == "random field":
        return np.asarray(random_fields(rng, 1, (side,) * 3, 4)[0])
    x, y, z = np.ix_(*[np.linspace(0, 1, side)] * 3)
    return np.asarray(np.sin(5 * x + 3 * y) * np.cos(4 * z - x) + 1 / (1 + x + y + z))


def _measure(sample: Array) -> tuple[float, float]:
    """Seconds, and the file's bytes over the sample's."""
    streams: list[htrise.Stream] = []
    seconds = best_time(lambda: streams.append(htrise.compress(sample[None], 0.01, quantize=False)), rounds=1)
    return seconds, streams[0].stored_bytes / sample.nbytes


def run(seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for kind in "waves", "random field":
        fields = [_smooth(kind, side, rng) for side in _SIDES]
        fields = [it + 0.02 * np.sqrt(np.mean(it**2)) * rng.standard_normal(it.shape) for it in fields]
        for dtype in "float32", "float64":
            (short, small), (long, large) = (_measure(field.astype(dtype)) for field in fields)
            rows.append([f"{kind}, {dtype}", *(f"{it:.2f}" for it in (short, long, long / short, small, large))])
    header = ["sample", "s: 128^3", "276^3", "ratio", "file / source: 128^3", "276^3"]
    table("One noisy sample with quantize=False", header, rows)
