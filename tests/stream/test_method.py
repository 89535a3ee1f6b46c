"""The sweep against the paper's, and plain HT."""

import math

import numpy as np
import pytest

import htrise
import reference
from helpers import BUDGETS, assert_orthonormal, assert_within, checked_stream, noise, smooth

pytestmark = pytest.mark.usefixtures("either_size")

TREES = [((0, 1), (2, 3)), (0, 1, 2, 3), (((0, 1), 2), 3), ((3, 0), (2, 1)), (2, (0, (3, 1))), ((0, 2, 3), 1)]
SHAPE = (5, 7, 4, 6)


def paper_stream(rtol, tree, budget):
    return htrise.Stream(rtol, quantize=False, bound="batch", tree=tree, budget=budget)


def assert_same_ranks(shape, tree, rtol, budget):
    stream, expected = paper_stream(rtol, tree, budget), reference.Rise(shape, tree, rtol, budget)
    for seed, count in enumerate([3, 1, 4, 2, 2, 5]):
        batch, before = smooth(count, shape, seed), expected.ranks
        report, decoded = stream.append(batch), expected.decode(expected.append(batch))
        assert report.ranks == stream.ranks == expected.ranks
        assert report.grew == (expected.ranks != before)
        assert_within(batch, decoded, rtol, bound="batch")
        assert_within(batch, stream[-count:], rtol, bound="batch")
        if seed == 0:  # later, each side's faintest vectors build on the rounding of its own earlier ones
            assert_within(decoded, stream[...], rtol / 50, bound="batch")


@pytest.mark.parametrize("budget", ["uniform", "adaptive"])
@pytest.mark.parametrize("rtol", [0.1, 3e-3, 1e-5])
@pytest.mark.parametrize("tree", TREES, ids=str)
def test_the_papers_budgets_give_its_ranks(tree, rtol, budget):
    assert_same_ranks(SHAPE, tree, rtol, budget)


@pytest.mark.parametrize("budget", ["uniform", "adaptive"])
@pytest.mark.parametrize(
    ("shape", "tree"), [((300,), (0,)), ((150, 3), (0, 1)), ((9, 3, 3, 4, 2), (((0, 1), 2), (3, 4)))]
)
def test_ranks_of_tall_unfoldings_and_uneven_trees(shape, tree, budget):
    assert_same_ranks(shape, tree, 1e-4, budget)


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-9])
@pytest.mark.parametrize("tree", TREES, ids=str)
def test_every_budget_keeps_the_bound_by_its_bases_alone(tree, rtol, budget):
    stream, expected = paper_stream(rtol, tree, budget), reference.Rise(SHAPE, tree, rtol, budget)
    for seed in range(4):
        batch = smooth(3, SHAPE, seed) + rtol / 3 * noise(3, SHAPE, seed)
        stream.append(batch)
        assert_within(batch, expected.decode(expected.append(batch)), rtol, bound="batch")
        assert_within(batch, reference.expand(stream.latents(slice(-3, None)), stream.cores, tree), rtol, bound="batch")
    assert_orthonormal(stream.cores)


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-12])
def test_exact_ranks_are_found(budget, rtol):
    rng, tree = np.random.default_rng(0), TREES[0]
    shapes = {(0,): (5, 2), (1,): (7, 3), (2,): (4, 2), (3,): (6, 4), (0, 1): (2, 3, 4), (2, 3): (2, 4, 5)}
    cores = {
        modes: np.linalg.qr(rng.standard_normal((math.prod(shape[:-1]), shape[-1])))[0].reshape(shape)
        for modes, shape in shapes.items()
    }
    batches = [reference.expand(noise(9, (4, 5), seed), cores, tree) for seed in range(3)]
    stream = checked_stream(batches, rtol, quantize=False, tree=tree, budget=budget)
    assert {modes: core.shape for modes, core in stream.cores.items()} == shapes


def test_a_batch_that_fits_stores_only_its_latents():
    batch = smooth(6, SHAPE)
    stream = checked_stream([batch], 1e-3, quantize=False)
    for again in [batch, 3 * batch[:2]]:
        ranks, size = stream.ranks, stream.stored_bytes
        assert not stream.append(again).grew
        assert stream.ranks == ranks
        assert stream.stored_bytes - size <= stream.encode(again).nbytes + 64


def test_old_vectors_stay_and_gain_zero_rows():
    stream = checked_stream([smooth(1, SHAPE)], 1e-3, quantize=False)
    old = stream.cores
    assert stream.append(noise(1, SHAPE)).grew
    for modes, core in old.items():
        grown = stream.cores[modes][..., : core.shape[-1]]
        np.testing.assert_array_equal(grown, reference.pad(core, grown.shape))


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("rtol", [0.1, 1e-4, 1e-12])
@pytest.mark.parametrize("tree", [None, "flat", "train", *TREES[3:]], ids=str)
def test_decompose_gives_cores_that_rebuild_the_array(tree, rtol, budget):
    array = smooth(1, SHAPE)[0]
    tensor = htrise.decompose(array, rtol, tree=tree, budget=budget)
    error = assert_within(array[None], tensor.full()[None], rtol)
    assert tensor.error == pytest.approx(error, abs=rtol / 20)
    assert (tensor.shape, tensor.dtype, tensor.layout.reshape) == (SHAPE, np.float64, SHAPE)

    cores, tree = tensor.cores, tensor.layout.tree
    assert tensor.element_ratio == array.size / sum(core.size for core in cores.values())
    root = cores.pop(reference.modes_of(tree))
    assert_within(array[None], reference.expand(root[None], cores, tree), rtol)
    assert_orthonormal(cores)
    assert tensor.ranks == {modes: core.shape[-1] for modes, core in cores.items()}


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_decompose_at_extreme_scales(scale):
    array = scale * smooth(1, (24, 35))[0]
    tensor = htrise.decompose(array, 1e-3, reshape=(4, 6, 5, 7))
    assert_within(array[None], tensor.full()[None], 1e-3)
    rebuilt = reference.expand(tensor.cores[0, 1, 2, 3][None], tensor.cores, tensor.layout.tree)
    assert_within(array[None], rebuilt.reshape(1, 24, 35), 1e-3)


@pytest.mark.parametrize("shape", [(), (1,), (9,)])
def test_decompose_of_a_single_mode_is_the_array(shape):
    array = smooth(1, shape)
    tensor = htrise.decompose(array[0], 1e-3)
    assert_within(array, tensor.full()[None], 1e-3)
    assert_within(array, tensor.cores[0,].reshape(array.shape), 1e-3)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_decompose_with_no_error(dtype):
    array = (1000 * noise(1, (4, 5, 3))[0]).astype(dtype)
    np.testing.assert_array_equal(htrise.decompose(array, 0).full(), array)


@pytest.mark.parametrize("bound", ["sample", "batch"])
@pytest.mark.parametrize("rtol", [0.05, 1e-3, 1e-4, 2e-5, 1e-6, 1e-10])
def test_the_bases_grow_exactly_when_a_batch_is_outside_the_bound(rtol, bound):
    # Straight after growth, the choice is made from latents, whose rounding may exceed the squared bound.
    for seed in range(20):
        inside, outside = np.linalg.qr(noise(30, (2,), seed))[0].T
        for share in [0.8, 1.2]:
            batches = [inside[None], (1 + seed / 7) * (inside + share * rtol * outside)[None]]
            stream = checked_stream(batches, rtol, quantize=False, bound=bound)
            assert stream.ranks == {(0,): 1 if share < 1 else 2}
