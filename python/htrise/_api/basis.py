"""A stream's bases, frozen and without its data."""

from typing import Any

import numpy as np

from htrise._arguments import as_numpy
from htrise._codecs import intake
from htrise._codecs.error_metric import ErrorMetric
from htrise._codecs.paper.decoding import LatentBatch, RegionDecoder
from htrise._codecs.paper.method import method_for
from htrise._codecs.paper.records import FloatBases, pack_epoch, pack_growth, unpack_epoch, unpack_growth
from htrise._codecs.paper.tiled_fit import Tiles
from htrise._codecs.settings import Settings, pack_settings, unpack_settings
from htrise._container.contents import DEFAULT_NAME, pack_variable
from htrise._container.saving import save
from htrise._model import scaling
from htrise._model.cores import padded
from htrise._model.fields import (
    affine_maps,
    finite_extremes,
    in_single_range,
    measure_fields,
    refuse_non_finite,
    squared_norms,
)
from htrise._model.layout import Layout
from htrise._model.leading import LatentEnergy, leading_cores
from htrise._model.precision import MOST_ENERGY
from htrise._storage.records import Kind, Record
from htrise._threads import check_threads
from htrise._types import FLOAT64, Array, Path, Shape

_ONE_SAMPLE = "add one with sample[None]"


class Basis:
    """A fixed linear map between samples and latents. `Stream.basis` and `load_basis` make one."""

    __module__ = "htrise"

    def __init__(self, settings: Settings, bases: FloatBases, threads: int) -> None:
        self._settings, self._bases, self._threads = settings, bases, threads
        self._cores, self._options = bases.cores, settings.options
        self._dtype = np.dtype(settings.dtype).newbyteorder("=")
        bound, budget = self._options.error_bound(), self._options.budget
        self._precision = method_for(bound, budget, self._dtype, bases.cores.geometry, bases.gains, threads).precision

    @property
    def sample_shape(self) -> Shape:
        """The shape of one sample."""
        return self._cores.geometry.sample_shape

    @property
    def latent_shape(self) -> Shape:
        """The shape of one sample's latent: the number of its tiles, if any, and the ranks of the root's children."""
        return (*self._cores.geometry.tiles, *self._cores.latent_shape)

    @property
    def layout(self) -> Layout:
        """The modes' sizes and the tree."""
        return self._cores.geometry.layout

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        """Each node's rank, keyed by its modes."""
        return self._cores.ranks_by_modes()

    @property
    def cores(self) -> dict[tuple[int, ...], Array]:
        """Each node's read-only core, keyed by its modes: (size, rank), or (*its children's ranks, rank)."""
        return self._cores.by_modes()

    def encode(self, batch: Any) -> Array:
        """The latents of a batch, of shape (N, *latent_shape). Under `normalize`, of its normalised values."""
        batch = self._take(batch)
        return self._encode(batch, self._maps_of(batch))

    def decode(self, latents: Any, *, scales: Any = None) -> Array:
        """The samples of these latents, of shape (N, *sample_shape).

        Older, smaller latents are padded with zeros. Under `normalize`, `scales` come from
        `scales(batch)` or `Stream.stored_scales(index)`.
        """
        latents, shape = intake.as_numbers(intake.as_array(latents)), self.latent_shape
        tiles = self._cores.geometry.tiles
        fits = latents.ndim == len(shape) + 1 and latents.shape[1 : 1 + len(tiles)] == tiles
        if not fits or any(map(int.__gt__, latents.shape[1:], shape)):
            raise ValueError(f"latents of shape {latents.shape} do not fit (N, *{shape}); for one, use latent[None]")
        return self._decode(padded(latents, (len(latents), *shape)), self._maps_from(scales, len(latents)))

    def error(self, batch: Any) -> Array:
        """Each sample's relative error under these bases; their mean on unseen data is the paper's RTE.

        It is measured as `rtol` is: on the normalised values under `normalize`, and for the worst
        field if the stream's bound holds for each field.
        """
        batch = self._take(batch)
        if not len(batch):
            return np.empty(0)
        maps = self._maps_of(batch)
        metric = ErrorMetric(batch, self._options.error_bound(), self._threads)
        if self._options.normalize is None:
            # The error does not depend on a sample's scale, and at this one no latent overflows.
            unit = metric.sizes.unit
            maps = affine_maps(1 if maps is None else maps[..., 0], 0, unit.max(axis=1, keepdims=True), unit.shape)
        squared = metric.squared_errors(self._decode(self._encode(batch, maps), maps), np.arange(len(batch)))
        return metric.sample_errors(squared)

    def scales(self, batch: Any) -> Array:
        """The (offset, scale) of each sample's normalisation: shape (N, 2), or (N, fields, 2) with `field_axis`."""
        maps = self._maps_of(self._take(batch))
        if maps is None or self._options.normalize is None:
            raise ValueError("there are no scales without normalize=; decode needs none")
        return in_range(scaling.public_scales(maps, self._options.field_axis), "scales")

    def save(self, path: Path) -> None:
        """Write a file for `load_basis`. An older file is replaced only by a whole new one."""
        save(path, [[pack_variable(0, DEFAULT_NAME, None), *self._records()]])

    def __repr__(self) -> str:
        return f"<htrise.Basis from samples {self.sample_shape} to latents {self.latent_shape}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, tuple(record.payload for record in self._records())

    def _cut(self, energy: LatentEnergy, max_rank: int) -> "Basis":
        return Basis(
            self._settings, self._bases.with_cores(leading_cores(self._cores, energy, max_rank)), self._threads
        )

    def _records(self) -> list[Record]:
        return [
            Record(Kind.SETTINGS, pack_settings(self._settings)),
            Record(Kind.EPOCH, pack_epoch(self._bases), epoch=1),
            Record(Kind.GROWTH, pack_growth([0] * len(self._cores.ranks), self._cores), epoch=1, revision=1),
        ]

    def _take(self, batch: Any) -> Array:
        return intake.as_numbers(intake.as_batch(batch, self.sample_shape, _ONE_SAMPLE))

    def _maps_of(self, batch: Array) -> Array | None:
        axis, normalize = self._options.field_axis, self._options.normalize
        if normalize is not None:
            return scaling.normalising_maps(measure_fields(batch, axis, normalize, self._threads))
        return self._maps_from(None, len(batch))

    def _maps_from(self, scales: Any, count: int) -> Array | None:
        axis, gains = self._options.field_axis, self._bases.gains
        if self._options.normalize is None:
            if scales is not None:
                raise ValueError("scales= applies only under normalize=; leave it out")
            return None if gains is None else affine_maps(gains, 0, 1, (count, len(gains)))
        shape = (count, 2) if axis is None else (count, self.sample_shape[axis], 2)
        if scales is None or np.shape(scales := as_numpy(scales)) != shape:
            raise ValueError(
                f"under normalize=, decode needs scales= of shape {shape}; "
                "take them from scales(batch) or stream.stored_scales(index)"
            )
        refuse_non_finite(scales := np.asarray(scales, float))
        return scaling.maps_from_public(scales)

    def _encode(self, batch: Array, maps: Array | None) -> Array:
        if self._cores.geometry.tiling is not None:
            return self._encode_tiles(batch, maps)
        values, single = batch, self._precision.sweep_single
        if maps is not None:
            finite_extremes(batch, None, self._threads)
            values = scaling.scaled(batch, self._options.field_axis, maps, FLOAT64, self._threads)
        tensor, latents = self._cores.geometry.tensor(values), np.empty((len(batch), *self.latent_shape), self._dtype)
        energy = self._cores.encoder(single).measure(tensor, latents, self._threads)[0]
        if not in_single_range(values, energy, self._threads):
            latents = np.empty(latents.shape, self._dtype if energy.max() <= MOST_ENERGY else FLOAT64)
            self._cores.encoder(False).apply(tensor, latents, self._threads)
            in_range(latents, "latents")
        return latents

    def _encode_tiles(self, batch: Array, maps: Array | None) -> Array:
        finite_extremes(batch, None, self._threads)
        tiles = Tiles(batch, self._cores.geometry, self._options.field_axis, maps, FLOAT64, self._threads)
        latents, samples = np.empty((len(batch), *self.latent_shape), self._dtype), np.arange(len(batch))
        energy = tiles.project(self._cores, False, samples, latents)
        if self._dtype != FLOAT64 and energy.max(initial=0) > MOST_ENERGY:
            tiles.project(self._cores, False, samples, latents := np.empty(latents.shape))
        return in_range(latents, "latents")

    def _decode(self, latents: Array, maps: Array | None) -> Array:
        cores, single = self._cores, self._precision.decode_single
        values = out = np.empty((len(latents), *self.sample_shape), self._dtype)
        unit_maps = None
        if not in_single_range(latents, squared_norms(latents, False, self._threads), self._threads):
            # Decoded near 1, so that no sum overflows on the way.
            unit = measure_fields(latents, None, None, self._threads).unit
            unit_maps, values, single = affine_maps(1, 0, unit, unit.shape), np.empty(out.shape), False
            latents = scaling.scaled(latents, None, unit_maps, FLOAT64, self._threads)
        if cores.geometry.tiling is None:
            cores.decoder(cores.generation, single, {}).apply(latents, cores.geometry.tensor(values), self._threads)
        else:
            RegionDecoder(cores, cores.generation, None, self._threads).decode(
                LatentBatch(latents, single), None, values
            )
        if unit_maps is not None:
            scaling.unscale(values, None, unit_maps, out if maps is None else values, self._threads)
        if maps is not None:
            scaling.unscale(values, self._options.field_axis, maps, out, self._threads)
        return out


def in_range(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"the {name} of these values are too large for float64; scale the values down")
    return values


def _restore(settings_payload: bytes, epoch_payload: bytes, growth_payload: bytes) -> Basis:
    settings = unpack_settings(settings_payload)
    bases = unpack_epoch(epoch_payload, settings.options)
    cores = unpack_growth(growth_payload, bases.cores)
    return Basis(settings, bases.with_cores(cores), check_threads(None))
