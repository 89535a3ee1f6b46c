"""The warning for values that lie far from zero, such as temperatures in kelvin."""

import shlex
import warnings

import numpy as np

from htrise._api.inspection import Bound
from htrise._types import FLOAT64, Array

_SAMPLES = 8
_LOOKED_AT = 1 << 16  # values of each sample
_FAR = 10  # a mean of this many standard deviations is a large offset
_LOOSE = 0.25  # an allowed error of this many standard deviations is too loose


def warn_of_offset(label: str, name: str | None, batch: Array, bound: Bound) -> None:
    """Warns if a large mean makes --rtol loose. `name` is the variable's, or None if the file has only one."""
    if not 0 < bound.rtol < 1 or bound.max_error or bound.range_error or bound.normalize == "zscore":
        return
    if batch.dtype.kind == "c":
        return
    samples = batch[:: max(len(batch) // _SAMPLES, 1)]
    by_field = bound.per_sample and bound.field_axis is not None
    for field in np.moveaxis(samples, 1 + (bound.field_axis or 0), 0) if by_field else [samples]:
        # The median over the samples, since the first is often uniform.
        mean, deviation = np.median([_moments(sample) for sample in field], axis=0)
        allowed = bound.rtol * np.hypot(mean, deviation)
        if 0 < deviation < abs(mean) / _FAR and allowed > _LOOSE * deviation:
            own = "" if name is None else f" {shlex.quote(f'{name}=E')}"
            warnings.warn(
                f"{label} varies by {deviation:.3g} around {mean:.4g}, and that offset lets --rtol {bound.rtol:g} "
                f"allow errors of {allowed:.3g}; use --max-error{own}, or --normalize zscore to bound them by the "
                "variation",
                stacklevel=1,
            )
            return


def _moments(sample: Array) -> tuple[float, float]:
    """The mean and the standard deviation of the valid values."""
    values = np.asarray(sample).flat[:: np.size(sample) // _LOOKED_AT | 1].astype(FLOAT64)
    values = values[np.isfinite(values)]
    if not (unit := np.abs(values).max(initial=0)):
        return 0, 0
    return unit * (values / unit).mean(), unit * (values / unit).std()
