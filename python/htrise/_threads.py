"""How many threads a call uses, and a lock that survives a fork."""

import math
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from htrise._arguments import integer

MOST_THREADS = 1024


class Locked:
    """Has a `lock`. A forked child gets a new one, since the thread that held the old one does not exist there."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        _LOCKED.add(self)


def _renew_locks() -> None:
    for owner in _LOCKED:
        owner.lock = threading.RLock()


_LOCKED = weakref.WeakSet[Locked]()
os.register_at_fork(after_in_child=_renew_locks)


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
def _cpu_quota(proc: str = "/proc/self") -> int:
    """The CPUs that a container or a job has time for, which may be far fewer than it sees."""
    quotas = [MOST_THREADS]
    with suppress(OSError, ValueError):
        for folder in _cgroup_folders(Path(proc)):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # of cgroup v2, and of v1
                with suppress(OSError, ValueError):  # no quota is "max" in v2, and -1 in v1
                    quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                    quotas += [math.ceil(quota / period)] if quota > 0 else []
    return min(quotas)


def _cgroup_folders(proc: Path) -> Iterator[Path]:
    """Those of this process's CPU cgroups and of all above them, since each may have a quota."""
    groups = {}
    for line in (proc / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in (proc / "mountinfo").read_text(errors="surrogateescape").splitlines():
        mount, _, source = line.partition(" - ")
        if (own := groups.get(source.partition(" ")[0])) is not None:
            # A container may have only a part of the hierarchy mounted, which begins at `root`.
            root, folder = mount.split()[3:5]
            below = own.relative_to(root) if own.is_relative_to(root) else Path()
            yield from (folder / part for part in (below, *below.parents))
