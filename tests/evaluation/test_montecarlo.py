import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow.parquet
import pytest
from scipy import stats

import estimation as est
from estimation.evaluation import Trials, cramer_rao_bound, store
from reference import Cart

T = np.arange(30) / 2


def cart(noise):
    return Cart(np.array([0.1, 0.5]), est.Gaussian(noise), prior=2.0)


LINEAR = est.Study(
    lambda key, noise: est.simulate(cart(noise), key, T),
    {
        "right": lambda data, noise: est.filter(cart(noise), data),
        "overconfident": lambda data, noise: est.filter(cart(noise / 2), data),
    },
    conditions={"noise": [1.0, 3.0]},
    bound=lambda noise: cramer_rao_bound(cart(noise), jax.random.key(0), T, trials=2),
)


@pytest.fixture(scope="module")
def linear():
    return est.monte_carlo(LINEAR, 2000)


@pytest.mark.parametrize("condition", LINEAR.grid())
def test_a_right_filter_is_consistent_and_meets_the_bound(linear, condition):
    for metric in ("nees", "nis"):
        right = linear.consistency("right", metric, condition)
        assert right.low < right.ratio < right.high
        assert linear.consistency("overconfident", metric, condition).verdict == "overconfident"
    rmse = linear.mean("rmse", "right", condition)
    assert rmse.low < linear.bound(condition) < rmse.high
    assert linear.mean("coverage", "right", condition).value == pytest.approx(0.95, abs=0.005)
    change = linear.difference("rmse", "right", "overconfident", condition)
    assert change.mean.high < 0
    assert change.p_value < 1e-10


def test_a_replay_gives_the_trials_numbers_and_the_bound_is_the_kalman_covariance(linear):
    trial = LINEAR.replay(1234, condition={"noise": 3.0})
    result = trial.results["right"]
    error = np.asarray(trial.truth - result.mean)
    nees = np.einsum("ti,tij,tj", error, np.linalg.inv(result.cov), error) / error.size
    assert linear.metrics["nees"][1, 0, 1234] == pytest.approx(nees)
    assert linear.metrics["rmse"][1, 0, 1234] == pytest.approx(np.sqrt(np.sum(error**2) / len(T)))
    np.testing.assert_allclose(LINEAR.bound(3.0), result.cov, atol=1e-10)


def test_the_report_names_the_overconfident_filter(linear, tmp_path):
    linear.save_report(tmp_path / "report.html")
    for text in ((tmp_path / "report.html").read_text(), str(linear)):
        assert "overconfident at noise = 1.0 is overconfident" in text
        assert "right at" not in text


def test_the_bound_has_a_student_ts_fisher_information():
    class Level(Cart):
        def initial(self):
            return jnp.zeros(1), est.Gaussian(1e3)

        def transition(self, x, u, dt):
            return x, est.Gaussian(0.0)

    bound = cramer_rao_bound(
        Level(0.0, est.StudentT(2.0, 3.0)), jax.random.key(0), np.arange(4), trials=2
    )
    np.testing.assert_allclose(bound[:, 0, 0], 4 * (3 + 3) / (3 + 1) / np.arange(1, 5), rtol=0.03)


def location_study(shift=0.0, vectorised=True):
    """Fails where the first draw is above 2."""
    return est.Study(
        lambda key: (0.0, jax.random.normal(key, (9,))),
        {"mean": lambda y: jnp.where(y[0] > 2, jnp.nan, y.mean() + shift), "first": lambda y: y[0]},
        metrics={"rmse": lambda estimate, truth: jnp.abs(estimate - truth)},
        vectorised=vectorised,
    )


def assert_same(a, b):
    np.testing.assert_array_equal(a.status, b.status)
    np.testing.assert_allclose(a.metrics["rmse"], b.metrics["rmse"], rtol=1e-12)


def test_statistics_have_their_closed_forms_and_failures_are_kept():
    trials = est.monte_carlo(location_study(), 20_000)
    for interval, exact in [
        (trials.failure_rate("mean"), stats.norm.sf(2)),
        (trials.mean("rmse", "first"), 1),
        (trials.quantile("rmse", "first", 0.9), stats.norm.ppf(0.95)),
    ]:
        assert interval.low < exact < interval.high
        assert interval.high - interval.low < 0.25 * exact
    assert location_study().replay(int(trials.failed("mean")[0])).data[0] > 2
    assert (trials.columns()["status"] == "not_finite").sum() == len(trials.failed("mean"))


def test_results_do_not_depend_on_the_chunks():
    whole = est.monte_carlo(location_study(), 50, seed=3)
    assert_same(whole, est.monte_carlo(location_study(), 50, seed=3, chunk=7))
    assert_same(whole, est.monte_carlo(location_study(vectorised=False), 50, seed=3))


def test_a_full_disk_and_a_damaged_chunk_are_resumed_from(tmp_path, monkeypatch):
    written, write = [], store.write_chunk

    def fill_up(folder, chunk, *rest):
        if len(written) == 4:
            raise OSError(28, "No space left on device")
        write(folder, chunk, *rest)
        written.append(chunk)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(store, "write_chunk", fill_up)
        est.monte_carlo(location_study(), 50, chunk=5, out=tmp_path)
    (tmp_path / "chunks" / "0_0_5.npz").write_bytes(b"PK\x03\x04 cut short")
    assert (Trials.load(tmp_path).status[0, 0] >= 0).sum() == 15
    resumed = est.monte_carlo(location_study(), 50, chunk=8, out=tmp_path)
    assert_same(resumed, est.monte_carlo(location_study(), 50))
    assert_same(resumed, Trials.load(tmp_path))

    for changed, message in [
        (
            lambda: est.monte_carlo(location_study(), 50, seed=1, out=tmp_path),
            "seed changed from 0 to 1",
        ),
        (
            lambda: est.monte_carlo(location_study(0.1), 50, out=tmp_path),
            "'mean' now gives another rmse",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            changed()
    assert_same(resumed, Trials.load(tmp_path))


def test_a_version_1_folder_opens_and_resumes(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "samples" / "montecarlo_v1", tmp_path / "study"
    )
    stored = Trials.load(folder)
    assert (stored.status[0, 0] >= 0).tolist() == [True] * 6 + [False] * 6
    resumed = est.monte_carlo(location_study(), 12, out=folder)
    assert_same(resumed, est.monte_carlo(location_study(), 12))
    resumed.save_table(tmp_path / "trials.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "trials.parquet")
    np.testing.assert_array_equal(table["rmse"][:6], stored.metrics["rmse"][0, 0, :6])
    assert json.loads(table.schema.metadata[b"estimation"])["seed"] == 0


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="condition 'nois'; did you mean 'noise'"):
        est.Study(LINEAR.simulate, LINEAR.estimators, conditions={"nois": [1.0]})
    with pytest.raises(ValueError, match="more memory"):
        est.monte_carlo(location_study(), 5, memory=10)
    with pytest.raises(ValueError, match="pass your own metrics"):
        est.monte_carlo(est.Study(location_study().simulate, {"mean": jnp.mean}), 5)


def test_a_study_with_batched_lapack_calls_does_not_deadlock():
    def simulate(key):
        matrix = jax.random.normal(key, (3000, 27))
        return jnp.sum(matrix**2), matrix

    study = est.Study(
        simulate,
        {"qr": lambda matrix: jnp.sum(jnp.linalg.qr(matrix, mode="r") ** 2)},
        metrics={"ratio": lambda result, truth: result / truth},
    )
    np.testing.assert_allclose(est.monte_carlo(study, 320, chunk=64).values("ratio", "qr"), 1)
