"""What this build is made of, and how it runs here."""

import platform

import numpy as np

from htrise import _core
from htrise._threads import check_threads
from htrise._version import __version__


def show_config() -> None:
    """Print the versions, the BLAS, the instruction set in use and the default number of threads."""
    facts = {
        "htrise": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "NumPy": np.__version__,
        "BLAS": " ".join(_core.describe_blas().split()),
        "instruction set": f"{_core.current_isa()} (available: {', '.join(_core.available_isas())})",
        "threads": check_threads(None),
    }
    for name, value in facts.items():
        print(f"{name}: {value}")
