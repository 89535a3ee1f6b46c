"""Tensor algebra on htrise's kernels, with TensorLy's names, arguments and order of values.

Arrays may have any real or complex type, and any strides. Results have single precision if no argument has more,
and double for integers too. `threads` is as for `htrise.Stream`.
"""

from htrise._api.tensor_algebra import fold, gram, hosvd, mode_dot, multi_mode_dot, residual, truncated_svd, unfold

__all__ = ["fold", "gram", "hosvd", "mode_dot", "multi_mode_dot", "residual", "truncated_svd", "unfold"]
