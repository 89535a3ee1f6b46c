"""Runs the benchmarks: `make bench`, or `python -m bench`."""

import argparse
import sys
from pathlib import Path

from htrise import _core
from htrise._threads import check_threads

from . import (
    algebra,
    archive,
    bounds,
    cluster,
    compat,
    costs,
    device,
    kernels,
    machine,
    memory,
    noise,
    pca,
    planner,
    plugins,
    sizes,
    speed,
    statistics,
    streams,
    svd,
    throughput,
    tucker,
)
from .output import Plots
from .tuning import Tuner
from .workloads import float32_streams, workloads

_PARTS: tuple[str, ...] = ("speed", "bounds", "sizes", "throughput", "machine", "kernels", "streams", "tucker", "costs")
_PARTS += ("plugins",)
_PARTS += (*(["memory", "pca"] if sys.platform == "linux" else []), "planner", "compat", "svd", "cluster")
_PARTS += ("algebra", "statistics", "noise", "device", "archive")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--data", type=Path, help="a folder of .npy or .npz files, in place of generated data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--plots",
        type=Path,
        default=Path("build/bench"),
        help="the folder for plots and for the peers' settings; default: %(default)s",
    )
    options = parser.parse_args()
    probe, plots = machine.Probe(check_threads(None)), Plots(options.plots)
    tuner = Tuner(options.plots / "peers.json")
    parts = {
        "speed": lambda: speed.run(options.data, options.seed, options.plots),
        "plugins": lambda: plugins.run(options.data, options.seed),
        "bounds": lambda: bounds.run(options.data, options.seed),
        "machine": lambda: machine.run(probe),
        "kernels": lambda: kernels.run(probe, plots),
        "streams": lambda: streams.run(workloads(options.data, options.seed), plots),
        "tucker": lambda: tucker.run(options.data, options.seed, plots),
        "costs": lambda: costs.run(probe, options.seed, plots),
        "memory": lambda: memory.run(options.seed, plots),
        "pca": lambda: pca.run(options.seed),
        "planner": lambda: planner.run(workloads(options.data, options.seed)),
        "compat": lambda: compat.run(options.seed),
        "cluster": lambda: cluster.run(options.data, options.seed),
        "svd": lambda: svd.run(options.seed),
        "algebra": lambda: algebra.run(options.seed),
        "statistics": lambda: statistics.run(options.seed),
        "archive": lambda: archive.run(options.seed),
        "noise": lambda: noise.run(options.seed),
        "device": lambda: device.run(options.seed),
        "sizes": lambda: sizes.run(float32_streams(options.data, options.seed), tuner, plots),
        "throughput": lambda: throughput.run(float32_streams(options.data, options.seed), tuner, probe.threads, plots),
    }
    print(f"{probe.threads} threads, {_core.current_isa()} kernels, {_core.describe_blas()}")
    for name in options.only:
        parts[name]()
    print(f"\nThe plots are in {options.plots}.")


if __name__ == "__main__":
    main()
