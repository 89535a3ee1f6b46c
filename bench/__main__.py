"""Runs the benchmarks: `make bench`, or `python -m bench`."""

import argparse
import sys
from pathlib import Path

from htrise import _core
from htrise._stream.options import check_threads

from . import costs, kernels, machine, memory, streams, tucker
from .output import Plots
from .workloads import workloads

_PARTS = ("machine", "kernels", "streams", "tucker", "costs", *(["memory"] if sys.platform == "linux" else []))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--data", type=Path, help="a folder of .npy or .npz files, in place of generated data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, default=Path("build/bench"), help="default: %(default)s")
    options = parser.parse_args()
    probe, plots = machine.Probe(check_threads(None)), Plots(options.plots)
    parts = {
        "machine": lambda: machine.run(probe),
        "kernels": lambda: kernels.run(probe, plots),
        "streams": lambda: streams.run(workloads(options.data, options.seed), plots),
        "tucker": lambda: tucker.run(options.data, options.seed, plots),
        "costs": lambda: costs.run(probe, options.seed, plots),
        "memory": lambda: memory.run(options.seed, plots),
    }
    print(f"{probe.threads} threads, {_core.current_isa()} kernels, {_core.describe_blas()}")
    for name in options.only:
        parts[name]()
    print(f"\nThe plots are in {options.plots}.")


if __name__ == "__main__":
    main()
