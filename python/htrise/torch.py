"""Bases as differentiable PyTorch modules, and streams as a data set."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from htrise._api import assembly
from htrise._api.basis import Basis
from htrise._api.stored_tiles import sample_groups
from htrise._api.stream import Stream
from htrise._arguments import integer
from htrise._types import Array

try:
    import torch
except ImportError as error:
    raise ImportError("htrise.torch needs PyTorch, which is not installed: pip install torch") from error

__all__ = ["Dataset", "Decoder", "Encoder"]


class _Map(torch.nn.Module):  # type: ignore[misc]
    """The cores are buffers, so they follow `to` and `state_dict` and are not trained."""

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        if not isinstance(basis, Basis):
            raise TypeError(f"give a Basis, as from stream.basis() or htrise.load_basis, not a {type(basis).__name__}")
        recipe = assembly.recipe(basis)
        self._sample_shape, self._latent_shape = basis.sample_shape, basis.latent_shape
        self._modes, self._order, self._ranks = basis.layout.reshape, recipe.mode_order, recipe.latent_ranks
        self._normalize, self._field_axis, self._afters = recipe.normalize, recipe.field_axis, recipe.afters
        self._befores = recipe.befores
        for step, matrix in enumerate(recipe.matrices):
            self.register_buffer(f"core{step}", torch.tensor(matrix))
        self.register_buffer("gains", None if recipe.gains is None else torch.tensor(recipe.gains))

    def extra_repr(self) -> str:
        """The shapes, for `print`."""
        return f"samples {self._sample_shape}, latents {self._latent_shape}"

    def _product(self, values: Any, step: int, transpose: bool) -> Any:
        """Values have two axes: the samples or tiles, and all else."""
        matrix = getattr(self, f"core{step}").to(values.dtype)
        matrix = matrix.T if transpose else matrix
        before, after = len(values) * self._befores[step], self._afters[step]
        if after == 1:
            product = values.reshape(before, matrix.shape[1]) @ matrix.T
        else:
            product = matrix @ values.reshape(before, matrix.shape[1], after)
        return product.reshape(len(values), self._befores[step] * len(matrix) * after)

    def _spread(self, by_field: Any) -> Any:
        """From (samples or 1, fields), to broadcast against a batch."""
        sizes = [by_field.shape[1] if axis == self._field_axis else 1 for axis in range(len(self._sample_shape))]
        return by_field.reshape(len(by_field), *sizes)


def _floats(given: Any, name: str, shape: tuple[int, ...]) -> Any:
    if not torch.is_tensor(given) or given.is_complex():
        raise TypeError(f"give the {name} as a real tensor, as from torch.as_tensor, not a {type(given).__name__}")
    if not given.ndim or tuple(given.shape[1:]) != shape:
        raise ValueError(
            f"{name} of shape {tuple(given.shape)} do not fit (N, *{shape}); for one, add an axis by [None]"
        )
    return given if given.is_floating_point() else given.to(torch.get_default_dtype())


class Encoder(_Map):
    """`Basis.encode` as a module: from samples (N, *sample_shape) to latents, in the type of the samples.

    Args:
        basis: From `Stream.basis` or `htrise.load_basis`. Its cores are copied.
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        places = assembly.tile_places(basis)
        self.register_buffer("places", None if places is None else torch.tensor(places), persistent=False)

    def forward(self, batch: Any) -> Any:
        """The latents. Under `normalize`, those of the normalised values."""
        values = _floats(batch, "samples", self._sample_shape)
        if self._normalize is not None:
            offset, scale = self._scales(values)
            values = (values - self._spread(offset)) / self._spread(scale)
        elif self.gains is not None:
            values = values / self._spread(self.gains.to(values.dtype)[None])
        if self.places is not None:
            values = values.reshape(len(values), math.prod(self._sample_shape))[:, self.places]
        values = values.reshape(-1, *self._modes).permute(0, *(1 + mode for mode in self._order)).flatten(1)
        for step in range(len(self._afters)):
            values = self._product(values, step, False)
        return values.reshape(len(batch), *self._latent_shape)

    def scales(self, batch: Any) -> Any:
        """As `Basis.scales`, for the decoder."""
        if self._normalize is None:
            raise ValueError("there are no scales without normalize=; the decoder needs none")
        scales = torch.stack(self._scales(_floats(batch, "samples", self._sample_shape)), -1)
        return scales[:, 0] if self._field_axis is None else scales

    def _scales(self, batch: Any) -> tuple[Any, Any]:
        """Offsets and scales, as (samples, fields). A constant field has its value and 1."""
        fields = batch[:, None] if self._field_axis is None else batch.movedim(1 + self._field_axis, 1)
        fields = fields[..., None].flatten(2)
        constant = fields.amax(2) == fields.amin(2)
        # Squares are taken in units of the peak, so that they stay in range.
        peak = torch.where(constant, 1, fields.abs().amax(2))
        offset = fields.mean(2) if self._normalize == "zscore" else torch.zeros_like(peak)
        scale = peak
        if self._normalize != "maxabs":
            norm = torch.linalg.vector_norm((fields - offset[..., None]) / peak[..., None], dim=2)
            scale = peak * (norm / math.sqrt(fields.shape[2]) if self._normalize == "zscore" else norm)
        return torch.where(constant, fields[..., 0], offset), torch.where(constant, 1, scale)


class Decoder(_Map):
    """`Basis.decode` as a module: from latents (N, *latent_shape) to samples, in the type of the latents.

    Args:
        basis: As for `Encoder`.
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        places = assembly.tile_places(basis)
        # A value that two tiles hold is read from the earlier.
        firsts = None if places is None else torch.tensor(np.unique(places, return_index=True)[1])
        self.register_buffer("places", firsts, persistent=False)
        self._tiles = math.prod(self._latent_shape[: -len(self._ranks)])

    def forward(self, latents: Any, scales: Any = None) -> Any:
        """The samples. Under `normalize`, it needs the `scales` of `Encoder.scales` or `Stream.stored_scales`."""
        values = _floats(latents, "latents", self._latent_shape)
        values = values.reshape(len(values) * self._tiles, math.prod(self._ranks))
        for step in reversed(range(len(self._afters))):
            values = self._product(values, step, True)
        values = values.reshape(len(values), *(self._modes[mode] for mode in self._order))
        values = values.permute(0, *(1 + self._order.index(mode) for mode in range(len(self._order))))
        if self.places is not None:
            values = values.reshape(len(latents), self._tiles * math.prod(self._modes))[:, self.places]
        values = values.reshape(len(latents), *self._sample_shape)
        if self._normalize is None:
            if scales is not None:
                raise ValueError("scales= applies only under normalize=; leave it out")
            return values if self.gains is None else values * self._spread(self.gains.to(values.dtype)[None])
        fields = () if self._field_axis is None else (self._sample_shape[self._field_axis],)
        if scales is None or tuple(scales.shape) != (len(values), *fields, 2):
            raise ValueError(f"under normalize=, the decoder needs scales= of shape {(len(values), *fields, 2)}")
        scales = torch.as_tensor(scales).to(values).reshape(len(values), math.prod(fields), 2)
        return values * self._spread(scales[..., 1]) + self._spread(scales[..., 0])


class Dataset(torch.utils.data.Dataset):  # type: ignore[misc]
    """The samples of streams as tensors. As in `TensorDataset`, several sources give tuples.

    A tile of the default codec spans up to 16 samples. A `DataLoader` reads each minibatch at once, so none is decoded
    twice for it; `minibatches` decodes each only once in an epoch. Masked values are NaN.

    Args:
        *sources: Streams, or arrays such as the runs' parameters, all of one length.
        latents: Give the streams' latents in place of their samples.
    """

    def __init__(self, *sources: Any, latents: bool = False) -> None:
        if len(set(lengths := [len(source) for source in sources])) != 1:
            raise ValueError(f"a Dataset needs one or more sources of one length, not of lengths {lengths}")
        self._sources, self._latents, self._length = sources, latents, lengths[0]

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Any) -> list[Any]:
        parts = self._read(np.asarray(indices))
        return list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))

    def minibatches(self, batch_size: int, *, buffer_bytes: int = 1 << 28) -> Any:
        """An `IterableDataset` of shuffled minibatches: loop over it, or give it to `DataLoader(batch_size=None)`.

        Each epoch takes the runs of samples that share tiles in a random order, decodes `buffer_bytes` of them, and
        shuffles those samples. `torch.manual_seed` makes that repeat.
        """
        size = integer("batch_size", batch_size, least=1)
        return _Minibatches(self, size, integer("buffer_bytes", buffer_bytes, least=1))

    def _read(self, indices: Array) -> list[Any]:
        parts = []
        for source in self._sources:
            values = source.latents(indices) if self._latents and isinstance(source, Stream) else source[indices]
            if np.ma.isMaskedArray(values):
                values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
            if not torch.is_tensor(values):
                values = np.asarray(values)
                values = torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))
            parts.append(values)
        return parts


class _Minibatches(torch.utils.data.IterableDataset):  # type: ignore[misc]
    def __init__(self, dataset: Dataset, batch_size: int, buffer_bytes: int) -> None:
        self._dataset, self._batch_size, length = dataset, batch_size, len(dataset)
        sample_bytes = sum(part.nbytes for part in dataset._read(np.arange(min(length, 1))))
        self._buffer = max(buffer_bytes // (sample_bytes + 1) // batch_size, 1) * batch_size  # samples
        # A run ends where it does in every stream.
        edges = [sample_groups(source._reader()) for source in dataset._sources if isinstance(source, Stream)]
        starts, counts = np.unique(np.concatenate([np.arange(length), *edges]), return_counts=True)
        self._starts = starts[(counts > len(edges)) & (starts < length)]
        self._epochs = 0

    def __len__(self) -> int:
        return -(-len(self._dataset) // self._batch_size)

    def __iter__(self) -> Iterator[Any]:
        worker, self._epochs = torch.utils.data.get_worker_info(), self._epochs + 1
        # Workers share the order through their common seed. One that persists keeps its seed, and counts its epochs.
        seed = int(torch.randint(1 << 62, ())) if worker is None else [worker.seed - worker.id, self._epochs]
        rng, length = np.random.default_rng(seed), len(self._dataset)
        runs, sizes = rng.permutation(len(self._starts)), np.diff(self._starts, append=length)
        order = np.repeat(self._starts[runs] + sizes[runs] - sizes[runs].cumsum(), sizes[runs]) + np.arange(length)
        if worker is not None:
            first, last = (len(self) * it // worker.num_workers for it in (worker.id, worker.id + 1))
            order = order[first * self._batch_size : last * self._batch_size]
        for start in range(0, len(order), self._buffer):
            parts = self._dataset._read(indices := np.sort(order[start : start + self._buffer]))
            for picks in torch.from_numpy(rng.permutation(len(indices))).split(self._batch_size):
                yield parts[0][picks] if len(parts) == 1 else tuple(part[picks] for part in parts)
            del parts  # before the next are decoded
