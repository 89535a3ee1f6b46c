"""Algebra on decompositions beside tntorch and teneva, on tensors of 20 modes of size 50 and rank 20."""

import copy
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from htrise import Decomposition
from htrise._types import Array

from .output import table
from .timing import best_times

_MODES, _SIZE, _RANK, _POINTS, _RTOL = 20, 50, 20, 100_000, 1e-6
_JOBS = (
    "a + b, truncated by rtol",
    "a + its copy, truncated by rtol",
    "a + b, truncated to rank 20",
    "dot",
    "at 10^5 points",
)
Jobs = list[Callable[[], Any]]


def _train(rng: np.random.Generator) -> list[Array]:
    ranks = [1, *[_RANK] * (_MODES - 1), 1]
    return [rng.standard_normal((ranks[at], _SIZE, ranks[at + 1])) / np.sqrt(_SIZE * _RANK) for at in range(_MODES)]


def _balanced(rng: np.random.Generator) -> Decomposition:
    """Of rank 20 at every node. It is another tensor than the trains, since theirs would have rank 400 on this tree."""
    cores = {
        modes: rng.standard_normal((_SIZE, _RANK) if len(modes) == 1 else (_RANK,) * 3) / _RANK for modes in _nodes()
    }
    return Decomposition.from_cores(cores | {tuple(range(_MODES)): rng.standard_normal((_RANK, _RANK))})


def _nodes() -> list[tuple[int, ...]]:
    return list(Decomposition.from_cp([np.ones((1, 1))] * _MODES).ranks)


def _ours(a: Decomposition, b: Decomposition, points: Array) -> Jobs:
    twin = copy.deepcopy(a)  # since a sum keeps the cores that its terms share only once
    return [
        lambda: (a + b).truncate(_RTOL),
        lambda: (a + twin).truncate(_RTOL),
        lambda: (a + b).truncate(max_rank=_RANK),
        lambda: a.dot(b),
        lambda: a.at(points),
    ]


def _teneva(a: list[Array], b: list[Array], points: Array) -> Jobs:
    import teneva

    return [
        lambda: teneva.truncate(teneva.add(a, b), _RTOL),
        lambda: teneva.truncate(teneva.add(a, a), _RTOL),
        lambda: teneva.truncate(teneva.add(a, b), r=_RANK),
        lambda: teneva.mul_scalar(a, b),
        lambda: teneva.get_many(a, points),
    ]


def _tntorch(first: list[Array], second: list[Array], points: Array) -> Jobs:
    import tntorch
    import torch

    torch.set_default_dtype(torch.float64)
    a, b = (tntorch.Tensor(list(map(torch.tensor, cores))) for cores in (first, second))

    def rounded(tensor: Any, **limits: float) -> Any:
        tensor.round_tt(algorithm="eig", **limits)  # in place, and the faster of its two ways
        return tensor

    return [
        lambda: rounded(a + b, eps=_RTOL),
        lambda: rounded(a + a, eps=_RTOL),
        lambda: rounded(a + b, rmax=_RANK),
        lambda: tntorch.dot(a, b).item(),
        lambda: a[points].torch().numpy(),
    ]


def run(seed: int) -> None:
    rng = np.random.default_rng(seed)
    a, b, points = _train(rng), _train(rng), rng.integers(_SIZE, size=(_POINTS, _MODES))
    ours = [
        _ours(Decomposition.from_tt(a), Decomposition.from_tt(b), points),
        _ours(_balanced(rng), _balanced(rng), points),
    ]
    peers = {"teneva": _teneva(a, b, points)}
    if importlib.util.find_spec("tntorch") and importlib.util.find_spec("torch"):
        peers["tntorch"] = _tntorch(a, b, points)
    else:
        print("\ntntorch is left out, since it needs PyTorch: install the build of torch that suits this machine.")
    rows = []
    for name, jobs in zip(_JOBS, zip(*ours, *peers.values(), strict=True), strict=True):
        if name == "dot":
            np.testing.assert_allclose([job() for job in jobs[2:]], jobs[0](), 1e-9)
        times = best_times(*jobs, rounds=2 if name == _JOBS[-1] else 7)
        gains = (f"{min(times[2:]) / time:.1f}" for time in times[:2])
        rows.append([name, *(f"{1e3 * time:.3g}" for time in times), *gains])
    header = ["work", "ms: the same trains", "a balanced tree", *peers, "times the faster peer: trains", "balanced"]
    table("Algebra at 20 modes of size 50 and rank 20", header, rows)
