"""A stream's errors against its sources."""

import math
from collections.abc import Callable

from htrise._cli import inputs
from htrise._codec.bound import Bound
from htrise._formats.joined import Joined
from htrise._stream import inspection
from htrise._stream.functions import most_samples
from htrise._stream.inspection import Worst
from htrise._stream.stream import Stream


def measure(stream: Stream, joined: Joined, begin: int, advance: Callable[[int], None]) -> dict[Bound, Worst]:
    """The worst under each bound, from sample `begin` on, with which `joined` starts. It reads no more than those."""
    worst: dict[Bound, Worst] = {}
    for first, stop, bound in inspection.batches(stream):
        whole = bound.rtol and not bound.per_sample
        step = stop - first if whole else most_samples(joined.sample_shape, inputs.BATCH_VALUES)
        for start in range(max(first, begin), stop, step):
            found = inspection.measure(stream, start, joined.take(min(step, stop - start)), bound)
            if bound not in worst or found.error > worst[bound].error or math.isnan(found.error):
                worst[bound] = found
            advance(min(start + step, stop))
    return worst


def is_within(bound: Bound, found: Worst) -> bool:
    return found.error <= bound.rtol
