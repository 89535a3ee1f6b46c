"""The processes that run one command together."""

from htrise._model.group import ALONE, Group
from htrise._mpi.mpi import group_for

__all__ = ["ALONE", "Group", "process_group"]


def process_group(mpi: bool) -> Group:
    """All processes of the MPI job, or this one alone. `File` takes the result as its `comm`.

    Raises `ImportError` without mpi4py, or without an MPI library for it.
    """
    if not mpi:
        return ALONE
    try:
        from mpi4py import MPI
    except RuntimeError as error:
        raise ImportError(error) from error
    return group_for(MPI.COMM_WORLD)
