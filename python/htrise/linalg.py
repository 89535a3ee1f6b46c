"""Tensor algebra on htrise's kernels, with TensorLy's names, arguments and order of values.

Arrays may have any real type and strides. Results are float32 if all arguments are float32 or float16,
and float64 otherwise. `threads` is as for `htrise.Stream`.
"""

from htrise._api.tensor_algebra import fold, gram, hosvd, mode_dot, multi_mode_dot, residual, truncated_svd, unfold

__all__ = ["fold", "gram", "hosvd", "mode_dot", "multi_mode_dot", "residual", "truncated_svd", "unfold"]
