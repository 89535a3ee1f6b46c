"""Phrases that several commands print."""

import math
import os
from collections.abc import Sequence

from htrise._api.inspection import Bound
from htrise._api.loading import counted as counted

NO_BOUND = (
    "a bound is missing; `htrise advise` with these inputs suggests one for each variable. "
    "Or give --max-error E in the data's units, --range-error 0.001, or --rtol 0 for no error"
)


def describe_bound(bound: Bound) -> str:
    if bound.rtol == 0:
        return "rtol 0, lossless"
    scope = "each field of each sample" if bound.each_field else "each sample" if bound.per_sample else "each batch"
    parts = [f"rtol {bound.rtol:g} for {scope}" + (f", normalised by {bound.normalize}" if bound.normalize else "")]
    parts *= bound.rtol < math.inf
    parts += [describe_limit(name, limits) for name, limits in bound.on_values().items()]
    return " and ".join(parts)


def describe_limit(name: str, limits: Sequence[float]) -> str:
    if name == "keep_sign" and all(limits):
        return name
    return f"{name} {','.join(f'{limit:g}' for limit in limits)}"


def on_disk(paths: Sequence[str], stored_bytes: int, whole: bool) -> str:
    """The ratio against the inputs' files, which may be compressed already. Unless `whole`, they hold more."""
    inner = (os.path.join(folder, name) for path in paths for folder, _, names in os.walk(path) for name in names)
    size = sum(map(os.path.getsize, [*filter(os.path.isfile, paths), *inner]))
    remark = "" if whole else ", with the variables that were left out"
    return f"{size / max(stored_bytes, 1):,.2f} against the inputs' {size:,} bytes{remark}"


def sizes(source_bytes: int, stored_bytes: int) -> dict[str, str]:
    ratio = f"{source_bytes / stored_bytes:,.2f}"
    return {"source": f"{source_bytes:,} bytes", "stored": f"{stored_bytes:,} bytes", "ratio": ratio}
