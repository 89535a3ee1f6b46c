"""docs/format-rans.md: the coder."""

from second_reader.chunks.bits import BitString, unfold

DEFAULT_CODES = [
    (2, 0, 0, 0, 0, 0, 0),
    (5, 0, 0, 0, 0, 0, 0),
    (12, 2, 0, 0, 0, 0, 0),
    (18, 4, 0, 0, 0, 0, 0),
    (24, 6, 2, 0, 0, 0, 0),
    (29, 9, 3, 1, 0, 0, 0),
    (36, 12, 4, 2, 0, 0, 0),
    (42, 15, 6, 3, 1, 0, 0),
    (48, 20, 9, 5, 2, 0, 0),
    (52, 25, 13, 8, 3, 1, 0),
    (54, 32, 18, 13, 6, 2, 0),
    (52, 36, 23, 19, 11, 4, 2),
    (49, 40, 29, 26, 17, 7, 2),
    (42, 37, 30, 31, 23, 12, 7),
    (46, 35, 25, 22, 14, 7, 1),
    (41, 34, 27, 27, 21, 11, 6),
]
BASES = 0, 1, 2, 3, 4, 6, 10, 18
EXTRA = 0, 0, 0, 0, 1, 2, 3, 0


def _slots(codes):
    """For each slot: its symbol, that symbol's number of slots, and its first."""
    counts = [1 + code * (code + 1) // 2 for code in codes]
    counts, slots = [4096 - sum(counts), *counts], []
    assert counts[0] > 0
    for symbol in reversed(range(8)):
        slots += [(symbol, counts[symbol], len(slots))] * counts[symbol]
    return slots


class Coder:
    def __init__(self, cursor):
        self.seen, self.side = cursor.seen, BitString(cursor)
        self.words = cursor.array("u2", cursor.number()).tolist()[::-1]
        side, self.tables, self.stored, self.classes, self.widths = self.side, [], [], set(), set()
        for codes in DEFAULT_CODES:
            self.stored.append(side.bits(1))
            self.tables.append(_slots([code + side.change(1) for code in codes] if self.stored[-1] else codes))
        self.lanes, self.states = 2 ** side.bits(3), []
        for _ in range(self.lanes):
            top = side.bits(4) + 16
            self.states.append(2**top + side.bits(top))
        self.escapes = [side.adaptive() for _ in range(side.golomb(0))][::-1]
        self.seen.update([f"{self.lanes} lanes"], ["escape"] * bool(self.escapes))

    def take(self, lane, count):
        state, taken = divmod(self.states[lane], 1 << count)
        self.states[lane] = state if state >= 65536 else state * 65536 + self.words.pop()
        return taken

    def round(self, classes):
        """A value for each class. A class of -1 leaves its lane idle, and gives 0."""
        found, values = [], [0] * len(classes)
        for lane, number in enumerate(classes):
            if number >= 0:
                table, shift = (number, 0) if number < 14 else (14 + number % 2, (number - 12) // 2)
                high, slot = divmod(self.states[lane], 4096)
                symbol, count, first = self.tables[table][slot]
                self.states[lane] = count * high + slot - first
                width = shift + EXTRA[symbol] + 1 if symbol or shift else 0
                values[lane] = self.take(lane, min(width, 4))
                found.append((lane, symbol, shift, width))
        for done in 4, 20:
            for lane, _, _, width in found:
                if width > done:
                    values[lane] += self.take(lane, min(width - done, 16)) << done
        for lane, symbol, shift, width in found:
            magnitude = BASES[symbol] + (self.escapes.pop() if symbol == 7 else 0)
            values[lane] = unfold(((magnitude << shift + 1) + values[lane] - (symbol > 0 and not shift)) % 2**32)
            self.widths.add(width)
        self.classes.update(classes)
        return values

    def finish(self):
        self.side.finish()
        assert (self.words, self.escapes, set(self.states)) == ([], [], {65536})
        for table in {min(number, 14 + number % 2) for number in self.classes - {-1}}:
            self.seen.add("stored table" if self.stored[table] else f"default table {table}")
        self.seen.update(f"over {bits} plain bits" for bits in (4, 20) if max(self.widths, default=0) > bits)
        self.seen.update(["highest class"] * (65 in self.classes))
