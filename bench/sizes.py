"""Bytes of streams beside SZ3, ZFP and SPERR at the same relative error."""

from collections.abc import Iterable, Sequence
from statistics import geometric_mean

from htrise._types import Array

from .output import Plots, Point, table
from .peers import SPERR, SZ3, ZFP
from .round_trip import read_back, written
from .tuning import Tuner, relative_error

RTOLS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_PEERS = (SZ3, ZFP, SPERR)
# The bound, the effort, and whether each sample is an append of its own.
_WAYS = {
    "batch bound": ("batch", "balanced", False),
    "sample bound": ("sample", "balanced", False),
    "one an append": ("sample", "balanced", True),
    "batch bound, small": ("batch", "small", False),
    "one an append, small": ("sample", "small", True),
}


def _ours(batches: Sequence[Array], rtol: float, bound: str, effort: str, singly: bool) -> int:
    appends = (sample[None] for batch in batches for sample in batch) if singly else batches
    stream = written(appends, rtol=rtol, bound=bound, effort=effort)
    error = relative_error(read_back(stream, batches))
    if not error <= rtol:
        raise SystemExit(f"htrise's error of {error:g} is outside rtol {rtol:g}")
    return stream.stored_bytes


def run(streams: Iterable[tuple[str, list[Array]]], tuner: Tuner, plots: Plots) -> None:
    rows, gains = [], {rtol: {way: list[float]() for way in _WAYS} for rtol in RTOLS}
    curves: dict[str, dict[str, list[Point]]] = {}
    for name, batches in streams:
        values, series = sum(batch.size for batch in batches), curves.setdefault(name, {})
        for rtol in RTOLS:
            ours = {way: _ours(batches, rtol, *how) for way, how in _WAYS.items()}
            peers = {peer.name: tuner.relative(peer, batches, rtol) for peer in _PEERS}
            row = [name, f"{rtol:.0e}", *(f"{it.size:,}" for it in peers.values()), f"{ours['batch bound']:,}"]
            for way, size in ours.items():
                gains[rtol][way].append(gain := min(it.size for it in peers.values()) / size)
                row.append(f"{gain:.2f}")
                series.setdefault(f"htrise, {way}", []).append((rtol, 8 * size / values))
            for peer, tuned in peers.items():
                series.setdefault(peer, []).append((rtol, 8 * tuned.size / values))
            rows.append(row)
    header = ["stream", "rtol", *(peer.name for peer in _PEERS), "htrise", *_WAYS]
    table("Sizes: bytes; then the best peer's bytes over ours", header, rows)
    summary = {f"{rtol:.0e}": list(ways.values()) for rtol, ways in gains.items()}
    summary["all"] = [[gain for ways in gains.values() for gain in ways[way]] for way in _WAYS]
    means = [[name, *(f"{geometric_mean(it):.2f} ({min(it):.2f})" for it in ways)] for name, ways in summary.items()]
    table("Sizes: the best peer's bytes over ours, in geometric mean (and at the least)", ["rtol", *_WAYS], means)
    plots.curves("sizes", curves, "rtol", "bits a value")
