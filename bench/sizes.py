"""Bytes beside SZ3, ZFP and SPERR at the same relative error."""

from collections.abc import Iterable, Sequence
from statistics import geometric_mean
from typing import NamedTuple

from htrise._types import Array

from .coded import kind_of_tree, read_back, written
from .output import Plots, Point, table
from .peers import PEERS
from .tuning import Tuner, relative_error

RTOLS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
# The bound, and whether each sample is an append of its own.
_WAYS = {"batch bound": ("batch", False), "sample bound": ("sample", False), "one an append": ("sample", True)}


class _Result(NamedTuple):
    size: int
    tree: str


def _ours(batches: Sequence[Array], rtol: float, bound: str, singly: bool) -> _Result:
    appends = (sample[None] for batch in batches for sample in batch) if singly else batches
    stream = written(appends, rtol=rtol, bound=bound)
    error = relative_error(read_back(stream, batches))
    if not error <= rtol:
        raise SystemExit(f"htrise's error of {error:g} is outside rtol {rtol:g}")
    return _Result(stream.stored_bytes, kind_of_tree(stream))


def run(contests: Iterable[tuple[str, list[Array]]], tuner: Tuner, plots: Plots) -> None:
    rows, gains = [], {rtol: {way: list[float]() for way in _WAYS} for rtol in RTOLS}
    curves: dict[str, dict[str, list[Point]]] = {}
    for name, batches in contests:
        values, series = sum(batch.size for batch in batches), curves.setdefault(name, {})
        for rtol in RTOLS:
            ours = {way: _ours(batches, rtol, *how) for way, how in _WAYS.items()}
            peers = {peer.name: tuner.relative(peer, batches, rtol) for peer in PEERS}
            row = [name, f"{rtol:.0e}", *(f"{it.size:,}" for it in peers.values()), f"{ours['batch bound'].size:,}"]
            for way, result in ours.items():
                gains[rtol][way].append(gain := min(it.size for it in peers.values()) / result.size)
                row.append(f"{gain:.2f} {result.tree}")
                series.setdefault(f"htrise, {way}", []).append((rtol, 8 * result.size / values))
            for peer, tuned in peers.items():
                series.setdefault(peer, []).append((rtol, 8 * tuned.size / values))
            rows.append(row)
    header = ["stream", "rtol", *(peer.name for peer in PEERS), "htrise", *_WAYS]
    table("Sizes: bytes; then the best peer's bytes over ours, and our kind of tree", header, rows)
    summary = {f"{rtol:.0e}": list(ways.values()) for rtol, ways in gains.items()}
    summary["all"] = [[gain for ways in gains.values() for gain in ways[way]] for way in _WAYS]
    means = [[name, *(f"{geometric_mean(it):.2f} ({min(it):.2f})" for it in ways)] for name, ways in summary.items()]
    table("Sizes: the best peer's bytes over ours, in geometric mean (and at the least)", ["rtol", *_WAYS], means)
    plots.curves("sizes", curves, "rtol", "bits a value")
