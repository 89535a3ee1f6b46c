"""Which arithmetic a tolerance allows, and how much of it rounding takes."""

from typing import NamedTuple

from htrise import _core
from htrise._types import DType, Shape, float_type

ROUNDOFF = {True: 2.0**-24, False: 2.0**-53}  # by whether the numbers are float32

# Squared norms in this range are safe in float32, with room for weights and small residuals.
LEAST_ENERGY, MOST_ENERGY = 2.0**-50, 2.0**80


class Precision(NamedTuple):
    sweep_single: bool  # sweep in float32
    decode_single: bool  # decode in float32
    latent_dtype: DType
    # Gram matrices and differences of squared norms are too coarse: use the SVD, and decode to measure.
    exact: bool
    # Relative squared errors: what a sweep aims for, and the most that a difference of norms may show.
    aim: float
    limit: float
    # Rounding alone comes near the tolerance, so more basis vectors would not help.
    at_floor: bool


def precision_for(
    rtol: float, node_sizes: Shape, single_output: bool, allow_single: bool, own_kernels: bool = True
) -> Precision:
    # The additions that a value passes through. Their errors are counted as if all had one sign,
    # since for nearly constant data they do.
    depth = 32 + sum(min(size, _core.RUN) + size // _core.RUN for size in node_sizes)
    drift = {single: roundoff * depth for single, roundoff in ROUNDOFF.items()}
    if not own_kernels:  # another library may add a product's terms one after the other, and not in runs
        drift[False] = ROUNDOFF[False] * (32 + sum(node_sizes))

    sweep_single = allow_single and drift[True] <= rtol**2 / 32
    decode_single = allow_single and drift[True] <= rtol / 64
    latent_single = ROUNDOFF[True] <= rtol / 256
    rounding = ROUNDOFF[latent_single] + ROUNDOFF[single_output] + ROUNDOFF[False]
    exact = drift[False] > rtol**2 / 32 or rounding > rtol / 16
    if exact:
        rounding += ROUNDOFF[False] * depth**0.5  # the typical error and not the worst, as the result is measured
        aim = limit = max(0.99 * rtol - rounding, rtol / 2, 4 * ROUNDOFF[False]) ** 2
    else:
        limit = (rtol - rounding - drift[decode_single]) ** 2 - drift[sweep_single]
        aim = limit - drift[sweep_single] / 4
    return Precision(sweep_single, decode_single, float_type(latent_single), exact, aim, limit, rtol < 2 * rounding)
