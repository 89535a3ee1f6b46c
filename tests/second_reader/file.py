"""docs/format.md: records, variables, and the samples of `quantize=False`."""

import json
import math
import struct
import zlib
from binascii import crc_hqx
from typing import NamedTuple

import numpy as np

from second_reader.bases import Bases, joined, tile_counts
from second_reader.chunks.chunk import INHERITS, REFERENCE, Chunk, read_chunk, read_in_chain
from second_reader.coded import Codebook, Record, along
from second_reader.cursor import Cursor
from second_reader.index import Checker
from second_reader.lossless import read_lossless
from second_reader.quantised import QuantisedBases

NUMBERS = ["size", "samples", "start", "variable", "epoch", "revision", "mask", "rewinds"]


def records(data):
    """Those of whole commits."""
    assert data[:16] == struct.pack("<8sII", b"\x89HTR\r\n\x1a\n", 1, zlib.crc32(data[:12]))
    at, count, commit = 16, 0, []
    while at < len(data):
        began, (sync, kind, sequence, present) = at, struct.unpack_from("<2sBBB", data, at)
        at, header = at + 5, dict.fromkeys(NUMBERS, 0)
        for name in (name for bit, name in enumerate(NUMBERS) if present >> bit & 1):
            end = next(end for end in range(at, at + 8) if data[end] < 128) + 1
            at, header[name] = end, sum(byte % 128 * 128**place for place, byte in enumerate(data[at:end]))
        inner, outer = struct.unpack_from("<IH", data, at)
        payload = data[at + 6 : at + 6 + header["size"]]
        if len(payload) < header["size"]:
            break
        assert (sync, sequence) == (b"\xa7H", count % 256)
        assert inner == zlib.crc32(struct.pack("<Q", began) + data[began:at] + payload)
        assert outer == crc_hqx(data[began : at + 4], 0xFFFF)
        header |= {"kind": kind % 128, "commits": kind // 128, "sequence": sequence, "checksum": inner}
        header |= {"offset": began, "end": at + 6 + len(payload)}
        commit.append((kind % 128, header, payload))
        if kind >= 128:
            yield from commit
            commit = []
        at, count = at + 6 + header["size"], count + 1


class Link(NamedTuple):
    """A record of kind 17, and the length of its chain."""

    chunk: Chunk
    start: int
    length: int

    def last_samples(self):
        values, side = self.chunk.values, self.chunk.tile[0]
        return values[(len(values) - 1) // side * side :]

    def reference(self, dtype):
        """One sample of the next record's."""
        samples = self.last_samples().astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            return sum(samples * (1 / len(samples)), np.zeros(samples.shape[1:])).astype(dtype)


class Reader:
    """One variable's `values`, and for a stream each sample's `mask`."""

    def __init__(self, path, variable=0):
        self.attrs, self.file_attrs, self.seen, self.values = {}, {}, set(), None
        self.epoch = self.revision = self.rewinds = 0
        self.declared = None
        self.mask_records, self.mask, self.holders = {}, [], []
        found = list(records(path.read_bytes()))
        Checker(found, self.seen)
        for kind, header, payload in found:
            self.seen.add(f"kind {kind}")
            if kind == 0 and self.declared:
                assert json.loads(payload)[variable] == (
                    None if "size" in self.declared else [self.length(), self.rewinds]
                )
            elif kind == 7:
                self.file_attrs |= json.loads(payload)
            elif 0 < kind < 23 and header["variable"] == variable:
                self.record(kind, header, payload)
        self.seen.update(["unfinished"] * (kind != 0), ["several epochs"] * (self.epoch > 1))

    def length(self):
        return 0 if self.values is None else len(self.values)

    def record(self, kind, header, payload):
        cursor, samples = Cursor(payload, self.seen), header["samples"]
        if kind == 1:
            self.settings = json.loads(payload)
            self.shape, self.dtype = self.settings.get("sample_shape"), self.settings.get("dtype")
            self.seen.update(f"{name} {self.settings.get(name)}" for name in ("normalize", "budget", "dtype"))
        elif kind == 2:
            layout = json.loads(payload)
            self.bases = Bases(layout["reshape"], layout["tree"])
        elif kind == 3:
            ranks, order = cursor.array("u4", 2, len(self.bases.cores)).tolist()
            self.bases.grow(ranks, order, lambda shape: cursor.array("f8", *shape))
        elif kind in (4, 5, 14, 15, 16):
            self.add(
                header, *self.samples(kind, cursor, samples, self.shape, self.holders[-1] if self.holders else None)
            )
        elif kind == 6:
            self.attrs |= json.loads(payload)
            self.seen.update(["deleted attribute"] * (None in self.attrs.values()))
        elif kind == 8:
            self.declared = json.loads(payload)
        elif kind == 9:
            self.values = self.array(Cursor(zlib.decompress(payload), self.seen), **self.declared)
        elif kind == 10:
            self.values, self.rewinds = self.values[: header["start"]], header["rewinds"]
            del self.mask[header["start"] :], self.holders[header["start"] :]
            self.seen.update(
                ["rewind to nothing"] * (not header["start"]), ["rewind with a mask"] * bool(self.mask_records)
            )
        elif kind == 11:
            self.mask_records.setdefault(header["mask"], []).append((header, self.kinds(payload, samples or 1)))
        elif kind == 12:
            self.book = Codebook(cursor, len(self.shape))
        elif kind == 13:
            self.book.revise(cursor)
        elif kind == 17:
            self.chunk(header, payload)
        elif kind == 18:
            self.quantised = QuantisedBases(payload)
        elif kind == 19:
            self.quantised.grow(cursor)
        elif kind == 20:
            values, mask = self.quantised.samples(cursor, samples, self.settings)
            self.add(header, values, None)
            if mask is not None:
                self.mask[-samples:] = mask
        elif kind == 22:
            values, mask = self.subdomains(payload, samples)
            self.add(header, values, None)
            self.mask[-samples:] = mask | self.mask[-samples:]
        self.epoch, self.revision = (
            (self.epoch + 1, 0) if kind in (2, 12, 18) else (self.epoch, self.revision + (kind in (3, 13, 19)))
        )
        needed = (self.epoch, self.revision) if kind in (2, 3, 4, 12, 13, 14, 16, 18, 19, 20, 22) else (0, 0)
        assert (header["epoch"], header["revision"]) == needed or (kind in (16, 22) and not header["epoch"])
        assert not cursor.rest or kind not in (3, 4, 5, 12, 13, 14, 15, 16, 19, 20)

    def samples(self, kind, cursor, count, shape, last):
        """Their values, and what the next record may follow."""
        settings = self.settings | {"sample_shape": shape}
        if kind == 4:
            return self.decode(cursor, count, shape), None
        if kind == 5:
            self.seen.add("values")
            return cursor.array(self.dtype, count, *shape), None
        if kind == 14:
            record = Record(cursor, count, settings, self.book, last)
            self.seen.update(["follows after a rewind"] * bool(record.depth and self.rewinds))
            self.seen.update(["follows under another codebook"] * bool(record.depth and last.book is not self.book))
            return record.values, record
        if kind == 15:
            return read_lossless(cursor, count, settings), None
        return self.parts(cursor, count, dict(last) if isinstance(last, dict) else {})

    def chunk(self, header, payload):
        before, dtype = self.holders[-1] if self.holders else None, np.dtype(self.dtype)
        before = before if isinstance(before, Link) else None
        reference = before.reference(dtype) if before and dtype.kind == "f" else None
        chunk = read_in_chain(payload, self.seen, reference, before and before.chunk)
        values, mask = chunk.values, chunk.mask
        link = Link(chunk, header["start"], before.length + 1 if chunk.flags & (REFERENCE | INHERITS) else 1)
        assert link.length <= 32
        if link.length > 1:
            self.note_chain(link, before)
        stored = np.dtype(np.int64) if dtype.kind in "Mm" else dtype
        assert (values.shape, header["mask"]) == ((header["samples"], *self.shape), 0)
        assert values.dtype.str[1:] == stored.str[1:]
        self.seen.update(["chunk after a rewind"] * bool(self.rewinds), ["chunk after an epoch"] * bool(self.epoch))
        self.seen.update(["chunk with a mask"] * (mask is not None), ["chunk of dates"] * (dtype.kind == "M"))
        self.add(header, values.astype(dtype), link)
        if mask is not None:
            self.mask[-len(values) :] = mask

    def note_chain(self, link, before):
        count, flags = len(before.chunk.values), link.chunk.flags
        found = {"of 32 chunks": link.length == 32, "with leaves alone": not flags & REFERENCE}
        found["with leaves inherited twice"] = flags & before.chunk.flags & INHERITS
        if flags & REFERENCE:
            found["from a mean"] = len(before.last_samples()) > 2
            found["from the last of several tiles"] = len(before.last_samples()) < count
            found["from dropped samples"] = before.start + count > link.start
            found["from NaN"] = np.isnan(before.last_samples()).any()
            found["from masked values"] = before.chunk.mask is not None
            found[f"of {link.chunk.values.dtype.name}"] = True
        self.seen.update(f"chain {it}" for it in found if found[it])

    def parts(self, cursor, count, lasts):
        values = np.zeros((count, *self.shape), self.dtype)
        for _ in range(cursor.number()):
            start, shape = (tuple(cursor.numbers(len(self.shape))) for _ in range(2))
            left = values[(slice(None), *map(slice, start, np.add(start, shape)))]
            while len(left):
                kind, samples = cursor.numbers(2)
                whole = np.maximum(shape, self.settings["tile"]).tolist() if kind == 4 else shape
                found, last = self.samples(kind, cursor.sized(), samples, whole, lasts.get((start, shape)))
                left[:samples] = found[(slice(None), *map(slice, shape))]
                left, lasts[start, shape] = left[samples:], last
                self.seen.update([f"part of kind {kind}"], ["part follows"] * bool(last and last.depth))
                self.seen.update(["part shorter than its tile"] * (tuple(whole) != shape))
                self.seen.update(["part of several records"] * (samples < count))
        return values, lasts

    def subdomains(self, payload, count):
        cursor = Cursor(payload, self.seen)
        table = cursor.sized()
        front = payload[: len(payload) - len(cursor.rest)]
        assert cursor.array("u4") == zlib.crc32(front)
        values, mask = np.zeros((count, *self.shape), self.dtype), np.zeros((count, *self.shape), bool)
        for _ in range(table.number()):
            start, shape, done = table.numbers(len(self.shape)), table.numbers(len(self.shape)), 0
            while done < count:
                kind, samples, size = table.numbers(3)
                part = cursor.take(size)
                if kind == 17:
                    (header := Cursor(part[4:], self.seen)).sized()
                    assert table.array("u4") == header.array("u4")
                else:
                    assert table.array("u4") == zlib.crc32(part)
                found, masked = self.part(kind, part, samples, shape)
                box = (slice(done, done := done + samples), *map(slice, start, np.add(start, shape)))
                values[box], mask[box] = found[(slice(None), *map(slice, shape))], False if masked is None else masked
                self.seen.update([f"subdomain of kind {kind}"], ["subdomain in several parts"] * (samples < count))
                self.seen.update(["subdomain with a mask"] * (masked is not None))
                self.seen.update(["subdomain shorter than its tile"] * (list(found.shape[1:]) != shape))
        assert not table.rest + cursor.rest
        return values, mask

    def part(self, kind, payload, count, shape):
        """Its values and its mask."""
        if kind == 17:
            return read_chunk(payload, self.seen)
        cursor = Cursor(payload, self.seen)
        if kind == 20:
            found = self.quantised.samples(cursor, count, self.settings | {"sample_shape": shape})
        else:
            padded = np.maximum(shape, self.settings["tile"]).tolist() if kind == 4 else shape
            found = self.samples(kind, cursor, count, padded, None)
        assert not cursor.rest
        return found

    def add(self, header, values, record):
        assert (header["start"], header["rewinds"]) == (self.length(), self.rewinds)
        self.holders += [record] * len(values)
        self.mask += list(np.zeros(values.shape, bool))
        if header["mask"]:
            first, kinds = (
                self.mask_records[header["mask"]][0][0],
                np.concatenate([it for _, it in self.mask_records[header["mask"]]]),
            )
            kinds = kinds[header["start"] - first["start"] :][: len(values)] if first["samples"] else kinds
            if values.dtype.kind == "f":
                values = np.choose(kinds, [values, np.nan, np.inf, -np.inf, np.nan])
            self.mask[-len(values) :] = np.broadcast_to(kinds == 4, values.shape)
            self.seen.update(f"missing kind {kind}" for kind in np.unique(kinds))
            self.seen.add("moving mask" if first["samples"] else "shared mask")
            self.seen.update(["mask in several records"] * (len(self.mask_records[header["mask"]]) > 1))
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

    def array(self, cursor, dtype, shape, size, masked=False, **_):
        assert len(cursor.rest) == size
        count = math.prod(shape)
        self.seen.update([f"array of {dtype}"], ["empty array"] * (not count))
        mask = bits_of(cursor, count) if masked else False
        if dtype in ("str", "bytes"):
            texts = json.loads(cursor.rest)
            values = np.array(texts if dtype == "str" else [text.encode("latin-1") for text in texts], object)
        else:
            values = Cursor(cursor.array("u1", np.dtype(dtype).itemsize, count).T.tobytes(), None).array(dtype, count)
        return np.ma.array(values, mask=mask).reshape(shape)

    def decode(self, cursor, samples, shape):
        flags, axis = cursor.take(5)[0], self.settings.get("field_axis")
        maps = cursor.array("f8", samples, 1 if axis is None else shape[axis], 3) if flags & 4 else None
        tile = self.settings.get("tile", shape)
        tiles = math.prod(tile_counts(shape, tile))
        x = cursor.array("f4" if flags & 1 else "f8", samples, tiles, *self.bases.latent_shape())
        x = joined(self.bases.decode(x.astype("f4" if flags & 2 else "f8"), tile, self.seen), shape, moved_back=True)
        self.seen.update([f"flags {flags & 7}"], ["tiles moved back"] * bool(np.mod(shape, tile).any()))

        if maps is not None:
            a, b, c = (along(maps[..., at], x.ndim, 0, None if axis is None else 1 + axis) for at in range(3))
            x = ((x * a + b) * c).clip(np.finfo(self.dtype).min, np.finfo(self.dtype).max)
        x = x.astype(self.dtype, order="C")
        if flags & 8:
            count = int(cursor.array("u8"))
            values, listed = cursor.array(self.dtype, count), 32 * count <= x.size
            x.flat[cursor.array("u4", count) if listed else bits_of(cursor, x.size).nonzero()[0]] = values
            self.seen.add("list" if listed else "bits")
            self.seen.update(["maps and corrections"] * (maps is not None))
        return x


def bits_of(cursor, count):
    return np.unpackbits(cursor.array("u1", -(-count // 8)), bitorder="little")[:count]
