"""`decompose` on complex values and with `max_rank`. tests/stream/test_method.py has the rest."""

import hashlib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import htrise
from helpers import BUDGETS, restrided, smooth
from tensors.networks import random_tree, relative_error, unfolding_rank, values


def wave_packet(size=24):
    x, y, z = np.ix_(*[np.linspace(-3, 3, size)] * 3)
    return np.exp(-(x**2) - y**2 - z**2 + 1j * (3 * x - 2 * y + z + x * y * z / 4))


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_holds_and_the_ranks_are_minimal(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 9, rng.integers(1, 6)).tolist())
    x = smooth(1, shape, seed)[0] ** (1 + 4j if seed % 2 else 1) + 1e-3 * values(rng, shape, False)
    options = {"tree": random_tree(rng, len(shape)), "budget": BUDGETS[seed % 3]}
    for rtol in 0.1, 2e-3, 1e-5, 1e-12:
        tensor = htrise.decompose(x, rtol, **options)
        assert tensor.dtype == x.dtype
        assert relative_error(tensor, x) <= rtol
        assert tensor.error == pytest.approx(relative_error(tensor, x), abs=rtol / 20)
        assert tensor.ranks == {modes: unfolding_rank(tensor.full(), modes) for modes in tensor.ranks}
    for rtol in None, 1e-3:
        tensor = htrise.decompose(x, rtol, max_rank=2, **options)
        assert max(tensor.ranks.values()) <= 2
        assert tensor.error == pytest.approx(relative_error(tensor, x), abs=5e-5 if rtol else 1e-14)


def test_the_bits_of_full_depend_on_no_cpu():
    """The cores' entries are exact quotients, so only the order of the operations could change the digest."""
    shapes = {(0,): (30, 9), (1,): (20, 8), (2,): (40, 7), (0, 1): (9, 8, 7), (0, 1, 2): (7, 7)}
    cores = {modes: (np.arange(np.prod(shape)) ** 2 % 101 - 50).reshape(shape) / 7 for modes, shape in shapes.items()}
    full = htrise.Decomposition.from_cores(cores).full()
    assert relative_error(full, np.einsum("ia,jb,kc,abd,dc->ijk", *cores.values(), optimize=True)) < 1e-14
    assert hashlib.sha256(full).hexdigest()[:16] == "a07b2b1a0276cbf7"


def test_the_result_keeps_its_threads_and_decodes_in_place(monkeypatch):
    x = np.random.default_rng(0).standard_normal((64, 1, 1)) * np.ones((64, 64), np.float32)
    tensor = htrise.decompose(x.astype(np.float32), 0.01, tree=((0, 2), 1), threads=3)
    monkeypatch.setenv("HTRISE_NUM_THREADS", "refused, if it is read")
    tracemalloc.start()
    try:
        full = tensor.full()
        assert tracemalloc.get_traced_memory()[1] < 1.2 * full.nbytes
    finally:
        tracemalloc.stop()
    assert relative_error((2 * tensor).truncate(0.01).sum(1), 2 * x.sum(1)) < 1e-6


def test_max_rank_keeps_the_leading_singular_vectors():
    matrix = np.random.default_rng(0).standard_normal((30, 40))
    singular = np.linalg.svd(matrix, compute_uv=False)
    assert htrise.decompose(matrix, max_rank=5).error == pytest.approx(
        np.hypot.reduce(singular[5:]) / np.hypot.reduce(singular)
    )


def test_complex_bases_take_fewer_numbers_than_split_ones():
    packet = wave_packet()
    whole, split = (htrise.decompose(it, 1e-4) for it in (packet, np.stack([packet.real, packet.imag], axis=-1)))
    numbers = [sum(core.size * core.itemsize // 8 for core in it.cores.values()) for it in (whole, split)]
    assert 1.5 * numbers[0] < numbers[1]


@pytest.mark.parametrize("dtype", ["c8", ">c16", "G"])
@pytest.mark.parametrize("rtol", [0.01, 1e-7, 1e-16, 0])
def test_complex_types_down_to_no_error(dtype, rtol):
    x = restrided(wave_packet(6).astype(dtype), "reversed")
    tensor = htrise.decompose(x, rtol)
    assert tensor.dtype == ("c8" if dtype == "c8" else "c16")
    assert relative_error(tensor, x.astype(complex)) <= rtol
    assert tensor[1, 2, 3] == pytest.approx(tensor.at([[1, 2, 3]])[0], rel=rtol, abs=0)


@pytest.mark.parametrize("scale", [0, 1e-300, 1e307])
def test_complex_values_of_any_magnitude(scale):
    x = wave_packet(12)
    assert relative_error(htrise.decompose(scale * x, 1e-3).full() / (scale or 1), x * bool(scale)) <= 1e-3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_largest_values_stay_finite(dtype):
    signs = np.sign(np.random.default_rng(0).standard_normal((9, 9, 9)))
    largest = np.finfo(dtype).max
    assert relative_error(htrise.decompose((signs * largest).astype(dtype), 0.3).full() / largest, signs) <= 0.3


def test_complex_values_must_be_finite():
    x = wave_packet(4)
    x[1, 2, 3] = complex(0, np.nan)
    with pytest.raises(ValueError, match=r"NaN at index \(1, 2, 3\)"):
        htrise.decompose(x, 0.1)
    with pytest.raises(ValueError, match="masked"):
        htrise.decompose(np.ma.masked_invalid(x), 0.1)


@pytest.mark.parametrize(("name", "tolerance"), [("train", 1e-14), ("corrected", 0)])
def test_golden_files_still_load(name, tolerance):
    """They are never written again. One has identities and complex cores, the other folded axes and corrections."""
    tensor = htrise.load_decomposition(Path(__file__).parents[1] / f"golden/decompositions/{name}.htr")
    i, j, k = np.indices((4, 3, 6))
    assert tensor.dtype == ("c16" if tolerance else "c8")
    assert relative_error(tensor, (i + 1j * j) * k + i * j * j) <= tolerance


@pytest.mark.parametrize("shape", [(6,), (4, 5, 6)])
def test_open_points_to_load_decomposition(path, shape):
    htrise.decompose(np.ones(shape), 0.1).save(path)
    with pytest.raises(ValueError, match="load_decomposition"):
        htrise.open(path)
    with htrise.File(path, "w") as file:
        file.attrs["decomposition"] = "4 x 4 subdomains"
        file.create("u", 0).append([1.0])
    with htrise.open(path) as stream:
        assert len(stream) == 1
