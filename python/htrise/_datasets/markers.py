"""The warning for a marker of missing values that no attribute declares."""

import warnings

import numpy as np

from htrise._types import FLOAT64, Array

_LOOKED_AT = 1 << 14  # values of a batch, before all are
_FEW = 3  # distinct values
_HUGE = 0.1  # of the largest magnitude
_NEARLY_ALL = 0.99  # of the squared norm


def warn_of_markers(label: str, batch: Array) -> list[float]:
    """Warns if a few huge, repeated values hold nearly all of the norm, as -9999 or 1e20 would, and returns them."""
    if batch.dtype.kind not in "fiu" or not batch.size:
        return []
    least = _HUGE * max(abs(float(extreme.reduce(batch, axis=None))) for extreme in (np.fmin, np.fmax))
    seen = batch.flat[:: batch.size // _LOOKED_AT | 1].astype(FLOAT64)
    others = seen[np.abs(seen) < least]
    if not 0 < least < np.inf or len(np.unique(seen[np.abs(seen) >= least])) > _FEW or len(np.unique(others)) <= _FEW:
        return []
    huge, counts = np.unique(batch[(batch >= least) | (batch <= -least)], return_counts=True)
    held, rest = (
        np.sum(counts * (huge.astype(FLOAT64) / least) ** 2),
        np.sum((others / least) ** 2) * batch.size / len(seen),
    )
    if len(huge) <= _FEW and counts.min() > 1 and held >= _NEARLY_ALL * (held + rest):
        warnings.warn(
            f"{label} has nearly all of its norm in the repeated value {' and '.join(f'{value:g}' for value in huge)}, "
            "which counts as a number; if it marks missing values, declare it as _FillValue, or replace it with NaN",
            stacklevel=1,
        )
        return list(huge)
    return []
