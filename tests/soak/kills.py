"""A writer is killed at random moments, and each time another carries on."""

import os

import numpy as np

import htrise
from helpers import CODECS, assert_within, killed_after, noise, smooth
from htrise._api import inspection
from soak.damage import opened

KILLS = 10  # for each seed


def batches(seed, step):
    """`exact` is large enough at times for the writer to be within an index or its copies when it is killed."""
    u = smooth(2, (12, 10), [seed, step]) + 0.02 * noise(2, (12, 10), [seed, step])
    exact = np.random.default_rng([seed, step]).integers(0, 256, (2, [40, 3000, 30_000][seed // 3 % 3]), np.uint8)
    return {"u": u, "exact": exact, "time": [step, step]}


def write(path, seed, tell):
    """Tells how many steps the file has, before and after each change: a kill leaves one of the last two."""
    rng = np.random.default_rng([seed, path.stat().st_size if path.exists() else 0])
    while True:
        with opened(path, "a") as file:
            for name, rtol in [("u", 0.01), ("exact", 0), ("time", 0)]:
                file.require(name, rtol, **CODECS[seed % 3])
            for _ in range(rng.integers(1, 30)):
                steps, rewinds = len(file["time"]) // 2, rng.random() < 0.1
                after = max(steps - 2, 0) if rewinds else steps + 1
                os.write(tell, f"{steps} {after} ".encode())
                file.rewind(2 * after) if rewinds else file.append(batches(seed, steps))
                os.write(tell, f"{after} {after} ".encode())
                file.attrs.update({"steps": after} if rng.random() < 0.2 else {})


def run(seed, folder):
    """Returns the number of kills."""
    rng, path, checked = np.random.default_rng(seed), folder / "killed.htr", 0
    for kill in range(KILLS):
        counts = killed_after(lambda tell: write(path, seed, tell), rng.uniform(0, 0.015))
        with opened(path) as file:
            steps = len(file["time"]) // 2
            assert steps in counts[-2:]
            assert ([len(stream) for stream in file.values()], inspection.all_damage(file)) == ([2 * steps] * 3, [])
            for step in range(0 if kill == KILLS - 1 else min(checked, *counts), steps):
                given, found = batches(seed, step), {name: file[name][2 * step : 2 * step + 2] for name in file}
                assert_within(given["u"], found["u"], 0.01)
                assert np.array_equal(found["exact"], given["exact"])
                assert found["time"].tolist() == given["time"]
        checked = steps
    with opened(path, "a"):
        pass
    with htrise.File(path) as file:
        assert len(file["u"]) == 2 * checked
    path.unlink()
    return KILLS
