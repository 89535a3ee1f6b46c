"""Makes the golden chunks that are missing, and adds what they decode to to expected.json.

It never overwrites a chunk or an entry. A later encoder may choose otherwise, so a recipe need not give its chunk's
bytes again. For a new feature add a recipe here, and run `python -m golden.chunks.make` in tests/.
"""

import json
import math
import struct
from pathlib import Path

import numpy as np

from golden.chunks.describing import decode, describe, name_before
from helpers import DTYPES, cast, drifting, noise, smooth
from htrise import _core
from second_reader.chunks.bits import crc32c
from second_reader.cursor import Cursor

HERE = Path(__file__).parent


def pack(array, rtol=np.inf, max_error=(), effort="balanced", **options):
    array = np.asarray(array)
    return _core.pack(array, array.dtype, rtol, np.atleast_1d(max_error).tolist(), effort, 1, **options)[0]


def waves(*shape, roughness=0.0):
    """Smooth, but not so smooth that differences do better than a transform."""
    grids = np.indices(shape)
    phase = sum(grid * (0.7, 0.4, 0.9, 0.3)[axis % 4] for axis, grid in enumerate(grids))
    return (np.sin(phase) * smooth(1, shape)[0] + roughness * noise(1, shape)[0]).astype(np.float32)


def low_rank(*shape):
    """A few rough vectors along each axis but the last, which only learned leaves can gather."""
    factors = [noise(2, (size,), seed) for seed, size in enumerate(shape[:-1])] + [waves(2, shape[-1])]
    return sum(np.prod(np.broadcast_arrays(*np.ix_(*vectors)), axis=0) for vectors in zip(*factors, strict=True))


def sheared(*shape):
    """Each line is nearly the one before, moved by one place, which no difference along an axis can predict."""
    lines = np.arange(math.prod(shape[:-1]))[:, None]
    steps = np.rint(9 * noise(1, (len(lines) + shape[-1],))[0])[lines + np.arange(shape[-1])]
    return (steps + np.rint(0.6 * noise(len(lines), shape[-1:], 1))).reshape(shape).astype(np.float32)


def with_section(data, tag, content):
    """For a chunk whose header is short and has a section 2."""
    assert data[4] + len(content) + 2 < 128
    cursor = Cursor(data[5 : 5 + data[4]], None)
    _, _, axes = cursor.numbers(3)
    cursor.numbers(2 * axes)
    while cursor.rest[0]:
        cursor.number(), cursor.sized()
    end = 5 + data[4] - len(cursor.rest)
    fields = data[5:end] + bytes([tag, len(content)]) + content + cursor.rest
    header = data[:4] + bytes([len(fields)]) + fields
    return header + struct.pack("<I", crc32c(header)) + data[9 + data[4] :]


def types():
    values, field = smooth(1, (12, 40))[0] - 0.4, waves(20, 40)
    for dtype in map(np.dtype, DTYPES):
        yield f"{dtype.name}-lossless", pack(cast(values, dtype), 0)
    for dtype in map(np.dtype, ["i1", "u2", "i4", "f2", "f8"]):
        yield f"{dtype.name}-transform", pack(cast(field, dtype), 0.05)
    yield "int64-transform", pack((1e12 * field).astype(np.int64), 0.01)
    yield "int16-grid", pack(cast(noise(9, (40,)), "i2"), max_error=300, effort="fast")
    yield "float16-grid", pack(noise(9, (40,)).astype(np.float16), max_error=0.02, effort="fast")
    yield "complex64-transform", pack(field + 1j * field[::-1], max_error=0.01)
    yield "complex128-lossless", pack(values[:4] - 2j * values[4:8], 0)
    yield "big-endian", pack(field.astype(">f8"), 0.01)
    yield "big-endian-complex", pack((values[:4] + 1j).astype(">c8"), 0)


def headers():
    yield "no-axes", pack(np.float64(np.pi), 0.01)
    yield "empty", pack(np.zeros((3, 0, 2), np.float32), 0.01)
    yield "unknown-section", with_section(pack(waves(12, 20), 0.01, 0.01), 63, b"later")
    tiles = waves(150, 130)
    tiles[:100, :70], tiles[100:, 70:] = 2.5, np.rint(9 * smooth(1, (50, 60))[0])
    yield "several-tiles", pack(tiles, max_error=0.02, tile=(100, 70))
    yield "field-axis", pack(waves(18, 3, 20) * np.float32([[1], [50], [0.1]]), max_error=(0.01, 1, 1e-3), field_axis=1)
    apart = waves(2, 48, 3, 50) * np.float32([[1], [50], [0.1]])
    yield "fields-in-tiles", pack(apart, 0.1, samples=True, per_sample=True, field_axis=2, tile=(48, 2, 50))


def exact():
    rng, values = np.random.default_rng(0), smooth(1, (12, 40))[0] - 0.4
    yield "raw", pack(rng.integers(0, 2**16, (5, 40), np.uint16).view(np.float16), 0)
    yield "constant", pack(np.full((30, 40), -0.0), max_error=0.1)
    yield "constant-int64", pack(np.full(50, 2**63 - 1), 0)
    odd = values.astype(np.float32)
    odd.view(np.uint32)[0, :6] = 0x7F800001, 0xFFC12345, 0x7F800000, 0xFF800000, 0x80000000, 1
    yield "odd-values", pack(odd, 0)
    halves = values.astype(np.float16)
    halves.view(np.uint16)[0, :6] = 0x7C01, 0xFE45, 0x7C00, 0xFC00, 0x8000, 1
    yield "odd-float16", pack(halves, 0)
    counts = np.rint(3000 * values)
    two = np.concatenate([counts[:5] * 0.013 + 280.1, np.where(np.eye(7, 40), np.nan, counts[5:] * -0.7 + 0.3)])
    yield "packed", pack(two, 0, samples=True, packings=[(0.013, 280.1), (-0.7, 0.3)])
    scale, offset = np.float32([0.013, 280.1])
    yield "packed-float32", pack(counts.astype(np.float32) * scale + offset, 0, packings=[(scale, offset)])
    yield "low-bits", pack(values.astype(np.float32).astype(float), 0)
    yield "wide-one-plane", pack(np.rint(1e3 * values) + 2.0**40, 0)
    yield "wide-two-planes", pack(np.rint(2.0**40 * values), 0)
    yield "wide-grid", pack(1e6 + values, max_error=1e-6, effort="fast")
    steps = np.rint(8 * smooth(1, (30, 50))[0] + 0.3 * noise(30, (50,)))
    yield "table-of-bits", pack(np.float32(0.1) * steps.astype(np.float32), 0)
    yield "table-of-wide-bits", pack(0.1 * (steps - 4), 0)
    yield "table-on-a-grid", pack(0.1 * steps, max_error=1e-4, effort="fast")
    classes = np.int16([-300, 20, 1000])[steps.astype(int) % 3]
    classes[::7, ::9] = 100 * rng.integers(-9, 9, (5, 6))
    yield "table-with-strays", pack(classes, 0)


def masks():
    field = waves(24, 40)
    y, x = np.indices(field.shape)
    land = np.hypot(y - 8, x - 12) < 7
    with_missing = np.select([land, x + y == 40, x - y == 30], [np.nan, np.inf, -np.inf], field).astype(np.float32)
    yield "not-finite-transform", pack(with_missing, 0.02)
    yield "not-finite-grid", pack(with_missing.astype(np.float16), max_error=0.002, effort="fast")
    yield "all-nan", pack(np.full((9, 9), np.nan), 0.01)
    yield "fill-value", pack(np.where(land, np.float32(9.97e36), field), max_error=0.01)
    yield "negative-zeros", pack(np.rint(9 * smooth(1, (24, 40))[0] - 3), 0)
    yield "masked-and-nan", pack(with_missing.astype(float), max_error=0.01, mask=x > 33)
    yield "masked-lossless", pack(field[:12], 0, mask=land[:12])
    yield "masked-integers", pack(cast(smooth(1, (24, 40))[0], "i2"), 0, mask=land)
    yield "masked-raw", pack(np.random.default_rng(0).integers(0, 2**64, (4, 12), np.uint64), 0, mask=land[:4, :12])
    yield "masked-complex", pack(field + 1j * with_missing[::-1].clip(-1, 1), 0.05, mask=land)


def scalings():
    values = waves(5, 3, 12, 16) * np.float32([1, 100, 1e-3, 7, 0]).reshape(5, 1, 1, 1)
    values[:, 1] = 40 * values[:, 1] + 3 * values[:, 1].max((1, 2), keepdims=True)
    values[1, 2] = 4.5
    options = {"samples": True, "per_sample": True, "field_axis": 1}
    yield "gains-transform", pack(values, 0.02, normalize="zscore", **options)
    yield "gains-grid", pack(values * (1 + noise(5, (3, 12, 16))), 0.05, effort="fast", **options)
    apart = (3 + waves(3, 2, 12, 16)) * np.outer([1, 30, 900], [1, -1])[..., None, None]
    yield "centres-nearest-0", pack(apart, 0.005, **options)
    yield "huge", pack(1e300 * waves(20, 24).astype(float), 0.01)
    yield "subnormal", pack(1e-41 * waves(20, 24), 0.01)
    yield "clamped", pack(waves(20, 40).clip(0, 0.3), 0.1)


def predicted():
    rng = np.random.default_rng(0)
    yield "cut", pack(np.cumsum(noise(1, (1500,))[0]), max_error=0.2, effort="fast")
    yield "cut-long", pack(np.rint(300 * np.sin(np.arange(16500) / 900)).astype(np.int16), 0)
    yield "cut-between-axes", pack(np.rint(90 * smooth(1, (2, 1030, 3))[0]).astype(np.int8), 0)
    yield "moved-axis", pack(np.rint(900 * smooth(1, (50, 7, 3))[0]), 0)
    yield "merged-axes", pack(smooth(1, (2, 3, 2, 2, 5, 3, 4))[0], max_error=1e-3, effort="fast")
    yield "third-differences", pack(np.cumsum(np.cumsum(rng.integers(-1, 2, (20, 80)).cumsum(1), 1), 1), 0)
    yield "third-differences-down", pack(np.cumsum(np.cumsum(rng.integers(-1, 2, (40, 40)).cumsum(0), 0), 0), 0)
    yield "second-differences-down", pack(np.cumsum(rng.integers(-1, 2, (40, 40)).cumsum(0), 0), 0)
    yield "five-predicted-axes", pack(np.rint(2 * noise(2, (2, 3, 2, 33))).astype(int), 0)
    yield "base", pack(np.rint(1000 + 2 * noise(20, (40,))), 0)
    yield "plain-coding", pack(rng.integers(-20, 12, (21, 43)), 0)
    spikes = np.zeros((40, 60), np.int32)
    spikes[3:25:4, 5:50:9] = rng.integers(-(2**30), 2**30, (6, 5))
    yield "escapes", pack(spikes + (noise(40, (60,)) > 1) * (np.arange(40) < 30)[:, None], 0)
    yield "wide-plain-bits", pack((noise(12, (64,)) * 2.0 ** np.linspace(0, 29, 12)[:, None]).astype(np.int32), 0)
    growing = noise(130, (140,)) * np.maximum(np.arange(130) - 100, 0)[:, None] ** 3.0
    yield "shared-contexts", pack(growing, max_error=2, effort="fast")
    with_missing = np.where(np.hypot(*(np.indices((130, 140)) - 50)) < 30, np.nan, smooth(1, (130, 140))[0])
    yield "shared-contexts-and-nan", pack(with_missing + 1e-3 * (noise(130, (140,)) > 2), max_error=1e-3, effort="fast")
    for values in 200, 500, 1000, 2000, 4000, 8000:
        yield f"noise-{values}", pack(np.rint(9 * noise(values // 100, (100,))).astype(np.int8), 0)


def transforms():
    yield "short-blocks", pack(waves(77, 91, roughness=0.003), 0.02)
    yield "short-blocks-3d", pack(waves(37, 21, 39), 0.05)
    yield "subbands", pack(drifting(1, (150, 170))[0], 0.03)
    yield "five-axes", pack(waves(4, 5, 4, 6, 33, roughness=0.01), 0.05)
    bumps = np.exp(-np.square(np.indices((260, 130)) % 43 - 20).sum(0) / 30)
    yield "many-neighbours", pack(bumps * waves(2, 2, 2, 260, 130), 0.2)
    yield "transform-of-a-trace", pack(waves(3000), 0.02)
    yield "identity", pack(noise(24, (1,)) * waves(24, 64) * (np.arange(24) % 5 == 0)[:, None], 0.02)
    yield "corrections", pack(waves(60, 70, roughness=0.004), max_error=0.01)
    spiky = waves(70, 90)
    spiky[5::31, 7::37] += np.float32(0.15)
    yield "large-corrections", pack(spiky, max_error=0.01)
    yield "no-corrections", pack(waves(30, 40), 0.01, 0.02)
    yield "learned", pack(low_rank(5, 6, 1100), 0.02)
    yield "learned-long", pack(low_rank(70, 2300).astype(np.float32), 0.1)
    yield "unused-leaf", pack(np.tile(low_rank(6, 1400), (4, 1, 1)), 0.02)


def bounds_on_values():
    field = waves(20, 40)
    decades, options = field * 10 ** (4 * waves(40, 20).T), {"pointwise_rtol": [0.02]}
    yield "logarithmic-signs", pack(decades, **options)
    yield "logarithmic-zeros", pack(decades.clip(0).astype(float), **options)
    yield "logarithmic-floor", pack(decades.astype(np.float16), pointwise_floor=[0.01], **options)
    yield "logarithmic-knee", pack(decades, max_error=0.01, **options)
    yield "logarithmic-integers", pack((3e4 * field**3).astype(np.int16), **options)
    yield "logarithmic-wide", pack(decades[:6].astype(float), pointwise_rtol=[1e-9])
    yield "logarithmic-table", pack(np.float32([1e-9, 0.5, 3e7])[(9 * field).astype(int) % 3], **options)
    groups = decades.reshape(2, 2, 5, 40) * np.float32([[1, 100], [7, 0]])[..., None, None]
    roles = {"samples": True, "field_axis": 1}
    yield "logarithmic-gains", pack(groups, range_error=[1e-3], pointwise_rtol=[0.01, 0.1], **roles)
    yield "range-error", pack(waves(2, 2, 12, 20) * np.float32([[[[1]]], [[[30]]]]), range_error=[0.01, 1e-3], **roles)
    yield "keep-sign", pack(waves(60, 70), max_error=0.002, keep_sign=[1])


def small_effort():
    yield "trellis", pack(waves(77, 91, roughness=0.003), 0.02, effort="small")
    yield "trellis-3d", pack(waves(37, 21, 39) + waves(21, 39, roughness=0.02), 0.01, effort="small")
    patch = waves(100, 120)
    patch[30:50, 40:75] += 0.012 * noise(20, (35,))
    yield "dense-corrections", pack(patch, max_error=0.01, effort="small")
    for name, shape in ("filter", (90, 100)), ("filter-3d", (6, 30, 50)), ("filter-4d", (2, 4, 24, 44)):
        yield name, pack(sheared(*shape), max_error=0.5, effort="small")
    yield "large-tile", pack(np.ones((33, 128, 128), np.float32), 0.02, effort="small", samples=True)


def dictionaries():
    def pair(name, values, changed, rtol=np.inf, max_error=(), effort="small", reference=True, **options):
        yield name, pack(values, rtol, max_error, effort, **options)
        first = (HERE / f"{name}.htc").read_bytes()
        dictionary = {"reference": decode(first)[0] if reference else None, "before": _core.Chunk(first)}
        yield f"{name}-next", pack(np.asarray(changed, values.dtype), rtol, max_error, effort, **options, **dictionary)

    rough = waves(37, 45, roughness=0.1)
    yield from pair("reference", rough, 0.9 * rough + 0.3 * rough[::-1], 0.05)
    yield from pair("reference-balanced", rough.astype(float), rough + 0.1 * rough[::-1], 0.05, effort="balanced")
    with_missing = np.where(np.hypot(*(np.indices(rough.shape) - 20)) < 7, np.nan, rough).astype(np.float16)
    yield from pair("reference-nan", with_missing, np.where(np.eye(37, 45), np.nan, rough), max_error=0.04)
    trace = waves(1500, roughness=0.1)
    yield from pair("reference-cut", trace, 1.1 * trace + 0.1 * trace[::-1], 0.05)
    pairs = waves(300, 3, roughness=0.1) * (1 + 2j)
    yield from pair("reference-complex", pairs.astype(np.complex64), 0.9 * pairs, 0.05)
    groups = waves(3, 2, 12, 20, roughness=0.1) * np.float32([[1, 100], [7, 0], [1e-3, 1]])[..., None, None]
    options = {"samples": True, "per_sample": True, "field_axis": 1}
    yield from pair("reference-gains", groups, 1.05 * groups, 0.05, **options)
    tiles = waves(150, 130, roughness=0.1)
    yield from pair(
        "reference-tiles", tiles, np.where(np.arange(130) < 70, tiles, waves(150, 130)), 0.3, tile=(150, 70)
    )
    learned = low_rank(5, 6, 1100)
    yield from pair("inherited", learned, learned[..., ::-1], 0.02, reference=False)


def chunks():
    families = types, headers, exact, masks, scalings, predicted, transforms, bounds_on_values, small_effort
    for family in *families, dictionaries:
        for name, data in family():
            yield f"{name}.htc", data


def main():
    listing = HERE / "expected.json"
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name, data in chunks():
        if name not in expected and not (HERE / name).exists():
            before = name_before(name) and (HERE / name_before(name)).read_bytes()
            expected[name] = describe(data, *decode(data, before=before))
            (HERE / name).write_bytes(data)
            listing.write_text(json.dumps(expected, indent=1) + "\n")
            print("made", name)


if __name__ == "__main__":
    main()
