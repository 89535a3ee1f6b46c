"""The paper's codec, of `quantize=False`: growing bases, and latents as floats."""

from contextlib import suppress

from htrise._codecs import payloads
from htrise._codecs.filling_codec import FillingCodec
from htrise._codecs.intake import Batch
from htrise._codecs.interface import lossy_dtype
from htrise._codecs.paper.coded import Coded
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.measured import first_gains
from htrise._codecs.paper.method import Fitted, Method, method_for
from htrise._codecs.paper.planner import tried_layout
from htrise._codecs.payloads import Epoch, Settings
from htrise._codecs.values_writing import RECORD_BYTES, add_values, record_ranges
from htrise._container.draft import Draft
from htrise._model.cores import Cores
from htrise._model.layout import Geometry
from htrise._storage.records import Kind
from htrise._types import Array, DType

# Up to this many values, a projection costs too little beside a sweep to be worth skipping.
SMALL_BATCH = 1 << 19


class PaperCodec(FillingCodec):
    # How the last batch was fitted, since working that out takes as long as a small batch.
    _last: tuple[Settings, Geometry, Method] | None = None

    def _add_lossless(self, draft: Draft, batch: Array) -> None:
        add_values(draft, batch)

    def _add_lossy(self, draft: Draft, batch: Batch) -> None:
        values, state = batch.values, draft.state
        growing, epoch = state.epoch is None or (state.growing and values.size > SMALL_BATCH), state.epoch
        if epoch is None:
            epoch = first_epoch(batch, state.settings, self._threads)
            draft.begin_epoch(Kind.EPOCH, payloads.pack_epoch(epoch), epoch)
        method = self._method(state.settings, epoch)
        fitted = fit(values, batch.rounded, epoch.cores, method, growing, batch.holes)
        if (cores := fitted.cores) is not epoch.cores:
            draft.revise_epoch(Kind.GROWTH, payloads.pack_growth(epoch.cores.ranks, cores), epoch._replace(cores=cores))
            draft.grew = True
        add_fitted(draft, batch, fitted, method.dtype, values[0, ...].size)

    def _method(self, settings: Settings, epoch: Epoch) -> Method:
        geometry, last = epoch.cores.geometry, self._last
        if last is None or last[0] is not settings or last[1] is not geometry:
            options, dtype = settings.options, lossy_dtype(settings)
            method = method_for(options.error_bound(), options.budget, dtype, geometry, epoch.gains, self._threads)
            last = self._last = settings, geometry, method
        return last[2]


def add_fitted(draft: Draft, batch: Batch, fitted: Fitted, dtype: DType, sample_size: int) -> bool:
    """Returns whether it has added the latents, and not the values."""
    stored = fitted.coded.nbytes
    if stored > batch.values.size * dtype.itemsize:
        # The values themselves are smaller, if the stream's type holds them. The bases still grow, for `encode`.
        with suppress(ValueError):
            add_values(draft, batch.exact)
            return False
    draft.add_samples(Kind.LATENTS, latent_records(fitted.coded, stored, fitted.error, sample_size), needs_bases=True)
    draft.error = fitted.error
    return True


def first_epoch(batch: Batch, settings: Settings, threads: int) -> Epoch:
    options, shape = settings.options, batch.values.shape[1:]
    bound, planned = options.error_bound(), not options.gives_layout
    gains = first_gains(batch.values, bound, threads, batch.holes)
    layout = (
        tried_layout(batch.values, options.tile, bound, options.budget, threads)
        if planned
        else options.layout_for(shape)
    )
    return Epoch(Cores.empty(Geometry(shape, layout)), gains)


def latent_records(coded: Coded, stored: int, error: float, sample_size: int) -> list[tuple[bytes, int]]:
    count, parts = len(coded.latents), [coded]
    if stored > RECORD_BYTES:
        parts = [coded.part(start, stop, sample_size) for start, stop in record_ranges(count, stored // count)]
    return [(payloads.pack_latents(part, error, sample_size), len(part.latents)) for part in parts]
