"""What the container and a codec know of each other. `registry.py` says which codec serves what.

A codec turns values into payloads and back. It never sees a file, an index or a stream's state.
Payloads that hold nonsense raise ValueError, which the container turns into `FormatError`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from htrise._codecs.bound import Bound
from htrise._codecs.settings import Settings
from htrise._model.arrays import Arrays
from htrise._model.group import ALONE, Group
from htrise._model.layout import Layout
from htrise._storage.log import Fetch, Span
from htrise._storage.records import Kind
from htrise._storage.scattered import Scattered
from htrise._types import Array, DType, Shape


class Bases(ABC):
    """What the records of one epoch share, at one revision. It never changes: a revision makes a new one."""

    @property
    @abstractmethod
    def ranks(self) -> dict[Shape, int]:
        """A new dict of each node's rank, keyed by its modes."""

    @property
    @abstractmethod
    def version(self) -> object:
        """What the index keeps for each record, to decode it after later revisions. Small, and comparable by ==."""

    @abstractmethod
    def layout(self, given_tile: Shape | None) -> Layout:
        """For `Stream.layout`."""

    @abstractmethod
    def cores_by_modes(self) -> dict[Shape, Array]:
        """For `Stream.cores`."""

    def check_cores(self) -> None:  # noqa: B027
        """Raises ValueError, for the user, if `cores_by_modes` would be too large to build."""

    @abstractmethod
    def revised(self, kind: int, payload: bytes) -> "Bases":
        """After a stored record that changes them. Raises ValueError for a kind of another codec."""


class StoredRecord(ABC):
    """A record of samples, with all that it was written under."""

    kind: int
    samples: int  # in the payload, of which a rewind may have dropped the last
    offset: int  # in its log; a key for caches
    settings: Settings
    bases: Bases | None  # its epoch at the latest revision; None if it needs no bases
    version: object  # `Bases.version` when it was written

    @abstractmethod
    def payload(self) -> bytes:
        """All of it, checked. Raises `FormatError` if it is damaged."""

    @abstractmethod
    def locate(self) -> tuple[int, Fetch]:
        """The payload's size, and a function that reads parts of it. Those are not checked."""

    @abstractmethod
    def neighbour(self, step: int) -> "StoredRecord | None":
        """The stream's record of samples before (-1) or after (1) this one, of any kind; None at the ends."""


# Writing


class Job(NamedTuple):
    """One batch to encode, and what a codec may know of its stream."""

    batch: Array  # (N, *sample_shape) or a subdomain of that, with N > 0, in any type and strides, perhaps masked
    settings: Settings
    bound: Bound  # the error to keep within: that of whole samples, and of all processes' batch
    dtype: DType  # of decoded values: native float32 or float64, unless `bound.rtol` is 0
    threads: int
    group: Group = ALONE  # all its processes encode their parts of one batch at once
    bases: Bases | None = None  # the stream's latest, which may be another codec's
    growing: bool = True  # the last batch raised the sum of the ranks by over 5%
    had_missing: bool = False  # the last batch has a stored mask of missing values
    # `Encoded.memory` of the last stored batch. None after opening, a rewind or a change of settings.
    memory: Any = None
    last_record: Callable[[], StoredRecord | None] = lambda: None
    # Where the paper's codec sweeps, if not on our kernels. Only then may `batch` be a `DeviceBatch`.
    device: Arrays | None = None
    packings: Sequence[tuple[float, float]] = ()  # the scales and offsets by which the values may have been unpacked

    @property
    def subdomain(self) -> bool:
        """Whether the batch is a box of its samples, whose other boxes lie in the group's other processes."""
        return bool(self.batch.shape[1:] != self.settings.options.sample_shape)


class SamplePayload(NamedTuple):
    """The payload of one record of samples."""

    kind: Kind
    payload: bytes | Scattered  # a codec gives bytes
    samples: int
    needs_bases: bool = False


class BasesPayload(NamedTuple):
    """The payload of a record that begins an epoch, if its kind is in `registry.EPOCHS`, or else revises the last."""

    kind: Kind
    payload: bytes
    bases: Bases  # after it


class Encoded(NamedTuple):
    samples: Sequence[SamplePayload]  # in order
    error: float = 0.0  # the relative error that `rtol` bounds
    bases: Sequence[BasesPayload] = ()  # stored first; `samples` depend on the last
    grew: bool = False
    # `missing.find_missing` of the batch, for the container to store, if the payloads do not hold that themselves.
    missing: Array | None = None
    # For the next `Job`, if this batch is stored. Make a new one: `Job.memory` must outlive a failed append unchanged.
    memory: Any = None


# It changes nothing. Raises ValueError if `Job.dtype` cannot hold the batch within the bound.
Encoder: TypeAlias = Callable[[Job], Encoded]


# Reading


class Request(NamedTuple):
    """Values to decode from one record."""

    picks: Array  # ascending samples, counted within the record
    chosen: Mapping[int, Array]  # ascending indices for some axes of a sample; the others are wanted whole
    out: Array  # (len(picks), ...) in the stream's type and native byte order, contiguous
    threads: int
    mask: Callable[[], Array]  # gives booleans like `out`, for a payload that holds its own mask to set
    # Samples between this read and the one before, if both chose the same indices. It tells a loop from a jump.
    distance: int | None = None
    memory_share: float = 1.0  # of what a stream may keep of decoded values; less where subdomains divide it


class Decoder(ABC):
    """Reads one kind of record for one stream. Threads share it, so what it caches is replaced, never changed."""

    @abstractmethod
    def read(self, record: StoredRecord, request: Request) -> None:
        """Fills `request.out`."""

    @abstractmethod
    def check(self, record: StoredRecord, threads: int) -> None:
        """Raises unless all samples can be read from the bytes as they are now."""

    def survey(self, record: StoredRecord, threads: int) -> Iterator[tuple[range, bool]]:
        """For a record that fails `check`: its samples in runs, and whether each run can still be read."""
        yield range(record.samples), False

    def spans(self, record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        """The bytes of the payload that `read` will fetch for such a request, so that they can be fetched ahead."""
        return [(0, record.locate()[0])]

    def fronts(self, record: StoredRecord, picks: Array, chosen: Mapping[int, Array]) -> list[Span]:
        """The bytes of the payload that `spans` will fetch, besides its first."""
        return []

    def samples_before(self, record: StoredRecord) -> int:
        """About how many samples before the record `read` may need the records of."""
        return 0

    def headers(self, record: StoredRecord) -> tuple[list[Span], bool]:
        """The payload's bytes that lead to its tiles, if it has any; and whether its samples differ in their tiles.

        If they do, a copy of those bytes lets some samples outlive the others.
        """
        return [], False

    def for_subdomain(self, whole: StoredRecord, shape: Shape) -> tuple[Shape, Bases | None, object]:
        """For a payload of this kind that holds a box of that shape: its samples' shape, `bases` and `version`.

        The shape may be larger than the box's, whose values then come first along each axis.
        """
        return shape, whole.bases, whole.version


def take(values: Array, chosen: Mapping[int, Array]) -> Array:
    """Of whole samples, the indices that a request has chosen."""
    for axis, indices in chosen.items():
        if len(indices) < values.shape[axis + 1]:
            values = values.take(indices, axis + 1)
    return values


def same_indices(ours: Mapping[int, Array], theirs: Mapping[int, Array]) -> bool:
    """Whether two requests have chosen the same."""
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[axis], theirs[axis]) for axis in ours)
