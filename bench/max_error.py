"""Bytes beside SZ3 under the same bound on every value."""

from collections.abc import Iterable, Sequence
from statistics import geometric_mean

import numpy as np

from htrise._types import Array

from .coded import kind_of_tree, read_back, written
from .output import Plots, table
from .peers import SZ3
from .tuning import Tuner

SHARES = (1e-2, 1e-3, 1e-4)


def span(batches: Sequence[Array]) -> float:
    return max(float(batch.max()) for batch in batches) - min(float(batch.min()) for batch in batches)


def run(contests: Iterable[tuple[str, list[Array]]], tuner: Tuner, plots: Plots) -> None:
    names, rows, ratios = [], [], {f"{share:.0e}": list[float]() for share in SHARES}
    for name, batches in contests:
        names.append(name)
        for share, (label, found) in zip(SHARES, ratios.items(), strict=True):
            bound = share * span(batches)
            stream, theirs = written(batches, max_error=bound), tuner.absolute(SZ3, batches, bound).size
            worst = np.max([np.abs(np.subtract(*pair, dtype=float)).max() for pair in read_back(stream, batches)])
            if not worst <= bound:
                raise SystemExit(f"a value of {name} is off by {worst:g}, outside max_error {bound:g}")
            found.append(stream.stored_bytes / theirs)
            sizes = f"{theirs:,}", f"{stream.stored_bytes:,}", f"{found[-1]:.2f}"
            rows.append([name, label, f"{bound:.3g}", *sizes, f"{worst / bound:.4f}", kind_of_tree(stream)])
    header = ["stream", "of the range", "max_error", "SZ3", "htrise", "htrise / SZ3", "worst error / bound", "tree"]
    table("Absolute bounds: bytes", header, rows)
    means = [*map(geometric_mean, ratios.values()), geometric_mean(it for found in ratios.values() for it in found)]
    table("Absolute bounds: our bytes over SZ3's, in geometric mean", [*ratios, "all"], [[f"{it:.2f}" for it in means]])
    plots.bars("max-error", names, ratios, "bytes over SZ3's")
