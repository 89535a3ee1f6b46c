"""A random stream: any options, types and data, through appends, rewinds and reopenings, in a file or in memory."""

import math
import pickle

import numpy as np

import htrise
import reference
from helpers import BOUNDS, BUDGETS, DTYPES, NORMALISATIONS, STRIDES, bound_of, cast, restrided, smooth
from htrise._api import inspection
from htrise._codecs.bound import BOUND_OPTIONS, LIMITS, VALUE_BOUNDS
from htrise._codecs.options import EFFORTS, check_options
from htrise._storage.records import SMALLEST_INDEXED
from soak.damage import assert_same


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def share(rng, shape, options):
    """One number, or one for each field."""
    each = "field_axis" in options and rng.random() < 0.5
    return (10 ** rng.uniform(-5, -0.5, shape[options["field_axis"]] if each else ())).tolist()


def reshape(rng, shape, options):
    modes = list(np.minimum(options.get("tile", shape), shape).tolist()) if shape else []
    return [math.prod(modes[:2]), *modes[2:]] if rng.random() < 0.5 else modes or None


# For each option: how often it is given, and its value from the generator, the samples' shape and the options so far.
OPTIONS = {
    "field_axis": (0.3, lambda rng, shape, _: int(rng.integers(-len(shape), len(shape))) if shape else None),
    "rtol": (0.6, lambda rng, *_: 0 if rng.random() < 0.2 else 10 ** rng.uniform(-5, -0.3)),
    "max_error": (0.3, share),
    "range_error": (0.2, share),
    "pointwise_rtol": (0.2, share),
    "pointwise_floor": (0.5, lambda rng, shape, given: share(rng, shape, given) if "pointwise_rtol" in given else None),
    "keep_sign": (0.2, lambda *given: (np.array(share(*given)) < 0.03).tolist()),
    "bound": (0.4, lambda rng, *_: pick(rng, BOUNDS)),
    "quantize": (0.2, lambda *_: False),
    "effort": (0.5, lambda rng, *_: pick(rng, EFFORTS)),
    "normalize": (0.15, lambda rng, *_: pick(rng, NORMALISATIONS)),
    "sample_shape": (0.2, lambda _, shape, __: shape),
    "tile": (0.2, lambda rng, shape, _: [int(rng.integers(-(-size // 4), size + 2)) for size in shape] or None),
    "reshape": (0.06, reshape),
    "tree": (0.08, lambda rng, *_: pick(rng, ["balanced", "flat", "train"])),
    "budget": (0.08, lambda rng, *_: pick(rng, BUDGETS)),
}
# What a stream may refuse of these draws, while it stays as it was.
REFUSALS = ("cannot be kept with quantize=False", "cannot be stored in growing bases", "keep rtol=0", "cannot hold")


def draw_options(rng, shape, names=OPTIONS, known=()):
    while True:
        options = dict(known)
        for name in (name for name in OPTIONS if name in names):
            if rng.random() < OPTIONS[name][0] and (value := OPTIONS[name][1](rng, shape, options)) is not None:
                options[name] = value
        if options.keys() & LIMITS:
            try:
                check_options(options)
            except ValueError as error:
                assert is_refusal(error), error  # noqa: PT017
            else:
                return options


def is_refusal(error):
    return any(text in str(error) for text in REFUSALS)


def draw_batch(rng, count, shape, dtype):
    values = smooth(count, shape, rng.integers(1 << 32)) - pick(rng, [0, 0, 0.4])
    values += pick(rng, [0, 0, 1e-3, 1]) * rng.standard_normal(values.shape)
    form = rng.integers(12)
    values = [0 * values, 1 + 0 * values, values.clip(0), values.round(1), values + 300, *[values] * 7][form]
    if dtype.kind == "c":
        values = (values + 1j * np.roll(values, 1)).astype(dtype)
    else:
        values = (
            cast(values, dtype) if dtype.itemsize < 8 or dtype.kind == "f" else (1000 * np.abs(values)).astype(dtype)
        )
    where = rng.random(values.shape[rng.integers(2) :]) < pick(rng, [0.02, 0.5])
    if (missing := rng.integers(10)) == 0 and dtype.kind == "f":
        values = np.where(where, dtype.type(pick(rng, [np.nan, np.nan, np.inf, -np.inf])), values)
    values = restrided(values, pick(rng, STRIDES))
    return np.ma.MaskedArray(values, np.broadcast_to(where, values.shape)) if missing == 1 else values


def parts(values):
    """With a last axis for the parts of a number."""
    return np.stack([values.real, values.imag] if values.dtype.kind == "c" else [values], -1).astype(np.longdouble)


def assert_each_value(
    given, decoded, max_error=None, range_error=None, pointwise_rtol=None, pointwise_floor=0, keep_sign=False
):
    """Of the valid values of one field of one sample."""
    errors, sizes = (np.sqrt(np.square(it).sum(-1)) for it in (decoded - given, given))
    assert max_error is None or errors.max() <= max_error
    assert range_error is None or errors.max() <= range_error * np.ptp(given)
    assert pointwise_rtol is None or (errors <= pointwise_rtol * np.maximum(sizes, pointwise_floor)).all()
    assert not keep_sign or (not decoded[given == 0].any() and (np.sign(given) * np.sign(decoded) >= 0).all())


def assert_within_bounds(batch, found, options):
    """Measured in long double, by code that shares nothing with htrise."""
    mask = np.ma.getmaskarray(batch)
    assert np.array_equal(np.ma.getmaskarray(found), mask)
    batch, found = np.asarray(batch), np.asarray(found)
    valid = ~mask & np.isfinite(batch)
    exact = ~mask if options["rtol"] == 0 else ~mask & ~valid
    np.testing.assert_array_equal(found[exact], batch[exact])
    if options["rtol"] == 0:
        return
    given, decoded = (np.where(valid[..., None], parts(np.where(valid, it, 0)), np.nan) for it in (batch, found))
    assert np.isfinite(decoded[valid]).all()
    if options["rtol"] is not None and (options["normalize"] is None or (valid.all() and batch.dtype.kind != "c")):
        assert (
            reference.relative_errors(*map(np.nan_to_num, (given, decoded)), **bound_of(options)).max()
            <= options["rtol"]
        )
    axis = options["field_axis"]
    for sample in range(len(batch)) if any(options[name] for name in VALUE_BOUNDS) else ():
        pair = [it[sample][None] if axis is None else np.moveaxis(it[sample], axis, 0) for it in (given, decoded)]
        for field, (ours, theirs) in enumerate(zip(*pair, strict=True)):
            own = {name: it[field] if isinstance(it, tuple) else it for name in VALUE_BOUNDS if (it := options[name])}
            if (kept := ~np.isnan(ours[..., 0])).any():
                assert_each_value(ours[kept], theirs[kept], **own)


def run(seed, folder):
    """Returns 1 if the stream has stored a batch."""
    rng, path = np.random.default_rng(seed), folder / "stream.htr"
    values_in_sample = pick(rng, [4, 60, 60, 500, 500, 500, 500, 8000])
    axes = int(rng.integers(0 if values_in_sample < 9 else 1, 5))
    shape = tuple(int(rng.integers(1, 1.6 * values_in_sample ** (1 / axes) + 1)) for _ in range(axes))
    dtype = np.dtype(pick(rng, [*DTYPES, *["f4", "f8"] * 6, ">f4", "c8", "c16"]))
    options, in_file, threads = draw_options(rng, shape), rng.random() < 0.6, int(rng.integers(1, 4))
    stream = (
        htrise.open(path, "w", threads=threads, **options) if in_file else htrise.Stream(threads=threads, **options)
    )
    expected = []  # each sample as it was first decoded
    try:
        if rng.random() < 0.3:  # so that even a few small batches are read through an index
            stream.attrs["filler"] = "x" * SMALLEST_INDEXED
        for _ in range(rng.integers(1, 7)):
            if (step := rng.integers(8)) == 0 and expected:
                stream.rewind(length := int(rng.integers(len(expected))))
                del expected[length:]
            elif step == 1 and not in_file:
                stream = pickle.loads(pickle.dumps(stream))
            elif step in (1, 2) and in_file:
                stream.close()
                known = {name: options[name] for name in ("field_axis", "quantize") if name in options}
                changes = draw_options(rng, shape, (*BOUND_OPTIONS, "bound", "effort"), known) if step == 2 else {}
                try:
                    stream = htrise.open(path, "a", **changes)
                except ValueError as error:
                    assert is_refusal(error), error  # noqa: PT017
                    stream = htrise.open(path, "a")
            batch = draw_batch(rng, pick(rng, [1, 1, 2, 5, 20]), shape, dtype)
            try:
                stream.append(batch)
            except (ValueError, TypeError) as error:
                if not is_refusal(error) or len(stream) != len(expected):
                    raise
                continue
            assert_within_bounds(batch, found := stream[len(expected) :], stream.options)
            expected += [found[at : at + 1] for at in range(len(found))]
        batches = list(inspection.batches(stream))
        if not in_file:
            stream.save(path)
    finally:
        stream.close()
    assert stream.stored_bytes == path.stat().st_size
    with htrise.open(path, threads=1) as stream:
        assert (len(stream), list(inspection.batches(stream))) == (len(expected), batches)
        assert not inspection.all_damage(stream)
        whole = stream[...]
        for at, sample in enumerate(expected):
            assert_same(whole[at : at + 1], sample)
        if expected:
            key = (slice(rng.integers(len(whole)), None, 2), *(slice(rng.integers(size), None) for size in shape))
            assert_same(stream[key], whole[key])
    path.unlink()
    return int(bool(expected))
