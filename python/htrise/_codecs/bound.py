"""The error that a batch may have."""

from typing import Any, NamedTuple, TypeAlias

from htrise._types import Array

BOUNDS = ("sample", "batch")
# The options that limit the error, of which one must be given; and with them those that only add to these.
LIMITS = ("rtol", "max_error", "range_error", "pointwise_rtol")
BOUND_OPTIONS = (*LIMITS, "pointwise_floor", "keep_sign")
# Those that hold for each value. They may differ from field to field.
VALUE_BOUNDS = BOUND_OPTIONS[1:]

ByField: TypeAlias = tuple[float, ...] | None  # one number for all fields, or one for each


class Bound(NamedTuple):
    rtol: float  # infinite where there is none
    per_sample: bool  # `rtol` holds for each sample and field, and not only for the batch
    field_axis: int | None
    normalize: str | None
    max_error: ByField = None
    range_error: ByField = None
    pointwise_rtol: ByField = None
    pointwise_floor: ByField = None
    keep_sign: ByField = None
    # For a subdomain, by sample and field: its allowed squared error is rtol**2 * share * its own squared norm.
    shares: Array | None = None

    def of(self, samples: slice) -> "Bound":
        return self if self.shares is None else self._replace(shares=self.shares[samples])

    def on_values(self) -> dict[str, Any]:
        """The bounds on each value that are in force, by name."""
        return {name: limits for name in VALUE_BOUNDS if (limits := getattr(self, name)) is not None}

    @property
    def each_field(self) -> bool:
        return self.per_sample and self.field_axis is not None
