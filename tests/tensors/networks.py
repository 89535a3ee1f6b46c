"""Random trees and decompositions, each with its full array from a plain contraction."""

import numpy as np

import htrise


def values(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def random_tree(rng, modes):
    """Nodes of two to four children, over the modes in any order."""

    def split(group):
        if len(group) == 1:
            return group[0]
        cuts = np.sort(rng.choice(np.arange(1, len(group)), min(rng.choice([1, 1, 2, 3]), len(group) - 1), False))
        return tuple(split(part.tolist()) for part in np.split(np.array(group), cuts))

    tree = split(rng.permutation(modes).tolist())
    return tree if modes > 1 else (0,)


def random_cores(rng, shape, tree, is_complex, most_rank=4):
    """A mapping for `from_cores`, and the array. Half of the cores of a complex one are real."""
    cores = {}

    def build(node, rank):
        """The modes below a node, and its basis as (*their sizes, rank)."""
        if isinstance(node, int):
            cores[node,] = values(rng, (shape[node], rank), is_complex and rng.random() < 0.5)
            return (node,), cores[node,]
        below = [build(child, rng.integers(1, most_rank + 1)) for child in node]
        modes, ranks = sum((own for own, _ in below), ()), [basis.shape[-1] for _, basis in below]
        full = cores[modes] = values(rng, (*ranks, rank), is_complex and (node is tree or rng.random() < 0.5))
        for _, basis in below:
            full = np.tensordot(full, basis, (0, -1))
        return modes, np.moveaxis(full, 0, -1)

    modes, full = build(tree, 1)
    cores[modes] = cores[modes][..., 0] if len(modes) > 1 else full[:, 0]
    return cores, full[..., 0].transpose(np.argsort(modes))


def random_pair(seed):
    """The generator, and two decompositions of one tree with their arrays. Odd seeds give complex ones."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, rng.integers(1, 7)).tolist())
    tree = random_tree(rng, len(shape))
    (first, x), (second, y) = (random_cores(rng, shape, tree, seed % step == 1) for step in (2, 4))
    return rng, htrise.Decomposition.from_cores(first), x, htrise.Decomposition.from_cores(second), y


def relative_error(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    return np.linalg.norm((found.astype(complex) - expected).ravel()) / (np.linalg.norm(expected.ravel()) or 1)


def close(found, expected, tolerance=1e-12):
    assert relative_error(found, expected) <= tolerance
    assert np.iscomplexobj(np.asarray(found)) == np.iscomplexobj(expected)


def unfolding_rank(array, modes):
    moved = np.moveaxis(array, modes, range(len(modes)))
    matrix = moved.reshape(np.prod(moved.shape[: len(modes)]), -1)
    return np.linalg.matrix_rank(matrix, 1e-13 * np.linalg.norm(matrix))


def train_to_array(cores):
    full = np.ones(1)
    for core in cores:
        full = np.tensordot(full, core, 1)
    return full[..., 0]


def tucker_to_array(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core
