"""A stream's statistics and inner products, beside decoding it whole and calling NumPy."""

from collections.abc import Callable
from functools import partial

import numpy as np

import htrise
from htrise._types import Array

from .output import table
from .timing import best_times
from .workloads import mixed, random_fields


def _inner(values: Array) -> Array:
    rows = values.reshape(len(values), -1).astype(float)
    return np.asarray(rows @ rows.T)


def _ratio(ours: Callable[[], object], theirs: Callable[[Array], object], stream: htrise.Stream) -> str:
    times = best_times(ours, lambda: theirs(stream[...]), rounds=2)
    return f"{times[0] / times[1]:.2f}"


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    volumes = mixed(rng, random_fields(rng, 24, (64,) * 3, 2.7), 128, 0.9).astype(np.float32)
    planes = volumes.reshape(-1, 128, 128)
    streams: dict[str, Callable[[], htrise.Stream]] = {
        "128 x 64^3": lambda: htrise.compress(volumes, 0.01),
        "the same, appended singly": lambda: htrise.compress(volumes, 0.01, batch_size=1),
        "the same, quantize=False": lambda: htrise.compress(volumes, 0.05, batch_size=16, quantize=False),
        "2048 x 128^2": lambda: htrise.compress(planes, 0.01, batch_size=256),
    }
    rows = []
    for name, make in streams.items():
        stream = make()
        along = [_ratio(partial(stream.var, axis), partial(np.var, axis=axis), stream) for axis in (0, -1)]
        rows.append([name, _ratio(stream.inner, _inner, stream), *along])
    table("Time over that of decoding once and calling NumPy", ["stream", "inner()", "var(0)", "var(-1)"], rows)
