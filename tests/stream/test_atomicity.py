"""An append is all or nothing."""

import errno
import fcntl
import itertools
import os
import signal
import sys
from collections import Counter
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import htrise
from helpers import (
    CHUNKS,
    assert_carried_on,
    assert_same_bits,
    checked_stream,
    exit_code,
    fork,
    noise,
    read,
    room_for,
    smooth,
    summary,
    write,
)
from htrise._api import inspection

SHAPE = (4, 5)
FIRST, SECOND, THIRD = smooth(1, SHAPE), noise(2, SHAPE), noise(1, SHAPE, 1)
PACKAGE = os.path.dirname(htrise.__file__)
STATEFUL = ("bases.py", "writing.py")


@contextmanager
def tracing(on_line):
    """Call `on_line(place)` before each line of the package."""

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            on_line((frame.f_code.co_filename, frame.f_lineno))
        return trace

    previous = sys.gettrace()
    with np.errstate(**np.geterr()):  # in case an inner one is interrupted as it ends
        sys.settrace(trace)
        try:
            yield
        finally:
            sys.settrace(previous)


def interrupted(action, place, visit):
    """Whether that visit to the line came, and raised KeyboardInterrupt."""
    visits = itertools.count()

    def on_line(here):
        if here == place and next(visits) == visit:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), tracing(on_line):
        action()
        return False
    return True


def lines_of(action):
    """The first two visits to each line. Of the many in the coder that keep nothing, a tenth."""
    places = []
    with tracing(places.append):
        action()
    visits = [(place, visit) for place, count in Counter(places).items() for visit in range(min(count, 2))]
    stateless = [it for it in visits if "_codecs/bases" in it[0][0] and not it[0][0].endswith(STATEFUL)]
    return [it for it in visits if it not in stateless] + stateless[::10]


@pytest.mark.parametrize(
    ("in_file", "earlier", "options"),
    [(True, [FIRST], {}), (False, [FIRST], {"normalize": "maxabs"}), (True, [], {"field_axis": 0})],
    ids=["file", "memory", "first batch"],
)
def test_ctrl_c_at_every_line_of_an_append(codec, path, monkeypatch, in_file, earlier, options):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # hundreds of files are closed

    def start():
        stream = (
            htrise.open(path, "w", 0.01, **codec, **options) if in_file else htrise.Stream(0.01, **codec, **options)
        )
        for batch in earlier:
            stream.append(batch)
        return stream

    outcomes = {}
    for batches in [[], [SECOND]]:
        with start() as stream:
            for batch in batches:
                stream.append(batch)
            state = summary(stream)
            stream.append(THIRD)
            outcomes[state] = stream[...]
    with start() as stream:
        lines = lines_of(lambda: stream.append(SECOND))

    seen = []
    for place, visit in lines:
        with start() as stream:
            if interrupted(lambda stream=stream: stream.append(SECOND), place, visit):
                seen.append(summary(stream))
            expected = outcomes[summary(stream)]
            assert not in_file or path.stat().st_size == stream.stored_bytes, place
            stream.append(THIRD)
            assert_same_bits(stream, expected)
        if in_file:
            assert_same_bits(read(path), expected)
    assert len(seen) > (150 if codec == CHUNKS else 200)  # which has fewer lines to run
    assert set(seen) == outcomes.keys()


def test_ctrl_c_at_every_line_of_storing_an_attribute(path):
    with htrise.open(write(path, [FIRST], 0.01), "a") as stream:
        lines = lines_of(lambda: stream.attrs.update(step=-1))
    for step, (place, visit) in enumerate(lines):
        with htrise.open(path, "a") as stream:
            before = stream.attrs["step"]
            interrupted(lambda step=step, stream=stream: stream.attrs.update(step=step), place, visit)
            after = stream.attrs["step"]
        with htrise.open(path) as stream:
            assert stream.attrs["step"] == after in (before, step)


def test_ctrl_c_at_every_line_of_writing_an_index(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # hundreds of files are closed
    values = np.random.default_rng(0).integers(0, 256, (14, 1, 6000), np.uint8)

    def start():
        """The next record is the one after which the first index is due."""
        stream = htrise.open(path, "w", 0, quantize=False)
        for batch in values[:12]:
            stream.append(batch)
        return stream

    with start() as stream:
        lines = lines_of(lambda: stream.attrs.update(a=1))
    assert any(place[0].endswith("index_tree.py") for place, _ in lines)
    for place, visit in (it for it in lines if not it[1] and "_container" in it[0][0]):
        with start() as stream:
            interrupted(lambda stream=stream: stream.attrs.update(a=1), place, visit)
            assert path.stat().st_size == stream.stored_bytes, place
            stream.append(values[12])
            attrs = dict(stream.attrs)
        with htrise.open(path) as stream:
            assert (dict(stream.attrs), inspection.all_damage(stream)) == (attrs, []), place
            assert_same_bits(stream, values[:13, 0])


def test_a_disk_that_fills_at_any_byte(codec, path):
    expected = checked_stream([FIRST, SECOND], 0.01, **codec)
    needed = expected.stored_bytes - checked_stream([FIRST], 0.01, **codec).stored_bytes
    with htrise.open(path, "w", 0.01, **codec) as stream:
        stream.append(FIRST)
        before, content = summary(stream), path.read_bytes()
        for room in range(needed):
            with pytest.raises(OSError, match=path.name) as caught, room_for(len(content) + room):
                stream.append(SECOND)
            assert caught.value.errno == errno.EFBIG
            assert (summary(stream), path.read_bytes()) == (before, content)
        stream.append(SECOND)
    assert_same_bits(read(path), expected)


def test_a_disk_too_full_for_the_end_mark(path):
    stream = htrise.open(path, "w", 0.01)
    stream.append(FIRST)
    expected = stream[...]
    with pytest.raises(OSError, match=path.name), room_for(stream.stored_bytes + 5):
        stream.close()
    with pytest.warns(UserWarning, match="was not closed"):
        write(path, [], None, "a")
    assert_same_bits(read(path), expected)


def test_a_failed_save_leaves_the_older_file(path):
    content, stream = write(path, [FIRST], 0.01).read_bytes(), checked_stream([SECOND], 0.01)
    with pytest.raises(OSError, match=path.name), room_for(100):
        stream.save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (content, [path.name])


def test_flush_empties_the_drives_cache_where_fsync_does_not(path, monkeypatch):
    commands, failures = [], [errno.ENOTSUP, errno.EIO]

    def control(_, command):
        commands.append(command)
        if failures:
            raise OSError(failures.pop(0), "from the drive")

    with htrise.open(path, "w", 0.01) as stream:
        monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        monkeypatch.setattr(fcntl, "fcntl", control)
        stream.flush()
        with pytest.raises(OSError, match="from the drive"):
            stream.flush()
        assert commands == [51] * 2


def test_flush_and_close_reach_the_disk(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(path.stat().st_size))
    with htrise.open(path, "w", 0.01) as stream:
        stream.append(FIRST)
        stream.flush()
        assert synced[-1] == stream.stored_bytes
        stream.append(SECOND)
    assert synced[-1] == stream.stored_bytes


@pytest.mark.parametrize("writes", range(5))
def test_kill_9_in_the_middle_of_a_write(codec, path, writes):
    def writer():
        stream, count, pwrite = htrise.open(path, "w", 0.01, **codec), itertools.count(), os.pwrite
        stream.append(FIRST)

        def torn(file, data, offset):
            if next(count) == writes:
                pwrite(file, data[: len(data) // 2], offset)
                os.kill(os.getpid(), signal.SIGKILL)
            return pwrite(file, data, offset)

        os.pwrite = torn
        for returned in itertools.count():
            path.with_suffix(".count").write_text(str(returned))
            stream.append(noise(2, SHAPE, returned))

    assert exit_code(fork(writer)) == -signal.SIGKILL
    survivors = [FIRST, *(noise(2, SHAPE, seed) for seed in range(int(path.with_suffix(".count").read_text())))]
    with pytest.warns(UserWarning, match="was not closed"):
        assert_same_bits(read(path), checked_stream(survivors, 0.01, **codec))
    with pytest.warns(UserWarning, match="was not closed"):
        write(path, [THIRD], None, "a")
    assert_carried_on(read(path), [*survivors, THIRD], len(survivors), 0.01, **codec)
