"""The array operations that the sweep needs where our kernels cannot serve: for complex values, and on a device.

All arithmetic is in double precision. So TF32, autocast and PyTorch's matmul precision never touch it, and no global
setting has to change.
"""

from typing import Any

import numpy as np

from htrise._types import Array, DType


class Arrays:
    """NumPy's. Besides these, the sweep uses only operators and the methods that PyTorch's tensors have too."""

    linalg: Any = np.linalg  # for eigh, qr and svd

    def take(self, values: Any) -> Any:
        """As float64 or complex128, where the arithmetic runs."""
        return np.asarray(values, complex if np.iscomplexobj(values) else float)

    def fetch(self, array: Any, dtype: DType | None = None) -> Array:
        """Back in the CPU's memory."""
        return np.ascontiguousarray(array, dtype)

    def squared_norms(self, matrix: Any) -> Array:
        """Of its rows."""
        with np.errstate(all="ignore"):
            return np.asarray(np.linalg.norm(matrix, axis=1) ** 2)


NUMPY = Arrays()
