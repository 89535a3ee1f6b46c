"""htrise as a filter of HDF5. Importing this module lets h5py write and read it."""

import h5py

from htrise._api import plugins

__all__ = ["Filter"]

plugins.register_filter(h5py.defs)


class Filter(h5py.filters.FilterRefBase):  # type: ignore[misc]
    """The arguments that make `create_dataset` compress with htrise: `**Filter(max_error=0.05)`.

    The bounds are those of `htrise.pack`, and hold for each chunk. The dataset's fill value comes back exactly.

    Args:
        rtol: The relative error to allow, in the Frobenius norm. 0 is lossless; above 0 it needs `whole_chunks`.
        max_error: The absolute error to allow in every value.
        range_error: The same, as a share of the chunk's range. It needs `whole_chunks`.
        pointwise_rtol: Each value x is within `pointwise_rtol * max(abs(x), pointwise_floor)`.
        pointwise_floor: 0 unless given.
        keep_sign: Zeros stay zeros, and no value crosses zero.
        effort: "fast", "balanced" or "small".
        whole_chunks: A promise never to change a part of a stored chunk, for which the file is smaller. Without it,
            the bounds hold after any pattern of writes.
    """

    filter_id = plugins.FILTER_ID
    """48210."""

    def __init__(
        self,
        rtol: float | None = None,
        *,
        max_error: float | None = None,
        range_error: float | None = None,
        pointwise_rtol: float | None = None,
        pointwise_floor: float | None = None,
        keep_sign: bool = False,
        effort: str = "balanced",
        whole_chunks: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self.filter_options = plugins.filter_parameters(given)
