"""Every process writes its own bytes, and an append is still all or nothing."""

import errno
import os
from types import SimpleNamespace

import numpy as np
import pytest

import htrise
from helpers import assert_holds, assert_same_bits, noise, read, smooth
from htrise._api import inspection
from launching import launch

SHAPE = (12, 30)
FIRST, SECOND = smooth(6, SHAPE), noise(6, SHAPE)


def append(stream, comm, batch, subdomains):
    if subdomains:
        return stream.append(np.split(batch, comm.size, 1)[comm.rank], offset=(12 // comm.size * comm.rank, 0))
    return stream.append(np.split(batch, comm.size)[comm.rank])


def assert_has_only_the_first_batch(path):
    """And that a writer carries on from there."""
    with pytest.warns(htrise.UnfinishedFileWarning) as caught, htrise.open(path, "a") as stream:  # noqa: PT031
        assert inspection.readable(stream) == [range(6)]
        stream.append(SECOND[:1])
    assert len(caught) == 1
    assert_holds(read(path), [FIRST, SECOND[:1]], 0.01)


@pytest.mark.parametrize("subdomains", [False, True])
def test_the_file_is_sound_after_any_part_of_the_writes(mpi_job, path, tmp_path, codec, subdomains):
    """The writes are recorded with the exchange that they follow, and then replayed as kills could leave them."""

    def job(comm):
        with htrise.open(path, "w", 0.01, sample_shape=SHAPE, comm=comm, **codec) as stream:
            append(stream, comm, FIRST, subdomains)
            before, writes, pwrite = path.read_bytes(), [], os.pwrite

            def recorded(file, data, offset):
                writes.append((stream._archive.group.exchanges, offset, bytes(data)))
                return pwrite(file, data, offset)

            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(os, "pwrite", recorded)
                append(stream, comm, np.where(SECOND > 2, np.nan, SECOND), subdomains)
            return before, writes, path.read_bytes()

    results = mpi_job(3, job)
    (content, _, after), rng, copy = results[0], np.random.default_rng(0), tmp_path / "killed.htr"
    sizes = [sum(len(data) for *_, data in writes) for _, writes, _ in results]
    assert min(sizes) > sum(sizes) / 10
    assert sum(sizes) == len(after) - len(content)

    def leave(writes, size):
        """So many bytes of one process's writes."""
        with copy.open("r+b") as file:
            for offset, data in writes:
                os.pwrite(file.fileno(), data[: max(size, 0)], offset)
                size -= len(data)

    for step in sorted({write[0] for _, writes, _ in results for write in writes}):
        during = [[write[1:] for write in writes if write[0] == step] for _, writes, _ in results]
        totals = np.array([sum(len(data) for _, data in writes) for writes in during])
        some = [totals * (np.arange(3) == rank) for rank in range(3)] + list(rng.integers(0, totals + 1, (25, 3)))
        for done in [0 * totals, *some, totals]:
            copy.write_bytes(content)
            for writes, size in zip(during, done, strict=True):
                leave(writes, size)
            if (left := copy.read_bytes()) != after:
                assert_has_only_the_first_batch(copy)
        content = left
    assert content == after


# Process argv[2] is killed at its write number argv[3] of the second append, after half of its bytes.
KILLED = """
import os, sys
import numpy as np, htrise
from helpers import noise, smooth
from mpi4py import MPI

comm, pwrite, writes = MPI.COMM_WORLD, os.pwrite, []

def fatal(file, data, offset):
    writes.append(offset)
    if [comm.rank, len(writes)] == [int(it) for it in sys.argv[2:]]:
        pwrite(file, data[: len(data) // 2], offset)
        os.kill(os.getpid(), 9)
    return pwrite(file, data, offset)

with htrise.open(sys.argv[1], "w", 0.01, comm=comm) as stream:
    stream.append(np.split(smooth(6, (12, 30)), 2)[comm.rank])
    os.pwrite = fatal
    stream.append(np.split(noise(6, (12, 30)), 2)[comm.rank])
"""


@pytest.mark.parametrize(("rank", "write"), [(0, 2), (0, 3), (1, 1), (0, 4)], ids=["header", "first", "second", "last"])
def test_a_kill_amid_the_writes_leaves_whole_batches(path, rank, write):
    assert launch(2, "-c", KILLED, path, rank, write).returncode
    assert_has_only_the_first_batch(path)


@pytest.mark.parametrize("subdomains", [False, True])
def test_a_full_disk_at_any_write_of_any_process_stores_nothing(mpi_job, path, codec, subdomains):
    def job(comm):
        pwrite, failures = os.pwrite, []
        with htrise.open(path, "w", 0.01, sample_shape=SHAPE, comm=comm, **codec) as stream:
            append(stream, comm, FIRST, subdomains)
            for culprit in range(comm.size):
                before, length = path.read_bytes(), len(stream)
                for allowed in range(99):
                    left = iter(range(allowed))

                    def full(file, data, offset, left=left):
                        if next(left, None) is None:
                            pwrite(file, data[: len(data) // 2], offset)
                            raise OSError(errno.ENOSPC, "No space left on device")
                        return pwrite(file, data, offset)

                    comm.Barrier()
                    with pytest.MonkeyPatch.context() as patch:
                        patch.setattr(os, "pwrite", full if comm.rank == culprit else pwrite)
                        try:
                            append(stream, comm, SECOND, subdomains)
                            break
                        except OSError as error:
                            failures.append((culprit, error.errno))
                    assert (path.read_bytes(), len(stream)) == (before, length)
        return failures

    first, *others = mpi_job(3, job)
    assert others == [first] * 2
    assert set(first) == {(rank, errno.ENOSPC) for rank in range(3)}
    assert_holds(read(path), [FIRST, SECOND, SECOND, SECOND], 0.01)


def test_processes_on_several_machines_sync_their_bytes_before_the_commit(mpi_job, path):
    def job(comm):
        events, pwrite, fsync = [], os.pwrite, os.fsync
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "uname", lambda: SimpleNamespace(nodename=f"node{comm.rank}"))
            with htrise.open(path, "w", 0.01, comm=comm) as stream:
                group = stream._archive.group
                patch.setattr(os, "pwrite", lambda *given: events.append((group.exchanges, "write")) or pwrite(*given))
                patch.setattr(os, "fsync", lambda file: events.append((group.exchanges, "sync")) or fsync(file))
                append(stream, comm, FIRST, False)
                patch.undo()
                return dict(events), stream[...]  # the last event before each exchange

    (first, values), (second, same) = mpi_job(2, job)
    assert (list(first.values()), list(second.values())) == (["sync"] * 3, ["sync"])
    assert_same_bits(values, same)
    assert_holds(read(path), [FIRST], 0.01)


def test_a_process_that_sees_another_file_at_the_path_commits_nothing(mpi_job, path, tmp_path):
    """As when each machine has an old file in a folder of its own."""

    def job(comm):
        with pytest.MonkeyPatch.context() as patch:
            if comm.rank:
                opened = htrise._mpi.shared_log.SharedLog._open
                patch.setattr("htrise._mpi.shared_log.SharedLog._open", lambda log, _, mode: opened(log, other, mode))
            with htrise.open(path, "w", 0.01, comm=comm) as stream:
                with pytest.raises(ValueError, match="do not all see the same"):
                    append(stream, comm, FIRST, False)
                return len(stream)

    def earlier_job(comm):
        with htrise.open(other, "w", 0.01, comm=comm) as stream:
            append(stream, comm, FIRST, False)

    other = tmp_path / "other.htr"
    mpi_job(2, earlier_job)
    old = other.read_bytes()
    assert mpi_job(2, job) == [0, 0]
    assert (len(read(path)), other.read_bytes()) == (0, old)


@pytest.mark.parametrize("subdomains", [False, True])
def test_the_first_process_writes_the_index_and_the_copies(mpi_job, path, subdomains):
    batches = [noise(66, (12, 1000), seed) for seed in range(3)]

    def job(comm):
        for mode in "wa":
            with htrise.open(path, mode, 0.05, sample_shape=(12, 1000), comm=comm) as stream:
                for step in range(8):
                    append(stream, comm, batches[step % 3], subdomains)
                    stream.flush() if step == 6 else stream.attrs.update(step=step)
                values = stream[::50]
        return stream.stored_bytes, values

    (size, values), other = mpi_job(2, job)
    assert (size, other[0]) == (path.stat().st_size, size)
    assert_same_bits(other[1], values)
    with htrise.open(path) as stream:
        assert (stream._state.record_count, inspection.all_damage(stream)) == (0, [])
        assert_same_bits(stream[::50], values)
    with path.open("r+b") as file:
        file.write(bytes(4096))
    with pytest.warns(htrise.DamagedFileWarning), htrise.open(path) as stream:  # noqa: PT031
        assert inspection.readable(stream) == [range(16, 16 * 66)]
        assert_same_bits(stream[50::50], values[1:])


def test_no_writer_starts_while_any_process_has_the_file(mpi_job, path):
    def job(comm):
        stream = htrise.open(path, "w", 0.01, comm=comm)
        if not comm.rank:
            stream._archive.log.close()  # as if it had been killed
            with pytest.raises(BlockingIOError, match="another writer"):
                htrise.open(path, "w", 0.01)
        comm.Barrier()
        stream._archive.log.close()

    mpi_job(2, job)


@pytest.mark.parametrize("longest", [1 << 30, 200])
def test_no_message_is_longer_than_the_limit(mpi_job, longest):
    class Watched:
        """A communicator that notes the longest buffer of each call, but for the headers."""

        def __init__(self, comm):
            self.comm, self.longest = comm, 0

        def __getattr__(self, name):
            def call(*given):
                buffers = [it[0] if isinstance(it, tuple) else it for it in given if not isinstance(it, int | None)]
                if name != "Iallgather":
                    self.longest = max(self.longest, *(memoryview(it).nbytes for it in buffers))
                return getattr(self.comm, name)(*given)

            return call

    def job(comm):
        from htrise._mpi import mpi

        group, own = mpi.group_for(comm), np.full((20, 20), comm.rank + 1.0)
        group._comm = watched = Watched(group._comm)
        with pytest.MonkeyPatch.context() as patch, group.together():
            patch.setattr(mpi, "_LONGEST_MESSAGE", longest)
            lists = group.gather(b"x" * 700 * comm.rank), group.collect(b"y" * 150), group.broadcast(own, 2).tolist()
            sums = group.total(own.ravel()), group.add(own.copy()), group.fold(own, lambda a, b: np.vstack([a, b]))
        return *lists, *sums, watched.longest

    for rank, (gathered, collected, told, total, added, folded, seen) in enumerate(mpi_job(3, job)):
        assert gathered == [b"", b"x" * 700, b"x" * 1400]
        assert collected == ([] if rank else [b"y" * 150] * 3)
        assert (told, total.tolist()) == ([[3] * 20] * 20, [6] * 400)
        assert rank or (added.tolist(), folded[:, 0].tolist()) == ([[6] * 20] * 20, [1] * 20 + [2] * 20 + [3] * 20)
        assert min(longest, 3000) / 2 < seen <= longest
