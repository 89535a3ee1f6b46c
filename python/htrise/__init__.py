"""Streaming, error-bounded compression of N-dimensional arrays by incremental hierarchical Tucker decomposition."""

from htrise._config import show_config
from htrise._model.layout import Layout
from htrise._storage.records import FormatError
from htrise._stream.appending import Report
from htrise._stream.basis import Basis
from htrise._stream.decompose import Decomposition, decompose
from htrise._stream.file import File
from htrise._stream.fixed import FixedArray
from htrise._stream.functions import compress, load_basis, open
from htrise._stream.loading import DamagedFileWarning, UnfinishedFileWarning
from htrise._stream.packing import pack, unpack
from htrise._stream.stream import Stream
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
    "open",
    "pack",
    "show_config",
    "unpack",
]
