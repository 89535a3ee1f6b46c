"""The ways to get a stream or a basis in one call."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from htrise._model.fields import NonFiniteError
from htrise._stream import intake
from htrise._stream.appending import Report
from htrise._stream.basis import Basis
from htrise._stream.options import integer
from htrise._stream.stream import Stream
from htrise._types import Array, Path

_BATCH_VALUES = 1 << 25


def open(
    path: Path, mode: str = "r", rtol: float | None = None, *, threads: int | None = None, **options: Any
) -> Stream:
    """A stream in a file.

    Args:
        path: The .htr file.
        mode: "r" reads, "w" starts anew, "x" does so unless the file exists, and "a" adds to it or creates it.
        rtol: As for `Stream`, as are `threads` and the other options. With "a", those left out come from
            the file, and only `rtol`, `bound` and `threads` may differ from it.
    """
    given = {name: value for name, value in {"rtol": rtol, **options}.items() if value is not None}
    return Stream._open(path, mode, given, threads)


def load_basis(path: Path, *, threads: int | None = None) -> Basis:
    """The basis that `Basis.save` wrote, or the present one of a stream's file."""
    with open(path, threads=threads) as stream:
        return stream.basis()


def compress(array: Any, rtol: float | None = None, *, batch_size: int | None = None, **options: Any) -> Stream:
    """A stream in memory that holds `array`, whose first axis counts the samples.

    Args:
        array: Any real array of one axis or more.
        rtol: As for `Stream`, as are the other options.
        batch_size: The samples in each append. By default, as many as hold 2**25 values.
    """
    array = intake.as_array(array)
    if array.ndim == 0:
        raise ValueError("a single number has no axis of samples; give an array of one axis or more")
    if options.get("sample_shape") is None:
        options["sample_shape"] = array.shape[1:]
    stream = Stream(rtol, **options)
    for _ in append_in_batches(stream, array, batch_size):
        pass
    return stream


def append_in_batches(stream: Stream, array: Array, batch_size: int | None) -> Iterator[Report]:
    if batch_size is None:
        batches = math.ceil(array.size / _BATCH_VALUES)
        batch_size = math.ceil(len(array) / batches) if batches else 1
    for start in range(0, max(len(array), 1), integer("batch_size", batch_size, least=1)):
        try:
            yield stream.append(np.asarray(array[start : start + batch_size]))
        except NonFiniteError as error:
            raise NonFiniteError(error.kind, (start + error.index[0], *error.index[1:])) from None
