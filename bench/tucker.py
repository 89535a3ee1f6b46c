"""`decompose(tree="flat")` beside TensorLy's Tucker and pyttb's HOSVD."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import htrise
from htrise._types import Array

from .output import Plots, table
from .timing import best_times
from .workloads import random_fields, workloads


def _cases(folder: Path | None, seed: int) -> Iterator[tuple[str, Array, float]]:
    if folder is not None:
        yield from ((work.name, np.concatenate(work.batches), work.rtol) for work in workloads(folder, seed))
        return
    rng = np.random.default_rng(seed)
    for shape, slope, rtol in (
        ((256,) * 3, 2.3, 0.1),
        ((256,) * 3, 3, 0.01),
        ((64,) * 4, 3, 0.1),
        ((24,) * 5, 3.5, 0.2),
    ):
        yield f"{shape[0]}^{len(shape)}, {rtol}", random_fields(rng, 1, shape, slope)[0], rtol


def _compare(array: Array, rtol: float) -> tuple[list[float], list[float], list[int]]:
    """Times, errors and elements: ours, TensorLy's, pyttb's."""
    import pyttb
    import tensorly
    from tensorly.decomposition import tucker

    ours = htrise.decompose(array, rtol, tree="flat")
    ranks, tensor = list(ours.ranks.values()), pyttb.tensor(array)
    # TensorLy takes ranks, not an error: it gets ours, its randomised SVD, and no iterations after its HOSVD.
    runs = (
        lambda: htrise.decompose(array, rtol, tree="flat"),
        lambda: tucker(array, ranks, n_iter_max=0, init="svd", svd="randomized_svd", random_state=0),
        lambda: pyttb.hosvd(tensor, rtol, verbosity=0),
    )
    first, second = runs[1](), runs[2]()
    decoded = ours.full(), tensorly.tucker_to_tensor(first), second.full().data
    parts = ours.cores.values(), (first.core, *first.factors), (second.core.data, *second.factor_matrices)
    errors = [float(np.linalg.norm(values - array) / np.linalg.norm(array)) for values in decoded]
    return best_times(*runs), errors, [sum(core.size for core in cores) for cores in parts]


def run(folder: Path | None, seed: int, plots: Plots) -> None:
    rows, gains = [], {}
    for name, array, rtol in _cases(folder, seed):
        times, errors, elements = _compare(array, rtol)
        gains[name] = [time / times[0] for time in times[1:]]
        figures = [f"{1e3 * times[0]:.0f}", *(f"{gain:.1f}" for gain in gains[name])]
        rows.append(
            [name, *figures, " / ".join(f"{it / rtol:.2f}" for it in errors), f"{elements[0] / elements[2]:.2f}"]
        )
    header = ["array, rtol", "ms", "TensorLy", "pyttb", "error / rtol: ours, theirs", "elements / pyttb's"]
    table("Tucker: times the peers' speed", header, rows)
    peers = dict(zip(("TensorLy", "pyttb"), zip(*gains.values(), strict=True), strict=True))
    plots.bars("tucker", list(gains), peers, "times their speed")
