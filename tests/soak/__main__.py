"""Runs random streams, kills and damage in turn. It carries on where the last run with the same --part stopped."""

import argparse
import json
import os
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from soak import damage, kills, streams

# Each kind's function, its number of seeds, and what the function counts.
KINDS = {
    "streams": (streams.run, 1_000_000, "streams that stored a batch"),
    "kills": (kills.run, 10_000 // kills.KILLS, "kills"),
    "damage": (damage.run, 4 * len(damage.ARCHIVES), "damaged files"),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m soak", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--part", default="1/1", metavar="K/N", help="take every Nth seed, from the Kth on")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="begin no seed after so long")
    parser.add_argument("--seed", type=int, help="run just this seed, and note nothing")
    parser.add_argument("--progress", type=Path, default=Path("build/soak"), help="the folder that notes what is done")
    given = parser.parse_args(arguments)
    part, parts = map(int, given.part.split("/"))
    if not 1 <= part <= parts:
        parser.error("--part must be K/N, with K from 1 to N")
    note = given.progress / f"{part}-of-{parts}.json"
    done = {kind: {"seeds": 0, "count": 0, "failed": []} for kind in KINDS}
    done |= json.loads(note.read_text()) if note.exists() and given.seed is None else {}
    seeds = {
        kind: range(part - 1, KINDS[kind][1], parts) if given.seed is None else [given.seed] for kind in given.only
    }
    began, spent = time.monotonic(), dict.fromkeys(seeds, 0.0)
    noted = began
    with tempfile.TemporaryDirectory() as folder:
        try:
            while left := [kind for kind in seeds if done[kind]["seeds"] < len(seeds[kind])]:
                if (now := time.monotonic()) - began > given.seconds:
                    break
                kind = min(left, key=spent.get)  # so that a short run has some of each
                run_one(kind, seeds[kind][done[kind]["seeds"]], done[kind], Path(folder))
                spent[kind] += time.monotonic() - now
                if given.seed is None and now - noted > 10:
                    noted = save(note, done)
        finally:
            if given.seed is None:
                save(note, done)
            for kind, own in seeds.items():
                count, failed = done[kind]["count"], done[kind]["failed"] or "none"
                counts = f"{done[kind]['seeds']:,} of {len(own):,} seeds, {count:,} {KINDS[kind][2]}"
                print(f"{kind}: {counts}; failed: {failed}")
    return int(any(done[kind]["failed"] for kind in seeds))


def run_one(kind, seed, done, folder):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            done["count"] += KINDS[kind][0](seed, folder)
    except Exception:
        traceback.print_exc()
        print(f"FAILED; to repeat it: make soak ONLY={kind} SEED={seed}", flush=True)
        done["failed"].append(seed)
        for path in folder.iterdir():
            path.unlink()
    done["seeds"] += 1


def save(note, done):
    note.parent.mkdir(parents=True, exist_ok=True)
    note.with_suffix(".new").write_text(json.dumps(done))
    note.with_suffix(".new").replace(note)
    return time.monotonic()


if __name__ == "__main__":
    os.fsync = lambda _: None  # a killed process loses nothing that it has written, and millions of files are closed
    sys.exit(main())
