"""When the planner looks again: ever more rarely, or when the data changes, and never for much of the time."""

from htrise._codec.quantised.codebook import Use

# A review is charged as coding this many times its block would be, in values.
_PRICE, _LEAST_BLOCK = 40, 1 << 16
_FIRST_CREDIT = 3 << 23
_LONGEST_PAUSE = 256  # appends
# The data has changed if its bytes have, by this factor.
_DRIFT = 1.4


class Schedule:
    def __init__(self) -> None:
        self.appends = 0
        self._credit, self._next, self._count, self._price = _FIRST_CREDIT, 0, 0, 0
        self._usual: dict[Use, float] = {}  # bytes for a sample, since the last review

    def begin(self, count: int, values: int) -> bool:
        """Counts an append. Returns whether it is due for a review."""
        self.appends += 1
        self._credit = min(self._credit + values, max(_FIRST_CREDIT, self._price))
        # The leaf across the samples was chosen for another number of them.
        recounted = not self._count / 3 < count < 3 * self._count or (count == 1) != (self._count == 1)
        return (self.appends >= self._next and self._credit >= 0) or (recounted and self._can_borrow)

    def drifted(self, use: Use, sample_bytes: float) -> bool:
        self._usual = {use: sample_bytes} | self._usual  # a new one, since copies share it
        usual = self._usual[use]
        return self._can_borrow and not usual / _DRIFT - 16 < sample_bytes < usual * _DRIFT + 16

    def reviewed(self, count: int, block_values: int, drifted: bool) -> None:
        self._price = _PRICE * max(block_values, _LEAST_BLOCK)
        self._credit -= self._price
        self._next = self.appends + (2 if drifted else min(self.appends, _LONGEST_PAUSE))
        self._count, self._usual = count, {}

    @property
    def _can_borrow(self) -> bool:
        return self._credit >= -2 * self._price
