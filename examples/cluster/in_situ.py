"""A wave in a box, split by rows over the processes, which compress each step as they compute it.

    mpiexec -n 4 python -m mpi4py in_situ.py run.htr

If it is killed, run it again with any number of processes: it rewinds to its checkpoint and carries on.
"""

import argparse
import os

import numpy as np
from mpi4py import MPI

import htrise

parser = argparse.ArgumentParser()
parser.add_argument("output")
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--checkpoint-every", type=int, default=50)
arguments = parser.parse_args()
comm, size, checkpoint = MPI.COMM_WORLD, arguments.size, f"{arguments.output}.checkpoint.npz"
top, bottom = (size * rank // comm.size for rank in (comm.rank, comm.rank + 1))


def advanced(now, before):
    """One leapfrog step, with ghost rows from the neighbours."""
    wide = np.pad(now, 1)
    up, down = (rank if 0 <= rank < comm.size else MPI.PROC_NULL for rank in (comm.rank - 1, comm.rank + 1))
    comm.Sendrecv(wide[1], up, recvbuf=wide[-1], source=down)
    comm.Sendrecv(wide[-2], down, recvbuf=wide[0], source=up)
    return now - before + (wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]) / 4


def save(step, now, before):
    """The solver's own exact state."""
    if pieces := comm.gather((now, before)):
        np.savez(f"{checkpoint}.new.npz", step=step, state=np.concatenate(pieces, axis=1))
        os.replace(f"{checkpoint}.new.npz", checkpoint)


if os.path.exists(checkpoint):
    with np.load(checkpoint) as saved:
        first, (now, before) = int(saved["step"]), saved["state"][:, top:bottom]
else:
    y, x = np.ogrid[top:bottom, :size]
    first, now = 0, np.exp(-200 * ((y / size - 0.3) ** 2 + (x / size - 0.4) ** 2))
    before = now

with htrise.File(arguments.output, "a", comm=comm) as file:
    file.require("u", rtol=0.001, sample_shape=(size, size), dims=("step", "y", "x"))
    file.require("step", rtol=0, dims=("step",))
    file.rewind(first)  # the steps after the checkpoint are computed again
    for step in range(first, arguments.steps):
        if step % arguments.checkpoint_every == 0:
            file.flush()  # first, so that the file is never behind the checkpoint
            save(step, now, before)
        file.append({"u": now[None], "step": None if comm.rank else [step]}, offset={"u": (top, 0)})
        now, before = advanced(now, before), now
if not comm.rank:
    print(f"steps {first} to {arguments.steps - 1}, ratio {file['u'].compression_ratio:.1f}")
