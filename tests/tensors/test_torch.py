import numpy as np
import pytest

import htrise
from helpers import smooth
from htrise._codecs.chunk.stored import StoredChunk

torch = pytest.importorskip("torch")

from htrise.torch import Dataset, Decoder, Encoder  # noqa: E402

SHAPE = (2, 4, 3, 5)
DATA = smooth(9, SHAPE) * [[[[1]]], [[[100]]]]
OPTIONS = [
    {},
    {"tree": ((2, 0), (3, 1))},
    {"tree": "flat", "reshape": (120,)},
    {"tile": (2, 3, 3, 2), "tree": (3, (0, 2), 1)},
    {"field_axis": 0},
    {"normalize": "maxabs"},
    {"normalize": "unitvec", "field_axis": 2},
    {"normalize": "zscore", "field_axis": 0, "tile": (1, 4, 2, 5)},
]


def modules(options):
    basis = htrise.compress(DATA, 3e-6, quantize=False, **options).basis()
    return basis, Encoder(basis), Decoder(basis)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_modules_are_the_basis(options):
    basis, encoder, decoder = modules(options)
    batch = np.concatenate([smooth(3, SHAPE, 1), np.full((1, *SHAPE), 2.0)])
    latents, scales = basis.encode(batch), basis.scales(batch) if "normalize" in options else None
    decoded = basis.decode(latents, scales=scales)
    for dtype, tolerance in (torch.float64, 1e-12), (torch.float32, 1e-4):
        found = encoder(torch.tensor(batch, dtype=dtype))
        own = None if scales is None else encoder.scales(torch.tensor(batch, dtype=dtype))
        for ours, theirs in (found, latents), (decoder(found, own), decoded), (decoder(found, scales), decoded):
            assert (ours.dtype, ours.shape) == (dtype, theirs.shape)
            np.testing.assert_allclose(ours.numpy(), theirs, 0, tolerance * np.abs(theirs).max())
    assert decoder(encoder(torch.empty(0, *SHAPE)), None if scales is None else scales[:0]).shape == (0, *SHAPE)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_gradcheck(options):
    _, encoder, decoder = modules(options)
    batch = torch.tensor(smooth(2, SHAPE, 1), requires_grad=True)
    inputs = [encoder(batch), *([encoder.scales(batch)] if "normalize" in options else [])]
    assert torch.autograd.gradcheck(encoder, batch, fast_mode=True)
    assert torch.autograd.gradcheck(decoder, [it.detach().requires_grad_() for it in inputs], fast_mode=True)


@pytest.mark.parametrize("options", OPTIONS[3:5], ids=str)
@pytest.mark.parametrize("device", ["meta", *(["cuda"] if torch.cuda.is_available() else [])])
def test_the_modules_follow_to(options, device):
    model = torch.nn.Sequential(*modules(options)[1:]).to(device, torch.float32)
    assert not list(model.parameters())
    assert {buffer.device.type for buffer in model.buffers()} == {device}
    result = model(torch.ones(3, *SHAPE, device=device))
    assert (result.shape, result.device.type) == ((3, *SHAPE), device)


def test_wrong_arguments_are_named():
    basis, encoder, decoder = modules({"normalize": "zscore"})
    with pytest.raises(ValueError, match=r"\(2, 4, 3, 5\) do not fit"):
        encoder(torch.ones(SHAPE))
    with pytest.raises(TypeError, match="ndarray"):
        encoder(DATA)
    with pytest.raises(ValueError, match="needs scales="):
        decoder(torch.ones(1, *basis.latent_shape))
    with pytest.raises(TypeError, match="give a Basis"):
        Encoder(htrise.Stream(0.1))
    with pytest.raises(ValueError, match=r"lengths \[9, 2\]"):
        Dataset(DATA, DATA[:2])


@pytest.fixture
def stream(path):
    htrise.compress(smooth(150, (130, 130)).astype("f4"), 0.01, batch_size=70).save(path)
    with htrise.open(path) as stream:
        yield stream


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:This DataLoader will create")
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("by_tiles", [False, True])
def test_each_epoch_has_every_sample_once_in_a_new_order(by_tiles, workers, stream):
    dataset, decoded = Dataset(np.arange(len(stream)), stream), stream[...]
    options = {"batch_size": None} if by_tiles else {"batch_size": 8, "shuffle": True}
    source = dataset.minibatches(8, buffer_bytes=3_000_000) if by_tiles else dataset
    loader = torch.utils.data.DataLoader(source, num_workers=workers, persistent_workers=workers > 0, **options)
    orders = []
    for _ in range(2):
        numbers, samples = zip(*loader, strict=True)
        assert sorted(map(len, numbers)) == [6] + [8] * 18
        orders.append(order := torch.cat(numbers).tolist())
        assert sorted(order) == list(range(150))
        np.testing.assert_array_equal(torch.cat(samples).numpy(), decoded[order])
    assert orders[0] != orders[1]


def test_minibatches_decode_each_tile_about_once(stream, monkeypatch):
    decode, runs = StoredChunk.decode, []

    def counted(chunk, selection, *arguments):
        assert chunk.tile[0] > 4
        runs.extend({(chunk.offset, sample // chunk.tile[0]) for sample in selection[0]})
        decode(chunk, selection, *arguments)

    minibatches = Dataset(stream).minibatches(8, buffer_bytes=4_000_000)
    monkeypatch.setattr(StoredChunk, "decode", counted)
    torch.manual_seed(0)
    first = list(minibatches)
    assert len(first) == len(minibatches)
    assert len(runs) <= len(set(runs)) + 4  # each of two seams between buffers may cut a run
    torch.manual_seed(0)
    assert torch.equal(next(iter(minibatches)), first[0])


def test_latents_and_masks():
    stream = htrise.compress(DATA, 0.01, quantize=False)
    np.testing.assert_array_equal(Dataset(stream, latents=True)[-1].numpy(), stream.latents(8))
    masked = Dataset(htrise.compress(np.ma.masked_equal(np.arange(6, dtype=">i2").reshape(3, 2), 3), 0))
    np.testing.assert_array_equal(torch.stack(list(masked)).numpy(), [[0, 1], [2, np.nan], [4, 5]])
