"""Phrases for a stream's errors against its sources."""

import math

from htrise._api.comparison import Worst
from htrise._api.inspection import Bound
from htrise._cli.messages import describe_bound
from htrise._datasets.measuring import is_within


def finding(bound: Bound, found: Worst) -> str:
    """One line on the worst errors under a bound, and whether they are within it."""
    if bound.rtol == 0:
        return f"{describe_bound(bound)}: " + (
            f"{place(bound, found)} differs" if found.error else "all values are equal"
        )
    verdict = "within" if is_within(bound, found) else "OUTSIDE"
    parts = [f"worst error {found.error:.4g} at {_rtol_place(bound, found)}"] * (bound.rtol < math.inf)
    if bound.max_error is not None:
        parts.append(f"worst absolute error {found.absolute:.4g} at sample {found.absolute_sample}")
    return f"{describe_bound(bound)}: {', '.join(parts)}, {verdict} the bound"


def place(bound: Bound, found: Worst) -> str:
    """Names the sample or batch whose error is outside the bound."""
    return f"sample {found.absolute_sample}" if found.absolute > found.limit else _rtol_place(bound, found)


def _rtol_place(bound: Bound, found: Worst) -> str:
    return f"sample {found.sample}" if bound.per_sample or not bound.rtol else f"the batch from sample {found.sample}"
