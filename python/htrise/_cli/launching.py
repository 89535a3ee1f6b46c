"""Runs that mpiexec or Slurm has started in several processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from htrise._cli import terminal
from htrise._cli.arguments import UsageError
from htrise._formats.library import MissingLibraryError
from htrise._model.group import ALONE, Group
from htrise._mpi.mpi import group_for

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_WAY_OUT = "other processes of this job write it too; add --mpi, so that they write it together"


def _launched() -> int:
    """How many processes the launcher says that it has started."""
    return max(int(text) if (text := os.environ.get(name, "")).isdecimal() else 1 for name in _SIZES)


def processes(mpi: bool) -> Group:
    """Only the first of them speaks."""
    if not mpi:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MissingLibraryError("--mpi needs mpi4py and an MPI library; run: pip install mpi4py") from error
    if MPI.COMM_WORLD.size == 1 < _launched():
        raise ValueError("mpi4py uses another MPI library than the launcher does; use that library's own mpiexec")
    if MPI.COMM_WORLD.rank:
        terminal.silence()
    return group_for(MPI.COMM_WORLD)


@contextmanager
def naming_the_flag(mpi: bool, output: str) -> Iterator[None]:
    """For the refusal that a second writer meets."""
    try:
        yield
    except (BlockingIOError, FileExistsError, UsageError) as error:
        taken = not isinstance(error, UsageError) or str(error).startswith(f"{output} exists")
        if mpi or not taken or _launched() == 1:
            raise
        raise UsageError(f"{output} exists, perhaps since {_WAY_OUT}") from None
