"""Beside other libraries that bring a BLAS or threads of their own. PyTorch is among them if it is installed."""

import functools
import importlib.util
import json

import pytest

from helpers import run_python

OTHERS = ["numpy", "scipy", "sklearn", *(["torch"] if importlib.util.find_spec("torch") else [])]
# Each of the others comes first once, and htrise takes each place.
ORDERS = [["htrise", *OTHERS]]
for place in range(1, len(OTHERS) + 1):
    turned = OTHERS[place:] + OTHERS[:place]
    ORDERS.append([*turned[:place], "htrise", *turned[place:]])


@functools.cache
def run(*names):
    code = "import runpy, sys; runpy.run_path(sys.argv.pop(1))['main']()"
    done = run_python(code, __file__.replace("test_neighbours.py", "neighbours.py"), *names)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
def test_all_work_and_keep_their_threads(order):
    found, without = run(*order), run(*(name for name in order if name != "htrise"))
    assert found["digest"] == run("htrise")["digest"]
    assert 5 in without["chosen"].values()
    for counts in ("defaults", "chosen"):
        assert found[counts].items() >= without[counts].items()
