"""Samples that growing bases suit, and ways to see how a stream stored them."""

import numpy as np

from htrise._storage.records import Kind

SHAPE = (512, 3, 10)


def ensemble(count, shape=SHAPE, seed=0):
    """Runs of a wave on a mesh, each with its own height and length: of low rank, but unlike their neighbours."""
    node, axis, step = np.ix_(np.linspace(0, 1, shape[0]), np.arange(shape[1]), np.arange(shape[2]) / shape[2])
    waves, height = np.random.default_rng(seed).uniform((1, 0.2), (6, 1), (count, 2)).T[..., None, None, None]
    return np.float32(node * np.cos(40 * node + axis) + height * np.sin(2 * np.pi * (waves * node - step) + axis))


def in_bases(stream):
    """For each record of samples, whether it holds quantised latents."""
    return [record.context.kind == Kind.QUANTISED_LATENTS for record in stream._state.all_records()]
