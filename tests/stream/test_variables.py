"""Several variables in one file."""

import pickle
import sys
import tracemalloc

import numpy as np
import pytest

import htrise
from helpers import assert_holds, assert_same_bits, noise, read, smooth, summary, write

U, V = smooth(6, (8, 9)), smooth(6, (5,), 1).astype(np.float32)
TIME = np.arange(6).astype("M8[h]")


@pytest.fixture
def run(path):
    with htrise.File(path, "w") as file:
        file.attrs["title"] = "run"
        file.create("u", 0.01, dims=("time", "y", "x")).attrs["units"] = "m/s"
        file.create("ocean/v", rtol=1e-4, normalize="zscore")
        file.create("time", rtol=0, dims="time")
        file.store("x", np.arange(9.0), dims=("x",)).attrs["units"] = "m"
        for part in (slice(4), slice(4, 6)):
            reports = file.append({"u": U[part], "ocean/v": V[part], "time": TIME[part]})
    assert 0 < reports["u"].error <= 0.01
    return path


def test_a_file_is_a_mapping_of_its_variables(run):
    with htrise.File(run) as file:
        assert list(file) == ["u", "ocean/v", "time", "x"]
        assert file["/ocean/v"] is file["ocean/v"]
        assert ("ocean" in file, 3 in file, file.get("w")) == (False, False, None)
        assert [it.dims for it in file.values()] == [("time", "y", "x"), None, ("time",), ("x",)]
        assert [dict(it.attrs) for it in file.values()] == [{"units": "m/s"}, {}, {}, {"units": "m"}]
        assert [it.name for it in file.values()] == list(file)
        assert dict(file.attrs) == {"title": "run"}
        assert_holds(file["u"], [U], 0.01)
        assert_holds(file["ocean/v"], [V], 1e-4, normalize="zscore")
        assert_same_bits(file["time"], TIME)
        assert_same_bits(file["x"][2:4], [2.0, 3.0])
        assert 0 < file.stored_bytes - sum(it.stored_bytes for it in file.values()) < 120
        assert file.stored_bytes == run.stat().st_size
        assert "'ocean/v'" in repr(file)
        with pytest.raises(KeyError, match="it has 'u', 'ocean/v'"):
            file["w"]
    for name in ("u", "x"):
        with pytest.raises(ValueError, match="is closed"):
            file[name][0]


def test_open_takes_a_name_or_lists_them(run):
    with htrise.open(run, var="u") as stream:
        assert_holds(stream, [U], 0.01)
    for name, message in [(None, "4 variables.*'u', 'ocean/v', 'time', 'x'"), ("w", "no variable 'w'"), ("x", "fixed")]:
        with pytest.raises(ValueError, match=message):
            htrise.open(run, var=name)
    with pytest.raises(ValueError, match="4 variables"):
        htrise.open(run, "a")
    write(write(run, [U], 0, "a", var="w"), [U[:1]], None, "a", var="u")
    with htrise.File(run) as file:
        assert (len(file["w"]), len(file["u"])) == (6, 7)


def test_a_single_stream_is_a_file_of_one_variable(path):
    with htrise.File(write(path, [U], 0.01)) as file:
        assert list(file) == ["data"]
    with htrise.File(path, "w") as file:
        file.create("u", 0).append(U)
    assert_same_bits(read(path), U)
    htrise.File(path, "w").close()
    with htrise.File(path) as file:
        assert len(file) == 0
    with pytest.raises(ValueError, match="0 variables"):
        htrise.open(path)


def test_modes(run):
    with pytest.raises(FileExistsError):
        htrise.File(run, "x")
    with htrise.File(run) as file:
        changes = [lambda: file.create("w", 0), lambda: file.store("w", 1), lambda: file.append({"u": U})]
        for change in [*changes, lambda: file.rewind(0), lambda: file.attrs.update(a=1), lambda: file.require("u")]:
            with pytest.raises(ValueError, match='mode "a"'):
                change()
    with htrise.File(run, "a") as file:
        file["u"].close()  # it is the file's to close
        file.append({"u": U})
        file.flush()
    with htrise.open(run, var="u") as stream:
        assert_holds(stream, [U, U], 0.01)


def test_an_append_stores_all_variables_or_none(run):
    with htrise.File(run, "a") as file:
        before, content = summary(file["u"]), run.read_bytes()
        for others, message in [
            ({"ocean/v": V[:, :3]}, r"in 'ocean/v': .*\(3,\)"),
            ({"w": V}, "no variable 'w'"),
            ({"x": V}, "fixed array"),
            ({"/u": U}, "twice"),
        ]:
            with pytest.raises(ValueError, match=message):
                file.append({"u": noise(2, (8, 9))} | others)
            assert (summary(file["u"]), run.read_bytes()) == (before, content)
        assert file.append({}) == {}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda file: file.create("u", 0.1), ValueError, "already has 'u'"),
        (lambda file: file.store("/x", 1), ValueError, "already has 'x'"),
        (lambda file: file.store("ocean", 1), ValueError, "a variable and a group"),
        (lambda file: file.store("u/a", 1), ValueError, "a variable and a group"),
        (lambda file: file.store("a//b", 1), ValueError, "cannot name"),
        (lambda file: file.store("a" * 2000, 1), ValueError, "up to 1024"),
        (lambda file: file.store(1, 1), TypeError, "must be text"),
        (lambda file: file.create("w"), TypeError, "rtol is missing"),
        (lambda file: file.create("w", 0, dims=()), ValueError, "axis of samples"),
        (lambda file: file.create("w", 0, dims=(1,)), TypeError, "names of the axes"),
        (lambda file: file.create("w", 0, dims=("t",), sample_shape=(2,)), ValueError, "2 axes"),
        (lambda file: file.store("w", [1], dims=("a", "b")), ValueError, "1 axes"),
        (lambda file: file.store("w", [None]), TypeError, "objects other than text"),
        (lambda file: file.store("w", np.zeros(2, "f4,f4")), TypeError, "each of its fields"),
        (lambda file: file.store("w", [[1], [2, 3]]), ValueError, "one shape"),
        (lambda file: file.store("w", np.broadcast_to(0.0, 1 << 40)), ValueError, "limit of 1 GiB"),
        (lambda file: file.append(U), TypeError, "a batch for each name"),
        (lambda file: file.require("u", dims=("a", "b", "c")), ValueError, "created with dims"),
        (lambda file: file.require("u", normalize="zscore"), ValueError, "written with normalize="),
    ],
)
def test_refusals_change_nothing(run, call, error, message):
    content = run.read_bytes()
    with htrise.File(run, "a") as file, pytest.raises(error, match=message):
        call(file)
    assert run.read_bytes() == content


def test_dims_must_fit_the_first_batch(path):
    with htrise.File(path, "w") as file, pytest.raises(ValueError, match="3 axes"):
        file.create("u", 0.1, dims=("y", "x")).append(U)


def test_require_changes_a_bound_and_the_options_show(run):
    with htrise.File(run, "a") as file:
        assert file.require("u", 1e-6, dims=("time", "y", "x"), threads=1) is file["u"]
        assert file.require("w", 0.5).options["rtol"] == 0.5
        file.append({"u": U})
    with htrise.File(run) as file:
        assert_holds(htrise.compress(file["u"][6:], 0), [U], 1e-6)
        options = file["ocean/v"].options
        assert (file["u"].options["rtol"], options["normalize"], options["sample_shape"]) == (1e-6, "zscore", (5,))
        assert htrise.Stream(**options).options == options


@pytest.mark.parametrize(
    "array",
    [
        np.float32("nan"),
        "h\xe9",
        "",
        np.array([[1, -2], [3, 2**62]], ">i8").T,
        np.empty((0, 3), np.uint8),
        np.array(["2020-02-29", "NaT"], "M8[ns]"),
        np.array([5], "m8[s]"),
        np.array([b"a", b"bc\xff"]),
        np.array(["a", "\U0001f30a"], ">U2"),
        np.array([["a\0", "\udc80"], ["", "long"]], object),
        np.array([b"\xff\0", b""], object),
        np.array("one", object),
        np.array([True, False]),
        np.array([1 + 2j]),
        np.array([1.5], np.longdouble),
        np.ma.masked_equal(np.int16([1, -9, 3]), -9),
    ],
    ids=ascii,
)
def test_fixed_arrays_are_kept_exactly(path, array):
    with htrise.File(path, "w") as file:
        file.store("a", array)
    array = np.asanyarray(array)
    with htrise.File(path) as file:
        found = file["a"][...]
        assert (file["a"].shape, file["a"].dtype, type(found)) == (array.shape, array.dtype, type(array))
        assert (found.shape, found.dtype, repr(found.tolist())) == (array.shape, array.dtype, repr(array.tolist()))
        assert array.dtype.kind == "O" or np.asarray(file["a"]).tobytes() == np.asarray(array).tobytes()


def test_a_file_and_its_variables_pickle_as_a_path(run):
    with htrise.File(run) as file:
        pickles = [pickle.dumps(it) for it in (file, file["u"], file["x"])]
    with htrise.File(run, "a") as file:
        file.rewind(1)
    assert max(map(len, pickles)) < 200 + len(str(run))
    file, u, x = map(pickle.loads, pickles)
    assert_same_bits(file["u"], u)
    assert (len(u), x[3]) == (6, 3)
    write(run, [U], 0)
    with pytest.raises(ValueError, match="was overwritten"):
        pickle.loads(pickles[0])


def test_saving_one_variable(run, tmp_path):
    with htrise.File(run) as file:
        file["ocean/v"].save(tmp_path / "v.htr")
        with htrise.open(tmp_path / "v.htr") as copy:
            assert copy.name == "ocean/v"
            assert_same_bits(copy, file["ocean/v"])


def test_rewinding_a_file(run):
    with htrise.File(run, "a") as file:
        file.create("short", 0).append([1, 2])
        with pytest.raises(ValueError, match="longest stream has 6"):
            file.rewind(7)
        file.rewind(3)
        file.append({"u": U[:1], "time": TIME[:1]})
    with htrise.File(run) as file:
        assert [len(it) for it in file.values()] == [4, 3, 4, 9, 2]
        assert_holds(file["u"], [U[:3], U[:1]], 0.01)
        assert_same_bits(file["time"], TIME[[0, 1, 2, 0]])


@pytest.mark.parametrize("rtol", [0, 0.01])
@pytest.mark.parametrize("length", range(7))
def test_rewinding_a_stream_to_any_sample(codec, path, rtol, length):
    with htrise.open(write(path, [U[:3], U[3:4], U[4:]], rtol, **codec), "a") as stream:
        before, old = stream[...], iter(stream)
        next(old)
        stream.rewind(length)
        assert_same_bits(stream, before[:length])
        assert stream.compression_ratio == U[:length].nbytes / stream.stored_bytes
        stream.append(-U[:2])
        expected = stream[...]
        assert_holds(stream, [U[:length], -U[:2]][length == 0 :], rtol)
        assert_same_bits(list(old), before[1:])
        stream.save(path.with_name("copy.htr"))
    assert_same_bits(read(path), expected)
    assert_same_bits(read(path.with_name("copy.htr")), expected)


def test_rewinding_in_memory(codec):
    stream = htrise.compress(U, 0.01, **codec)
    for n, error in [(7, ValueError), (-1, ValueError), (1.0, TypeError)]:
        with pytest.raises(error, match=r"must be|at most"):
            stream.rewind(n)
    stream.rewind(4)
    stream.rewind(2)
    assert summary(pickle.loads(pickle.dumps(stream))) == summary(stream)
    assert_holds(stream, [U[:2]], 0.01)


@pytest.mark.parametrize("dtype", ["f8", "i8", "M8[ns]"])
def test_a_time_coordinate_is_cheap(path, dtype):
    times = (np.arange(200) + 2**60).astype(dtype)
    write(path, times[:, None], 0)
    assert path.stat().st_size < 150 + 200 * (8 + 16)
    assert_same_bits(read(path), times)


def test_a_variable_costs_no_more_among_many(path):
    """In lines that are run, and in bytes that are allocated."""

    def cost(name):
        lines = []

        def trace(*_):
            lines.append(1)
            return trace

        tracemalloc.start()
        sys.settrace(trace)
        try:
            file.create(name, 0).append([1])
            return len(lines), tracemalloc.get_traced_memory()[1] - sys.getsizeof(lines)
        finally:
            sys.settrace(None)
            tracemalloc.stop()

    with htrise.File(path, "w") as file:
        costs = []
        for count in (300, 5000):
            for number in range(len(file), count):
                file.store(f"g{number % 7}/{number}", number)
            costs.append(np.min([cost(f"g0/probe {count} {turn}") for turn in range(3)], axis=0))
        assert (costs[1] < 1.3 * costs[0]).all()
        for name in ("g3", "g3/3/x"):
            with pytest.raises(ValueError, match="a variable and a group"):
                file.create(name, 0)
        file["g3/4000"].attrs["n"] = 1
    with htrise.File(path) as file:
        assert (len(file), file["g3/4000"][()], dict(file["g3/4000"].attrs), len(file["g0/probe 300 1"])) == (
            5003,
            4000,
            {"n": 1},
            1,
        )


def test_a_name_that_failed_to_be_stored_is_free(path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with htrise.File(path, "w") as file:
        file.store("a", 1)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr("htrise._container.archive.Contents", interrupt)  # just after the name is taken
            file.store("g/x", 2)
        file.store("b", 3)
        file.store("g", 4)
        assert (list(file), "g/x" in file) == (["a", "b", "g"], False)
