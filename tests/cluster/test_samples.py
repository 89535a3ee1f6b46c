"""Each process brings its own samples."""

import os

import numpy as np
import pytest

import htrise
from helpers import BUDGETS, SMALL, assert_holds, assert_same_bits, assert_within, bound_of, noise, read, smooth, write
from htrise._api import inspection

SHAPE = (3, 12, 10)
COUNTS = [(0, 5, 2), (4, 4, 4), (1, 0, 0), (0, 0, 0), (2, 1, 7)]
BATCHES = [smooth(sum(counts), SHAPE, seed) for seed, counts in enumerate(COUNTS)]


def own_samples(batch, counts, rank):
    return batch[sum(counts[:rank]) :][: counts[rank]]


def written(mpi_job, path, batches, rtol, counts=COUNTS, mode="w", **options):
    """Returns the reported errors, once all processes are seen to agree."""

    def job(comm):
        with htrise.open(path, mode, rtol, comm=comm, **options) as stream:
            reports = [stream.append(own_samples(*pair, comm.rank)) for pair in zip(batches, counts, strict=True)]
            facts = stream.layout, stream.shape, np.asarray(stream).tobytes()
        return [(it.error, it.grew, it.ranks) for it in reports], stream.stored_bytes, *facts

    first, *others = mpi_job(len(counts[0]), job)
    assert all(other == first for other in others)
    with htrise.open(path) as stream:
        assert first[1:] == (path.stat().st_size, stream.layout, stream.shape, np.asarray(stream).tobytes())
    return [error for error, _, _ in first[0]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bound": "batch"},
        {"field_axis": 0},
        {"normalize": "zscore", "field_axis": 0},
        {"normalize": "maxabs", "bound": "batch"},
        {"tile": (3, 5, 4)},
        {"tile": (3, 6, 5), "bound": "batch", "budget": "adaptive"},
        {"reshape": (3, 3, 4, 10), "tree": "train"},
        {"max_error": 1e-3},
        {"max_error": (1e-3, 1e-4, 1e-2), "field_axis": 0, "bound": "batch"},
        {"rtol": 1e-11},
        {"rtol": 1e-11, "bound": "batch"},
    ],
    ids=str,
)
def test_the_bound_holds_under_every_option(mpi_job, path, codec, options):
    rtol = (options := {"rtol": 0.003, **options, **codec}).pop("rtol")
    errors = written(mpi_job, path, BATCHES, rtol, **options)
    with htrise.open(path) as stream:
        assert [(it.start, it.stop) for it in inspection.batches(stream)] == [(0, 7), (7, 19), (19, 20), (20, 30)]
        for (start, stop, _), error in zip(inspection.batches(stream), errors[:3] + errors[4:], strict=True):
            original, decoded = np.concatenate(BATCHES)[start:stop], stream[start:stop]
            assert assert_within(original, decoded, rtol, **bound_of(options)) <= 1.01 * error <= 1.01 * rtol
            assert (np.abs(original - decoded) <= np.reshape(options.get("max_error", 1), (-1, 1, 1))).all()


@pytest.mark.parametrize("bound", ["sample", "batch"])
def test_the_processes_samples_may_be_unlike(mpi_job, path, codec, bound):
    huge, tiny, zeros = 1e200 * smooth(2, SHAPE), 1e-200 * smooth(2, SHAPE, 1), np.zeros((2, *SHAPE))
    parts = [
        (zeros, zeros, zeros),
        (zeros, smooth(2, SHAPE), noise(2, SHAPE)),
        (huge, tiny, zeros),
        (zeros, tiny, tiny),
    ]
    batches = [np.concatenate(it) for it in parts]
    written(mpi_job, path, batches, 0.01, [(2, 2, 2)] * 4, bound=bound, **codec)
    assert_holds(read(path), batches, 0.01, bound=bound)


@pytest.mark.parametrize("rtol", [0, 0.01])
def test_missing_values_come_back(mpi_job, path, codec, rtol):
    batches = [np.ma.array(batch, copy=True) for batch in BATCHES]
    batches[0][:, 1, 2], batches[1][5, 0], batches[4][0, :, 3] = np.nan, np.inf, np.ma.masked
    written(mpi_job, path, batches, rtol, **codec)
    found, given = read(path), np.ma.concatenate(batches)
    assert_same_bits(found.mask, given.mask)
    found, given = found.filled(0), given.filled(0)
    assert_same_bits(found[~np.isfinite(given)], given[~np.isfinite(given)])
    assert_within(*(np.where(np.isfinite(given), it, 0) for it in (given, found)), rtol)


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(
    "options",
    [
        *({"budget": budget} for budget in BUDGETS),
        {"rtol": 1e-9},
        {"normalize": "zscore"},
        {"reshape": (180, 2), "rtol": 1e-4},
        {"tile": (3, 6, 5)},
    ],
    ids=str,
)
def test_the_ranks_are_those_of_one_process(mpi_job, count, options):
    options = {"rtol": 0.002, "bound": "batch", "quantize": False, "tree": "balanced", **options}
    batches = [smooth(size, SHAPE, size) for size in (3, 9, 1, 14)]

    def job(comm):
        stream = htrise.Stream(comm=comm, **options)
        return [stream.append(np.array_split(it, comm.size)[comm.rank]).ranks for it in batches], stream[...]

    alone = htrise.Stream(**options)
    expected = [alone.append(batch).ranks for batch in batches]
    for ranks, decoded in mpi_job(count, job):
        assert ranks == expected
        assert_holds(decoded, batches, options["rtol"], **bound_of(options))


def fields(count):
    spectrum = (
        np.fft.rfft2(noise(count, (48, 48))) / (0.02 + np.hypot(*np.ix_(np.fft.fftfreq(48), np.fft.rfftfreq(48)))) ** 2
    )
    return np.fft.irfft2(spectrum)


def waves(count):
    x, (speeds, heights) = np.linspace(0, 1, 600), np.random.default_rng(0).uniform(1, 3, (2, count, 1, 1))
    return heights * np.sin(6 * (speeds * x - np.arange(8)[:, None] / 8)) + np.cos(x * x * 900)


@pytest.mark.parametrize("bound", ["sample", "batch"])
@pytest.mark.parametrize("make", [fields, waves])
def test_a_file_is_about_as_small_as_one_process_makes_it(mpi_job, path, tmp_path, make, bound):
    data = make(256) * np.repeat([1, 0.01, 3, 1] * 2, 32)[:, None, None]
    written(mpi_job, path, np.split(data, 2), 0.001, [(64, 64)] * 2, bound=bound)
    assert_holds(read(path), np.split(data, 2), 0.001, bound=bound)
    alone = write(tmp_path / "one.htr", np.split(data, 2), 0.001, bound=bound)
    assert path.stat().st_size <= 1.03 * alone.stat().st_size


@pytest.mark.parametrize("bound", ["sample", "batch"])
def test_no_samples_pass_between_the_processes(mpi_job, tmp_path, codec, bound):
    def job(comm):
        sent = []
        for count in (20, 400):
            options = codec if codec["quantize"] else codec | {"tree": "flat"}
            with htrise.open(tmp_path / f"{count}.htr", "w", 1e-4, bound=bound, comm=comm, **options) as stream:
                stream.append(smooth(count, (20, 20, 20), comm.rank))
            sent.append((stream._archive.group.sent, stream.stored_bytes))
        return sent

    (few, _), (many, stored) = mpi_job(2, job)[1]
    assert many - few < stored / 50


@pytest.mark.parametrize("options", [SMALL, {"tree": "balanced"}, {"budget": "adaptive", "bound": "batch"}], ids=str)
def test_bases_are_shared_though_processes_come_and_go(mpi_job, path, options):
    counts = [(0, 9, 7), (0, 9, 7), (16, 0, 0), (4, 4, 8), (0, 9, 7), (0, 0, 16)]
    batches = np.split(waves(96), 6)
    written(mpi_job, path, batches, 0.01, counts, **options)
    assert_holds(read(path), batches, 0.01, **bound_of(options))


@pytest.mark.parametrize("options", [{}, {"bound": "batch"}, {"bound": "batch", "normalize": "zscore"}], ids=str)
def test_doubles_are_rounded_into_a_stream_of_floats(mpi_job, path, codec, options):
    batches = [BATCHES[0].astype("f4"), BATCHES[1].copy()]
    batches[1][:4] = batches[1][:4].astype("f4")
    written(mpi_job, path, batches, 3e-7, COUNTS[:2], **options, **codec)
    assert_holds(read(path), batches, 3e-7, **options)


def test_a_run_repeats_and_any_job_carries_on(mpi_job, path, tmp_path, codec):
    for place in (path, tmp_path / "again.htr"):
        written(mpi_job, place, BATCHES, 0.01, **codec)
    assert path.read_bytes() == (tmp_path / "again.htr").read_bytes()
    before = read(path)
    write(path, BATCHES[:1], None, "a")
    written(mpi_job, path, BATCHES[1:2], 0.001, [(7, 5)], "a")
    assert_same_bits(read(path)[:30], before)
    assert_holds(read(path)[30:], BATCHES[:2], 0.01)
    assert_within(BATCHES[1], read(path)[37:], 0.001)


def test_a_file_of_several_variables(mpi_job, path, codec):
    def job(comm):
        with htrise.File(path, "w", comm=comm) as file:
            file.create("u", 0.01, dims=("time", "z", "y", "x"), **codec).attrs["units"] = "m"
            file.require("time", 0)
            file.store("x", np.arange(10))
            for start in (0, 6):
                file.append(
                    {"u": BATCHES[1][start + 2 * comm.rank :][:2], "time": None if comm.rank else start + np.arange(6)}
                )
            file.rewind(9)
            file["u"].append_sample(BATCHES[0][0] if comm.rank == 1 else None)
            file.flush()
            return file["u"].attrs["units"], file["x"][-1], file["time"][...].tolist(), file["u"]._threads

    threads = max(htrise.Stream(0)._threads // 3, 1)
    assert mpi_job(3, job) == [("m", 9, list(range(9)), threads)] * 3
    with htrise.File(path) as file:
        assert_holds(file["u"], [BATCHES[1][:9], BATCHES[0][:1]], 0.01)


def test_a_job_of_one_process_writes_what_no_job_does(mpi_job, path, tmp_path, codec):
    def job(comm):
        with htrise.open(path, "w", 0.01, comm=comm, **codec) as stream:
            for batch in (None, *BATCHES):
                stream.append(batch)
                stream.append_sample(None)

    mpi_job(1, job)
    assert path.read_bytes() == write(tmp_path / "one.htr", BATCHES, 0.01, **codec).read_bytes()


def test_compress_shares_out_one_array(mpi_job):
    found = mpi_job(3, lambda comm: htrise.compress(BATCHES[4], 0.01, batch_size=3, comm=comm)[...])
    assert_within(BATCHES[4], found[0], 0.01)
    assert_same_bits(found[2], found[0])


FAULTS = {
    "shape": (lambda stream, good: stream.append(good[:, :2]), ValueError, "shape"),
    "type": (lambda stream, good: stream.append(good.astype("f4")), ValueError, "in one type"),
    "complex": (lambda stream, good: stream.append(good * 1j), TypeError, "complex"),
    "ragged": (lambda stream, good: stream.append([good[0], good[0, 0]]), ValueError, "one shape"),
    "offset": (lambda stream, good: stream.append(good, offset=(0, 0, 0)), ValueError, "only one gives offset"),
}


@pytest.mark.parametrize("culprit", [0, 2])
def test_bad_input_on_one_process_raises_the_same_error_on_all(mpi_job, path, codec, culprit):
    def job(comm):
        good, errors, guilty = smooth(2, SHAPE, comm.rank), [], comm.rank == culprit
        with htrise.open(path, "w", 0.01, comm=comm, **codec) as stream:
            stream.append(good)
            before = path.read_bytes(), stream.ranks, len(stream)
            for fault, kind, words in FAULTS.values():
                with pytest.raises(kind, match=words) as caught:
                    fault(stream, good) if guilty else stream.append(noise(2, SHAPE))
                errors.append(str(caught.value))
            with pytest.raises(ValueError, match="all must give the same"):
                stream.rewind(1 + guilty)
            with pytest.raises(TypeError):
                stream.attrs["note"] = object() if guilty else 1
            assert (path.read_bytes(), stream.ranks, len(stream)) == before
            stream.append(good)
        with pytest.raises(ValueError, match="rtol must be"):
            htrise.open(path, "w", 2 if guilty else 0.01, comm=comm)
        with pytest.raises(FileExistsError):
            htrise.open(path, "x", 0.01, comm=comm)
        with pytest.raises(ValueError, match="all must give the same"):
            htrise.Stream(0.1 if guilty else 0.01, comm=comm)
        return errors

    first, *others = mpi_job(3, job)
    assert others == [first] * 2
    assert_holds(read(path), [smooth(2, SHAPE, rank) for rank in range(3)] * 2, 0.01)


@pytest.mark.parametrize("count", [2, 3], ids=["all bring samples", "one brings none"])
def test_a_failure_amid_the_work_reaches_all(mpi_job, path, codec, count):
    def job(comm):
        from helpers import room_for

        def exhausted(*_, **__):
            raise MemoryError

        own = np.s_[: 2 * (comm.rank < 2)]
        with htrise.open(path, "w", 0.01, bound="batch", comm=comm, **codec) as stream:
            stream.append(smooth(2, SHAPE, comm.rank)[own])
            before = path.read_bytes()
            with pytest.MonkeyPatch.context() as patch:
                for name in ("_model.frontier.Frontier.finish", "_core.pack") * comm.rank:
                    patch.setattr(f"htrise.{name}", exhausted)
                with pytest.raises(MemoryError):
                    stream.append(noise(2, SHAPE)[own])
            with room_for(len(before) + 100), pytest.raises(OSError, match="too large"):
                stream.append(noise(2, SHAPE)[own])
            assert path.read_bytes() == before
            stream.append(smooth(2, SHAPE, 2 + comm.rank)[own])

    mpi_job(count, job)
    assert_holds(
        read(path), np.split(np.concatenate([smooth(2, SHAPE, it) for it in range(4)]), 2), 0.01, bound="batch"
    )


@pytest.mark.parametrize(
    ("fault", "words"), [("raise", "process 1 has left with KeyError"), ("skip", "different calls")]
)
def test_a_process_that_strays_hangs_no_other(mpi_job, path, fault, words):
    def job(comm):
        try:
            with htrise.open(path, "w", 0.01, comm=comm) as stream:
                stream.append(BATCHES[0])
                if comm.rank and fault == "raise":
                    raise KeyError(words)
                if not comm.rank:
                    stream.append(BATCHES[1])
        except (KeyError, RuntimeError) as error:
            return str(error)

    assert all(words in message for message in mpi_job(2, job))
    assert_holds(read(path), BATCHES[:1] * 2, 0.01)


def test_a_process_that_leaves_a_stream_in_memory_hangs_no_other(mpi_job):
    def fill(stream, leaves):
        stream.append(BATCHES[0])
        if leaves:
            raise KeyError("has left with KeyError")
        stream.append(BATCHES[1])

    def job(comm):
        stream = htrise.Stream(0.01, comm=comm)
        with pytest.raises(KeyError if comm.rank else RuntimeError, match="has left with KeyError"), stream:
            fill(stream, comm.rank)
        return stream[...]

    for decoded in mpi_job(2, job):
        assert_holds(decoded, BATCHES[:1] * 2, 0.01)


def test_what_is_no_communicator_is_refused(path):
    with pytest.raises(TypeError, match="mpi4py communicator"):
        htrise.open(path, "w", 0.01, comm=4)
    assert not os.path.exists(path)
