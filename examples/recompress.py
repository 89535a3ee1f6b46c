"""Shrink an archive twice as it ages, without its originals, and check the bound against them."""

import numpy as np

import htrise

x = np.linspace(0, 1, 128)
frames = np.array([1 / (1.1 + np.sin(9 * x[:, None] + t) * np.cos(5 * x - t)) for t in np.linspace(0, 3, 30)])

stream = htrise.compress(frames, rtol=1e-5)
for rtol in (1e-3, 0.05):
    smaller = stream.recompress(rtol)
    error = (np.linalg.norm(smaller[...] - frames, axis=(1, 2)) / np.linalg.norm(frames, axis=(1, 2))).max()
    print(f"rtol {rtol}: {stream.stored_bytes:,} to {smaller.stored_bytes:,} bytes, worst error {error:.2g}")
    assert error <= smaller.options["rtol"] == rtol
    stream = smaller
