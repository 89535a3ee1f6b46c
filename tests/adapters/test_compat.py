import copy

import numpy as np
import pytest

import htrise.compat as ht
import reference
from helpers import noise, restrided, smooth
from htrise._model.tree import resolve_tree

SHAPE = (4, 5, 6, 3, 4)


def batch_last(count, shape=SHAPE, seed=0, faint=0.0):
    return np.moveaxis(smooth(count, shape, seed) + faint * noise(count, shape, seed), 0, -1)


def error(found, given):
    assert found.shape == given.shape
    unit = np.abs(given).max()
    return np.linalg.norm((found - given) / unit) / np.linalg.norm(given / unit)


def started(batch, rtol=0.01, tree=None):
    model = ht.HTucker()
    model.initialize(batch, batch=True, batch_dimension=batch.ndim - 1)
    tree = tree or ht.createDimensionTree(model.original_shape, 2, 1)
    tree.get_items_from_level()
    model.rtol = rtol
    model.compress_leaf2root_batch(batch, dimension_tree=tree, batch_dimension=batch.ndim - 1)
    return model


def cores_of(model):
    leaves = {(leaf.leaf_idx,): leaf.core for leaf in model.leaves}
    return leaves | {tuple(node.core_idx): node.core for node in model.transfer_nodes}


@pytest.mark.parametrize("order", ["contiguous", "fortran"])
@pytest.mark.parametrize("rtol", [0.1, 0.003, 1e-4])
@pytest.mark.parametrize("shape", [(9, 8), (7, 8, 9), SHAPE, (4, 3, 4, 5, 3, 4), (2,) * 10])
def test_batches_get_the_ranks_and_values_of_the_published_algorithm(shape, rtol, order):
    data, nest = restrided(batch_last(24, shape, faint=0.3 * rtol), order), resolve_tree("balanced", len(shape))
    published, model, values = reference.Rise(shape, nest, rtol, "adaptive"), None, []
    for batch in np.split(data, 6, -1):
        before = published.ranks
        values.append(published.decode(published.append(np.moveaxis(batch, -1, 0))))
        if model is None:
            model = started(batch, rtol)
        else:
            assert model.incremental_update_batch(batch, len(shape)) == (published.ranks != before)
        assert {modes: core.shape[-1] for modes, core in cores_of(model).items()} == published.ranks
    expanded = reference.expand(np.moveaxis(model.root.core, -1, 0), cores_of(model), nest)
    assert error(expanded, np.concatenate(values)) < rtol / 1000
    assert error(model.reconstruct(model.root.core), np.moveaxis(expanded, 0, -1)) < 1e-14


def test_the_attributes():
    model = started(batch_last(3, (2, 3, 4, 5, 6, 7)))
    assert [node.core_idx for node in model.transfer_nodes] == [[3, 4, 5], [0, 1, 2], [3, 4], [0, 1]]
    assert [leaf.shape[0] for leaf in model.leaves] == model.original_shape == [2, 3, 4, 5, 6, 7]
    right, left = model.transfer_nodes[:2]
    assert model.root.ranks == [left.shape[-1], right.shape[-1], model.batch_count]
    assert left.shape[:2] == (model.transfer_nodes[3].ranks[-1], model.leaves[2].rank)
    assert model.get_ranks()["node1"] == left.shape[-1]
    assert model._dimension_tree.root.children[0].shape == left.shape
    numbers = model.root.core.size + sum(core.size for core in cores_of(model).values())
    assert (model.get_memory_size(), model.compression_ratio) == (8 * numbers, 3 * 5040 / numbers)


@pytest.mark.parametrize("rtol", [None, 0, 1e-10, 1e-6, 0.02])
@pytest.mark.parametrize("shape", [(9,), (9, 8), (7, 8, 9), SHAPE])
@pytest.mark.parametrize("method", ["compress_leaf2root", "compress_root2leaf"])
def test_single_tensors_keep_the_bound(method, shape, rtol):
    first, second = np.moveaxis(batch_last(2, shape), -1, 0)
    model = ht.HTucker()
    model.initialize(first)
    model.rtol = rtol
    getattr(model, method)(first)
    assert model.root.core.ndim == min(len(shape), 2)
    assert error(model.reconstruct_all(), first) <= (rtol or 1e-12)
    assert error(model.root.core, first) <= (rtol or 1e-12)
    assert error(model.reconstruct(model.incremental_update(second)), second) <= (rtol or 1e-12)
    assert error(model.reconstruct_all(), first) <= (rtol or 1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e-10, 1e200])
def test_any_magnitude_keeps_the_bound(scale):
    data = scale * batch_last(8)
    model = started(data[..., :2], 1e-3)
    model.incremental_update_batch(data[..., 2:])
    assert error(model.reconstruct_all(), data) <= 1e-3


def test_zeros_have_rank_zero_and_can_grow():
    data = batch_last(4) * [0, 0, 1, 1]
    model = started(data[..., :2])
    assert model.root.shape == (0, 0, 2)
    assert not model.reconstruct_all().any()
    assert model.incremental_update_batch(data[..., 2:])
    assert error(model.reconstruct_all(), data) <= 0.01


def test_rtol_may_change_and_batches_need_not_be_appended():
    data = batch_last(6)
    model = started(data, 0.1)
    old = model.root.core.copy()
    assert not model.incremental_update_batch(data, append=False)
    model.rtol = 1e-5
    assert model.incremental_update_batch(data, append=False)
    assert (model.batch_count, model.root.shape[-1]) == (18, 6)
    assert error(model.reconstruct(model.project(data, batch=True)), data) <= 1e-5
    np.testing.assert_array_equal(model.reconstruct(old), model.reconstruct_all())


def test_input_of_the_same_size_is_reshaped_in_fortran_order():
    data = batch_last(6)
    model = started(data)
    latents, flat = model.project(data, True, 5), data.reshape(20, 72, 6, order="F")
    assert latents.shape == model.root.shape
    for arguments in ((flat, True), (flat, True, 5), (flat, True, 2), (np.moveaxis(flat, 2, 0), True, 0), (data,)):
        assert error(model.project(*arguments), latents) < 1e-14
    assert error(model.project(flat[..., 1]), latents[..., 1]) < 1e-14
    assert error(model.project(data[..., 1], True), latents[..., 1:2]) < 1e-14
    assert not model.incremental_update_batch(flat, 2)
    assert error(model.root.core[..., 6:], latents) < 1e-14


def test_the_batch_axis_may_be_any():
    data = np.moveaxis(batch_last(7), -1, 1)
    model = ht.HTucker()
    model.initialize(data[:, :3], batch=True, batch_dimension=1)
    model.rtol = 0.01
    model.compress_leaf2root_batch(data[:, :3])
    model.incremental_update_batch(data[:, 3:])
    assert error(model.reconstruct(model.root.core, True, 1), data) <= 0.01


def by_hand():
    tree = ht.Tree()
    tree.insertNode(list(SHAPE))
    for sizes, modes in (([4, 6], [0, 2]), ([4, 5, 3], [4, 1, 3])):
        node = tree.insertNode(sizes, list(SHAPE), modes)
        for size, mode in zip(sizes, modes, strict=True):
            tree.insertNode([size], node, [mode])
    return tree


@pytest.mark.parametrize("order", ["contiguous", "fortran"])
@pytest.mark.parametrize("tree", [by_hand(), ht.createDimensionTree(SHAPE, 3, 1), ht.createDimensionTree(SHAPE, 2, 3)])
def test_any_tree_works_and_may_be_used_again(tree, order, tmp_path):
    data = restrided(batch_last(8), order)
    model = started(data[..., :2], 1e-3, tree)
    model.save("model", directory=tmp_path)
    model = ht.HTucker.load("model.hto", tmp_path)
    model.incremental_update_batch(data[..., 2:])
    assert error(model.reconstruct_all(), data) <= 1e-3


def test_a_copy_is_its_own_and_its_cores_may_be_cut():
    data = batch_last(6)
    model = ht.HTucker()
    model.rtol = 1e-3
    model.compress_leaf2root(data)
    one = copy.deepcopy(model)
    one.leaves[-1].core = one.leaves[-1].core[2, :][None]
    one.reconstruct_all()
    assert error(one.root.core, model.reconstruct_all()[..., 2:3]) < 1e-14


def test_changed_cores_take_effect_and_survive_updates():
    data = batch_last(9)
    model = started(data[..., :2])
    model.incremental_update_batch(data[..., 2:4])
    before, twin = model.reconstruct(model.root.core), copy.deepcopy(model)
    for changed in (model, twin):
        changed.root.core[..., 0] = 0
        changed.leaves[1].core *= 2
        changed.transfer_nodes[2].core = 3 * changed.transfer_nodes[2].core
        changed.incremental_update_batch(data[..., 4:])
        after = changed.reconstruct_all()
        assert error(after[..., :4], before * [0, 6, 6, 6]) < 1e-13
        assert error(after[..., 4:], data[..., 4:]) <= 0.01


def test_bad_input_is_named_and_changes_nothing():
    data = batch_last(3)
    with pytest.raises(ValueError, match="nothing is compressed"):
        ht.HTucker().project(data)
    with pytest.raises(ht.NotFoundError, match="no tensor"):
        ht.HTucker().compress_leaf2root()
    model = started(data)
    before, bad = model.reconstruct(model.root.core), np.asfortranarray(data)
    bad[1, 2, 3, 0, 1, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \(1, 2, 3, 0, 1, 2\)"):
        model.incremental_update_batch(bad)
    with pytest.raises(ValueError, match="cannot be reshaped"):
        model.incremental_update_batch(data[1:])
    with pytest.raises(ValueError, match="does not fit the ranks"):
        model.reconstruct(np.ones((99, 99)))
    assert model.batch_count == 3
    np.testing.assert_array_equal(model.reconstruct_all(), before)
    model.leaves[0].core = model.leaves[0].core[:, :1]
    with pytest.raises(ValueError, match="does not fit"):
        model.project(data)


def test_the_sanity_check_rebuilds_its_tensor():
    tensor = noise(5, (4, 3, 2))
    *cores, top = ht.HTucker().compress_sanity_check(tensor)
    assert error(np.einsum("ia,jb,kc,ld,abe,fcd,ef->ijkl", *cores, top, optimize=True), tensor) < 1e-13
    assert error(top, np.diag(np.linalg.svd(tensor.reshape(20, 6), compute_uv=False))) < 1e-13


def test_nodes_contract_their_children():
    model = started(batch_last(2))
    expected = model.reconstruct(model.root.core)
    for node in (*model.transfer_nodes[::-1], model.root):
        node.contract_children()
    assert error(model.root.core, expected) < 1e-14


def test_the_dimension_tree():
    tree = ht.tree.createDimensionTree(np.empty((2, 2, 2, 2, 7)), 2, 1)
    levels = [[node._dimension_index for node in level] for level in tree.get_items_from_level()]
    assert levels == [[[0, 1, 2, 3, 4]], [[0, 1, 2], [3, 4]], [[0, 1], [2], [3], [4]], [[0], [1]]]
    assert (tree._size, tree._leafCount, tree._nodeCount, tree._depth) == (9, 5, 3, 3)
    assert tree.findNode(tree.root, [2, 7]) is tree.root.children[1]
    with pytest.raises(ht.NotFoundError):
        tree.insertNode([1], [9, 9])


def test_the_decompositions_truncate_each_unfolding():
    tensor = smooth(7, (8, 9))
    core, factors = ht.decomposition.hosvd(tensor, rtol=1e-3)
    for mode, factor in enumerate(factors):
        expected, _ = reference.truncate(ht.mode_n_unfolding(tensor, mode), 1e-6 * np.sum(tensor**2))
        assert error(np.abs(factor), np.abs(expected)) < 1e-9
    assert error(core, np.einsum("ijk,ia,jb,kc->abc", tensor, *factors)) < 1e-14
    part, some = ht.hosvd_only_for_dimensions(tensor, rtol=1e-3, dims=[1, 2], batch_dimension=2, contract=True)
    assert error(part, ht.mode_n_product(tensor, factors[1], [1, 0])) < 1e-14
    assert len(some) == 1
    diagonal, (u, v) = ht.hosvd(tensor[0])
    assert np.linalg.norm(u @ diagonal @ v.T - tensor[0]) < 2e-8
    values = np.linalg.svd(tensor[0], compute_uv=False)
    assert error(ht.truncated_svd(tensor[0], 1e-4)[1], values[values >= 1e-4]) < 1e-14
    assert ht.truncated_svd(tensor[0])[2].shape == (9, 9)


def test_the_helpers():
    tensor = np.arange(24).reshape(2, 3, 4, order="F")
    assert ht.utils.mode_n_unfolding(tensor, 1)[0].tolist() == [0, 1, 6, 7, 12, 13, 18, 19]
    assert error(ht.mode_n_product(tensor, tensor[0], [2, 1]), tensor @ tensor[0].T) == 0
    assert ht.split_dimensions([4, 5, 6]) == ([4, 5], [6])
    assert ht.split_dimensions(tensor, [[0, 1], [2]]).shape == (6, 4)
    assert ht.create_permutations(3) == [[0, 1, 2], [1, 0, 2], [2, 0, 1]]
    assert (ht.convert_to_base2(2), ht.convert_to_base2(11, 5)) == ([0, 1, 0], [0, 1, 0, 1, 1])
