import numpy as np

import htrise
from helpers import using_isa
from htrise import _core


def test_show_config_says_what_is_in_use(capsys, monkeypatch):
    monkeypatch.setenv("HTRISE_NUM_THREADS", "7")
    with using_isa("baseline"):
        htrise.show_config()
    facts = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert (facts["htrise"], facts["NumPy"], facts["threads"]) == (htrise.__version__, np.__version__, "7")
    assert facts["BLAS"].startswith(("bundled OpenBLAS 0.", "system /"))
    assert facts["instruction set"] == f"baseline (available: {', '.join(_core.available_isas())})"
