"""A file of several variables keeps its whole commits when its writer is killed, runs out of room, or has company."""

import errno
import os
import random
from contextlib import suppress

import numpy as np
import pytest

import htrise
from helpers import CODECS, assert_same_bits, assert_within, exit_code, fork, killed_after, noise, room_for, smooth

pytestmark = [
    pytest.mark.parametrize("codec", CODECS, ids=str),
    pytest.mark.filterwarnings("ignore::htrise.UnfinishedFileWarning"),
]


def batches(step, shape=(12, 10)):
    u = smooth(2, shape, step) + 0.02 * noise(2, shape, step)
    u[0, 0, step % shape[1]] = np.nan
    return {"u": u, "exact": np.full((2, shape[0] ** 3), step), "step": [step, step]}


def start(path, codec):
    file = htrise.File(path, "a")
    for name, rtol in [("u", 0.01), ("exact", 0), ("step", 0)]:
        file.require(name, rtol, **codec)
    return file


def whole_steps(path, first=0):
    """How many the file has, once those from `first` on have been seen to be right."""
    with htrise.File(path) as file:
        steps = len(file["step"]) // 2
        assert [len(variable) for variable in file.values()] == [2 * steps] * 3
        for step in range(first, steps):
            given, found = batches(step), {name: file[name][2 * step : 2 * step + 2] for name in file}
            assert_same_bits(np.isnan(found["u"]), np.isnan(given["u"]))
            assert_within(np.nan_to_num(given["u"]), np.nan_to_num(found["u"]), 0.01)
            assert_same_bits(found["exact"], given["exact"])
            assert found["step"].tolist() == given["step"]
        return steps


def test_kill_9_at_random_moments(path, codec):
    def writer(tell):
        file = start(path, codec)
        while True:
            file.append(batches(step := len(file["step"]) // 2))
            os.write(tell, f"{step + 1} ".encode())

    moments, steps = random.Random(0), 0
    for _ in range(15):
        returned = killed_after(writer, moments.uniform(0, 0.02))[-1]
        steps = whole_steps(path, steps)
        assert steps in (returned, returned + 1)
    start(path, codec).close()
    assert whole_steps(path) == steps


def test_a_disk_that_fills_within_any_kind_of_commit(path, codec):
    changes = [
        lambda: file.append(batches(0, (2, 3))),
        lambda: file.append(batches(1, (2, 3))),
        lambda: file.rewind(1),
        lambda: file.store("x", [1.5]),
        lambda: file.create("v", 0.1, **codec),
        lambda: file.attrs.update(a=1),
    ]

    def held():
        return repr(file.attrs), {name: variable[...].tobytes() for name, variable in file.items()}

    with start(path, codec) as file:
        for change in changes:
            before, content, refusals = held(), path.read_bytes(), []
            while True:
                try:
                    with room_for(len(content) + 3 * len(refusals)):
                        change()
                    break
                except OSError as error:
                    refusals.append((error.errno, error.filename))
                assert (held(), path.read_bytes()) == (before, content)
            assert set(refusals) == {(errno.EFBIG, str(path))}
            assert held() != before
        expected = held()
    with htrise.File(path) as file:
        assert held() == expected


def test_a_second_writer_is_refused(path, codec):
    def others():
        for call in [lambda: htrise.File(path, "w"), lambda: start(path, codec), lambda: htrise.open(path, "w", 0)]:
            with pytest.raises(BlockingIOError, match="another writer"):
                call()

    with start(path, codec) as file:
        file.append(batches(0))
        others()
        assert exit_code(fork(others)) == 0
        file.append(batches(1))
    assert whole_steps(path) == 2


def test_a_reader_beside_a_writer_whose_appends_sometimes_fail(path, codec):
    def writer():
        with start(path, codec) as file:
            for step in range(40):
                with suppress(OSError), room_for(file.stored_bytes + 7 * step):
                    file.append(batches(step + 1))
                file.append(batches(step))

    start(path, codec).close()
    child, seen = fork(writer), [0]
    try:
        while os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            seen.append(whole_steps(path, seen[-1]))
    finally:
        assert exit_code(child) == 0
    assert seen == sorted(seen)
    assert whole_steps(path) == 40
