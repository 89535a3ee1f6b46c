"""Solves u - Δu = f on a periodic grid of 8**32 points, by conjugate gradients on decompositions.

With f = exp(i Σ x) + (Σ cos x)², the solution has a closed form, against which it is checked.
"""

import numpy as np

from htrise import Decomposition

DIMENSIONS, POINTS, RTOL = 32, 8, 1e-10
x = 2 * np.pi * np.arange(POINTS) / POINTS
waves = np.fft.fftfreq(POINTS, 1 / POINTS)
second_derivative = np.fft.ifft(-(waves[:, None] ** 2) * np.fft.fft(np.eye(POINTS), axis=0), axis=0).real


def laplacian(u: Decomposition, modes: range = range(DIMENSIONS)) -> Decomposition:
    """Summed by halves, since a sum keeps the subtrees that its terms share only once."""
    if len(modes) == 1:
        return u.mode_dot(second_derivative, modes[0])
    half = len(modes) // 2
    return laplacian(u, modes[:half]) + laplacian(u, modes[half:])


# Term k of the sum has cos x along mode k, and ones along the others.
cosines = Decomposition.from_cp(
    [np.where(np.arange(DIMENSIONS) == k, np.cos(x)[:, None], 1) for k in range(DIMENSIONS)]
)
cosines = cosines.truncate(RTOL)
f = (Decomposition.from_cp([np.exp(1j * x)[:, None]] * DIMENSIONS) + cosines * cosines).truncate(RTOL)

u, residual, direction = 0 * f, f, f
while (size := residual.norm()) > 1e-7 * f.norm():
    image = (direction - laplacian(direction)).truncate(RTOL)
    step = size**2 / direction.dot(image).real
    u, residual = (u + step * direction).truncate(RTOL), (residual - step * image).truncate(RTOL)
    direction = (residual + (residual.norm() / size) ** 2 * direction).truncate(RTOL)
    print(f"residual {residual.norm() / f.norm():.1e}, highest rank {max(u.ranks.values())}")

indices = np.random.default_rng(0).integers(POINTS, size=(10_000, DIMENSIONS))
at = x[indices]
cross_terms = np.cos(at).sum(axis=1) ** 2 - (np.cos(at) ** 2).sum(axis=1)
exact = (
    np.exp(1j * at.sum(axis=1)) / (1 + DIMENSIONS) + DIMENSIONS / 2 + np.cos(2 * at).sum(axis=1) / 10 + cross_terms / 3
)
error = np.abs(u.at(indices) - exact).max()
print(f"largest error at 10,000 points: {error:.1e}; mean {u.mean().real:.6f}, exactly {DIMENSIONS / 2}")
assert error < 1e-6
