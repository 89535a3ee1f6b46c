import pytest

from helpers import CHUNKS, PAPER
from launching import MpiJob


@pytest.fixture(scope="session")
def mpi_job(tmp_path_factory):
    mpi_job = MpiJob(tmp_path_factory.mktemp("mpi_job"))
    yield mpi_job
    mpi_job.close()


@pytest.fixture(scope="session", params=[PAPER, CHUNKS], ids=str)
def codec(request):
    return request.param
