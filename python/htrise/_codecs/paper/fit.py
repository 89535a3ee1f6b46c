"""Fits a batch within its bound: project, grow the bases for what is outside, correct what is left."""

import numpy as np

from htrise._codecs.paper.decoded_fit import DecodedFit
from htrise._codecs.paper.method import Fitted, Method
from htrise._codecs.paper.norm_fit import NormFit
from htrise._codecs.paper.tiled_fit import TiledFit
from htrise._model.cores import Cores
from htrise._types import Array


def fit(
    batch: Array, rounded: bool, cores: Cores, method: Method, growing: bool, missing_mask: Array | None = None
) -> Fitted:
    """Changes nothing that is passed in.

    `rounded` says that the batch loses digits as float64. `growing` says that the bases will likely grow,
    so that a projection before the sweep would be wasted. The bound is over the values outside `missing_mask`.
    A batch on a device stays there, unless it has to be decoded to measure its error.
    """
    if cores.geometry.tiling is not None:
        return TiledFit(np.asarray(batch), rounded, cores, method, missing_mask).fit()
    bound, fitted = method.bound, None
    plain = missing_mask is None and bound.normalize is None and bound.max_error is None and not bound.each_field
    if not method.group.any(not plain) and not method.precision.exact:
        fitted = NormFit(batch, cores, method).fit(growing)
    return fitted or DecodedFit(np.asarray(batch), rounded, cores, method, missing_mask).fit()
