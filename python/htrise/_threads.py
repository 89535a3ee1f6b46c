"""How many threads a call uses."""

import math
import os
from contextlib import suppress
from functools import cache

from htrise._arguments import integer

MOST_THREADS = 1024


def check_threads(threads: object, sharers: int = 1) -> int:
    """`sharers` is how many processes may run on this one's CPUs."""
    if threads is not None:
        return min(integer("threads", threads, least=1), MOST_THREADS)
    if text := os.environ.get("HTRISE_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"HTRISE_NUM_THREADS must be a positive integer, not {text!r}")
        return min(int(text), MOST_THREADS)
    # Other libraries share this variable and may set a list, so a value that we cannot read is no error.
    text = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if text.isdecimal() and int(text) >= 1:
        return min(int(text), MOST_THREADS)
    return max(min(len(own_cpus()), _cpu_quota()) // sharers, 1)


def own_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@cache
def _cpu_quota() -> int:
    """The CPUs that a container has time for, which may be far fewer than it sees."""
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        return math.ceil(quota / period)
    return MOST_THREADS
