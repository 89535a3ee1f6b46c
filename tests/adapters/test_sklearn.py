import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import htrise
from helpers import smooth
from htrise.sklearn import HTRise

SAMPLES = smooth(60, (6, 8, 10))
ROWS = SAMPLES.reshape(60, -1)


def errors(model, samples):
    back = model.inverse_transform(model.transform(samples))
    assert back.shape == samples.shape
    return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(back, samples, strict=True)])


@parametrize_with_checks([HTRise(), HTRise(0.2, max_rank=2, batch_size=7, bound="batch")])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rtol", [0.05, 1e-4, 1e-9])
@pytest.mark.parametrize("samples", [SAMPLES, ROWS], ids=["tensors", "rows"])
def test_the_training_data_is_held_within_rtol(samples, rtol):
    model = HTRise(rtol, batch_size=25).fit(samples)
    assert errors(model, samples).max() <= rtol
    assert model.transform(samples[:1]).shape == (1, model.n_components_) == (1, len(model.get_feature_names_out()))


def test_it_learns_the_bases_of_a_stream():
    model, stream = HTRise(1e-3, sample_shape=(6, 8, 10)), htrise.Stream(1e-3, quantize=False)
    for part in np.split(SAMPLES, 12):
        model.partial_fit(part.reshape(5, -1))
        stream.append(part)
    np.testing.assert_array_equal(model.transform(ROWS), stream.encode(SAMPLES).reshape(60, -1))
    assert model.n_samples_seen_ == 60
    assert model.fit(ROWS[:2]).n_samples_seen_ == 2


def test_it_keeps_no_data():
    model = HTRise(1e-3).fit(SAMPLES)
    size = len(pickle.dumps(model))
    for _ in range(20):
        model.partial_fit(SAMPLES)
    assert len(pickle.dumps(model)) <= size + 8


def test_max_rank_caps_the_width_but_not_the_learning():
    model = HTRise(1e-6, max_rank=3).fit(SAMPLES[:30]).partial_fit(SAMPLES[30:])
    assert model.transform(SAMPLES).shape == (60, 9)
    assert errors(model.set_params(max_rank=None).partial_fit(SAMPLES[:1]), SAMPLES).max() <= 1e-6


def test_a_pipeline_is_tuned_in_worker_processes_and_dumped(tmp_path):
    target = SAMPLES[:, 0, 0, 0]
    pipeline = make_pipeline(HTRise(sample_shape=(6, 8, 10)), Ridge(1e-9))
    with joblib.parallel_config("multiprocessing"):
        search = GridSearchCV(pipeline, {"htrise__rtol": [0.5, 1e-3]}, cv=2, n_jobs=2).fit(ROWS, target)
    assert search.best_params_ == {"htrise__rtol": 1e-3}
    assert search.best_score_ > 0.999
    joblib.dump(search, tmp_path / "model")
    np.testing.assert_array_equal(joblib.load(tmp_path / "model", "r").predict(ROWS), search.predict(ROWS))


def test_it_takes_dlpack_and_lists_of_samples():
    class Foreign:
        __dlpack__, __dlpack_device__ = SAMPLES.__dlpack__, SAMPLES.__dlpack_device__

    for given in (Foreign(), list(SAMPLES)):
        np.testing.assert_array_equal(HTRise().fit_transform(given), HTRise().fit_transform(SAMPLES))


def test_blank_training_data_gives_no_columns():
    model = HTRise().fit(0 * ROWS)
    assert not model.inverse_transform(model.transform(ROWS)).any()
    assert errors(model.partial_fit(ROWS), ROWS).max() <= 0.01


def test_wrong_use_is_named():
    model = HTRise().fit(SAMPLES)
    with pytest.raises(ValueError, match=r"shape \(10, 8, 6\)"):
        model.transform(SAMPLES.transpose(0, 3, 2, 1))
    with pytest.raises(ValueError, match="transform now gives"):
        model.inverse_transform(ROWS)
    with pytest.raises(ValueError, match="480 features"):
        HTRise(sample_shape=(7, 7)).fit(ROWS)
    with pytest.raises(ValueError, match="rtol=0"):
        model.set_params(rtol=0).fit(ROWS)
    with pytest.raises(NotFittedError):
        model.transform(ROWS)


def test_a_missing_scikit_learn_is_named():
    script = "import sys; sys.modules['sklearn'] = None; import htrise.compat, htrise.linalg, htrise.sklearn"
    assert b"pip install -U scikit-learn" in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr


def test_max_rank_keeps_the_strongest_directions_though_they_came_last():
    rng = np.random.default_rng(0)
    strong = np.einsum("nr,ar,br->nab", *(rng.standard_normal((size, 2)) for size in (20, 9, 8)))
    model = HTRise(1e-4, max_rank=2).fit(1e-2 * rng.standard_normal((5, 9, 8))).partial_fit(strong)
    assert model.partial_fit(1e-2 * rng.standard_normal((5, 9, 8))).basis_.error(strong).max() < 2e-3
