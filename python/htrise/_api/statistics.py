"""A stream's sum, mean, variance and standard deviation along any axes, from a few samples at a time."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from htrise._api.measures import Measures
from htrise._arguments import axes_of
from htrise._container.reading import Reader
from htrise._types import Array, DType

_SPREAD = {"keepdims", "where", "ddof", "correction", "mean"}
_OPTIONS = {"sum": {"keepdims", "where", "initial"}, "mean": {"keepdims", "where"}, "var": _SPREAD, "std": _SPREAD}


class _Block(NamedTuple):
    values: Array
    valid: Array | None  # the values that are neither masked nor left out by `where`; None for all
    centre: Array | None  # the `mean` that was given to `var` or `std`


def statistic(name: str, reader: Reader, threads: int, axis: Any, dtype: Any, out: Any, options: dict[str, Any]) -> Any:
    """As NumPy's function of that name on the decoded stream. Floats are added in double precision."""
    for stray in options.keys() - _OPTIONS[name]:
        raise TypeError(f"{name} has no argument {stray!r}; it takes those of numpy.{name}")
    if options.get("ddof") and options.get("correction") is not None:
        raise ValueError("ddof and correction mean the same; give one of them")
    state, ddof = reader.state, options.get("correction") or options.get("ddof") or 0
    shape, given = (state.length, *(state.sample_shape or ())), np.dtype(state.settings.dtype)
    axes = axes_of(axis, len(shape))
    if not state.length and 0 in axes and name != "sum":
        raise ValueError(f"a stream with no samples has no {name}; append a batch first")
    if given.kind == "M" or (given.kind == "m" and name in ("var", "std")):
        raise TypeError(f"{given} values have no {name}")
    kept = getattr(np.zeros(1, given), name)(dtype=dtype, keepdims=True).dtype
    exact = (name == "sum" and kept.kind not in "fc") or given.kind == "m"
    wide = kept if exact else np.result_type(given, float)

    reduced = [1 if at in axes else size for at, size in enumerate(shape)]
    result, counts = (
        np.zeros(reduced, wide if name in ("sum", "mean") else np.finfo(wide).dtype),
        np.zeros(reduced, int),
    )
    measures = Measures(reader, threads)
    with np.errstate(invalid="ignore"):
        if 0 in axes and name in ("sum", "mean") and measures.has_latents and "where" not in options:
            result, counts = _reduced(name, iter([_Block(measures.mean()[None], None, None)]), axes, wide)
            result = result * state.length if name == "sum" else result
        elif 0 in axes and state.length:
            result, counts = _reduced(name, (block for _, block in _blocks(reader, options)), axes, wide)
        else:
            for place, block in _blocks(reader, options):
                result[place], counts[place] = _reduced(name, iter([block]), axes, wide)
    freedom = np.broadcast_to(counts - ddof, result.shape)
    if name != "sum" and not state.settings.masked and (freedom <= 0).any():
        warnings.warn(f"there are too few values for a {name}", RuntimeWarning, stacklevel=3)
    if name in ("var", "std"):
        with np.errstate(divide="ignore", invalid="ignore"):
            result = result / freedom.clip(0)
        result = np.sqrt(result) if name == "std" else result
    if state.settings.masked:
        result = np.ma.MaskedArray(np.where(freedom > 0, result, np.zeros((), result.dtype)), freedom <= 0)
    result = result + options["initial"] if options.get("initial") is not None else result
    if not options.get("keepdims"):
        result = result.reshape([size for at, size in enumerate(shape) if at not in axes])
    if out is None:
        return result.astype(kept, copy=False)[()]
    if out.shape != result.shape:
        raise ValueError(f"out has shape {out.shape}, but the {name} has shape {result.shape}")
    out[...] = result
    return out


def _blocks(reader: Reader, options: dict[str, Any]) -> Iterator[tuple[slice, _Block]]:
    shape, start = (reader.state.length, *(reader.state.sample_shape or ())), 0
    where, centre = (None if it is None else np.broadcast_to(it, shape) for it in map(options.get, ("where", "mean")))
    for values in reader.blocks():
        place = slice(start, start := start + len(values))
        valid = None if where is None else where[place]
        if np.ma.isMaskedArray(values):
            valid = ~np.ma.getmaskarray(values) & (True if valid is None else valid)
        yield place, _Block(np.asarray(values), valid, None if centre is None else centre[place])


def _reduced(name: str, blocks: Iterator[_Block], axes: tuple[int, ...], wide: DType) -> tuple[Array, Any]:
    """The blocks' sum, mean, or sum of squared deviations, with `axes` kept; and how many values each is of."""
    count: Any = 0
    total: Any = 0
    mean: Any = 0
    for values, valid, centre in blocks:
        keep: dict[str, Any] = {"axis": axes, "keepdims": True} | ({} if valid is None else {"where": valid})
        own = math.prod(values.shape[at] for at in axes) if valid is None else valid.sum(axes, keepdims=True)
        before, count = count, count + own
        if name == "sum" or wide.kind == "m":
            total = np.add(total, values.sum(dtype=wide.type, **keep), dtype=wide.type, casting="unsafe")
            continue
        # Means are merged, not sums, which could overflow.
        share, divisor = own / np.maximum(count, 1), np.maximum(own, 1)
        with np.errstate(over="ignore"):
            middle = values.sum(dtype=wide, **keep) / divisor
        if not np.isfinite(middle).all():
            middle = (values / np.asarray(divisor, wide)).sum(**keep)
        if name == "mean":
            total = total * (1 - share) + np.where(own, middle * share, 0)
            continue
        deviations = np.subtract(values, middle if centre is None else centre, dtype=wide)
        if valid is not None:
            np.copyto(deviations, 0, where=~valid)
        squares = np.square(np.abs(deviations)) if wide.kind == "c" else np.square(deviations, out=deviations)
        total = total + squares.sum(axes, keepdims=True)
        if centre is None:  # the update of Chan, Golub and LeVeque
            total = total + np.square(np.abs(middle - mean) * np.sqrt(before * share))
            mean = mean + (middle - mean) * share
    if name == "mean":
        return total / count if wide.kind == "m" else np.where(count, total, np.nan), count
    return total, count
