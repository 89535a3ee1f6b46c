"""htrise as the peers meet it: with no options but its bound."""

from collections.abc import Iterable, Iterator
from typing import Any

import htrise
from htrise._types import Array


def written(batches: Iterable[Array], **bounds: Any) -> htrise.Stream:
    stream = htrise.Stream(**bounds)
    for batch in batches:
        stream.append(batch)
    return stream


def read_back(stream: htrise.Stream, batches: Iterable[Array]) -> Iterator[tuple[Array, Array]]:
    """Each batch decoded, and as it was."""
    start = 0
    for batch in batches:
        yield stream[start : start + len(batch)], batch
        start += len(batch)


def kind_of_tree(stream: htrise.Stream) -> str:
    """That of the last epoch."""
    return "lossless" if stream.layout is None else "growing" if stream.layout.leaves is None else "flat"
