"""The quantised writer's planner finds the better kind of tree, and no odd batch ruins what follows it."""

import numpy as np
import pytest

import htrise
from helpers import assert_holds, checked_stream, drifting, noise, write

SHAPE, RTOL = (512, 3, 10), 0.01


def ensemble(count):
    """Runs of a wave on a mesh, each with its own height and length: of low rank, but unlike their neighbours."""
    node, axis, step = np.ix_(np.linspace(0, 1, SHAPE[0]), np.arange(SHAPE[1]), np.arange(SHAPE[2]) / SHAPE[2])
    waves, height = np.random.default_rng(0).uniform((1, 0.2), (6, 1), (count, 2)).T[..., None, None, None]
    return np.float32(node * np.cos(40 * node + axis) + height * np.sin(2 * np.pi * (waves * node - step) + axis))


DATA = {"flat": drifting(64, SHAPE), "growing": ensemble(64)}
ODD_STARTS = {
    "tiny": lambda batch: [batch[:1]],
    "blank": lambda batch: [0 * batch],
    "long constant": lambda batch: [0 * batch + 1] * 9,
    "noise": lambda batch: [np.float32(noise(len(batch), SHAPE))],
    "loud": lambda batch: [1e12 * batch],
    "offset": lambda batch: [batch + 1000],
}


def kind_of(stream):
    return "growing" if stream.layout.leaves is None else "flat"


def bytes_after(before, batches):
    """What these batches add to a stream, and its kind of tree at the end."""
    stream = htrise.Stream(RTOL, effort="small")
    for batch in before:
        stream.append(batch)
    size = stream.stored_bytes
    for batch in batches:
        stream.append(batch)
    assert_holds(stream, [*before, *batches], RTOL)
    return stream.stored_bytes - size, kind_of(stream)


@pytest.fixture(scope="module", params=list(DATA))
def undisturbed(request):
    """The kind of tree that suits some batches, the batches, and their bytes."""
    batches = np.split(DATA[request.param], 8)
    size, kind = bytes_after([], batches)
    assert kind == request.param
    return kind, batches, size


@pytest.mark.parametrize("start", ODD_STARTS)
def test_an_odd_start(undisturbed, start):
    kind, batches, usual = undisturbed
    size, found = bytes_after(ODD_STARTS[start](batches[0]), batches)
    assert found == kind
    assert size < 1.25 * usual


def test_one_frame_of_noise(undisturbed):
    kind, batches, _ = undisturbed
    spoilt = batches[4].copy()
    spoilt[3] = spoilt.std() * noise(1, SHAPE)[0]
    size, found = bytes_after([*batches[:4], spoilt], batches[5:])
    assert found == kind
    assert size < 1.25 * bytes_after(batches[:5], batches[5:])[0]


def test_a_change_of_regime(undisturbed):
    kind, batches, usual = undisturbed
    size, found = bytes_after(np.split(DATA["flat" if kind == "growing" else "growing"][:32], 4), batches)
    assert found == kind
    assert size < 1.3 * usual


@pytest.mark.parametrize("kind", DATA)
def test_one_sample_an_append_with_noise_among_them(kind):
    samples, odd = np.split(DATA[kind], 64), np.float32(noise(1, SHAPE))
    usual, found = bytes_after(samples[:40], samples[40:])
    assert found == kind
    size, found = bytes_after([*samples[:40], odd], samples[40:])
    assert found == kind
    assert size < 1.3 * usual


def test_prediction_pays_where_samples_follow_each_other():
    samples = np.split(DATA["flat"], 64)
    assert bytes_after([], samples[:12])[0] < 0.7 * bytes_after([], samples[::-5][:12])[0]


def test_reopening_keeps_what_was_learned(undisturbed, path):
    kind, batches, usual = undisturbed
    for batch in batches:
        write(path, [batch], RTOL, "a", effort="small")
    with htrise.open(path) as stream:
        assert kind_of(stream) == kind
        assert stream.stored_bytes < 1.3 * usual


@pytest.mark.parametrize("tile", [None, (256, 3, 10)])
def test_a_given_layout_is_kept_through_noise(tile):
    given = {"reshape": (16, 16 if tile else 32, 30), "tree": ((0, 1), 2), "tile": tile}
    batches = np.split(DATA["growing"][:32], 4)
    stream = checked_stream([*batches[:2], np.float32(noise(1, SHAPE)), *batches[2:]], RTOL, **given)
    assert kind_of(stream) == "growing"
    assert {name: getattr(stream.layout, name) for name in given} == given


@pytest.mark.parametrize("count", [1, 4])
def test_a_long_run_of_noise_grows_no_bases_and_its_end_is_noticed(count):
    noisy, batches = np.split(np.float32(noise(9 * count, SHAPE)), 9), np.split(DATA["flat"][: 4 * count], 4)
    assert bytes_after([], noisy)[0] < 9.5 * bytes_after([], noisy[:1])[0]
    assert bytes_after(noisy, batches)[0] < 1.25 * bytes_after([], batches)[0]
