"""Runs the paper's studies: `make paper`, or `python -m bench.paper`."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from htrise import _core

from . import folders
from .datasets import DataSet
from .generated import GENERATED
from .reporting import Figures
from .studies import STUDIES


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES, help="these studies")
    parser.add_argument("--data", type=Path, help="a folder of arrays, PDEBench's HDF5, videos or BigEarthNet's TIFFs")
    parser.add_argument("--sets", nargs="+", help="these data sets; default: the generated ones and the folder's")
    parser.add_argument("--samples", type=int, help="the most of each set in the folder; default: 2^28 values' worth")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, default=Path("build/paper"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    if options.samples is not None and options.samples < 2:
        parser.error("--samples is under 2; a stream and its test need one each")
    loaders: dict[str, Callable[[], DataSet]] = {
        name: partial(make, np.random.default_rng(options.seed)) for name, make in GENERATED.items()
    }
    loaders |= folders.find(options.data, options.samples) if options.data else {}
    if unknown := [name for name in options.sets or () if name not in loaders]:
        parser.error(f"there is no data set {unknown[0]!r}; choose from {', '.join(loaders)}")

    start, figures = time.perf_counter(), Figures(options.plots)
    print(f"1 thread, {_core.current_isa()} kernels, {_core.describe_blas()}")
    # TT-ICE* goes to and fro between our threads and NumPy's, which would be in each other's way.
    with threadpool_limits(1):
        for name in options.sets or loaders:
            data = loaders[name]()
            for study in options.only:
                STUDIES[study](data, options.seed, figures)
    print(f"\nThat took {time.perf_counter() - start:.0f} s. The plots are in {options.plots}.")


if __name__ == "__main__":
    main()
