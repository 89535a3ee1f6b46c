"""Other threads, processes and writers."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import htrise
from helpers import (
    assert_carried_on,
    assert_same_bits,
    assert_within,
    checked_stream,
    exit_code,
    fork,
    noise,
    read,
    smooth,
    write,
)
from htrise import _core, _threads

SHAPE = (24, 20, 18)
BATCHES = [smooth(4, SHAPE, seed) for seed in range(6)]


def test_a_second_writer_is_refused_and_harms_nothing(path):
    def try_to_write():
        for call in [lambda: htrise.open(path, "w", 0.1), lambda: htrise.open(path, "a"), lambda: other.save(path)]:
            with pytest.raises(BlockingIOError, match="another writer"):
                call()

    other = htrise.Stream(0.1)
    with htrise.open(path, "w", 0.01) as stream:
        stream.append(BATCHES[0])
        try_to_write()
        assert exit_code(fork(try_to_write)) == 0
        stream.append(BATCHES[1])
    assert_carried_on(read(write(path, BATCHES[2:3], None, "a")), BATCHES[:3], 2, 0.01)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524, errno.EIO])
def test_a_file_system_without_locks(path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "from flock")

    monkeypatch.setattr(fcntl, "flock", refuse)
    if code == errno.EIO:
        with pytest.raises(OSError, match="from flock"):
            write(path, BATCHES[:1], 0)
        return
    with pytest.warns(UserWarning, match="has no locks"):
        write(path, BATCHES[:1], 0)
    assert_same_bits(read(path), BATCHES[0])


def v1_quota(folder, quota):
    return {f"v1/{folder}/cpu.cfs_quota_us": quota, f"v1/{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("groups", "root", "files", "cpus"),
    [
        ("0::/", "/", {"v2/cpu.max": "150000 100000"}, 2),
        ("0::/job/step", "/", {"v2/job/step/cpu.max": "max 100000", "v2/job/cpu.max": "300000 100000"}, 3),
        ("0::/job/step", "/", {"v2/job/step/cpu.max": "50000 100000", "v2/job/cpu.max": "300000 100000"}, 1),
        ("0::/job", "/", {"v2/job/cpu.max": "max 100000", "v2/other/cpu.max": "1 1"}, _threads.MOST_THREADS),
        ("3:cpuset:/\n2:cpu,cpuacct:/job/step\n0::/", "/", v1_quota("job", 200000) | v1_quota("job/step", -1), 2),
        ("2:cpu,cpuacct:/docker/abc", "/docker/abc", v1_quota(".", 400000), 4),
        ("nonsense", "/", {}, _threads.MOST_THREADS),
    ],
)
def test_the_cpu_quota_of_a_cgroup(tmp_path, groups, root, files, cpus):
    mounts = f"37 36 0:33 {root} {tmp_path}/v1 rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    mounts += f"46 36 0:42 {root} {tmp_path}/v2 rw,relatime - cgroup2 cgroup2 rw\n"
    for name, content in (files | {"cgroup": groups, "mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert _threads._cpu_quota(str(tmp_path)) == cpus


def test_a_writer_that_is_dropped_releases_its_lock(path):
    htrise.open(path, "w", 0.01).append(BATCHES[0])
    with pytest.warns(UserWarning, match="was not closed"):
        write(path, BATCHES[1:2], None, "a")
    assert len(read(path)) == 8


@pytest.mark.filterwarnings("ignore:.*was not closed")
def test_a_reader_between_any_two_writes_sees_whole_batches(codec, path, monkeypatch):
    seen, pwrite = [], os.pwrite

    def in_pieces(file, data, offset):
        seen.append(read(path))
        return pwrite(file, data[:500], offset)

    with htrise.open(path, "w", 0.01, **codec) as stream:
        monkeypatch.setattr(os, "pwrite", in_pieces)
        for batch in BATCHES[:3]:
            stream.append(batch)
    assert {len(values) for values in seen} == {0, 4, 8, 12}
    expected = read(path)
    for values in seen:
        assert values.tobytes() == expected[: len(values)].tobytes()


@pytest.mark.filterwarnings("ignore:.*was not closed")
@pytest.mark.parametrize("in_file", [False, True])
def test_readers_in_threads_during_appends(codec, path, in_file):
    expected, done = checked_stream(BATCHES * 3, 1e-4, **codec)[:, 3], threading.Event()
    stream = htrise.open(path, "w", 1e-4, **codec) if in_file else htrise.Stream(1e-4, **codec)

    def keep_reading(reopen):
        while True:
            last = done.is_set()
            values = (htrise.open(path) if reopen else stream)[:, 3]
            assert len(values) % 4 == 0
            assert_same_bits(values, expected[: len(values)])
            if last:
                return len(values)

    with stream, ThreadPoolExecutor(2) as pool:
        stream.append(BATCHES[0])
        readers = [pool.submit(keep_reading, reopen) for reopen in (False, in_file)]
        try:
            for batch in (BATCHES * 3)[1:]:
                stream.append(batch)
        finally:
            done.set()
        assert [reader.result() for reader in readers] == [72, 72]


def test_two_streams_in_two_threads(codec):
    def compress(rtol):
        return checked_stream(BATCHES, rtol, threads=2, **codec)[...]

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(compress, [1e-2, 1e-9]))
    assert_same_bits(together, [compress(1e-2), compress(1e-9)])


def test_two_threads_append_to_one_stream(codec, path):
    batches = [noise(2, (5, 6), seed) + 10 * seed for seed in range(20)]
    with htrise.open(path, "w", 1e-4, **codec) as stream, ThreadPoolExecutor(2) as pool:
        list(pool.map(stream.append, batches))
    found = sorted(np.split(read(path), 20), key=np.mean)
    assert_within(np.concatenate(batches), np.concatenate(found), 1e-4)


def test_a_forked_child_appends_and_reads(codec, path):
    stream, expected = (
        checked_stream(BATCHES[:1], 1e-3, threads=3, **codec),
        checked_stream(BATCHES[:2], 1e-3, threads=3, **codec),
    )
    expected.save(path)

    def child():
        stream.append(BATCHES[1])
        assert_same_bits(stream, expected)
        assert_same_bits(reader, expected)

    with htrise.open(path, threads=3) as reader:
        assert exit_code(fork(child)) == 0
    assert len(stream) == 4


def test_a_forked_child_cannot_spoil_its_parents_file(path):
    def child():
        with pytest.raises(ValueError, match="before a fork"):
            stream.append(BATCHES[1])
        assert_within(BATCHES[0], stream[...], 0.01)
        stream.close()

    with htrise.open(path, "w", 0.01) as stream:
        stream.append(BATCHES[0])
        content = path.read_bytes()
        assert exit_code(fork(child)) == 0
        assert path.read_bytes() == content
        with pytest.raises(BlockingIOError):
            htrise.open(path, "a")
        stream.append(BATCHES[1])
    assert len(read(path)) == 8


@pytest.mark.parametrize("in_file", [False, True])
def test_a_child_that_is_forked_while_another_thread_appends(path, monkeypatch, in_file):
    stream = htrise.open(path, "w", 0.01) if in_file else htrise.Stream(0.01)
    stream.append(BATCHES[0])
    begun, forked, parent, pack = threading.Event(), threading.Event(), os.getpid(), _core.pack

    def slow(*given, **more):
        if os.getpid() == parent:
            begun.set()
            forked.wait()
        return pack(*given, **more)

    def child():
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(100)
        stream.save(path.with_name("copy.htr"))
        assert len(read(path.with_name("copy.htr"))) == 4
        with pytest.raises(ValueError, match="before a fork") if in_file else nullcontext():
            stream.append(BATCHES[1])
        stream.close()

    monkeypatch.setattr(_core, "pack", slow)
    with stream, ThreadPoolExecutor(1) as pool:
        pool.submit(stream.append, BATCHES[1])
        begun.wait()
        code = exit_code(fork(child))
        forked.set()
    assert (code, len(stream)) == (0, 8)


def test_python_exits_cleanly_while_a_daemon_thread_appends():
    program = """
import threading, numpy, htrise
stream, begun = htrise.Stream(0.1), threading.Event()
def work():
    while True:
        stream.append(numpy.ones((64, 32, 32, 32)))
        begun.set()
threading.Thread(target=work, daemon=True).start()
begun.wait()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
