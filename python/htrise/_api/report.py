"""What an append returns."""

from dataclasses import dataclass


@dataclass(slots=True)
class Report:
    """What an append did.

    Attributes:
        error: The relative error that `rtol` bounds: the worst sample's (and field's), or the batch's.
        grew: Whether the bases grew.
        ranks: The ranks after the append, keyed by each node's modes.
        seconds: The time that the append took.
    """

    __module__ = "htrise"

    error: float
    grew: bool
    ranks: dict[tuple[int, ...], int]
    seconds: float
