import json
import os

import numpy as np
import pytest

import htrise


def test_json_has_the_facts_of_the_file(ok, data):
    np.savez("a.npz", u=(100 * data).astype(np.int16))
    ok("compress a.npz -o a.htr --rtol 0.05 --batch-axis 2 --batch-size 3")
    facts = json.loads(ok("info a.htr --json"))
    expected = {"shape": [8, 12, 3, 10], "source_shape": [12, 3, 8, 10], "batch_axis": 2, "batches": 3}
    expected |= {"dtype": "float32", "source_dtype": "int16", "variable": "u", "closed": True, "attrs": {}}
    expected |= {"source_bytes": 2 * data.size, "stored_bytes": os.path.getsize("a.htr")}
    expected |= {"bounds": [{"rtol": 0.05, "bound": "sample", "samples": 8}]}
    assert {name: facts[name] for name in expected} == expected
    with htrise.open("a.htr") as stream:
        assert {tuple(node["modes"]): node["rank"] for node in facts["ranks"]} == stream.ranks
        assert dict(stream.attrs) == {"_htrise_batch_axis": 2, "_htrise_source_dtype": "<i2"}


def test_text_names_every_bound(ok, stored):
    ok("compress a.npy -o a.htr --append --rtol 0.01 --bound batch")
    output = ok("info a.htr")
    assert "24 of shape (3, 8, 10), in 4 batches" in output
    assert "rtol 0.05 for each sample (12 samples); rtol 0.01 for each batch (12 samples)" in output


def test_the_effort_is_stored_and_may_change(ok, data):
    steps = [
        ("compress a.npy -o a.htr --rtol 1e-4", "balanced"),
        ("compress a.npy -o a.htr --append --effort small", "small"),
        ("compress a.npy -o a.htr --append", "small"),
        ("recompress a.htr -o b.htr --rtol 0.05 --effort fast", "fast"),
    ]
    for line, effort in steps:
        ok(line)
        output = line.split()[3]
        facts = json.loads(ok(f"info {output} --json"))
        assert (facts["effort"], facts["batch_leaf"]) == (effort, "per tile")
        assert ["effort", effort] in map(str.split, ok(f"info {output}").splitlines())
    assert "rtol 0.05" in ok("verify b.htr --against a.npy a.npy a.npy")


def test_attributes_become_strict_json(ok):
    given = {"a": np.array([1.5, np.nan]), "b": np.datetime64("2020-01-02"), "c": b"x\xff", "d": 1j, "e": np.int8(3)}
    with htrise.open("a.htr", "w", rtol=0.1) as stream:
        stream.attrs.update(given)
    attributes = json.loads(ok("info a.htr --json"), parse_constant=pytest.fail)["attrs"]
    assert attributes == {"a": [1.5, "nan"], "b": "2020-01-02", "c": "x\\xff", "d": "1j", "e": 3}


def test_names_from_files_carry_no_control_characters(ok, fails, data):
    name = "u\x1b[2J\n\x9b\u202e"
    np.savez("a.npz", **{name: data, "v": data})
    outputs = [fails(2, "compress a.npz -o a.htr --rtol 0.1 --var w"), fails(1, "info", name)]
    ok("compress a.npz -o a.htr --rtol 0.1 --var", name)
    with htrise.open("a.htr", "a") as stream:
        stream.attrs[name] = name
    for output in (*outputs, ok("info a.htr")):
        assert r"u\x1b[2J\n\x9b\u202e" in output
        assert output.replace("\n", "").isprintable()
    assert json.loads(ok("info a.htr --json"))["variable"] == name
