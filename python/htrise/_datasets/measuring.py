"""A stream's errors against its sources."""

import math
import sys
from collections.abc import Callable

from htrise._api import comparison, inspection
from htrise._api.batching import most_samples
from htrise._api.comparison import Worst
from htrise._api.inspection import Bound
from htrise._api.loss import Loss
from htrise._api.stream import Stream
from htrise._formats.joined import BATCH_VALUES, Joined
from htrise._types import Array


def measure(
    stream: Stream,
    joined: Joined,
    begin: int,
    advance: Callable[[int], None],
    watch: Callable[[int, Array, Bound], None] | None = None,
    loss: Loss | None = None,
    end: int = sys.maxsize,
) -> dict[Bound, Worst]:
    """The worst errors under each of the stream's bounds, from sample `begin` on, and before `end`.

    `joined` must stand at the original of sample `begin`, and is left after that of the stream's last. `watch` gets
    each run of originals, with its first sample's number and its bound.
    """
    worst: dict[Bound, Worst] = {}
    for first, stop, bound in inspection.batches(stream):
        whole = 0 < bound.rtol < math.inf and not bound.per_sample
        step = stop - first if whole else most_samples(joined.sample_shape, BATCH_VALUES)
        stop = min(stop, end)
        for start in range(max(first, begin), stop, step):
            original = joined.take(min(step, stop - start))
            found = comparison.measure(stream, start, original, bound, loss)
            if watch is not None:
                watch(start, original, bound)
            del original  # before the next is read
            worst[bound] = worst.get(bound, found).joined(found)
            advance(min(start + step, stop))
    return worst


def is_within(bound: Bound, found: Worst) -> bool:
    return found.error <= bound.rtol and not found.outside
