import os
import pickle
import sys
import types

import numpy as np
import pytest

import htrise
import htrise.compat as ht
from helpers import noise, smooth

DATA = np.moveaxis(smooth(6, (4, 5, 6)), 0, -1)
PLAIN = {
    "nested": [1, 2.5, None, ("text", b"\0\1", {3}), {4: [np.float32(5), np.int64(6)], "inf": float("inf")}],
    "arrays": [np.asfortranarray(DATA[0]), DATA, np.arange(3, dtype=">i2"), np.array(["a", "bc"]), np.empty((0, 2))],
    "others": [np.array([1, "a"], object), np.datetime64("2020-01-02"), np.dtype("f4"), np.float64(2), True],
}


@pytest.fixture
def model():
    model = ht.HTucker()
    model.rtol = 1e-4
    model.compress_leaf2root_batch(DATA[..., :3])
    model.rtol = 1e-6
    model.incremental_update_batch(DATA[..., 3:])
    vars(model).update(PLAIN)
    return model


def assert_alike(loaded, model):
    for name in (*PLAIN, "rtol", "original_shape", "batch_count", "batch_dimension"):
        assert repr(getattr(loaded, name)) == repr(getattr(model, name))
    for changed in (loaded, model):
        np.testing.assert_array_equal(changed.root.core, model.root.core)
    for changed in (loaded, model):
        changed.incremental_update_batch(1 + DATA**2)
    np.testing.assert_allclose(loaded.reconstruct_all(), model.reconstruct_all(), rtol=1e-12)


def test_a_saved_model_carries_on_and_is_a_stream(model, tmp_path):
    model.large = noise(300_000, ())
    model.save("run.v1.5", directory=tmp_path)
    with htrise.open(tmp_path / "run.v1.5.hto") as stream:
        np.testing.assert_allclose(np.moveaxis(stream[...], 0, -1), model.reconstruct(model.root.core), rtol=1e-13)
        assert stream.options["rtol"] == 1e-4
    loaded = ht.HTucker.load("run.v1.5.hto", tmp_path)
    np.testing.assert_array_equal(loaded.large, model.large)
    assert_alike(loaded, model)


@pytest.mark.parametrize("tensor", [None, DATA, 0 * DATA, 1e200 * DATA, noise(3, (2, 2))])
def test_one_tensor_or_none_is_saved(tensor, tmp_path):
    model = ht.HTucker()
    if tensor is not None:
        model.compress_root2leaf(tensor)
        model.reconstruct_all()
    model.save("one.hto", directory=tmp_path)
    loaded = ht.HTucker.load("one.hto", tmp_path)
    assert loaded.get_ranks() == model.get_ranks()
    if tensor is not None:
        np.testing.assert_array_equal(loaded.reconstruct_all(), model.root.core)


def test_other_attributes_are_left_out_with_a_warning(model, tmp_path):
    model.function = print
    with pytest.warns(UserWarning, match="'function' is not saved"):
        model.save("run", directory=tmp_path)
    assert_alike(ht.HTucker.load("run.hto", tmp_path), model)


def pickled_as_htucker(model, monkeypatch, from_the_root=False, protocol=4):
    """With objects that have the names and links of htucker's."""
    module = types.ModuleType("htucker")
    monkeypatch.setitem(sys.modules, "htucker", module)
    for name in ("HTucker", "TuckerCore", "TuckerLeaf", "Tree", "Node"):
        setattr(module, name, type(name, (), {"__module__": "htucker"}))

    def make(name, **state):
        vars(made := getattr(module, name)()).update(state)
        return made

    def mirror(ours, parent):
        holder = make(type(ours).__name__, core=ours.core, parent=parent, leaf_idx=getattr(ours, "leaf_idx", None))
        children = [mirror(child, holder) for child in getattr(ours, "children", ())]
        holder.left, holder.right = [it.real_node for it in children] if from_the_root and children else (None, None)
        return make("Node", real_node=holder, children=children)

    top = mirror(model.root, None)
    state = {name: value for name, value in vars(model).items() if name[0] != "_"}
    state |= {"root": top.real_node, "leaves": [], "transfer_nodes": [], "_iscompressed": True}
    tree = None if from_the_root else make("Tree", root=top)
    return pickle.dumps(make("HTucker", **state, _dimension_tree=tree), protocol)


@pytest.mark.parametrize(("from_the_root", "protocol"), [(False, 4), (True, 4), (False, 5)])
def test_htuckers_pickles_load(model, from_the_root, protocol, tmp_path, monkeypatch):
    (tmp_path / "old.hto").write_bytes(pickled_as_htucker(model, monkeypatch, from_the_root, protocol))
    model.arrays = pickle.loads(pickle.dumps(model.arrays, protocol))
    model.arrays[2] = PLAIN["arrays"][2]  # NumPy's own unpickling may swap the bytes
    assert_alike(ht.HTucker.load("old.hto", tmp_path), model)


def test_a_pickle_that_names_anything_else_is_refused_unrun(model, tmp_path, monkeypatch):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    model.extra = Folder()
    (tmp_path / "old.hto").write_bytes(pickled_as_htucker(model, monkeypatch))
    with pytest.raises(htrise.FormatError, match="mkdir"):
        ht.HTucker.load("old.hto", tmp_path)
    assert not (tmp_path / "made").exists()


def test_a_pickle_cannot_set_the_state_of_numpys_own_objects(model, tmp_path, monkeypatch):
    class Restated:
        def __reduce__(self):
            return *np.arange(3).__reduce_ex__(5)[:2], (1, (2,), None, False, b"")

    model.extra = Restated()
    (tmp_path / "old.hto").write_bytes(pickled_as_htucker(model, monkeypatch, protocol=5))
    assert ht.HTucker.load("old.hto", tmp_path).extra.tolist() == [0, 1, 2]


def test_other_files_are_refused(model, tmp_path, monkeypatch):
    htrise.compress(DATA, 0.1).save(path := tmp_path / "bad.hto")
    whole = pickled_as_htucker(model, monkeypatch)
    for content in (path.read_bytes(), b"", b"text", pickle.dumps([1]), whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(htrise.FormatError, match=r"bad\.hto"):
            ht.HTucker.load("bad.hto", tmp_path)
    with pytest.raises(NameError, match=r"use \.hto"):
        model.save("run", "txt", tmp_path)
