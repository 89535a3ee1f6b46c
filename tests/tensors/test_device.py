"""`device=`: on PyTorch's CPU, and on a GPU too if there is one."""

import sys

import numpy as np
import pytest

import htrise
from helpers import BUDGETS, assert_holds, assert_orthonormal, checked_stream, noise, restrided, smooth
from htrise import _core
from htrise._model.device import DeviceBatch
from tensors.networks import relative_error

SHAPE, TREE = (3, 6, 5, 7), ((0, 2), (1, 3))
BATCHES = [smooth(count, SHAPE, seed) + 1e-3 * noise(count, SHAPE, seed) for seed, count in enumerate([1, 6, 9, 2])]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["cpu", "cuda"])
def device(request, torch):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return request.param


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("bound", ["sample", "batch"])
@pytest.mark.parametrize("rtol", [0.05, 2e-3])
def test_batches_stay_on_the_device_and_give_the_kernels_ranks(rtol, bound, budget, torch, device, monkeypatch):
    options = {"quantize": False, "tree": TREE, "bound": bound, "budget": budget}
    expected, stream = checked_stream(BATCHES, rtol, **options), htrise.Stream(rtol, device=device, **options)
    with monkeypatch.context() as patch:
        patch.delattr(_core, "leading_eigenvectors")
        patch.setattr(DeviceBatch, "__array__", lambda *_, **__: pytest.fail("the batch was copied to the CPU"))
        for batch in BATCHES:
            assert stream.append(torch.tensor(batch, device=device, requires_grad=True)).error <= rtol
    assert_holds(stream, BATCHES, rtol, **options)
    assert_orthonormal(stream.cores)
    assert stream.ranks == expected.ranks


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rtol": 1e-9},
        {"rtol": 0},
        {"tree": "flat", "reshape": (630,)},
        {"field_axis": 0},
        {"normalize": "zscore"},
        {"tile": (3, 4, 4, 4)},
        {"max_error": 1e-3},
    ],
    ids=str,
)
@pytest.mark.parametrize("placed", [False, True])
def test_all_options_keep_their_bound(options, placed, torch, device):
    options = {"rtol": 0.01, "quantize": False, **options}
    stream = htrise.Stream(device=device, **options)
    for batch in BATCHES:
        stream.append(torch.tensor(batch, device=device) if placed else restrided(batch, "reversed"))
    assert_holds(stream, BATCHES, **options)
    assert np.abs(stream[...] - np.concatenate(BATCHES)).max() <= options.get("max_error", np.inf)
    if options["rtol"]:
        assert_orthonormal(stream.cores)


@pytest.mark.parametrize("name", ["float16", "bfloat16", "float32", "int16", "int64", "bool"])
def test_types(name, torch, device):
    batch = torch.tensor(50 * BATCHES[2], device=device).to(getattr(torch, name))
    stream = htrise.compress(batch, 0.01, quantize=False, batch_size=4, device=device)
    stream.append_sample(batch[0])
    assert stream.dtype == ("f8" if name == "int64" else "f4")
    assert_holds(stream, [it.double().cpu().numpy() for it in (batch, batch[:1])], 0.01)


@pytest.mark.parametrize("change", [0, 1e-200, 1e200, np.nan])
def test_hard_values(change, torch, device):
    batch = BATCHES[1].copy()
    batch[2, 1] *= change
    batch[3] *= change if change == change else 1
    stream = htrise.compress(torch.tensor(batch, device=device), 0.01, quantize=False, device=device)
    np.testing.assert_array_equal(np.isnan(stream[...]), np.isnan(batch))
    assert_holds(np.nan_to_num(stream[...]), [np.nan_to_num(batch)], 0.01)


def test_reduced_precision_in_pytorch_changes_no_bit(torch, device):
    batch = torch.tensor(smooth(8, (64, 64)), dtype=torch.float32, device=device)
    expected, before = htrise.compress(batch, 1e-4, quantize=False, device=device), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device, torch.bfloat16):
            found = htrise.compress(batch, 1e-4, quantize=False, device=device)
    finally:
        torch.set_float32_matmul_precision(before)
    np.testing.assert_array_equal(found[...], expected[...])


def test_the_device_is_not_stored(path, torch, device, monkeypatch):
    monkeypatch.delattr(_core, "leading_eigenvectors")
    batches = [torch.tensor(batch, device=device) for batch in BATCHES]
    with htrise.File(path, "w") as file:
        file.create("u", 0.001, quantize=False, device=device).append(batches[0])
        file.require("u")
        file.append({"u": batches[1]})
    with htrise.File(path, "a") as file:
        file.require("u", device=device).append(batches[2])
    with htrise.open(path, "a", device=device) as stream:
        stream.append(batches[3])
        assert "device" not in stream.options
        assert_holds(stream, BATCHES, 0.001)
    assert b"device" not in path.read_bytes()


@pytest.mark.parametrize("power", [1, 1 + 4j])
@pytest.mark.parametrize("rtol", [0.01, 1e-10])
@pytest.mark.parametrize("scale", [1, 1e-200])
def test_decompose(scale, rtol, power, torch, device):
    array = BATCHES[0][0] ** power
    found = htrise.decompose(torch.tensor(scale * array, device=device), rtol, tree=TREE, device=device)
    assert relative_error(found.full() / scale, array) <= rtol
    assert found.ranks == htrise.decompose(array, rtol, tree=TREE).ranks
    assert max(htrise.decompose(array, max_rank=2, device=device).ranks.values()) == 2


def test_wrong_devices_and_batches_are_named(path, torch):
    path.write_bytes(b"kept")
    for name, message in ("cuda:99", "is missing.*CUDA GPUs"), ("gpu", "no device"), ("meta", "cannot compute"):
        with pytest.raises(ValueError, match=message):
            htrise.open(path, "w", 0.1, quantize=False, device=name)
    assert path.read_bytes() == b"kept"
    stream = htrise.Stream(0.1, quantize=False, sample_shape=SHAPE, device="cpu")
    with pytest.raises(ValueError, match="use append_sample"):
        stream.append(torch.ones(SHAPE))
    with pytest.raises(TypeError, match="complex"):
        htrise.compress(torch.ones(SHAPE) * 1j, 0.1, quantize=False, device="cpu")
    htrise.compress(BATCHES[0], 0.1).save(path)
    with htrise.open(path, "a", device="cpu") as stream, pytest.raises(ValueError, match="quantize=False"):
        stream.append(BATCHES[0])


def test_without_pytorch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "htrise.torch", raising=False)
    with pytest.raises(ImportError, match="device= needs PyTorch"):
        htrise.decompose(BATCHES[0], 0.1, device="cuda")
    with pytest.raises(ImportError, match="needs PyTorch"):
        __import__("htrise.torch")
    with pytest.raises(ValueError, match="quantize=False"):
        htrise.Stream(0.1, device="cpu")
