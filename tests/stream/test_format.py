"""A second reader, written from docs/format.md with none of htrise's code, so that the document stays true."""

import json
import math
import struct
import zlib
from binascii import crc_hqx
from fractions import Fraction

import numpy as np
import pytest

import htrise
from helpers import assert_same_bits, noise, read, smooth, write

NUMBERS = ["size", "samples", "start", "variable", "epoch", "revision", "holes", "rewinds"]


def records(data):
    assert data[:16] == struct.pack("<8sII", b"\x89HTR\r\n\x1a\n", 1, zlib.crc32(data[:12]))
    at, count = 16, 0
    while at < len(data):
        began, (sync, kind, sequence, present) = at, struct.unpack_from("<2sBBB", data, at)
        at, header = at + 5, dict.fromkeys(NUMBERS, 0)
        for name in (name for bit, name in enumerate(NUMBERS) if present >> bit & 1):
            end = next(end for end in range(at, at + 8) if data[end] < 128) + 1
            at, header[name] = end, sum(byte % 128 * 128**place for place, byte in enumerate(data[at:end]))
        inner, outer = struct.unpack_from("<IH", data, at)
        payload = data[at + 6 : at + 6 + header["size"]]
        assert (sync, sequence) == (b"\xa7H", count % 256)
        assert inner == zlib.crc32(struct.pack("<Q", began) + data[began:at] + payload)
        assert outer == crc_hqx(data[began : at + 4], 0xFFFF)
        yield kind % 128, header, payload
        at, count = at + 6 + header["size"], count + 1
    assert kind == 128


def take(rest, dtype, *shape):
    """Remove an array from the front of a bytearray."""
    dtype = np.dtype(dtype).newbyteorder("<")
    data = rest[: math.prod(shape) * dtype.itemsize]
    del rest[: len(data)]
    return np.frombuffer(data, dtype).reshape(shape)


def rounded(exact, real):
    """To the nearest `real`, ties to even. Going through float64 would round a float32 twice."""
    limits = np.finfo(real)
    step = Fraction(2) ** (max(math.frexp(exact)[1] - 1, limits.minexp) - limits.nmant)
    return round(exact / step) * step


def dot(left, right):
    real, total = left.dtype.type, 0
    for start in range(0, len(left), 128):
        run = 0
        for a, b in zip(left[start : start + 128].tolist(), right[start : start + 128].tolist(), strict=True):
            run = rounded(Fraction(a) * Fraction(b) + run, real)
        total = rounded(total + run, real)
    return float(total)


class Reader:
    """`seen` names the features that the file used."""

    def __init__(self, path, variable=0):
        self.attrs, self.file_attrs, self.seen, self.values = {}, {}, set(), None
        self.epoch = self.revision = self.rewinds = 0
        self.holes = {}
        for kind, header, payload in records(path.read_bytes()):
            if kind == 0:
                self.end = json.loads(payload)[variable]
            elif kind == 7:
                self.file_attrs |= json.loads(payload)
            elif header["variable"] == variable:
                self.record(kind, header, payload)
        assert self.end == (None if "size" in self.declared else [self.length(), self.rewinds])

    def length(self):
        return 0 if self.values is None else len(self.values)

    def record(self, kind, header, payload):
        rest, samples = bytearray(payload), header["samples"]
        if kind == 1:
            self.settings = json.loads(payload)
            self.shape, self.dtype = self.settings.get("sample_shape"), self.settings.get("dtype")
        elif kind == 2:
            layout, self.children, self.mode = json.loads(payload), [], {}
            self.sizes, self.top = layout["reshape"], [self.number(child) for child in layout["tree"]]
            self.ranks, self.order = [0] * len(self.children), list(range(len(self.children)))
            self.cores = [np.zeros([0, *self.rows(node)]) for node in self.order]
            self.epoch, self.revision = self.epoch + 1, 0
        elif kind == 3:
            self.grow(rest)
            self.revision += 1
        elif kind == 4:
            self.add(header, self.decode(rest, samples))
        elif kind == 5:
            self.add(header, take(rest, self.dtype, samples, *self.shape))
            self.seen.add("values")
        elif kind == 6:
            self.attrs |= json.loads(payload)
        elif kind == 8:
            self.declared = json.loads(payload)
        elif kind == 9:
            self.values = self.array(bytearray(zlib.decompress(payload)), **self.declared)
        elif kind == 11:
            self.holes.setdefault(header["holes"], []).append((header, self.kinds(payload, samples or 1)))
        elif kind == 10:
            self.values, self.rewinds = self.values[: header["start"]], header["rewinds"]
        assert (header["epoch"], header["revision"]) == ((self.epoch, self.revision) if kind in (2, 3, 4) else (0, 0))
        assert not rest or kind not in (3, 4, 5)

    def add(self, header, values):
        assert (header["start"], header["rewinds"]) == (self.length(), self.rewinds)
        if header["holes"]:
            first, kinds = (
                self.holes[header["holes"]][0][0],
                np.concatenate([it for _, it in self.holes[header["holes"]]]),
            )
            kinds = kinds[header["start"] - first["start"] :][: len(values)] if first["samples"] else kinds
            values = np.choose(kinds, [values, np.nan, np.inf, -np.inf, np.nan])
            self.seen.add("moving holes" if first["samples"] else "shared holes")
        self.values = np.concatenate([values] if self.values is None else [self.values, values]).astype(self.dtype)

    def kinds(self, payload, samples):
        present, axes = struct.unpack_from("<BI", payload)
        kinds, shape = [kind for kind in (1, 2, 3, 4) if present >> kind - 1 & 1], (samples, *self.shape)
        bits = np.unpackbits(np.frombuffer(zlib.decompress(payload[5:]), "u1"), bitorder="little")
        bits = bits[: len(kinds) * math.prod(shape)].reshape(len(kinds), *shape)
        for axis in (axis for axis in range(len(shape)) if axes >> axis & 1):
            bits = bits.cumsum(axis + 1) % 2
            self.seen.add("differences")
        return np.tensordot(kinds, bits.astype(int), 1)

    def array(self, rest, dtype, shape, size, masked=False, **_):
        assert len(rest) == size
        count = math.prod(shape)
        mask = np.unpackbits(take(rest, "u1", -(-count // 8)), bitorder="little")[:count] if masked else False
        if dtype == "str":
            values = np.array(json.loads(rest), object)
        else:
            values = take(bytearray(take(rest, "u1", np.dtype(dtype).itemsize, count).T.tobytes()), dtype, count)
        return np.ma.array(values, mask=mask).reshape(shape)

    def number(self, nest):
        self.children.append([] if isinstance(nest, int) else [self.number(child) for child in nest])
        if isinstance(nest, int):
            self.mode[len(self.children) - 1] = nest
        return len(self.children) - 1

    def rows(self, node):
        return [self.ranks[child] for child in self.children[node]] or [self.sizes[self.mode[node]]]

    def grow(self, rest):
        self.ranks, self.order = take(rest, "u4", 2, len(self.cores)).tolist()
        for node, old in enumerate(self.cores):
            core = self.cores[node] = np.zeros([self.ranks[node], *self.rows(node)])
            core[tuple(map(slice, old.shape))] = old
            core[len(old) :] = take(rest, "f8", len(core) - len(old), *self.rows(node))

    def decode(self, rest, samples):
        flags, _ = struct.unpack("<Bf", take(rest, "u1", 5))
        axis, real = self.settings.get("field_axis"), "f4" if flags & 2 else "f8"
        maps = take(rest, "f8", samples, 1 if axis is None else self.shape[axis], 3) if flags & 4 else None
        tile = self.settings.get("tile", self.shape)
        grid = [-(-size // side) for size, side in zip(self.shape, tile, strict=True)]
        ranks = (self.ranks[node] for node in self.top)
        x = take(rest, "f4" if flags & 1 else "f8", samples * math.prod(grid), *ranks).astype(real)
        self.seen.add(f"flags {flags & 7}")
        self.seen.update(["runs"] * (max(self.ranks) > 128), ["order"] * (self.order != sorted(self.order)))

        axes = [None, *self.top]
        for node in reversed(self.order):
            at, core = axes.index(node), self.cores[node].astype(real)
            x, matrix = np.moveaxis(x, at, -1)[..., None, :], core.reshape(len(core), math.prod(core.shape[1:])).T
            x = np.vectorize(dot, [real], signature="(k),(k)->()")(x, matrix)
            x = np.moveaxis(x, -1, at)
            x = x.reshape(*x.shape[:at], *core.shape[1:], *x.shape[at + 1 :])
            axes[at : at + 1] = self.children[node] or [node]
        x = x.transpose(np.argsort([self.mode.get(node, -1) for node in axes])).reshape(samples, *grid, *tile)
        indices = list(zip(np.indices(self.shape), self.shape, tile, strict=True))
        x = x[
            (slice(None), *(i // t for i, _, t in indices), *(i - np.minimum(i // t * t, n - t) for i, n, t in indices))
        ]

        if maps is not None:
            along = [size if at == axis else 1 for at, size in enumerate(self.shape)]
            a, b, c = (maps[..., at].reshape(samples, *along) for at in range(3))
            x = ((x * a + b) * c).clip(np.finfo(self.dtype).min, np.finfo(self.dtype).max)
        x = x.astype(self.dtype, order="C")
        if flags & 8:
            count = int(take(rest, "u8"))
            values, listed = take(rest, self.dtype, count), 32 * count <= x.size
            if listed:
                x.flat[take(rest, "u4", count)] = values
            else:
                x.flat[np.unpackbits(take(rest, "u1", -(-x.size // 8)), bitorder="little").nonzero()[0]] = values
            self.seen.add("list" if listed else "bits")
        return x


SMOOTH = smooth(5, (4, 3, 5))
GROWING = [SMOOTH[:1], SMOOTH[1:]]
RANK_ONE = np.einsum("i,j,k,l->ijkl", *(2 + np.sin(np.arange(size)) for size in (3, 4, 5, 6)))
SINGLES = SMOOTH.astype(np.float32)

HOLED = np.select([SMOOTH > 0.9, SMOOTH < 0.2, SMOOTH < 0.3], [np.inf, -np.inf, np.nan], SMOOTH)
STRIPED = np.where(np.arange(5) == 1, np.nan, SMOOTH)


@pytest.mark.parametrize(
    ("batches", "rtol", "options", "feature"),
    [
        pytest.param(GROWING, 0.001, {}, "flags 3", id="float32 arithmetic"),
        pytest.param(GROWING, 0.01, {"tree": "flat", "budget": "uniform"}, "flags 1", id="float32 latents"),
        pytest.param([SINGLES[:1]], 1e-5, {}, "flags 0", id="float32 values"),
        pytest.param(GROWING, 1e-7, {"reshape": (2, 2, 3, 5), "tree": ((3, 0), (2, 1))}, "flags 0", id="tree"),
        pytest.param([smooth(1, (3, 12, 32))], 0.1, {"tree": "flat"}, "order", id="order"),
        pytest.param(GROWING, 0.01, {"field_axis": -2}, "flags 7", id="fields"),
        pytest.param([SINGLES], 0.01, {"field_axis": 1, "normalize": "zscore"}, "flags 7", id="zscore"),
        pytest.param([1e200 * SMOOTH, 1e-310 * SMOOTH], 0.01, {}, "flags 7", id="huge and subnormal"),
        pytest.param([(SINGLES > 0.2) * np.finfo("f4").max], 0.3, {}, "flags 7", id="clamped"),
        pytest.param(GROWING, 0.01, {"tile": (3, 2, 9), "field_axis": 1}, "flags 7", id="tiles"),
        pytest.param(
            [smooth(2, (20, 21)) + 0.05 * np.eye(20, 21, 20)],
            None,
            {"max_error": 0.01, "tile": (8, 8)},
            "list",
            id="max_error",
        ),
        pytest.param([0 * SMOOTH, SMOOTH], 0.01, {}, "flags 3", id="zeros first"),
        pytest.param([SMOOTH[:, 0, 0, 0]], 0.01, {}, "flags 3", id="scalars"),
        pytest.param([HOLED[:2], SMOOTH[:1], HOLED[2:]], 0.01, {}, "moving holes", id="moving holes"),
        pytest.param([STRIPED[:2], STRIPED[2:]], 0.01, {}, "shared holes", id="shared holes"),
        pytest.param([np.ma.masked_invalid(STRIPED)], 0, {}, "differences", id="masked"),
        pytest.param([RANK_ONE], 1e-17, {}, "bits", id="many corrections"),
        pytest.param([noise(9, (3, 4)).astype(np.float32)], 1e-6, {}, "values", id="noise"),
        pytest.param([SMOOTH.astype(">f4")], 0, {}, "values", id="big-endian"),
        pytest.param([np.arange(40_000).astype("M8[s]")], 0, {}, "values", id="several records"),
    ],
)
def test_samples(path, batches, rtol, options, feature):
    reader = Reader(write(path, batches, rtol, quantize=False, **options))
    assert feature in reader.seen
    assert_same_bits(reader.values, read(path))


def test_a_list_of_corrections_after_reopening(path):
    # Only eight values are not zero, so few need correcting.
    sparse = np.zeros((2, 8, 8, 8))
    sparse[:, :2, :2, :2] = noise(2, (2, 2, 2))
    reader = Reader(write(write(path, [sparse[:1]], 0, quantize=False), [sparse[1:]], 1e-30, "a", quantize=False))
    assert "list" in reader.seen
    assert_same_bits(reader.values, read(path))


@pytest.mark.parametrize("rtol", [0.01, 1e-9])
def test_sums_of_more_than_one_run(path, rtol):
    htrise.compress(noise(400, (150,)), rtol, tree="flat", quantize=False).basis().save(path)
    assert Reader(path).values is None
    reader = Reader(write(path, [noise(1, (150,), seed=1)], None, "a"))
    assert "runs" in reader.seen
    assert_same_bits(reader.values, read(path))


def test_variables_and_rewinds(path):
    fixed = {"mask": np.ma.masked_less(np.arange(300).reshape(2, -1), 9), "text": np.array(["a", "b\xe9"], object)}
    with htrise.File(path, "w") as file:
        file.attrs["title"] = "run"
        file.create("g/u", 0.01, quantize=False, dims=("t", "z", "y", "x"))
        file.create("t", 0)
        for name, array in fixed.items():
            file.store(name, array)
        file.append({"g/u": SMOOTH[:3], "t": [0, 1, 2]})
        file.rewind(2)
        file.append({"g/u": SMOOTH[3:], "t": [5, 6]})
        expected = file["g/u"][...]
    u, t, *arrays = (Reader(path, number) for number in range(4))
    assert (u.declared, u.file_attrs) == ({"name": "g/u", "dims": list("tzyx")}, {"title": {"value": "run"}})
    assert_same_bits(u.values, expected)
    assert t.values.tolist() == [0, 1, 5, 6]
    assert [array.values.tolist() for array in arrays] == [array.tolist() for array in fixed.values()]


def test_attributes(path):
    with htrise.open(path, "w", 0.1, quantize=False) as stream:
        stream.attrs.update(units="m/s", gone=1, step=0.5, levels=np.array([[1, 2]], ">i2"), scale=np.uint8(3))
        del stream.attrs["gone"]
    assert Reader(path).attrs == {
        "units": {"value": "m/s"},
        "gone": None,
        "step": {"form": "python", "dtype": "<f8", "shape": [], "hex": "000000000000e03f"},
        "levels": {"form": "array", "dtype": "<i2", "shape": [1, 2], "hex": "01000200"},
        "scale": {"form": "scalar", "dtype": "|u1", "shape": [], "hex": "03"},
    }
