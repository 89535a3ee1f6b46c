"""Refine a Tucker decomposition by higher-order orthogonal iteration, on htrise's kernels."""

import numpy as np

from htrise import linalg

rng = np.random.default_rng(0)
ranks = (4, 5, 6)
signal = linalg.multi_mode_dot(rng.standard_normal(ranks), [rng.standard_normal((60, rank)) for rank in ranks])
tensor = signal + 5 * signal.std() * rng.standard_normal(signal.shape)

core, factors = linalg.hosvd(tensor, ranks)
errors = []
for _ in range(4):
    errors.append(np.linalg.norm(linalg.multi_mode_dot(core, factors) - signal) / np.linalg.norm(signal))
    for mode, rank in enumerate(ranks):
        others = linalg.multi_mode_dot(tensor, factors, skip=mode, transpose=True)
        factors[mode] = linalg.truncated_svd(linalg.unfold(others, mode), rank)[0]
    core = linalg.multi_mode_dot(tensor, factors, transpose=True)

print("error against the clean signal, by iteration:", np.round(errors, 3))
assert errors[-1] < errors[0]
