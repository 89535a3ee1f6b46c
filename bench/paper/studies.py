"""The studies. Each takes a data set of any kind, and passes over those that it is not about."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import htrise
from htrise._model.budget import BUDGETS
from htrise._model.tree import resolve_tree
from htrise._types import Array, Shape

from ..output import table
from ..ttice import TensorTrain
from .datasets import DataSet, grid_reshape
from .measuring import BUDGET, EVERY_CORE, METHODS, ht_rise, projected, relative_errors, trace
from .reporting import Figures, Line, Picture, Run, number, tabulate

_ABLATION_RTOL = 0.1
_ORDERS = {
    "baseline": (0, 1, 2, 3, 4, 5, 6, 7),
    "A": (0, 1, 2, 7, 4, 5, 6, 3),
    "B": (0, 4, 2, 7, 1, 5, 6, 3),
    "C": (0, 1, 2, 6, 4, 5, 3, 7),
}
_FINEST_OF_64 = (2, 2, 4, 2, 2, 4, 2, 2, 4, 2, 2, 4, 2, 2)
_MOST_BATCH_VALUES = 1 << 26


def _times(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def overview(data: DataSet, seed: int, figures: Figures) -> None:
    """The sizes, and some samples."""
    count, shape, kind = data.shape[0], data.shape[1:], data.kind
    header = ["kind", "train", "test", "batch size", "sample", "modes", "splits"]
    row = [kind.name, data.train_count, count - data.train_count, data.batch_size, _times(shape), _times(kind.reshape)]
    table(f"{data.name}: the data", header, [[*row, kind.splits or 1]])
    places = np.sort(np.random.default_rng(seed).choice(count, min(count, 4), replace=False))
    shown = zip(places, map(kind.picture, data.batch(places)), strict=True)
    figures.pictures(f"{data.name}-samples", [[Picture(f"sample {place}", it, it) for place, it in shown]])


def streams(data: DataSet, seed: int, figures: Figures) -> None:
    """HT-RISE against TT-ICE*, at each tolerance and under each normalisation."""
    kind = data.kind
    runs = []
    for rtol, scaling in itertools.product(kind.tolerances, kind.normalisations):
        traces = {name: trace(method, rtol, kind.reshape, data, seed, scaling) for name, method in METHODS.items()}
        # TT-ICE* can miss its bound by skipping cores, and its figures are then those of a looser one.
        if traces["TT-ICE*"].worst[-1] > rtol:
            traces["TT-ICE*, every core"] = trace(EVERY_CORE, rtol, kind.reshape, data, seed, scaling)
        runs += [Run(scaling or "none", name, rtol, it) for name, it in traces.items()]
    tabulate(f"{data.name}: along the stream, by normalisation", runs)
    plain = [run._replace(setting=f"rtol {run.rtol}") for run in runs if run.setting == "none"]
    figures.along_stream(f"{data.name}-stream", plain)
    for rtol in kind.tolerances if len(kind.normalisations) > 1 else ():
        figures.along_stream(f"{data.name}-normalisations-{rtol}", [run for run in runs if run.rtol == rtol])


def _one_shot(batch: Array, rtol: float, reshape: Shape) -> list[tuple[float, float]]:
    """CR and seconds of batch HT, and of plain HT with the batch axis as its last leaf."""
    moved, stream = np.ascontiguousarray(np.moveaxis(batch, 0, -1)), ht_rise(rtol, reshape)
    start = time.perf_counter()
    stream.append(batch)
    middle = time.perf_counter()
    plain = htrise.decompose(moved, rtol, reshape=(*reshape, len(batch)), budget=BUDGET, threads=1)
    stop = time.perf_counter()
    return [(stream.element_ratio, middle - start), (plain.element_ratio, stop - middle)]


def batches(data: DataSet, seed: int, figures: Figures) -> None:
    """Batch HT against plain HT, each from scratch at each batch size."""
    kind = data.kind
    if kind.name not in ("flow", "patches"):
        return
    largest = min(data.train_count, max(_MOST_BATCH_VALUES // math.prod(data.shape[1:]), 2))
    sizes = np.unique(np.geomspace(1, largest, 4).round().astype(int))
    orders = [np.concatenate(split.train) for split in data.splits(seed)]
    rows: list[list[object]] = []
    plots: dict[str, list[Line]] = {}
    for rtol, scaling in itertools.product(kind.tolerances, kind.normalisations):
        measured = [[_one_shot(data.batch(it[:size], scaling), rtol, kind.reshape) for size in sizes] for it in orders]
        ratios, seconds = np.mean(measured, axis=0).T
        name, setting = (f"-{rtol}", scaling or "none") if len(kind.normalisations) > 1 else ("", f"rtol {rtol}")
        for at, method in enumerate(("batch HT", "plain HT")):
            plots.setdefault(name, []).append(Line(setting, method, sizes, {"CR": ratios[at], "seconds": seconds[at]}))
        gains = [*ratios[0] / ratios[1], seconds[1, -1] / seconds[0, -1]]
        rows.append([rtol, scaling or "none", *map(number, (*ratios[:, -1], *seconds[:, -1], *gains))])
    header = ["rtol", "normalisation", "batch CR", "plain CR", "batch seconds", "plain seconds"]
    header += [*(f"CR gain at {size}" for size in sizes), "speed-up"]
    table(f"{data.name}: batch HT over plain HT, on {largest} samples", header, rows)
    for name, lines in plots.items():
        figures.compare(f"{data.name}-batches{name}", "batch size", lines)


def _ablate(name: str, data: DataSet, seed: int, figures: Figures, settings: dict[str, dict[str, Any]]) -> None:
    """HT-RISE alone, with each setting's options."""
    runs = []
    for setting, options in settings.items():
        method = partial(ht_rise, budget=options.get("budget", BUDGET), tree=options.get("tree", "balanced"))
        measured = trace(method, _ABLATION_RTOL, options.get("reshape", data.kind.reshape), data, seed)
        runs.append(Run(setting, "HT-RISE", _ABLATION_RTOL, measured))
    tabulate(f"{data.name}: {name}", runs)
    figures.along_stream(f"{data.name}-{name}", runs)


def reshapes(data: DataSet, seed: int, figures: Figures) -> None:
    """A flow's grid in two factors an axis, whole, in three, and in the shortest modes."""
    if data.kind.name == "flow":
        shape = data.shape[1:]
        finest = (*_FINEST_OF_64, *shape[3:]) if shape[:3] == (64,) * 3 else grid_reshape(shape, 5)
        modes = [*(grid_reshape(shape, count) for count in (2, 1, 3)), finest]
        _ablate("reshapes", data, seed, figures, {_times(it): {"reshape": it} for it in modes})


def ordered_tree(order: Sequence[int]) -> Any:
    """The balanced tree over the modes in this order, which spares transposing the data."""

    def renamed(nest: Any) -> Any:
        return order[nest] if isinstance(nest, int) else tuple(map(renamed, nest))

    return renamed(resolve_tree("balanced", len(order)))


def orders(data: DataSet, seed: int, figures: Figures) -> None:
    """The paper's four orders of a flow's eight modes."""
    if data.kind.name == "flow" and len(data.kind.reshape) == len(_ORDERS["baseline"]):
        settings = {f"{name} {''.join(map(str, it))}": {"tree": ordered_tree(it)} for name, it in _ORDERS.items()}
        _ablate("orders", data, seed, figures, settings)


def budgets(data: DataSet, seed: int, figures: Figures) -> None:
    """The budget of the paper's main text, that of its appendix, and htrise's own."""
    if data.kind.name != "other":
        _ablate("budgets", data, seed, figures, {budget: {"budget": budget} for budget in BUDGETS})


def pictures(data: DataSet, seed: int, figures: Figures) -> None:
    """The first sample of the stream, as stored, and an unseen one, as projected at the stream's end."""
    if data.kind.name not in ("video", "patches"):
        return
    split, picture, tolerances = next(data.splits(seed)), data.kind.picture, sorted(data.kind.tolerances)
    originals = np.concatenate([data.batch(part[0][:1]) for part in split])
    rows: list[list[object]] = []
    grids: dict[str, list[list[Picture]]] = {"train": [], "test": []}
    for name, method in METHODS.items():
        decoded = []
        for rtol in tolerances:
            model = method(rtol, data.kind.reshape)
            for places in split.train:
                model.append(data.batch(places))
            stored = model.decode(model.latents()[:1]) if isinstance(model, TensorTrain) else model[:1]
            decoded.append([stored.reshape(data.shape[1:]), projected(model, originals[1:])[0]])
        errors = np.array([relative_errors(originals, np.array(pair)) for pair in decoded])
        for at, (part, grid) in enumerate(grids.items()):
            original = picture(originals[at])
            grid.append([Picture(f"original\n{part} sample", original, original)])
            for rtol, pair, error in zip(tolerances, decoded, errors[:, at], strict=True):
                grid[-1].append(Picture(f"{name}, rtol {rtol}\nerror {error:.3f}", picture(pair[at]), original))
            rows.append([part, name, *map(number, errors[:, at])])
    table(f"{data.name}: errors of the pictures, by rtol", ["sample", "method", *map(str, tolerances)], rows)
    for part, grid in grids.items():
        figures.pictures(f"{data.name}-pictures-{part}", grid)


STUDIES: dict[str, Callable[[DataSet, int, Figures], None]] = {
    study.__name__: study for study in (overview, streams, batches, reshapes, orders, budgets, pictures)
}
