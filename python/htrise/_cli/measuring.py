"""Phrases for a stream's errors against its sources."""

import math

from htrise._api.comparison import Extreme, Worst
from htrise._api.inspection import Bound
from htrise._cli.messages import describe_bound
from htrise._datasets.measuring import is_within

_FIGURES = {
    "max_error": "worst absolute error {:.4g}",
    "range_error": "worst share of the range {:.4g}",
    "pointwise_rtol": "worst pointwise error {:.4g}",
    "keep_sign": "{:,.0f} signs changed",
}


def finding(bound: Bound, found: Worst) -> str:
    """One line on the worst errors under a bound, and whether they are within it."""
    if bound.rtol == 0:
        return f"{describe_bound(bound)}: " + (
            f"{place(bound, found)} differs" if found.error else "all values are equal"
        )
    verdict = "within" if is_within(bound, found) else "OUTSIDE"
    parts = [f"worst error {found.error:.4g} at {_rtol_place(bound, found)}"] * (bound.rtol < math.inf)
    parts += [f"{_FIGURES[name].format(it.figure)} at sample {it.sample}" for name, it in _worth_telling(found)]
    return f"{describe_bound(bound)}: {', '.join(parts)}, {verdict} the bound"


def _worth_telling(found: Worst) -> list[tuple[str, Extreme]]:
    return [(name, it) for name, it in found.on_values.items() if name != "keep_sign" or it.figure]


def place(bound: Bound, found: Worst) -> str:
    """Names the sample or batch whose error is outside the bound."""
    return f"sample {found.outside[0].sample}" if found.outside else _rtol_place(bound, found)


def _rtol_place(bound: Bound, found: Worst) -> str:
    return f"sample {found.sample}" if bound.per_sample or not bound.rtol else f"the batch from sample {found.sample}"
