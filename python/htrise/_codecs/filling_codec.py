"""For codecs that take only finite values: missing ones are stored in records of their own, and filled."""

from abc import abstractmethod
from contextlib import suppress

import numpy as np

from htrise._codecs import intake
from htrise._codecs.filling import fill
from htrise._codecs.holes import cleared, find_holes
from htrise._codecs.intake import Batch
from htrise._codecs.interface import Codec
from htrise._codecs.payloads import Settings
from htrise._container.draft import Draft
from htrise._container.missing import StoredHoles
from htrise._container.state import State
from htrise._model.fields import NonFiniteError
from htrise._types import Array


class FillingCodec(Codec):
    def __init__(self, threads: int, holes: StoredHoles) -> None:
        self._threads, self._holes = threads, holes
        self._expects_holes = False

    def encode(self, variable: int, state: State, settings: Settings, batch: Array) -> Draft:
        if type(batch) is np.ndarray and not self._expects_holes:
            # The first pass over the values notices what is not finite, so most batches need no search for it.
            with suppress(NonFiniteError):
                return self._add(Draft(variable, state, settings), batch, None)
        # At rtol=0, NaN and infinity are values like any other.
        kinds = find_holes(batch, non_finite=settings.options.rtol != 0)
        self._expects_holes = kinds is not None
        return self._add(Draft(variable, state, settings), np.asarray(batch), kinds)

    def _add(self, draft: Draft, batch: Array, kinds: Array | None) -> Draft:
        settings, holes = draft.state.settings, None
        if kinds is not None:
            self._holes.add(draft, kinds)
            holes = kinds != 0
        if settings.options.rtol == 0:
            self._add_lossless(draft, convertible(batch, holes, settings))
        else:
            self._add_lossy(draft, filled(batch, holes, settings.options.field_axis))
        return draft

    @abstractmethod
    def _add_lossless(self, draft: Draft, batch: Array) -> None: ...

    @abstractmethod
    def _add_lossy(self, draft: Draft, batch: Batch) -> None:
        """Raises `NonFiniteError` for a value that is not finite."""


def convertible(batch: Array, holes: Array | None, settings: Settings) -> Array:
    """With zeros under the mask if the stream has another type, which may not hold what lies there."""
    same_type = batch.dtype.newbyteorder("<") == np.dtype(settings.dtype).newbyteorder("<")
    return batch if holes is None or same_type else cleared(batch, holes)


def filled(batch: Array, holes: Array | None, field_axis: int | None) -> Batch:
    if holes is None:
        return Batch(batch, intake.as_numbers(batch), intake.loses_digits(batch), None)
    exact = cleared(batch, holes)
    values = intake.as_numbers(exact).astype(intake.decoded_dtype(exact.dtype), copy=False)
    fill(values, holes, field_axis)
    return Batch(exact, values, intake.loses_digits(exact), holes)
