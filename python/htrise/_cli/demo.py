"""htrise demo"""

import argparse
import os
import tempfile
from collections.abc import Iterator

import numpy as np

from htrise._api import functions, inspection
from htrise._api.loading import DEFAULT_NAME
from htrise._api.processes import process_group
from htrise._cli import paths, terminal
from htrise._cli.arguments import add_force, add_threads
from htrise._cli.messages import sizes
from htrise._cli.output import creating
from htrise._types import Array

SUMMARY = "compress a built-in simulation and show the result"
EXAMPLES = """\
  htrise demo
  htrise demo -o wave.htr
"""
_RTOL = 0.01
_POINTS, _BATCHES, _BATCH_SIZE, _STEPS_A_SAMPLE = 256, 8, 50, 2


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT.htr", help="keep the file (default: a temporary one)")
    add_force(parser)
    add_threads(parser)


def simulate() -> Iterator[Array]:
    """Batches of a pulse that passes through a lens: u_tt = c(x, y)^2 (u_xx + u_yy), periodic, by leapfrog."""
    y, x = np.mgrid[:_POINTS, :_POINTS].astype(np.float32) / _POINTS
    courant_squared = 0.3 * (1 - 0.5 * np.exp(-((y - 0.65) ** 2 + (x - 0.55) ** 2) / 0.03))  # stable below 0.5
    before = u = np.exp(-((y - 0.3) ** 2 + (x - 0.4) ** 2) / 0.06**2)
    for _ in range(_BATCHES):
        batch = np.empty((_BATCH_SIZE, *u.shape), np.float32)
        for sample in batch:
            sample[...] = u
            for _ in range(_STEPS_A_SAMPLE):
                laplacian = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1) - 4 * u
                before, u = u, 2 * u - before + courant_squared * laplacian
        yield batch


def run(arguments: argparse.Namespace) -> None:
    if arguments.output is not None:
        paths.check_output(arguments.output, [], arguments.force)
        rows = _demonstrate(arguments.output, arguments) | {"wrote": arguments.output}
    else:
        with tempfile.TemporaryDirectory() as folder:
            try:
                rows = _demonstrate(os.path.join(folder, "wave.htr"), arguments)
            except KeyboardInterrupt:
                raise KeyboardInterrupt from None  # without the message that names the temporary file
    terminal.show_table(rows)


def _demonstrate(path: str, arguments: argparse.Namespace) -> dict[str, str]:
    count, seconds, worst = _BATCHES * _BATCH_SIZE, 0.0, 0.0
    with (
        creating(path, arguments.force, arguments.threads, process_group(mpi=False)) as file,
        terminal.progress("simulating and compressing", count) as advance,
    ):
        stream = file.create(DEFAULT_NAME, _RTOL)
        for batch in simulate():
            seconds += stream.append(batch).seconds
            advance(len(stream))

    # Simulated again, since the point of a stream is that the whole is never held.
    with functions.open(path, threads=arguments.threads) as stream, terminal.progress("reading", count) as advance:
        for start, batch in zip(range(0, count, _BATCH_SIZE), simulate(), strict=True):
            errors = _norms(stream[start : start + _BATCH_SIZE] - batch) / _norms(batch)
            worst = max(worst, errors.max())
            advance(start + _BATCH_SIZE)
    if not worst <= _RTOL:
        raise ValueError(f"the demo's error is {worst:.4g}, above rtol {_RTOL}; report this as a fault of htrise")
    source_bytes = inspection.source_bytes(stream)
    return {
        "simulation": f"a wave through a lens: {count} snapshots of {_POINTS} x {_POINTS}, {_BATCH_SIZE} an append",
        **sizes(source_bytes, stream.stored_bytes),
        "speed": f"{source_bytes / seconds / 1e6:,.0f} MB/s to compress",
        "worst error": f"{worst:.4g}, measured on what was read back (rtol {_RTOL} for each sample)",
    }


def _norms(batch: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("nyx,nyx->n", batch, batch, dtype=np.float64)))
