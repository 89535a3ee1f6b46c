"""A script written for htucker, in which only the import has changed."""

import numpy as np

import htrise.compat as ht

rng = np.random.default_rng(0)
x = np.linspace(0, 1, 64)


def simulate(count):
    """Pulses on a 64 x 64 grid, as tensors of 8 x 8 x 8 x 8 with the batch axis last."""
    across, down = rng.uniform(0.3, 0.7, (2, count))
    pulses = np.exp(-20 * ((x[:, None, None] - down) ** 2 + (x[:, None] - across) ** 2))
    return pulses.reshape(8, 8, 8, 8, count, order="F")


first = simulate(5)
dataset = ht.HTucker()
dataset.initialize(first, batch=True, batch_dimension=4)
tree = ht.createDimensionTree(dataset.original_shape, numSplits=2, minSplitSize=1)
tree.get_items_from_level()
dataset.rtol = 0.01
dataset.compress_leaf2root_batch(first, dimension_tree=tree, batch_dimension=4)

for _ in range(8):
    batch = simulate(5)
    grew = dataset.incremental_update_batch(batch, batch_dimension=4, append=True)
    error = np.linalg.norm(dataset.reconstruct(dataset.root.core[..., -5:]) - batch) / np.linalg.norm(batch)
    print(f"{dataset.batch_count} tensors, grew {grew}, error {error:.4f}, ratio {dataset.compression_ratio:.1f}")
    assert error <= dataset.rtol

dataset.grid = x
dataset.save("pulses")
loaded = ht.HTucker.load("pulses.hto")
print("latents of unseen tensors:", loaded.project(simulate(3), batch=True, batch_dimension=4).shape)
assert np.array_equal(loaded.grid, x)
