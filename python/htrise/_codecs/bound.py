"""The error that a batch may have."""

from typing import NamedTuple

from htrise._types import Array

BOUNDS = ("sample", "batch")


class Bound(NamedTuple):
    rtol: float  # infinite where there is none
    per_sample: bool  # `rtol` holds for each sample and field, and not only for the batch
    field_axis: int | None
    normalize: str | None
    max_error: tuple[float, ...] | None = None  # one for all fields, or one for each
    # For a subdomain, by sample and field: its allowed squared error is rtol**2 * share * its own squared norm.
    shares: Array | None = None

    def of(self, samples: slice) -> "Bound":
        return self if self.shares is None else self._replace(shares=self.shares[samples])

    @property
    def each_field(self) -> bool:
        return self.per_sample and self.field_axis is not None
