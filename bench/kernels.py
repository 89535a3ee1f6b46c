"""Each kernel's share of its roofline, on an array far larger than the cache."""

from collections.abc import Callable
from statistics import geometric_mean

import numpy as np

from htrise import _core
from htrise._types import Array

from .machine import Probe
from .output import Plots, table
from .timing import best_times

_ROWS = (2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512)
_BYTES = 1 << 28
# The values that follow the rows' axis; None is all of them, so that it is the first axis.
_PLACES = {"first": None, "middle": 1000, "last": 1}


def _kernel(name: str, slabs: Array, room: Array, threads: int) -> tuple[Callable[[], object], Array, float]:
    """A call, the array that it writes, and its flops."""
    _, before, rows, after = slabs.shape
    single, rank = slabs.itemsize == 4, max(rows // 4, 1)
    basis = np.eye(rank, rows)
    if name == "contract":
        out = room[: before * rank * after].reshape(1, before, rank, after)
        chain = _core.Chain(slabs.shape[1:], [(1, 2, (rank,), basis)], single)
        return lambda: chain.apply(slabs, out, threads), out, chain.flops
    if name == "residual":
        out = room[: slabs.size].reshape(slabs.shape)
        return lambda: _core.residual(slabs, 1, 2, basis, out, threads), out, 4.0 * rank * slabs.size
    reduce = getattr(_core.Chain(slabs.shape[1:], [], single), name)
    return (
        lambda: reduce(slabs, None, 1, 2, threads),
        room[:0],
        (rows + 1.0 if name == "gram" else 2.0 * rows) * slabs.size,
    )


def _share(name: str, rows: int, after: int | None, values: Array, room: Array, probe: Probe, peak: float) -> float:
    after = after or len(values) // rows
    slabs = values[: len(values) // (rows * after) * rows * after].reshape(1, -1, rows, after)
    call, out, flops = _kernel(name, slabs, room, probe.threads)

    def traffic() -> None:
        probe.read(slabs)
        probe.write(out)

    # Bandwidth changes from second to second on a shared machine, so it is measured in turn with the kernel.
    ours, memory = best_times(call, traffic, rounds=1 if name == "tsqr" else 4, pause=0.001)
    return 100 * max(memory, flops / peak) / ours


def run(probe: Probe, plots: Plots) -> None:
    lines: list[list[object]] = []
    panels: dict[str, dict[str, list[float]]] = {}
    for dtype in ("float32", "float64"):
        values = np.random.default_rng(0).random(_BYTES // np.dtype(dtype).itemsize, np.dtype(dtype))
        room, peak = np.ones_like(values), probe.peak_flops(dtype)
        for name in ("contract", "gram", "residual", "tsqr"):
            for place in _PLACES if name in ("contract", "gram") else ["middle"]:
                shares = [_share(name, rows, _PLACES[place], values, room, probe, peak) for rows in _ROWS]
                panels.setdefault(dtype, {})[f"{name}, {place} axis"] = shares
                usual = geometric_mean(share for rows, share in zip(_ROWS, shares, strict=True) if 4 <= rows <= 64)
                lines.append([name, dtype, place, *(f"{share:.0f}" for share in (*shares, usual))])
    table("Kernels: % of the roofline, by rows", ["kernel", "type", "axis", *map(str, _ROWS), "4 to 64"], lines)
    plots.lines("kernels", _ROWS, panels, "rows", "% of the roofline")
