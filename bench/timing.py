"""Timing that treats all contenders alike."""

import time
from collections.abc import Callable


def best_times(*contenders: Callable[[], object], rounds: int = 3, pause: float = 0.1) -> list[float]:
    """Each one's best time in seconds. They take turns, with a pause for the last one's threads to stop spinning."""
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for place, run in enumerate(contenders):
            time.sleep(pause)
            start = time.perf_counter()
            run()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


def best_time(run: Callable[[], object], rounds: int = 5) -> float:
    return best_times(run, rounds=rounds, pause=0)[0]
