"""Speed and bytes of each effort beside SZ3, ZFP, SPERR and om-files, on one core and under both kinds of bound."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from htrise import _core

from .field_comparison import EFFORTS, Kind, Result, compare_on_field
from .fields import Field, awkward, fields
from .output import table
from .peers import PEERS, SZ3
from .speed_plot import Ratios, draw

LEVELS = (1e-2, 1e-3, 1e-4)  # rtol, or max_error as a share of the range
_AWKWARD_LEVELS = (1e-3,)
_KINDS: tuple[Kind, ...] = ("max_error", "rtol")
_NAMES = (*EFFORTS, *(peer.name for peer in PEERS))
_LEGEND = "bytes, writing speed and reading speed, each over SZ3's"


class _Case(NamedTuple):
    field: str
    level: float
    megabytes: float
    results: dict[str, Result]

    def ratios(self, name: str) -> Ratios:
        own, sz3 = self.results[name], self.results[SZ3.name]
        return Ratios(own.size / sz3.size, sz3.write / own.write, sz3.read / own.read)

    def over_smallest_peer(self, name: str) -> float:
        return self.results[name].size / min(it.size for peer, it in self.results.items() if peer not in EFFORTS)


@contextmanager
def one_core() -> Iterator[None]:
    """Whatever threads a peer may start."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def _measure(given: Iterable[Field], kind: Kind, levels: Sequence[float]) -> list[_Case]:
    cases = []
    for name, arrays in given:
        for level in levels:
            results = compare_on_field(arrays, kind, level if kind == "rtol" else level * float(np.ptp(arrays)))
            if SZ3.name in results:
                cases.append(_Case(name, level, arrays.nbytes / 1e6, results))
            else:
                print(f"SZ3 misses {kind} on {name} at {level:.0e}, so that case is left out.")
    return cases


def _list(title: str, cases: Sequence[_Case]) -> None:
    others, rows = [name for name in _NAMES if name != SZ3.name], []
    for case in cases:
        size, write, read = case.results[SZ3.name]
        row = [case.field, f"{case.level:.0e}", f"{size:,.0f}"]
        row.append(f"{case.megabytes / write:.0f}, {case.megabytes / read:.0f}")
        row += [", ".join(f"{it:.2f}" for it in case.ratios(name)) if name in case.results else "-" for name in others]
        rows.append(row)
    table(f"{title}: {_LEGEND}", ["field", "bound", "SZ3's bytes", "its MB/s", *others], rows)


def _summarise(title: str, cases: Sequence[_Case]) -> dict[str, Ratios]:
    means, rows = {}, []
    for name in _NAMES:
        if own := [case for case in cases if name in case.results]:
            means[name] = Ratios(*map(geometric_mean, zip(*(case.ratios(name) for case in own), strict=True)))
            sizes = [case.over_smallest_peer(name) for case in own]
            speeds = [geometric_mean(case.megabytes / case.results[name][job] for case in own) for job in (1, 2)]
            row = [name, len(own), *(f"{it:.2f}" for it in means[name]), *(f"{it:.0f}" for it in speeds)]
            rows.append([*row, f"{geometric_mean(sizes):.2f} ({max(sizes):.2f})"])
    header = ["", "cases", "bytes / SZ3", "write / SZ3", "read / SZ3", "write MB/s", "read MB/s"]
    table(f"{title}, in geometric mean", [*header, "bytes / the smallest peer (at worst)"], rows)
    return means


def run(folder: Path | None, seed: int, plots: Path) -> None:
    given, means = list(fields(folder, seed)), {}
    with one_core():
        compare_on_field(
            np.random.default_rng(seed).random((1, 32, 32), np.float32), "max_error", 0.01
        )  # imports the peers
        for kind in _KINDS:
            cases = _measure(given, kind, LEVELS)
            _list(f"Fields under {kind}", cases)
            means[kind] = _summarise(f"Fields under {kind}", cases)
            _list(f"Awkward arrays under {kind}", _measure(awkward(seed), kind, _AWKWARD_LEVELS))
    titles = {"max_error": "a bound on each value (max_error)", "rtol": "a bound on the norm (rtol)"}
    caption = (
        f"Geometric means over {len(given)} {'generated ' if folder is None else ''}fields, each at bounds of 1e-2,"
        f" 1e-3 and 1e-4 of its range or norm. One core, {_core.current_isa().upper()}.\n"
        "Other compressors get their best order of axes. The search for that, and for their tolerance, is not timed."
    )
    draw({titles[kind]: found for kind, found in means.items()}, caption, plots / "speed.png")
