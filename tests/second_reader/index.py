"""docs/format-index.md: checks that a file's copies and its index say what its records do."""

import json
import struct
import zlib
from bisect import bisect_left

SAMPLE_KINDS = (4, 5, 14, 15, 16, 17, 20, 22)
HEADER = ["kind", "size", "samples", "start", "variable", "epoch", "revision", "mask", "rewinds", "commits", "sequence"]


def table(payload):
    (count,) = struct.unpack_from("<I", payload)
    text, _, data = zlib.decompress(payload[4 + 4 * count :]).partition(b"\n")
    return json.loads(text), data, list(struct.unpack_from(f"<{count}I", payload, 4))


class Checker:
    def __init__(self, records, seen, every_root=True):
        """`records` are (kind, header, payload), and a header also has the record's offset and checksum."""
        self.records, self.seen = {header["offset"]: (header, payload) for _, header, payload in records}, seen
        root, fingerprint = None, 0
        last = max((header["offset"] for kind, header, _ in records if kind == 25), default=None)
        for offset, (header, payload) in self.records.items():
            if header["kind"] == 0:
                assert header["start"] == (0 if root is None else offset - root)
                assert header["samples"] == 0 or header["samples"] == 2**32 + self.records[root][0]["checksum"]
                self.seen.update(["end mark with the root's checksum"] * bool(header["samples"]))
            elif header["kind"] == 23:
                assert not self.copies(*table(payload))[1]
            elif header["kind"] == 25:
                root = offset
                if every_root or root == last:
                    self.root(root, payload, fingerprint)
            elif header["kind"] == 26:
                assert not any(payload)
            fingerprint = (fingerprint * 0x100000001B3 ^ header["checksum"]) % 2**64

    def copies(self, fields, data, checksums):
        """The headers that are copied, and the checksums that are left."""
        offset, headers = 0, []
        for gap, *numbers in fields.get("copies", []):
            header, payload = self.records[offset := offset + gap]
            assert [*numbers[:11], checksums.pop(0)] == [header[name] for name in (*HEADER, "checksum")]
            for start, size in zip(numbers[11::2], numbers[12::2], strict=True):
                assert data[:size] == payload[start : start + size]
                self.seen.add(f"{'whole' if size == len(payload) else 'partial'} copy of kind {header['kind']}")
                data = data[size:]
            headers.append(header)
        assert not data
        return headers, checksums

    def root(self, offset, payload, fingerprint):
        fields, data, checksums = table(payload)
        catalog, checksums = self.copies(fields, data, checksums)
        before = [header for header, _ in self.records.values() if header["offset"] < offset]
        assert [it for it in before if it["kind"] in (2, 3, 8, 9, 12, 13, 18, 19)] == [
            it for it in catalog if it["kind"] not in (1, 6, 7, 11)
        ]
        assert self.attributes(before) == self.attributes(catalog)
        assert (fields["version"], len(fields["variables"])) == (1, sum(it["kind"] == 8 for it in before))
        for variable, (size, rewinds, _, _, rows) in enumerate(fields["variables"]):
            own = [it for it in before if it["variable"] == variable and it["kind"] not in (0, 7, 23, 24, 25, 26)]
            assert (size, rewinds) == (sum(it["end"] - it["offset"] for it in own), max(it["rewinds"] for it in own))
            assert all(it in catalog for it in [it for it in own if it["kind"] == 1][-1:])
            self.shared = [it for it in own if it["kind"] in (1, 11)]
            assert self.children(rows, fields["settings"], checksums, own, 0) == holders(own)
        assert checksums == [fingerprint % 2**32, fingerprint >> 32]

    def attributes(self, headers):
        found = {}
        for header in (it for it in headers if it["kind"] in (6, 7)):
            own = found.setdefault((header["kind"], header["variable"]), {})
            for name, value in json.loads(self.records[header["offset"]][1]).items():
                own.pop(name, None) if value is None else own.update({name: value})
        return {owner: list(own.items()) for owner, own in found.items() if own}

    def children(self, rows, settings, checksums, own, start):
        """For each sample from `start` on, the offset of its record."""
        offset, found = 0, []
        for samples, gap, *rest in rows:
            offset, checksum = offset + gap, checksums.pop(0)
            if len(rest) == 1:
                header, payload = self.records[offset]
                assert (header["kind"], header["checksum"]) == (24, checksum)
                fields, _, below = table(payload)
                offsets = self.children(fields["children"], fields["settings"], below, own, start + len(found))
                self.seen.update([f"node of height {rest[0]}"], ["node cut by a rewind"] * (len(offsets) > samples))
            else:
                offsets = self.run(offset, checksum, settings[rest[1]], own, start + len(found), *rest[::2])
            assert len(offsets) >= samples
            found += offsets[:samples]
        return found

    def run(self, offset, checksum, settings, own, start, span, mask_distance):
        within = own[slice(*(bisect_left(own, at, key=lambda it: it["offset"]) for at in (offset, offset + span + 1)))]
        offsets = holders([it for it in within if it["kind"] in SAMPLE_KINDS], start)
        kept = [self.records[it][0] for it in sorted(set(offsets))]
        assert (kept[0]["offset"], kept[-1]["offset"], kept[0]["start"]) == (offset, offset + span, start)
        assert sum(it["checksum"] for it in kept) % 2**32 == checksum
        *_, last = (it for it in self.shared if it["kind"] == 1 and it["offset"] < offset)
        assert json.loads(self.records[last["offset"]][1]) == settings
        masks = [it["offset"] for it in self.shared if it["kind"] == 11 and it["mask"] in {one["mask"] for one in kept}]
        assert mask_distance == max(offset - min(masks, default=offset), 0)
        self.seen.update(f"run with kind {it['kind']}" for it in within)
        self.seen.update(["run after its mask"] * bool(mask_distance), ["run of several records"] * (len(kept) > 1))
        return offsets


def holders(headers, first=0):
    """For each sample from `first` on, the offset of the record that holds it after all these."""
    offsets = []
    for header in headers:
        if header["kind"] in (10, *SAMPLE_KINDS):
            offsets[header["start"] - first :] = [header["offset"]] * header["samples"]
    return offsets
