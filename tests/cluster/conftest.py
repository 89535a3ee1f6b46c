import pytest

from helpers import CHUNKS, PAPER
from launching import Crew


@pytest.fixture(scope="session")
def crew(tmp_path_factory):
    crew = Crew(tmp_path_factory.mktemp("crew"))
    yield crew
    crew.close()


@pytest.fixture(scope="session", params=[PAPER, CHUNKS], ids=str)
def codec(request):
    return request.param
