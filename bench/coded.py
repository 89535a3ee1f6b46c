"""htrise as the peers meet it: with no options but its bound and effort."""

from collections.abc import Iterable, Iterator
from typing import Any

import htrise
from htrise._types import Array


def written(batches: Iterable[Array], **options: Any) -> htrise.Stream:
    stream = htrise.Stream(**options)
    for batch in batches:
        stream.append(batch)
    return stream


def read_back(stream: htrise.Stream, batches: Iterable[Array]) -> Iterator[tuple[Array, Array]]:
    """Each batch decoded, and as it was."""
    start = 0
    for batch in batches:
        yield stream[start : start + len(batch)], batch
        start += len(batch)
