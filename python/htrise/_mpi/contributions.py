"""What each process brings to an append, and the checks that it all makes one batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from htrise._arguments import integer
from htrise._codecs import intake
from htrise._codecs.options import Options
from htrise._codecs.settings import Settings, settings_for
from htrise._container.parts import Subdomain, check_cover
from htrise._types import Array, Shape


class Contribution(NamedTuple):
    """Describes one process's values, for the others."""

    shape: Shape
    dtype: str
    masked: bool
    subdomain: Subdomain | None  # None for whole samples


Contributions = Mapping[int, Contribution]  # by ascending rank, of the processes that bring values


def own_values(given: Any, offset: Any, options: Options) -> tuple[Array, Contribution] | tuple[None, None]:
    """From the arguments of `Stream.append`."""
    batch = intake.as_array([] if given is None else given, masks=True)
    if batch.ndim and (not len(batch) or (offset is not None and not batch.size)):
        return None, None
    batch = intake.as_batch(batch, options.sample_shape if offset is None else None, "use append_sample", masks=True)
    subdomain = None if offset is None else _subdomain(offset, batch.shape[1:], options)
    return batch, Contribution(batch.shape, batch.dtype.str, type(batch) is not np.ndarray, subdomain)


def _subdomain(offset: Any, block: Shape, options: Options) -> Subdomain:
    sample_shape, field_axis = options.sample_shape, options.field_axis
    if sample_shape is None:
        raise ValueError("offset= needs the whole sample's shape; give sample_shape= when the stream is made")
    start = tuple(integer("each offset", at, least=0) for at in (offset if np.ndim(offset) else [offset]))
    if not len(start) == len(block) == len(sample_shape) or np.greater(np.add(start, block), sample_shape).any():
        raise ValueError(
            f"a block of shape {block} at offset {start} does not lie in a sample of shape {sample_shape}; "
            "give the batch axis first in the block, and none in the offset"
        )
    if field_axis is not None and block[field_axis] != sample_shape[field_axis]:
        raise ValueError(f"a block of shape {block} lacks some fields; split the samples along other axes")
    return Subdomain(start, block)


def sample_count(contributions: Contributions) -> int:
    first = next(iter(contributions.values()))
    return sum(it.shape[0] for it in contributions.values()) if first.subdomain is None else first.shape[0]


def agreed_settings(contributions: Contributions, settings: Settings) -> Settings:
    """Those of the append. Raises ValueError unless the contributions fit together."""
    first_rank, first = next(iter(contributions.items()))
    for rank, other in contributions.items():
        if (other.subdomain is None) != (first.subdomain is None):
            raise ValueError(f"of processes {first_rank} and {rank}, only one gives offset=; give it in all or in none")
        alike = other.shape[1:] == first.shape[1:] if first.subdomain is None else other.shape[0] == first.shape[0]
        if not alike or other.dtype != first.dtype:
            what = "samples of one shape" if first.subdomain is None else "blocks of the same samples"
            raise ValueError(
                f"process {first_rank} gives {np.dtype(first.dtype)} values of shape {first.shape}, and process {rank} "
                f"{np.dtype(other.dtype)} values of shape {other.shape}; give {what}, in one type"
            )
    shape = settings.options.sample_shape or first.shape[1:]
    if subdomains := tuple(it.subdomain for it in contributions.values() if it.subdomain is not None):
        check_cover(subdomains, shape)
        settings = _with_tile(settings, subdomains)
    example = np.empty((0, *shape), first.dtype)
    if settings.source_itemsize != example.itemsize:
        settings = settings_for(example, settings)
    masked = not settings.masked and any(it.masked for it in contributions.values())
    return settings._replace(masked=True) if masked else settings


def _with_tile(settings: Settings, subdomains: tuple[Subdomain, ...]) -> Settings:
    """Subdomains can share bases only through tiles. By default those have the shape of the largest first ones."""
    options = settings.options
    if options.tile is not None or (options.quantize and not options.gives_layout):
        return settings
    if options.reshape is not None or (settings.dtype is not None and options.rtol != 0):
        raise ValueError("this stream's bases span whole samples; for offset=, start one with tile= set")
    if settings.dtype is not None:
        return settings
    largest = tuple(map(max, zip(*(it.shape for it in subdomains), strict=True)))
    return settings._replace(options=options.updated({"tile": largest}))
