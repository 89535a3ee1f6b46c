"""Appending from a GPU's memory, beside our own kernels on the same machine's CPUs."""

import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np

import htrise

from .output import table
from .timing import best_times
from .workloads import Workload, flow, scenes, turbulence


def _compare(work: Workload, device: str) -> list[str]:
    import torch

    streams: dict[str | None, htrise.Stream] = {}

    def fill(batches: Sequence[Any], place: str | None) -> None:
        # An append ends by fetching its latents, so the device has finished when it returns.
        streams[place] = htrise.Stream(work.rtol, bound="batch", reshape=work.reshape, quantize=False, device=place)
        for batch in batches:
            streams[place].append(batch)

    placed = [torch.tensor(batch, device=device) for batch in work.batches]
    there, here = best_times(lambda: fill(placed, device), lambda: fill(work.batches, None))
    last = work.batches[-1]
    error = np.linalg.norm((streams[device][-len(last) :] - last).ravel()) / np.linalg.norm(last.ravel())
    elements = streams[None].element_ratio / streams[device].element_ratio
    return [work.name, *(f"{it:.2f}" for it in (work.nbytes / there / 1e9, here / there, elements, error / work.rtol))]


def run(seed: int) -> None:
    if not importlib.util.find_spec("torch"):
        print("\ndevice= is left out, since PyTorch is not installed.")
        return
    import torch

    device, name = ("cuda", torch.cuda.get_device_name()) if torch.cuda.is_available() else ("cpu", "no GPU")
    rows = [_compare(make(np.random.default_rng(seed)), device) for make in (turbulence, flow, scenes)]
    header = ["stream", "GB/s in", "times our kernels' speed", "elements / theirs", "error / rtol"]
    table(f'Appending with device="{device}" ({name})', header, rows)
