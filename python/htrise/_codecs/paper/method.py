"""The parameters and the result of fitting a batch."""

from typing import NamedTuple

from htrise._codecs.bound import Bound
from htrise._codecs.paper.decoding import LatentBatch
from htrise._model.arrays import Arrays
from htrise._model.cores import Cores
from htrise._model.group import ALONE, Group
from htrise._model.layout import Geometry
from htrise._model.precision import Precision, precision_for
from htrise._types import FLOAT32, Array, DType


class Method(NamedTuple):
    bound: Bound
    budget: str
    dtype: DType  # of decoded values
    precision: Precision
    gains: Array | None  # a factor for each field, if they are scaled apart
    threads: int
    group: Group = ALONE  # whose processes fit their parts of the batch together
    arrays: Arrays | None = None  # the operations of the sweep, if not our kernels


def method_for(
    bound: Bound,
    budget: str,
    dtype: DType,
    geometry: Geometry,
    gains: Array | None,
    threads: int,
    group: Group = ALONE,
    arrays: Arrays | None = None,
) -> Method:
    # The paper's two budgets keep to float64, to reproduce its ranks. So does max_error here: whether
    # float32 is enough for it depends on the values, and `DecodedFit` decides that for each batch.
    single = budget == "sequential" and bound.max_error is None
    precision = precision_for(min(bound.rtol, 1), geometry.sizes, dtype == FLOAT32, single, arrays is None)
    return Method(bound, budget, dtype, precision, gains, threads, group, arrays)


class Fitted(NamedTuple):
    cores: Cores
    stored: LatentBatch
    error: float
    squared: Array | None = None  # `ErrorMetric.squared_errors`, if all were measured
