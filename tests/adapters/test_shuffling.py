import multiprocessing
import os

import numpy as np
import pytest

import htrise
from helpers import smooth

SHAPE = (3, 8, 10)


@pytest.fixture
def saved(path):
    def saved(**options):
        with htrise.open(path, "w", 1e-3, quantize=False, **options) as stream:
            for seed, count in enumerate((40, 1, 300, 90)):
                stream.append(smooth(count, SHAPE, seed) ** (1 + seed))
            return stream.latents()

    return saved


@pytest.mark.parametrize(
    "options", [{}, {"normalize": "maxabs"}, {"field_axis": 0}, {"tile": (3, 5, 4)}, {"max_error": 1e-3}]
)
@pytest.mark.parametrize("notes", [0, 1 << 25])
def test_latents_in_any_order(saved, path, options, notes, monkeypatch):
    monkeypatch.setattr("htrise._api.shuffling._MOST_BYTES", notes)
    expected, order = saved(**options), np.random.default_rng(0).permutation(431)
    with htrise.open(path) as stream:
        for index in (*order[:20], *np.array_split(order, 40), [7, 40, 7], [], slice(None, None, -50)):
            np.testing.assert_array_equal(stream.latents(index), expected[index], strict=True)


def test_a_second_read_takes_only_the_latents_own_bytes(saved, path, monkeypatch):
    expected, sizes, pread = saved(), [], os.pread
    with htrise.open(path) as stream:
        stream.latents(400)
        monkeypatch.setattr(os, "pread", lambda file, size, offset: sizes.append(size) or pread(file, size, offset))
        stream.latents(390)
    assert sizes == [4 * expected[0].size]


def test_damage_after_the_first_read_is_reported(saved, path):
    expected = saved()
    with htrise.open(path) as stream, open(path, "r+b") as file:
        stream.latents(400)
        file.seek(path.read_bytes().index(expected[390].astype("<f4").tobytes()))
        file.write(b"oops")
        file.flush()
        with pytest.raises(htrise.FormatError):
            stream.latents(390)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_worker_processes_read_latents(saved, path, method):
    expected, order = saved(), np.random.default_rng(0).permutation(431)
    with htrise.open(path) as stream, multiprocessing.get_context(method).Pool(2) as pool:
        found = pool.map(stream.latents, np.array_split(order, 60))
    np.testing.assert_array_equal(np.concatenate(found), expected[order])
