"""The processes that share an append. This class is one process alone, and `MpiGroup` is several."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from htrise._types import Array

T = TypeVar("T")


class Group:
    """All processes make the same calls in the same order, within `together`."""

    rank, size = 0, 1
    sharers = 1  # the processes that may run on this one's CPUs

    def together(self, action: str = "") -> AbstractContextManager[object]:
        """A block that ends well on all processes, or raises the same error on all."""
        return nullcontext()

    def among(self, ranks: Sequence[int]) -> AbstractContextManager["Group"]:
        """All enter this block. It gives the processes of these ascending ranks a group of their own."""
        return nullcontext(self)

    def gather(self, value: T) -> list[T]:
        """Each one's, for all."""
        return [value]

    def collect(self, value: T) -> list[T]:
        """Each one's for the first process, and none for the others."""
        return [value]

    def broadcast(self, value: T | None, root: int = 0) -> T:
        assert value is not None
        return value

    def total(self, values: Array) -> Array:
        """The sum of float64 vectors, with the same bits for all."""
        return values

    def add(self, matrix: Array) -> Array:
        """The sum, for the first process."""
        return matrix

    def fold(self, matrix: Array, join: Callable[[Array, Array], Array]) -> Array:
        """All joined in pairs, for the first process."""
        return matrix

    def sum(self, value: float) -> float:
        return value if self.size == 1 else sum(self.gather(value))

    def max(self, value: float) -> float:
        return value if self.size == 1 else max(self.gather(value))

    def any(self, value: bool) -> bool:
        return value if self.size == 1 else any(self.gather(value))

    def share_of(self, samples: range) -> range:
        """This process's, if all take about as many, in their order."""
        start, stop = (-(-len(samples) * rank // self.size) for rank in (self.rank, self.rank + 1))
        return samples[start:stop]

    def check_same(self, what: str, value: object) -> None:
        check_equal(what, self.gather(value))


def check_equal(what: str, values: Sequence[object]) -> None:
    """Of one value from each process."""
    for rank, other in enumerate(values):
        if other != values[0]:
            raise ValueError(
                f"process 0 gives {what} {values[0]} and process {rank} gives {other}; all must give the same"
            )


ALONE = Group()
