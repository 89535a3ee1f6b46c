"""When the planner looks again: ever more rarely, or when the data changes, and never for much of the time."""

from htrise._codecs.legacy.codebook import Use

# Time is counted in values coded. An append takes at least this long, however small.
_LEAST_APPEND = 1 << 18
# Reviews take one part in this many, after the first few.
_THRIFT = 16
_FIRST_CREDIT = 1 << 26
_CHEAP = 1 << 25  # a price that is always worth borrowing
_LONGEST_PAUSE = 256  # appends
# The data has changed if its bytes have, by this factor. It takes the second to borrow time.
_DRIFT, _LARGE_DRIFT = 1.4, 1.8


class Schedule:
    def __init__(self) -> None:
        self.appends = 0
        self._credit, self._next, self._count, self._price = _FIRST_CREDIT, 0, 0, 0
        self._usual: dict[Use, tuple[float, float]] = {}  # the range of a sample's bytes that the leaves suit

    def begin(self, count: int, values: int) -> bool:
        """Counts an append. Returns whether it is due for a review."""
        self.appends += 1
        self._credit = min(self._credit + max(values, _LEAST_APPEND), max(_FIRST_CREDIT, self._price))
        # The leaf across the samples was chosen for another number of them.
        recounted = not self._count / 3 < count < 3 * self._count or (count == 1) != (self._count == 1)
        return (self.appends >= self._next and self._can_afford) or (recounted and self._can_borrow)

    def drifted(self, use: Use, sample_bytes: float) -> bool:
        least, most = self._usual.get(use, (sample_bytes, sample_bytes))
        if use not in self._usual:
            self.suits(use, sample_bytes)
        factor = _DRIFT if self._can_afford else _LARGE_DRIFT
        return self._can_borrow and not least / factor - 16 < sample_bytes < most * factor + 16

    def suits(self, use: Use, sample_bytes: float) -> None:
        least, most = self._usual.get(use, (sample_bytes, sample_bytes))
        # A new dict, since copies of the schedule share it.
        self._usual = self._usual | {use: (min(least, sample_bytes), max(most, sample_bytes))}

    def reviewed(self, use: Use, count: int, block_values: int, drifted: bool, changed: bool) -> None:
        self._price = _THRIFT * (2 * block_values + min(6 * block_values, 1 << 22) + 2 * _LEAST_APPEND)
        self._credit -= self._price
        self._next = self.appends + (2 if drifted else min(self.appends, _LONGEST_PAUSE))
        self._count = count
        # Only a false alarm widens the range of the record that was reviewed.
        self._usual = {} if changed else {other: it for other, it in self._usual.items() if drifted or other != use}

    @property
    def _can_afford(self) -> bool:
        return self._credit >= 0 or (self._price <= _CHEAP and self._can_borrow)

    @property
    def _can_borrow(self) -> bool:
        return self._credit >= -max(self._price, 4 * _CHEAP)
