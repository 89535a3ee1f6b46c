"""Whole streams beside NumPy: speed, threads, the cost of the sample bound, and where the time goes."""

import cProfile
import math
import pstats
from collections.abc import Iterable
from typing import Any, TypeVar

import htrise

from .output import Plots, table
from .prototype import Prototype
from .timing import best_times
from .workloads import Workload

_Sink = TypeVar("_Sink", htrise.Stream, Prototype)
_PHASES = {
    "Gram passes": ("gram", "tsqr"),
    "projection": ("measure", "apply"),
    "new basis vectors": ("leading_eigenvectors", "truncated_svd", "orthonormalise", "residual"),
}


def filled(sink: _Sink, work: Workload) -> _Sink:
    for batch in work.batches:
        sink.append(batch)
    return sink


def compressed(work: Workload, **options: Any) -> htrise.Stream:
    return filled(
        htrise.Stream(work.rtol, **{"reshape": work.reshape, "bound": "batch", "quantize": False, **options}), work
    )


def _beside_numpy(work: Workload) -> tuple[dict[str, float], list[str]]:
    def theirs() -> Prototype:
        return filled(Prototype(work.reshape, work.rtol), work)

    stream, peer = compressed(work), theirs()
    numpy, ours, single, each = best_times(
        theirs, lambda: compressed(work), lambda: compressed(work, threads=1), lambda: compressed(work, bound="sample")
    )
    our_latents, their_latents = ([side.encode(batch) for batch in work.batches] for side in (stream, peer))
    encode = best_times(
        lambda: [peer.encode(x).shape for x in work.batches], lambda: [stream.encode(x).shape for x in work.batches]
    )
    decode = best_times(
        lambda: [peer.decode(z).shape for z in their_latents], lambda: [stream.decode(z).shape for z in our_latents]
    )
    kept = [
        sum(it.size for it in arrays)
        for arrays in ((*stream.cores.values(), *our_latents), (*peer.cores, *their_latents))
    ]
    gains = {"append": numpy / ours, "encode": encode[0] / encode[1], "decode": decode[0] / decode[1]}
    bytes_each = compressed(work, bound="sample").stored_bytes / stream.stored_bytes
    ratios = (*gains.values(), kept[0] / kept[1], single / ours, each / ours, bytes_each)
    return gains, [work.name, f"{work.nbytes / ours / 1e9:.1f}", *(f"{ratio:.2f}" for ratio in ratios)]


def _phases(work: Workload) -> list[float]:
    """Shares of the time in an append. The profiler slows Python, so the last is too high."""
    profile = cProfile.Profile()
    profile.runcall(compressed, work)
    calls = pstats.Stats(profile).get_stats_profile()
    times = {name: call.tottime for name, call in calls.func_profiles.items() if "htrise._core" in name}
    shares = [
        100 * sum(time for name, time in times.items() if name.rstrip(">").endswith(ends)) / calls.total_tt
        for ends in _PHASES.values()
    ]
    return [*shares, 100 - math.fsum(shares)]


def run(workloads: Iterable[Workload], plots: Plots) -> None:
    rows, gains, phases = [], {}, {}
    for work in workloads:
        gains[work.name], row = _beside_numpy(work)
        phases[work.name] = _phases(work)
        rows.append(row)
    header = ["stream", "GB/s", "append", "encode", "decode", "elements", "all threads / one"]
    table("Streams: times NumPy's speed", [*header, "sample bound: time", "sample bound: bytes"], rows)
    names = [*_PHASES, "Python and copies"]
    table("Phases: % of appending", ["stream", *names], [[name, *map(round, it)] for name, it in phases.items()])
    jobs = {job: [gain[job] for gain in gains.values()] for job in ("append", "encode", "decode")}
    plots.bars("streams", list(gains), jobs, "times NumPy's speed")
    plots.bars(
        "phases", list(phases), dict(zip(names, zip(*phases.values(), strict=True), strict=True)), "% of the time"
    )
