"""Runs that mpiexec or Slurm has started in several processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from htrise._api.processes import Group, process_group
from htrise._cli import terminal
from htrise._cli.arguments import UsageError
from htrise._formats.library import MissingLibraryError

_PROCESS_COUNT_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_ADVICE = "other processes of this job write it too; add --mpi, so that they write it together"


def _launched() -> int:
    """How many processes the launcher says that it has started."""
    return max(int(text) if (text := os.environ.get(name, "")).isdecimal() else 1 for name in _PROCESS_COUNT_VARIABLES)


def processes(mpi: bool) -> Group:
    """The processes that run this command. All but the first stop printing."""
    try:
        group = process_group(mpi)
    except ImportError as error:
        cause = str(error).partition("\n")[0]  # mpi4py goes on to list each path that it has tried
        raise MissingLibraryError(
            f"--mpi needs mpi4py and an MPI library ({cause}); `pip install mpi4py` gives the first, "
            "and a cluster's MPI module or `pip install mpich` the second"
        ) from error
    if mpi and group.size == 1 < _launched():
        raise ValueError("mpi4py uses another MPI library than the launcher does; use that library's own mpiexec")
    if group.rank:
        terminal.silence()
    return group


@contextmanager
def suggesting_mpi(mpi: bool, output: str) -> Iterator[None]:
    """If a launcher started several processes and they clash over the output, says to add --mpi."""
    try:
        yield
    except (BlockingIOError, FileExistsError, UsageError) as error:
        taken = not isinstance(error, UsageError) or str(error).startswith(f"{output} exists")
        if mpi or not taken or _launched() == 1:
            raise
        raise UsageError(f"{output} exists, perhaps since {_ADVICE}") from None
