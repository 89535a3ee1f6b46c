"""Imports and uses the libraries that its arguments name, in their order. Prints their thread counts as JSON."""

import hashlib
import json
import sys

import threadpoolctl

SIZE = 150  # rows enough for every library to call its BLAS


def matrix():
    import numpy as np

    return np.random.default_rng(0).standard_normal((SIZE, SIZE))


def assert_rebuilds(u, s, vt):
    assert abs((u * s) @ vt - matrix()).max() < 1e-10


def use_numpy():
    import numpy as np

    assert_rebuilds(*np.linalg.svd(matrix()))


def use_scipy():
    import scipy.linalg

    assert_rebuilds(*scipy.linalg.svd(matrix()))


def use_torch():
    import torch

    assert_rebuilds(*(factor.numpy() for factor in torch.linalg.svd(torch.from_numpy(matrix()))))


def use_sklearn():
    from sklearn.cluster import KMeans  # on OpenMP, with BLAS inside

    points = matrix()
    points[:50] += 10
    labels = KMeans(2, n_init=1, random_state=0).fit_predict(points)
    assert (labels == labels[0]).sum() == 50


def use_htrise():
    import htrise

    # The paper's method calls only our own BLAS, where `decompose` calls NumPy's too.
    stream = htrise.compress(matrix()[None], 1e-9, quantize=False, tree="flat", threads=3)
    assert abs(stream.decode(stream.latents())[0] - matrix()).max() < 1e-6
    return hashlib.sha256(htrise.compress(matrix()[None], 0.1, threads=3)[...].tobytes()).hexdigest()


def counts():
    found = {it["filepath"]: it["num_threads"] for it in threadpoolctl.threadpool_info()}
    if torch := sys.modules.get("torch"):
        found |= {"torch": torch.get_num_threads(), "torch between operations": torch.get_num_interop_threads()}
    return found


def main():
    uses = {name: globals()[f"use_{name}"] for name in sys.argv[1:]}
    first = {name: use() for name, use in uses.items()}
    defaults = counts()
    with threadpoolctl.threadpool_limits(5):
        assert {name: use() for name, use in uses.items()} == first
        chosen = counts()
    print(json.dumps({"defaults": defaults, "chosen": chosen, "digest": first.get("htrise")}))
