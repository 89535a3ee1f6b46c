"""Data and assertions that several tests share."""

import os
import resource
import signal
import subprocess
import sys
import time
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import htrise
import reference
from htrise import _core

PAPER, CHUNKS, SMALL = CODECS = [{"quantize": False}, {"quantize": True}, {"quantize": True, "effort": "small"}]
BUDGETS = ["uniform", "adaptive", "sequential"]
BOUNDS = ["sample", "batch"]
NORMALISATIONS = ["maxabs", "unitvec", "zscore"]
DTYPES = ["f2", "f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "?"]


def under(codec, options):
    """The options for that codec. A layout or a budget would take a stream off chunks, so those go without."""
    dropped = ("reshape", "tree", "budget") if codec == CHUNKS else ()
    return codec | {name: value for name, value in options.items() if name not in dropped}


def smooth(count, shape, seed=0):
    """Samples of 1 / (1 + c.x), each with its own c: their singular values fall fast, but never to zero."""
    rng = np.random.default_rng(seed)
    total = np.ones((count, *shape))
    for grid in np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij", sparse=True):
        total += rng.uniform(0, 3, (count, *[1] * len(shape))) * grid
    return rng.uniform(0.5, 2, (count, *[1] * len(shape))) / total


def drifting(count, shape, seed=0):
    """Frames of a rough field of no low rank, each much like the one before, in float32."""
    rng = np.random.default_rng(seed)
    waves = 1 + np.sqrt(sum(np.square(k) for k in np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in shape))))
    spectrum, speeds = np.fft.fftn(rng.standard_normal(shape)) / waves**2, 0.01 * waves * rng.standard_normal(shape)
    frames = np.array([np.fft.ifftn(spectrum * np.exp(1j * speeds * time)).real for time in range(count)])
    return (frames / np.abs(frames).max()).astype(np.float32)


def noise(count, shape, seed=0):
    return np.random.default_rng(seed).standard_normal((count, *shape))


def cast(values, dtype):
    """Floats as they are; for other types, the values stretched over most of the type's range."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype)
    if dtype.kind == "b":
        return values > np.median(values)
    values = np.abs(values) if dtype.kind == "u" else values
    return (values / (np.abs(values).max() or 1) * (0.99 * np.iinfo(dtype).max)).astype(dtype)


def restrided(array, kind):
    """The same values, laid out otherwise in memory."""
    if kind == "fortran":
        return np.asfortranarray(array)
    if kind == "reversed":
        return np.flip(np.flip(array).copy())
    if kind == "gaps":
        return np.repeat(array, 2, axis=-1)[..., ::2]
    if kind == "samples last":
        return np.moveaxis(np.moveaxis(array, 0, -1).copy(), -1, 0)
    if kind == "unaligned":
        return np.ndarray(array.shape, array.dtype, bytearray(b"\0" + array.tobytes()), 1)
    assert kind == "contiguous"
    return array.copy()


STRIDES = ["contiguous", "fortran", "reversed", "gaps", "samples last", "unaligned"]


def assert_same_bits(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    if found.tobytes() != expected.tobytes():
        np.testing.assert_array_equal(found, expected)
        raise AssertionError("the values are equal, but their bits differ")


def assert_within(original, decoded, rtol, **bound):
    """Returns the worst error."""
    assert np.shape(decoded) == np.shape(original)
    worst = reference.relative_errors(original, decoded, **bound).max()
    assert worst <= rtol
    return worst


def assert_orthonormal(cores):
    for core in cores.values():
        matrix = reference.unfold(core[None], 0, core.ndim - 1)
        np.testing.assert_allclose(matrix.T @ matrix, np.eye(core.shape[-1]), rtol=0, atol=1e-13)


def bound_of(options):
    """The options that say what rtol measures."""
    return {name: options[name] for name in ("bound", "field_axis", "normalize") if name in options}


def assert_holds(stream, batches, rtol, **options):
    """The stream is these batches, each within the bound."""
    decoded, start = stream[...], 0
    for batch in batches:
        assert_within(batch, decoded[start : start + len(batch)], rtol, **bound_of(options))
        start += len(batch)
    assert len(stream) == start


def checked_stream(batches, rtol, **options):
    """A stream of these batches, once it has been seen to keep its bound."""
    stream = htrise.Stream(rtol, **options)
    for batch in batches:
        assert stream.append(batch).error <= rtol
    assert_holds(stream, batches, rtol, **options)
    return stream


def assert_carried_on(found, batches, reopened_at, rtol, **options):
    """As if never closed. The quantised planner starts afresh, so its later samples only keep their bound."""
    expected = checked_stream(batches, rtol, **options)[...]
    same = sum(map(len, batches[:reopened_at])) if options.get("effort") == "small" else len(expected)
    assert_same_bits(found[:same], expected[:same])
    assert_holds(found, batches, rtol, **options)


def write(path, batches, rtol, mode="w", **options):
    with htrise.open(path, mode, rtol, **options) as stream:
        for batch in batches:
            stream.append(batch)
    return path


def read(path):
    with htrise.open(path) as stream:
        return stream[...]


def summary(stream):
    """All that a failed call must leave as it was."""
    cores = tuple((modes, core.tobytes()) for modes, core in stream.cores.items())
    facts = stream.shape, stream.dtype, stream.layout, stream.stored_bytes, stream.compression_ratio
    return *facts, cores, repr(stream.attrs), stream[...].tobytes()


@contextmanager
def using_isa(name):
    before = _core.current_isa()
    _core.use_isa(name)
    try:
        yield
    finally:
        _core.use_isa(before)


@contextmanager
def room_for(size):
    """Python ignores SIGXFSZ, so a write past this size fails as it would on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def run_python(code, *arguments, **environment):
    """In a new interpreter that can import these helpers."""
    paths = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | environment
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def fork(function):
    """Call it in a child, whose process id is returned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # forking beside threads is what is being tested
        child = os.fork()
    if child == 0:
        try:
            function()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return child


def killed_after(write, seconds):
    """Runs write(descriptor) in a child, and kills it so long after its first byte. Returns the numbers written."""
    hear, tell = os.pipe()
    child = fork(lambda: write(tell))
    os.close(tell)
    with open(hear, "rb") as pipe:
        told = pipe.read(1)
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
        assert exit_code(child) == -signal.SIGKILL
        return list(map(int, (told + pipe.read()).split()))


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def assert_kept_by_field(original, decoded, **bounds):
    """Every bound, for each sample and each field along its first axis. A bound may be a tuple, by field."""
    np.testing.assert_array_equal(np.ma.getmaskarray(decoded), np.ma.getmaskarray(original))
    for sample, field in np.ndindex(*original.shape[:2]):
        own = {name: it[field] if isinstance(it, tuple) else it for name, it in bounds.items()}
        given, found = (np.ma.compressed(it[sample, field]) for it in (original, decoded))
        valid = np.isfinite(given)
        for part, other in (given.real, found.real), (given.imag, found.imag):
            np.testing.assert_array_equal(other[~np.isfinite(part)], part[~np.isfinite(part)])
        given, found = (it[valid].astype(np.result_type(it.dtype, float)) for it in (given, found))
        errors = abs(found - given)
        if "rtol" in own:
            assert np.linalg.norm(errors) <= own["rtol"] * np.linalg.norm(given)
        assert errors.max() <= own.get("max_error", np.inf)
        if "range_error" in own:
            assert errors.max() <= own["range_error"] * np.ptp(given)
        if "pointwise_rtol" in own:
            assert (errors <= own["pointwise_rtol"] * np.maximum(abs(given), own.get("pointwise_floor", 0))).all()
        if own.get("keep_sign"):
            assert not found[given == 0].any()
            assert (np.sign(found) * np.sign(given) >= 0).all()


def swirling(count, shape, seed=0):
    """`drifting`, in float64 from 0 to 1."""
    values = drifting(count, shape, seed).astype(float)
    return (values - values.min()) / np.ptp(values)
