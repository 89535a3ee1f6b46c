"""The warning for values that lie far from zero, such as temperatures in kelvin."""

import warnings

import numpy as np

from htrise._codec.bound import Bound
from htrise._types import FLOAT64, Array

_LOOKED_AT = 1 << 20  # values
_FAR = 10  # standard deviations
_LOOSE = 0.25  # of the standard deviation


def warn_of_offset(name: str, sample: Array, bound: Bound) -> None:
    if not bound.rtol or bound.normalize == "zscore":
        return
    for field in (
        np.moveaxis(sample, bound.field_axis, 0) if bound.each_field and bound.field_axis is not None else [sample]
    ):
        values = np.ravel(field)[:: np.size(field) // _LOOKED_AT | 1].astype(FLOAT64)
        values = values[np.isfinite(values)]
        if not (unit := np.abs(values).max(initial=0)):
            continue
        mean, deviation = unit * (values / unit).mean(), unit * (values / unit).std()
        allowed = bound.rtol * np.hypot(mean, deviation)
        if 0 < deviation < abs(mean) / _FAR and allowed > _LOOSE * deviation:
            warnings.warn(
                f"{name} varies by {deviation:.3g} around {mean:.4g}, and that offset lets --rtol {bound.rtol:g} allow "
                f"errors of {allowed:.3g}; use --max-error, or --normalize zscore to bound them by the variation",
                stacklevel=1,
            )
            return
