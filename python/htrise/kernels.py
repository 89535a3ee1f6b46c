"""The kernels for Cython: `from htrise cimport kernels`. kernels.pxd declares them; in Python, use `htrise.linalg`."""

from htrise import _core
from htrise._threads import check_threads

# Where a module that cimports this one looks for its C functions.
__pyx_capi__ = _core.c_interface(check_threads(None))
