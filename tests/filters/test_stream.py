import copy
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimation as est
from reference import Cart

MODEL = Cart(np.array([0.1, 0.5]), est.Gaussian(1.0))
STEADY = Cart(np.array([0.01, 0.001]), est.StudentT(1.0))
T = np.cumsum(np.linspace(0.1, 0.5, 10))
Y = np.where(np.arange(10) == 4, np.nan, np.sin(T))[:, None]
DATA = est.Data(T, {"gps": Y})
METHODS = {
    "extended": est.Extended(),
    "unscented": est.Unscented(),
    "fixed_gain": est.FixedGain(),
    "particle": est.Particle(8),
    "fixed_lag": est.FixedLag(2),
}


def feed(stream, rows):
    return [stream.step(T[k], {} if k == 4 else {"gps": Y[k]}) for k in rows]


@pytest.mark.parametrize("name", METHODS)
def test_a_stream_has_the_batch_numbers_across_a_save(name, tmp_path):
    batch, stream = est.filter(MODEL, DATA, METHODS[name]), est.Stream(MODEL, METHODS[name])
    size = jax.tree.map(np.shape, stream.state.progress)
    results = feed(stream, range(6))
    stream.save(tmp_path / "state.json")
    assert jax.tree.map(np.shape, stream.state.progress) == size
    results += feed(est.Stream(MODEL, METHODS[name]).load(tmp_path / "state.json"), range(6, 10))
    np.testing.assert_allclose([r.mean for r in results], batch.mean, atol=1e-10)
    np.testing.assert_allclose([r.cov for r in results], batch.cov, atol=1e-10)
    assert results[-1].log_likelihood == pytest.approx(batch.log_likelihood)


@pytest.mark.parametrize("name", ["extended", "particle", "fixed_lag"])
def test_version_1_states_still_open(name):
    sample = Path(__file__).parents[1] / "samples" / f"stream_v1_{name}.json"
    last = feed(est.Stream(MODEL, METHODS[name]).load(sample), range(6, 10))[-1]
    np.testing.assert_allclose(
        last.mean, est.filter(MODEL, DATA, METHODS[name]).mean[-1], atol=1e-8
    )


def test_a_version_2_state_opens_with_its_count_of_rejections():
    """It was saved after 30 samples of zero, and then 20 that were rejected."""
    sample = Path(__file__).parents[1] / "samples" / "stream_v2_extended.json"
    stream = est.Stream(STEADY).load(sample)
    for t in range(50, 59):
        assert not stream.step(t, {"gps": 500.0}).trouble
    with pytest.warns(est.TroubleWarning, match="from row 30"):
        assert abs(stream.step(59, {"gps": 500.0}).mean[0]) < 1


def pickled(stream):
    return pickle.loads(pickle.dumps(stream))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
@pytest.mark.parametrize("name", METHODS)
def test_a_copy_of_a_stepped_stream_goes_on_by_itself(name, duplicate):
    stream = duplicate(est.Stream(MODEL, METHODS[name]))
    feed(stream, range(6))
    twin, stray = duplicate(stream), duplicate(stream)
    stray.step(T[6], {"gps": 3.0})
    ours, theirs = (feed(each, range(6, 10))[-1] for each in (stream, twin))
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)
    np.testing.assert_allclose(ours.mean, est.filter(MODEL, DATA, METHODS[name]).mean[-1])
    assert stray.state.progress.rows == 7


def test_a_pickle_keeps_float64_and_the_count_of_rejections_whatever_jaxs_flag_says():
    with jax.enable_x64(False):
        stream = est.Stream(STEADY, dtype=np.float64)
        for t in range(59):
            stream.step(t, {"gps": 0.0 if t < 30 else 500.0})
        with pytest.warns(est.TroubleWarning, match="from row 30"):
            assert pickled(pickled(stream)).step(59, {"gps": 500.0}).mean.dtype == np.float64


def test_a_bad_sample_is_refused_and_loses_nothing(tmp_path):
    stream = est.Stream(MODEL)
    feed(stream, range(6))
    for t, y, message in [
        (0.0, {"gps": 1.0}, "backward"),
        (9.0, {"gsp": 1.0}, "did you mean 'gps'"),
        (9.0, {"gps": [1.0, 2.0]}, r"predicts shape \(1,\)"),
        (9.0, {"gps": np.inf}, "not finite at row 6"),
    ]:
        with pytest.raises((ValueError, est.EstimationError), match=message):
            stream.step(t, y)
    np.testing.assert_allclose(
        feed(stream, range(6, 10))[-1].mean, est.filter(MODEL, DATA).mean[-1]
    )
    stream.save(tmp_path / "state.json")
    with pytest.raises(ValueError, match="of Extended, not of Unscented"):
        est.Stream(MODEL, "unscented").load(tmp_path / "state.json")


def test_the_pure_steps_can_be_scanned_and_differentiated():
    def stepwise(drive):
        model = Cart(drive, MODEL.gps)

        def step(state, row):
            state, result = est.step_filter(model, state, row[0], {"gps": row[1]}, throw=False)
            return state, result.log_likelihood

        return est.native.scan(step, est.init_filter(model), (DATA.dt, Y))[1][-1]

    def batch(drive):
        return est.filter(Cart(drive, MODEL.gps), DATA).log_likelihood

    a, b = (jax.jit(jax.grad(f))(jnp.asarray(MODEL.drive)) for f in (stepwise, batch))
    np.testing.assert_allclose(a, b, rtol=1e-9)
