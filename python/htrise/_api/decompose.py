"""The plain hierarchical Tucker decomposition of one array: a sweep with no batch axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise._api.decomposition import Decomposition, check_truncation
from htrise._api.validation import complex_or_numeric, complex_or_real
from htrise._codecs import intake
from htrise._codecs.error_metric import LEAST_RTOL, ErrorMetric
from htrise._codecs.options import check_options
from htrise._codecs.paper.corrections import Corrections, correct
from htrise._codecs.paper.method import Method, method_for
from htrise._model import hsvd
from htrise._model.arrays import NUMPY, Arrays
from htrise._model.cores import Cores
from htrise._model.dense import peak_exponent, times_power_of_two
from htrise._model.device import DeviceBatch, device_for, left_in_place
from htrise._model.fields import refuse_non_finite
from htrise._model.frontier import Samples
from htrise._model.layout import Geometry, given_layout
from htrise._model.network import Network
from htrise._model.precision import LEAST_ENERGY, MOST_ENERGY, ROUNDOFF
from htrise._model.sweep import Sweep
from htrise._threads import check_threads
from htrise._types import FLOAT32, FLOAT64, Array

_SURPLUS = 1e-3  # as a share of rtol, the error that may go to dropping directions that later nodes left unused


def decompose(
    array: Any,
    rtol: float | None = None,
    *,
    max_rank: int | None = None,
    reshape: Sequence[int] | None = None,
    tree: str | Sequence[Any] | None = None,
    budget: str = "sequential",
    threads: int | None = None,
    device: Any = None,
) -> Decomposition:
    """Decompose one array, within a relative error of `rtol`.

    Args:
        array: Any real or complex array of finite values. No axis counts samples.
        rtol: The relative error to allow, in the Frobenius norm: 0 <= rtol < 1.
        max_rank: The highest rank to allow. It overrules `rtol`, and the result's `error` tells what that has cost.
            Give this, or `rtol`, or both.
        reshape: The modes' sizes, a C-order reshape of the array. By default, its axes.
        tree: "balanced", the default; "flat" for Tucker; "train" for a tensor train; or nested tuples of modes.
        budget: As for `Stream`.
        threads: As for `Stream`. The result keeps them, for `full()` and its algebra.
        device: As for `Stream`.
    """
    arrays: Arrays | None = device_for(device)
    array = left_in_place(array) if arrays else array
    array = array if isinstance(array, DeviceBatch) else complex_or_real(array)
    rtol, max_rank = check_truncation(rtol, max_rank)
    options = check_options(
        {"rtol": rtol, "sample_shape": array.shape, "reshape": reshape, "tree": tree, "budget": budget}
    )
    geometry = Geometry(array.shape, given_layout(array.shape, options.reshape, options.tree))
    is_complex = array.dtype.kind == "c"
    dtype, arrays = intake.decoded_dtype(np.empty(0, array.dtype).real.dtype), arrays or (NUMPY if is_complex else None)
    method = method_for(
        options.error_bound(), options.budget, dtype, geometry, None, check_threads(threads), arrays=arrays
    )
    method = method._replace(
        precision=method.precision._replace(latent_dtype=np.dtype(complex) if is_complex else FLOAT64)
    )
    network, error, capped, huge = _swept(array, geometry, method, max_rank)
    dtype = np.result_type(dtype, "c8") if is_complex else dtype
    result = Decomposition(network, array.shape, dtype, error, threads=threads)
    # Near the limit of its type, a value's error may carry it beyond.
    if method.precision.exact or error > rtol or capped or huge:
        result = _measured(result, np.asarray(array), method, corrects=not capped)
    return result


def _swept(array: Any, geometry: Geometry, method: Method, max_rank: int | None) -> tuple[Network, float, bool, bool]:
    """The cores, their error by squared norms, whether a rank is `max_rank`, and whether the values are huge."""

    def sweep_over(values: Any) -> tuple[Sweep, float]:
        samples, empty = Samples(geometry.tensor(values[None])), Cores.empty(geometry)
        sweep = Sweep(empty, samples, method.budget, method.precision, method.threads, arrays=method.arrays)
        return sweep, float(sweep.energies()[0])

    array = array if isinstance(array, DeviceBatch) else complex_or_numeric(array)
    (sweep, energy), exponent = sweep_over(array), 0
    if not LEAST_ENERGY <= energy <= MOST_ENERGY:
        refuse_non_finite(values := NUMPY.take(np.asarray(array)))
        exponent = peak_exponent(values)
        sweep, energy = sweep_over(np.asarray(times_power_of_two(values, -exponent)))
    cores, root, kept = sweep.run(energy, method.precision.aim * energy, max_rank)
    error = math.sqrt(max(1 - kept[0] / energy, 0)) if energy and not method.precision.exact else 0.0
    capped = max(cores.ranks) == max_rank
    spare = math.inf if capped else math.sqrt(method.precision.limit) - error
    network = Network(geometry.tree, [*cores.arrays, root])
    norm = float(np.linalg.norm(root.ravel()))
    network, surplus = hsvd.truncated(
        hsvd.Orthonormal(network, exponent, norm, norm),
        max(min(spare, _SURPLUS * method.bound.rtol), 0),
        None,
        method.threads,
    )
    return (
        network,
        error + surplus + (ROUNDOFF[True] if energy and method.dtype == FLOAT32 else 0),
        capped,
        exponent > 0,
    )


def _measured(result: Decomposition, array: Array, method: Method, corrects: bool) -> Decomposition:
    """With the error of `full()` itself, and exact values for the worst entries if it is outside the bound."""
    with np.errstate(over="ignore", invalid="ignore"):
        decoded, given, sample = _parts(result.full()), _parts(array), np.zeros(1, int)
    metric = ErrorMetric(
        intake.as_numbers(given), method.bound, method.threads, corrects and intake.loses_digits(given)
    )
    squared, corrections = metric.squared_errors(decoded, sample), None
    if corrects and (squared.item() > metric.allowed.item() or method.bound.rtol < LEAST_RTOL):
        corrections, squared = correct(metric, decoded, sample)
        if method.bound.rtol < LEAST_RTOL:  # the others may round otherwise on another machine
            corrections = Corrections(np.arange(given.size), given[0].astype(decoded.dtype))
    error = metric.relative_error(squared)
    return Decomposition(result._network, result.shape, result.dtype, error, corrections, result._threads)


def _parts(array: Array) -> Array:
    """One flat sample of real numbers, with the two parts of a complex one side by side."""
    return array.ravel().view(array.real.dtype)[None]
