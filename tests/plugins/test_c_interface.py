"""htrise.h, through ctypes. The HDF5 filter's file holds these functions too, so nothing is compiled here."""

import ctypes as c
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import htrise
from htrise._api.plugins import plugin_folder

TYPES = [None, "b1", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16"]
BOUNDS = ["max_error", "rtol", "range_error", "pointwise_rtol", "pointwise_floor"]
BAD_ARGUMENT, BAD_CHUNK = 1, 2
library = c.CDLL(str(plugin_folder() / "libh5htrise.so"))
for text in (library.htrise_last_error, library.htrise_status_name, library.htrise_version):
    text.restype = c.c_char_p


def members(kind, names):
    return [(name, kind) for name in names.split()]


SIZE, DOUBLES = members(c.c_size_t, "struct_size"), members(c.c_double, " ".join(BOUNDS))


class Array(c.Structure):
    _fields_ = SIZE + members(c.c_void_p, "data shape strides") + members(c.c_int32, "ndim type big_endian reserved")


class Options(c.Structure):
    _fields_ = SIZE + DOUBLES + members(c.c_void_p, "fill")
    _fields_ += members(c.c_int32, "unknown_fill keep_sign repeatable effort threads reserved")


class LaterOptions(Options):
    _fields_ = members(c.c_double, "later_bound")


class Description(c.Structure):
    _fields_ = SIZE + members(c.c_size_t, "size") + members(c.c_int64 * 30, "shape") + DOUBLES
    _fields_ += members(c.c_int32, "keep_sign ndim type big_endian")


class CallError(Exception):
    pass


def call(name, *arguments):
    if status := library[f"htrise_{name}"](*(c.byref(it) if isinstance(it, c.Structure) else it for it in arguments)):
        raise CallError(status, library.htrise_last_error().decode())


def refused(status, message):
    return pytest.raises(CallError, match=rf"^\({status}, .*{message}")


def described(values, **changes):
    pointers = [c.cast(it, c.c_void_p) for it in (values.ctypes.shape, values.ctypes.strides)]
    kind, big = TYPES.index(values.dtype.str[1:]), values.dtype.byteorder == ">"
    array = Array(c.sizeof(Array), values.ctypes.data, *pointers, values.ndim, kind, big)
    array.alive = values, pointers
    for name, value in changes.items():
        setattr(array, name, value)
    return array


def pack(array, kind=Options, lacking=0, **given):
    array = array if isinstance(array, Array) else described(array)
    options, size = kind(**{"struct_size": c.sizeof(kind)} | given), c.c_size_t()
    call("max_size", array, options, c.byref(size))
    room = c.create_string_buffer(size.value - lacking)
    call("pack", array, options, room, c.c_size_t(len(room)), c.byref(size))
    return room.raw[: size.value]


def unpack(chunk, out, start=None):
    box = () if start is None else ((c.c_int64 * len(start))(*start),)
    call("unpack_box" if box else "unpack", chunk, c.c_size_t(len(chunk)), *box, described(out), 1)
    return out


def field(shape=(6, 40, 50), dtype="f4"):
    smooth = np.random.default_rng(0).normal(size=shape).cumsum(-1).cumsum(-2)
    return (np.abs(smooth) % 100 if np.dtype(dtype).kind in "iu" else smooth).astype(dtype)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", TYPES[1:])
def test_its_chunks_are_those_of_pack(dtype, order):
    values = field(dtype=order + dtype)[::-1, 3:, ::2].transpose(1, 0, 2)
    for bounds in ({"rtol": 0}, {"max_error": 1.5}):
        chunk = pack(values, **bounds)
        assert chunk == htrise.pack(values, **bounds)
        out = np.empty(values.shape[::-1], dtype).T
        np.testing.assert_array_equal(unpack(chunk, out), htrise.unpack(chunk))


@pytest.mark.parametrize(
    "bounds",
    [
        {"rtol": 0.01},
        {"rtol": 0.01, "max_error": 0.2},
        {"range_error": 1e-3, "keep_sign": True},
        {"pointwise_rtol": 0.01, "pointwise_floor": 0.5},
    ],
    ids=str,
)
def test_each_bound_and_effort_is_passed_on_and_described(bounds):
    values = field()
    for effort, name in enumerate(["balanced", "fast", "small"]):
        chunk = pack(values, effort=effort, threads=2, **bounds)
        assert chunk == htrise.pack(values, effort=name, **bounds)
    call("describe", chunk, c.c_size_t(len(chunk) - 1), found := Description(c.sizeof(Description)))
    assert (found.size, found.shape[: found.ndim], TYPES[found.type]) == (len(chunk), [6, 40, 50], "f4")
    assert {name: value for name in [*BOUNDS, "keep_sign"] if (value := getattr(found, name))} == bounds


def test_no_strides_mean_the_order_of_c():
    values = field()
    assert pack(described(values, strides=None), max_error=0.1) == pack(values, max_error=0.1)


@pytest.mark.parametrize("shape", [(), (0,), (3, 0, 2), (1,) * 30])
def test_odd_shapes(shape):
    values = np.full(shape, 2.5)
    np.testing.assert_array_equal(unpack(pack(values, max_error=0.1), np.empty(shape)), values)


def test_a_fill_value_comes_back_and_loosens_no_bound():
    values, fill = field(), np.float32([-9999.9])
    values[:, :9] = fill
    back = htrise.unpack(pack(values, range_error=1e-3, fill=fill.ctypes.data))
    np.testing.assert_array_equal(back == fill, values == fill)
    assert np.abs(back - values).max() <= 1e-3 * np.ptp(values[:, 9:])


def test_a_box_is_that_part_of_the_whole():
    chunk = pack(field((40, 130, 120)), max_error=0.1)
    np.testing.assert_array_equal(
        unpack(chunk, np.empty((30, 1, 7), ">f4"), [5, 129, 60]), htrise.unpack(chunk)[5:35, 129:, 60:67]
    )
    for start in ([11, 0, 0], [-1, 0, 0], [2**63 - 1, 0, 0]):
        with refused(BAD_ARGUMENT, "not within the chunk"):
            unpack(chunk, np.empty((30, 1, 7), "f4"), start)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_error": -1}, "max_error"),
        ({"max_error": np.nan}, "max_error"),
        ({"rtol": 1}, "rtol"),
        ({"range_error": np.inf}, "range_error"),
        ({"pointwise_floor": 1}, "needs pointwise_rtol"),
        ({"effort": 3}, "effort"),
        ({"threads": -1}, "threads"),
        ({"rtol": 0.1, "repeatable": 1}, "rtol"),
        ({"struct_size": 0}, "struct_size"),
        ({"reserved": 1}, "upgrade"),
        ({"kind": LaterOptions, "later_bound": 0.1}, "upgrade"),
        ({"lacking": 1}, "capacity"),
    ],
    ids=str,
)
def test_bad_options_are_named(given, message):
    with refused(BAD_ARGUMENT, message):
        pack(field(), **given)


def test_a_later_header_works_while_its_new_members_are_zero():
    assert pack(field(), LaterOptions, max_error=0.1) == pack(field(), max_error=0.1)


def test_a_later_description_has_zeros_for_its_new_members():
    class Later(Description):
        _fields_ = members(c.c_double, "later_bound")

    chunk = pack(field(), max_error=0.1)
    call("describe", chunk, c.c_size_t(len(chunk)), found := Later(c.sizeof(Later), later_bound=7))
    assert (found.struct_size, found.max_error, found.later_bound) == (c.sizeof(Later), 0.1, 0)
    with refused(1, "struct_size"):
        call("describe", chunk, c.c_size_t(len(chunk)), Description(2**40))


def test_bad_arrays_are_named():
    huge, negative = np.int64([2**30, 2**30, 2]), np.int64([1, -1, 1])
    cases = [("type", 0), ("type", 15), ("ndim", 31), ("ndim", -1), ("data", None), ("shape", None)]
    for name, value in [*cases, ("shape", huge.ctypes.data), ("shape", negative.ctypes.data), ("struct_size", 8)]:
        with refused(BAD_ARGUMENT, "array"):
            pack(described(field(), **{name: value}))
    chunk = pack(field())
    for out, message in [(field(dtype="f8"), "type"), (field()[1:], "shape"), (field()[0], "shape")]:
        with refused(BAD_ARGUMENT, message):
            unpack(chunk, out)


@pytest.mark.parametrize(("name", "count"), [("max_size", 3), ("pack", 5), ("describe", 3), ("unpack_box", 5)])
def test_null_pointers_are_refused(name, count):
    with refused(BAD_ARGUMENT, "NULL"):
        call(name, *[None] * count)


def test_every_cut_and_every_altered_byte_is_refused():
    values = field((20, 30))
    chunk = pack(values, max_error=0.1)
    for at in range(len(chunk)):
        for bad in (chunk[:at], chunk[:at] + bytes([chunk[at] ^ 16]) + chunk[at + 1 :]):
            with refused(BAD_CHUNK, "not a whole chunk: "):
                unpack(bad, values)


def test_threads_get_their_own_chunks_and_messages():
    values = field((30, 100, 100))
    expected = htrise.pack(values, max_error=0.1)

    def work(number):
        name = BOUNDS[number % 4]
        assert library.htrise_max_size(c.byref(described(values)), c.byref(bad[name]), c.byref(c.c_size_t()))
        assert pack(values, max_error=0.1, threads=number % 3) == expected
        assert library.htrise_last_error().decode().startswith(f"bad argument: {name} must")

    bad = {name: Options(c.sizeof(Options), **{name: -1}) for name in BOUNDS}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))


def test_the_version_and_the_names_of_statuses():
    assert htrise.__version__.startswith(library.htrise_version().decode())
    names = [library.htrise_status_name(status).decode() for status in (0, 2, -1, 99)]
    assert names == ["success", "not a whole chunk", "unknown status", "unknown status"]
