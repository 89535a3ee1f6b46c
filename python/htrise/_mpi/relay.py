"""Lets a process's samples be predicted from those of the process before, where that saves many bytes.

Each then waits for the coded records before its own, and decodes them. A chain is short, so a large job has many
runs of processes, which work side by side.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from htrise._codecs.legacy.codebook import Codebook
from htrise._codecs.legacy.drafting import chain_records
from htrise._codecs.legacy.record import Chain, Record
from htrise._model.group import Group
from htrise._storage import records
from htrise._storage.records import Kind

Records = Sequence[records.Record]

# The share of the bytes that is worth taking turns for.
_LEAST_SAVING = 0.05


class Relay(NamedTuple):
    """It is the same in all processes."""

    pays: bool = False
    appends: int = 0
    chain: Chain | None = None  # at the end of the stream

    @property
    def is_on_trial(self) -> bool:
        # The first samples may be untypical, so a refusal is soon tried again.
        return self.appends in ((4, 16) if self.pays else (1, 2, 4, 8, 16, 32)) or self.appends % 64 == 0

    def runs(self, counts: Mapping[int, int]) -> list[list[int]]:
        """The processes that could share a chain, from each one's number of samples."""
        runs: list[list[int]] = []
        head = self.chain and self.chain.head
        for count, alike in itertools.groupby(counts, counts.__getitem__):
            ranks, length = list(alike), chain_records(count)
            used = (head.depth + 1) % length if head and not runs and head.samples == count else 0
            cuts = [0, *range(length - used, len(ranks), length), len(ranks)]
            runs += [ranks[start:stop] for start, stop in itertools.pairwise(cuts)]
        return runs

    def waits(self, counts: Mapping[int, int], rank: int) -> bool:
        """Whether that process has nothing to code before its turn."""
        return self.pays and not self.is_on_trial and any(rank in run[1:] for run in self.runs(counts))

    def run(
        self,
        group: Group,
        counts: Mapping[int, int],
        book: Codebook,
        alone: Records,
        code: Callable[[Chain | None], Records],
        threads: int,
    ) -> "Relay":
        """`alone` are this process's records, unless it `waits`. `code` replaces them by some that follow a chain."""
        runs, after = self.runs(counts), Relay(self.pays, self.appends + 1)
        if not (self.pays or self.is_on_trial or len(counts) == 1):
            return after
        own = next((run for run in runs if group.rank in run), None)
        # Its own run's, and the last one's for the next append.
        chains = {run[0]: self.chain if run is runs[0] else None for run in (own, runs[-1]) if run is not None}
        for turn in range(max(map(len, runs))):
            mine = own is not None and own[turn : turn + 1] == [group.rank]
            found = code(chains[own[0]]) if own is not None and mine and turn else alone if mine else []
            sent = group.gather((_size(alone) * mine, _size(found), [it for it in found if it.kind == Kind.CODED]))
            if turn == 1 and self.is_on_trial:
                before, now = sum(it[0] for it in sent), sum(it[1] for it in sent)
                if not (after := after._replace(pays=now < (1 - _LEAST_SAVING) * before)).pays:
                    return after
            for run in runs:
                if turn < len(run) and (run is runs[-1] or (run is own and group.rank > run[turn])):
                    chains[run[0]] = _extended(chains[run[0]], sent[run[turn]][2], book, threads)
        return after._replace(chain=chains[runs[-1][0]])


def _size(found: Records) -> int:
    return sum(len(record.payload) for record in found)


def _extended(chain: Chain | None, coded: Records, book: Codebook, threads: int) -> Chain | None:
    for stored in coded:
        before = chain if Record.follows(stored.payload) else None
        record = Record.unpack(stored.payload, book, stored.samples, before.head if before else None)
        traces = [
            record.decode(number, box, before.traces[number] if before else None, None, True, threads)
            for number, box in book.blocks.holding({})
        ]
        chain = Chain(record.head, [trace for trace in traces if trace is not None])
    return chain if coded else None
