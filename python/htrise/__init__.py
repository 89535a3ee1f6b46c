"""Streaming, error-bounded compression of N-dimensional arrays by incremental hierarchical Tucker decomposition."""

import importlib

from htrise import _startup as _startup
from htrise._api.basis import Basis
from htrise._api.decompose import decompose
from htrise._api.decomposition import Decomposition, load_decomposition
from htrise._api.file import File
from htrise._api.fixed import FixedArray
from htrise._api.functions import compress, load_basis, open
from htrise._api.loading import DamagedFileWarning, UnfinishedFileWarning
from htrise._api.packing import pack, unpack
from htrise._api.report import Report
from htrise._api.stream import Stream
from htrise._config import show_config
from htrise._datasets.saving import save_dataset
from htrise._model.layout import Layout
from htrise._storage.records import FormatError
from htrise._version import __version__

__all__ = [
    "Basis",
    "DamagedFileWarning",
    "Decomposition",
    "File",
    "FixedArray",
    "FormatError",
    "Layout",
    "Report",
    "Stream",
    "UnfinishedFileWarning",
    "__version__",
    "compress",
    "decompose",
    "load_basis",
    "load_decomposition",
    "open",
    "pack",
    "save_dataset",
    "show_config",
    "unpack",
]


def __getattr__(name: str) -> object:
    """`htrise.hdf5` and `htrise.zarr` need optional packages, so they are imported at their first use."""
    if name in ("hdf5", "zarr"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
