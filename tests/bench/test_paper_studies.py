import numpy as np
import pytest
from PIL import Image

import htrise
from bench.paper import datasets, generated, measuring, studies
from bench.paper.__main__ import main
from bench.paper.reporting import Figures


@pytest.fixture(scope="module")
def sets():
    rng = np.random.default_rng(0)
    flow, clips = generated.turbulence(rng, 8, 4), generated.clips(rng, 1)
    patches = datasets.PATCHES._replace(reshape=(3, 4, 3, 4, 12), tolerances=(0.3, 0.1), splits=2)
    return {
        "flow": flow._replace(kind=flow.kind._replace(tolerances=(0.1,), normalisations=(None, "zscore"))),
        "gels": generated.sheet(rng, 5, 2),
        "video": clips._replace(shape=(4, *clips.shape[1:])),
        "patches": datasets.in_memory("patches", patches, rng.random((26, 12, 12, 12)).cumsum(1)),
    }


def rows(printed):
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in printed.splitlines() if line.startswith("|")]
    return [dict(zip(lines[0], line, strict=True)) for line in lines[2:]]


@pytest.mark.parametrize(
    ("study", "kind", "count", "plots"),
    [
        ("overview", "gels", 1, ["samples"]),
        ("streams", "flow", 4, ["stream", "normalisations-0.1"]),
        ("batches", "patches", 2, ["batches"]),
        ("batches", "flow", 2, ["batches-0.1"]),
        ("reshapes", "flow", 3, ["reshapes"]),
        ("orders", "flow", 4, ["orders"]),
        ("budgets", "gels", 3, ["budgets"]),
        ("pictures", "video", 4, ["pictures-train", "pictures-test"]),
    ],
)
def test_a_study_prints_its_table_and_draws_its_plots(sets, study, kind, count, plots, tmp_path, capsys):
    studies.STUDIES[study](sets[kind], 0, Figures(tmp_path))
    table = rows(capsys.readouterr().out)
    assert len([row for row in table if row.get("method") != "TT-ICE*, every core"]) == count
    assert not {"nan", "inf"} & {cell for row in table for cell in row.values()}
    assert {path.name for path in tmp_path.iterdir()} == {f"{sets[kind].name}-{plot}.png" for plot in plots}
    for path in tmp_path.iterdir():
        with Image.open(path) as image:
            assert np.ptp(image.convert("RGB"), axis=2).any()  # axes alone are grey


def test_the_rival_runs_again_on_every_core_where_it_missed_its_bound(sets, tmp_path, capsys):
    data = sets["flow"]
    studies.streams(data, 0, Figures(tmp_path))
    again = [row["setting"] for row in rows(capsys.readouterr().out) if row["method"] == "TT-ICE*, every core"]
    missed = [
        scaling or "none"
        for scaling in data.kind.normalisations
        if measuring.trace(measuring.METHODS["TT-ICE*"], 0.1, data.kind.reshape, data, 0, scaling).worst[-1] > 0.1
    ]
    assert again == missed != []


@pytest.mark.parametrize("name", measuring.METHODS)
def test_a_trace_ends_at_the_measures_of_the_decoded_data(sets, name):
    data, method = sets["patches"], measuring.METHODS[name]
    ends = []
    for split in data.splits(0):
        assert sorted(np.concatenate([*split.train, *split.test])) == list(range(26))
        model, test, errors = method(0.1, data.kind.reshape), data.batch(np.concatenate(split.test)), []
        for batch in map(data.batch, split.train):
            model.append(batch)
            errors.append(np.linalg.norm(measuring.projected(model, batch) - batch) / np.linalg.norm(batch))
        rte = measuring.relative_errors(test, measuring.projected(model, test)).mean()
        ends.append((20, model.element_ratio, test.size / model.encode(test).size, rte, max(errors)))
    trace = measuring.trace(method, 0.1, data.kind.reshape, data, 0)
    assert [it[-1] for it in (trace.samples, trace.cr, trace.rr, trace.rte)] == pytest.approx(np.mean(ends, 0)[:4])
    assert trace.worst[-1] == pytest.approx(np.max(ends, 0)[4], rel=1e-4)


@pytest.mark.parametrize("normalisation", ["maxabs", "unitvec", "zscore"])
def test_normalising_beforehand_is_the_normalize_option(sets, normalisation):
    data, places = sets["flow"], np.arange(2)
    stream = htrise.compress(
        data.batch(places), 0.1, reshape=data.kind.reshape, quantize=False, normalize=normalisation, field_axis=3
    )
    offset, scale = stream.stored_scales().transpose(2, 0, 1)[:, :, None, None, None, :, None]
    np.testing.assert_allclose(data.batch(places, normalisation), (data.batch(places) - offset) / scale, atol=1e-6)


def test_a_tree_stands_for_transposing(sets):
    order, reshape = (0, 4, 2, 7, 1, 5, 6, 3), sets["flow"].kind.reshape
    moved = (batch := sets["flow"].batch(np.arange(2))).reshape(2, *reshape).transpose(0, *np.add(order, 1))
    by_tree, by_copy = measuring.ht_rise(0.1, reshape, tree=studies.ordered_tree(order)), measuring.ht_rise(0.1, None)
    by_tree.append(batch)
    by_copy.append(moved)
    assert list(by_tree.ranks.values()) == list(by_copy.ranks.values())


def test_the_papers_shapes_get_its_modes():
    shape = (64, 64, 64, 5, 21)
    assert datasets.gels((3367, 3, 10)).reshape == (7, 13, 37, 3, 10)
    assert datasets.flow(shape).reshape == (8, 8, 8, 8, 8, 8, 5, 21)
    assert datasets.grid_reshape(shape, 3) == (*[4] * 9, 5, 21)


def test_the_command_runs_on_a_folder(tmp_path, capsys):
    np.save(tmp_path / "wave.npy", np.sin(np.arange(2400).reshape(10, 12, 20) / 9))
    arguments = ["--data", str(tmp_path), "--plots", str(tmp_path / "plots"), "--samples", "5", "--sets"]
    main([*arguments, "wave"])
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == {"wave-samples", "wave-stream"}
    assert rows(capsys.readouterr().out.split("###")[1])[0]["train"] == "4"
    with pytest.raises(SystemExit):
        main([*arguments, "absent"])
    assert "choose from sheet, turbulence, clips, scenes, wave" in capsys.readouterr().err
