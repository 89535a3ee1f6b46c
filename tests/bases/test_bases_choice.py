"""When a stream uses growing bases: where they are asked for or pay, and no odd batch ruins what follows it."""

import gc
import json

import numpy as np
import pytest

import htrise
from bases.ensembles import SHAPE, ensemble, in_bases
from helpers import assert_holds, checked_stream, drifting, noise, smooth, write
from htrise._api import history
from htrise._cli import main
from htrise._codecs.bases import trial
from htrise._codecs.chunk import chained
from htrise._model.cores import Cores

RTOL = 0.01
DATA = {"chunks": drifting(64, SHAPE), "bases": ensemble(64)}
GIVEN = {"reshape": (16, 32, 3, 10)}
ODD_STARTS = {
    "tiny": lambda batch: [batch[:1]],
    "blank": lambda batch: [0 * batch],
    "long constant": lambda batch: [0 * batch + 1] * 9,
    "noise": lambda batch: [np.float32(noise(len(batch), SHAPE))],
    "loud": lambda batch: [1e12 * batch],
    "offset": lambda batch: [batch + 1000],
}


def kind_of(stream):
    return "bases" if stream.layout.leaves is None else "chunks"


def bytes_after(before, batches):
    """What these batches add to a stream with effort="small", and how it stores the last."""
    stream = htrise.Stream(RTOL, effort="small")
    for batch in before:
        stream.append(batch)
    size = stream.stored_bytes
    for batch in batches:
        stream.append(batch)
    assert_holds(stream, [*before, *batches], RTOL)
    return stream.stored_bytes - size, kind_of(stream)


@pytest.fixture(scope="module")
def usual():
    """The ensemble in batches, and their bytes."""
    batches = np.split(DATA["bases"], 8)
    size, kind = bytes_after([], batches)
    assert kind == "bases"
    return batches, size


@pytest.mark.parametrize("count", [1, 8])
def test_an_ensemble_adopts_bases_and_shrinks(count):
    batches = np.split(DATA["bases"], 64 // count)
    stream = checked_stream(batches, RTOL, effort="small")
    assert all(in_bases(stream)[2:])
    assert kind_of(stream) == "bases"
    assert stream.stored_bytes < checked_stream(batches, RTOL).stored_bytes / 2


def test_one_large_batch_may_adopt_them():
    assert kind_of(checked_stream([ensemble(48, (3367, 3, 10))], RTOL, effort="small")) == "bases"


def test_bases_that_win_clearly_are_seldom_compared_with_a_chunk(monkeypatch):
    chunks, encode = [], chained.encode
    monkeypatch.setattr(chained, "encode", lambda job: chunks.append(job) or encode(job))
    assert all(in_bases(checked_stream(np.split(ensemble(40, (3367, 3, 10)), 40), RTOL, effort="small"))[2:])
    assert 2 < len(chunks) < 12


@pytest.mark.parametrize("count", [2, 4])
def test_bases_that_grow_by_more_than_a_chunk_are_not_adopted(count):
    """Mixtures of three spectra in random amounts. Their first latents are small only since the ranks still are."""
    spectra = np.float32(np.tensordot(noise(12, (40, 40, 3)), noise(3, (90,), 1), 1))
    assert not any(in_bases(checked_stream(np.split(spectra, 12 // count), RTOL, effort="small")))


@pytest.mark.parametrize("count", [1, 8])
def test_a_rough_field_never_does(count):
    assert not any(in_bases(checked_stream(np.split(DATA["chunks"][:32], 32 // count), RTOL, effort="small")))


def test_trials_that_fail_take_a_bounded_share_of_the_work(monkeypatch):
    tried, fit = [], trial.fit
    monkeypatch.setattr(trial, "_has_low_rank", lambda *_: True)
    monkeypatch.setattr(trial, "fit", lambda job, *rest: tried.append(job.batch.size) or fit(job, *rest))
    frames = noise(200, (64, 64))
    assert not any(in_bases(checked_stream(np.split(frames, 200), RTOL, effort="small")))
    assert 2 < len(tried) < 20


@pytest.mark.parametrize("start", ODD_STARTS)
def test_an_odd_start(usual, start):
    batches, size = usual
    found, kind = bytes_after(ODD_STARTS[start](batches[0]), batches)
    assert kind == "bases"
    assert found < 1.25 * size


def test_one_frame_of_noise(usual):
    batches, _ = usual
    spoilt = batches[4].copy()
    spoilt[3] = spoilt.std() * noise(1, SHAPE)[0]
    size, kind = bytes_after([*batches[:4], spoilt], batches[5:])
    assert kind == "bases"
    assert size < 1.25 * bytes_after(batches[:5], batches[5:])[0]


@pytest.mark.parametrize(("first", "second"), [("chunks", "bases"), ("bases", "chunks")])
def test_a_change_of_regime(first, second):
    batches = np.split(DATA[second][:48], 6)
    size, kind = bytes_after(np.split(DATA[first][:32], 4), batches)
    assert kind == second
    assert size < 1.3 * bytes_after([], batches)[0]


def test_reopening_keeps_the_bases(usual, path):
    batches, size = usual
    for batch in batches:
        write(path, [batch], RTOL, "a", effort="small")
    with htrise.open(path) as stream:
        assert all(in_bases(stream))
        assert stream.stored_bytes < 1.3 * size


@pytest.mark.parametrize("effort", ["fast", "balanced", "small"])
@pytest.mark.parametrize("options", [GIVEN, {"tree": "train"}, {"budget": "uniform"}], ids=str)
def test_a_layout_or_a_budget_gives_bases_at_any_effort(options, effort):
    assert (
        in_bases(checked_stream([DATA["bases"][:1], DATA["bases"][1:4]], RTOL, effort=effort, **options)) == [True] * 2
    )


@pytest.mark.parametrize("tile", [None, (256, 3, 10)])
@pytest.mark.parametrize("noisy", [1, 3])
def test_noise_leaves_given_bases_as_they_are(tile, noisy):
    given = {"reshape": (16, 16 if tile else 32, 30), "tree": ((0, 1), 2), "tile": tile}
    batch = DATA["bases"][:8]
    stream = checked_stream([batch], RTOL, **given)
    ranks = stream.ranks
    for seed in range(noisy):
        assert not stream.append(np.float32(noise(2, SHAPE, seed))).grew
    assert stream.append(batch).ranks == ranks
    assert in_bases(stream) == [True, *[False] * noisy, True]
    assert {name: getattr(stream.layout, name) for name in given} == given


@pytest.mark.parametrize(
    ("batch", "rtol"), [(noise(3, SHAPE), RTOL), (DATA["bases"][:3], 1e-8), (DATA["bases"][:3], 0)]
)
def test_a_first_batch_that_bases_do_not_suit_is_a_chunk(batch, rtol):
    stream = checked_stream([batch], rtol, **GIVEN)
    assert in_bases(stream) == [False]
    assert not stream._state.epochs


def test_info_shows_each_run_of_bases_and_of_chunks(path, capsys):
    write(path, [DATA["bases"][:8], np.float32(noise(2, SHAPE)), DATA["bases"][8:16]], RTOL, **GIVEN)
    with htrise.open(path) as stream:
        spans, ranks = list(history.epochs(stream)), stream.ranks
    assert [(*span[:2], span.layout.leaves is None) for span in spans] == [(0, 8, True), (8, 10, False), (10, 18, True)]
    assert spans[-1].ranks == ranks
    assert main(["info", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["reshape"] == list(GIVEN["reshape"])


def test_bases_at_their_limit_give_way_to_new_ones(monkeypatch):
    monkeypatch.setattr("htrise._codecs.bases.bases.MOST_ELEMENTS", 700)
    batches = [np.einsum("i,j->ij", *noise(2, (60,), seed))[None] for seed in range(24)]
    stream = checked_stream(batches, RTOL, tree="flat")
    assert len(stream._state.epochs) > 2
    assert sum(in_bases(stream)) > len(batches) / 2
    gc.collect()
    assert sum(type(it) is Cores and it.geometry.sample_shape == (60, 60) for it in gc.get_objects()) <= 2


def test_a_sample_too_long_for_one_vector_is_a_chunk():
    assert in_bases(htrise.compress(smooth(1, ((1 << 22) + 1,)).astype(np.float32), 0.1, tree="flat")) == [False]
