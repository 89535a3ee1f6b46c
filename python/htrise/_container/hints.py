"""What a writer has learned of a stream. A batch that is never stored, or is rewound, leaves no mark on it."""

from collections.abc import Callable
from typing import Generic, TypeVar

from htrise._container.state import State

T = TypeVar("T")
_Moment = tuple[int, int]  # a stream's length and number of rewinds


class Hints(Generic[T]):
    def __init__(self) -> None:
        self._known: dict[_Moment, T] = {}

    def recall(self, state: State, fresh: Callable[[State], T]) -> T:
        """Those of this moment, or else `fresh` ones. All others are forgotten."""
        moment = state.length, state.rewinds
        hints = self._known[moment] if moment in self._known else fresh(state)
        # Before the first batch, an append that fails may also have had another shape.
        self._known = {moment: hints} if state.length else {}
        return hints

    def keep_if_stored(self, state: State, samples: int, hints: T) -> None:
        """For when `state` has that many more samples."""
        self._known[state.length + samples, state.rewinds] = hints
