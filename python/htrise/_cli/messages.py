"""Phrases that several commands print."""

import math

from htrise._api.inspection import Bound
from htrise._api.loading import counted as counted


def describe_bound(bound: Bound) -> str:
    if bound.rtol == 0:
        return "rtol 0, lossless"
    scope = "each field of each sample" if bound.each_field else "each sample" if bound.per_sample else "each batch"
    parts = [f"rtol {bound.rtol:g} for {scope}" + (f", normalised by {bound.normalize}" if bound.normalize else "")]
    parts *= bound.rtol < math.inf
    if bound.max_error is not None:
        parts.append(f"max_error {','.join(f'{limit:g}' for limit in bound.max_error)}")
    return " and ".join(parts)


def sizes(source_bytes: int, stored_bytes: int) -> dict[str, str]:
    ratio = f"{source_bytes / stored_bytes:,.2f}"
    return {"source": f"{source_bytes:,} bytes", "stored": f"{stored_bytes:,} bytes", "ratio": ratio}
