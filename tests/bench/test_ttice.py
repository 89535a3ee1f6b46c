import numpy as np
import pytest

from bench.ttice import TensorTrain

SHAPE = (6, 5, 7, 4)


def smooth(rng, count):
    grid = np.ix_(*(np.linspace(0, 1, size) for size in SHAPE))
    return np.array([np.sin(sum(map(np.multiply, rng.uniform(0, 6, 4), grid))) for _ in range(count)])


def dense(train):
    """The whole accumulation, by one contraction of the cores."""
    tensor = np.ones(1)
    for core, size in zip(train.cores, SHAPE, strict=True):
        tensor = np.tensordot(tensor, core.reshape(tensor.shape[-1], size, -1), 1)
    return np.moveaxis(tensor @ train.latents().T, -1, 0)


def relative(decoded, given):
    return np.linalg.norm(decoded - given) / np.linalg.norm(given)


def textbook(batches, rtol, occupancy):
    """The ranks after each batch, with the batch axis last, explicit projectors and full SVDs."""
    cores = [np.zeros((0, 0))] * len(SHAPE)
    for batch in batches:
        given = np.moveaxis(batch, 0, -1).reshape(-1, len(batch))
        frame = np.ones((1, 1))
        for core, size in zip(cores, SHAPE, strict=True):
            frame = np.kron(frame, np.eye(size)) @ core if core.size else np.zeros((len(frame) * size, 0))
        lost, allowed = ((it**2).sum(axis=0) for it in (given - frame @ (frame.T @ given), rtol * given))
        if lost.sum() > allowed.sum():
            rest, rank, spare = given[:, lost > allowed], 1, allowed.sum() - lost[lost <= allowed].sum()
            for mode, size in enumerate(SHAPE):
                rest = rest.reshape(rank * size, -1)
                core = np.pad(cores[mode], ((0, len(rest) - len(cores[mode])), (0, 0)))
                if core.shape[1] < occupancy * len(core):
                    vectors, values, _ = np.linalg.svd(rest - core @ core.T @ rest, full_matrices=False)
                    core = np.hstack([core, vectors[:, np.cumsum(values[::-1] ** 2)[::-1] > spare / len(SHAPE)]])
                cores[mode], rest, rank = core, core.T @ rest, core.shape[1]
        yield tuple(core.shape[1] for core in cores)


@pytest.mark.parametrize("rtol", [0.3, 0.05, 1e-3, 1e-5])
@pytest.mark.parametrize("size", [1, 7])
def test_each_batch_of_the_dense_tensor_is_within_rtol(rtol, size):
    batches = np.split(smooth(np.random.default_rng(0), 12 * size), 12)
    train = TensorTrain(rtol, SHAPE, occupancy=1)
    updates = [train.append(batch) for batch in batches]
    errors = [relative(*pair) for pair in zip(np.split(dense(train), 12), batches, strict=True)]
    assert max(errors) <= rtol
    assert [update.error for update in updates] == pytest.approx(errors, abs=rtol / 100)
    np.testing.assert_allclose(train.decode(train.latents()), dense(train), atol=1e-12)
    for core in train.cores:
        np.testing.assert_allclose(core.T @ core, np.eye(core.shape[1]), atol=1e-12)


@pytest.mark.parametrize("occupancy", [0.8, 1])
@pytest.mark.parametrize("rtol", [0.3, 0.1, 0.01])
@pytest.mark.parametrize("size", [1, 9])
def test_the_ranks_are_the_textbook_ones(rtol, size, occupancy):
    rng = np.random.default_rng(1)
    batches = [smooth(rng, size) * rng.uniform(0.2, 3, (size, 1, 1, 1, 1)) for _ in range(15)]
    train = TensorTrain(rtol, SHAPE, occupancy)
    for batch, ranks in zip(batches, textbook(batches, rtol, occupancy), strict=True):
        before = train.ranks
        assert train.append(batch).grew == (ranks != before)
        assert train.ranks == ranks


def spike(*index):
    sample = np.zeros(SHAPE)
    sample[index] = 1
    return sample


def test_a_batch_within_rtol_is_skipped_though_a_sample_is_not():
    train = TensorTrain(0.1, SHAPE)
    train.append(spike(0, 0, 0, 0)[None])
    update = train.append(np.array([spike(0, 0, 0, 0), 0.05 * spike(1, 1, 1, 1)]))
    assert update == (pytest.approx(0.05 / np.hypot(1, 0.05)), False)


def test_samples_within_rtol_add_no_direction_and_relax_the_others():
    train = TensorTrain(0.1, SHAPE)
    train.append(spike(0, 0, 0, 0)[None])
    # The first would lose more than a core's share, and the second's faint spike more than its own tolerance.
    inside, outside = 10 * spike(0, 0, 0, 0) + 0.7 * spike(1, 1, 1, 1), spike(2, 2, 2, 2) + 0.3 * spike(3, 3, 3, 3)
    assert train.append(np.array([inside, outside])).error <= 0.1
    np.testing.assert_allclose(dense(train)[1:], [10 * spike(0, 0, 0, 0), spike(2, 2, 2, 2)], atol=1e-12)


def test_a_core_at_four_fifths_of_its_rows_is_skipped_and_the_error_says_so():
    train = TensorTrain(0.1, SHAPE)
    updates = [train.append(spike(row, 0, 0, 0)[None]) for row in range(6)]
    assert train.ranks[0] == 5
    assert [update.error for update in updates] == pytest.approx([0, 0, 0, 0, 0, 1], abs=1e-7)


def test_the_ratios_count_every_number():
    train = TensorTrain(0.1, SHAPE)
    train.append(np.array([spike(0, 0, 0, 0), spike(1, 1, 1, 1), spike(1, 1, 1, 1)]))
    assert train.reduction_ratio == 840 / 2
    assert train.element_ratio == 3 * 840 / (6 * 2 + 2 * (5 + 7 + 4) * 2 + 2 * 3)


def test_zeros_may_come_first():
    train, batch = TensorTrain(0.1, SHAPE), smooth(np.random.default_rng(2), 3)
    assert train.append(0 * batch) == (0, False)
    assert not train.decode(train.latents()).any()
    train.append(batch)
    assert relative(dense(train), np.concatenate([0 * batch, batch])) <= 0.1


def test_an_rtol_beyond_gram_matrices_is_refused():
    with pytest.raises(ValueError, match="rtol is 1e-09"):
        TensorTrain(1e-9, SHAPE)
