import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from estimation import inertial


def wxyz(rotation):
    return rotation.as_quat(scalar_first=True)


def wander(t, seed=0):
    rng = np.random.default_rng(seed)
    return np.sin(np.outer(t, rng.uniform(0.5, 12, 40)) + rng.uniform(0, 7, 40)).sum(axis=1)


def test_slerp_matches_scipy_whatever_the_signs():
    t, rotations, new = np.arange(30.0), Rotation.random(30, rng=1), np.linspace(0, 29, 500)
    signs = np.random.default_rng(0).choice([-1, 1], (30, 1))
    ours = inertial.slerp(t, signs * wxyz(rotations), new)
    assert (
        Rotation.from_quat(ours, scalar_first=True) * Slerp(t, rotations)(new).inv()
    ).magnitude().max() < 1e-12
    assert (np.sum(ours[1:] * ours[:-1], axis=1) > 0).all()


def test_resampling_bridges_short_gaps_only_and_never_extrapolates():
    t = np.arange(20.0)
    values = np.c_[2 * t, t]
    values[3, 0] = values[10:15, 1] = np.nan
    expected = [[np.nan] * 2, [7, 3.5], [18, 9], [24, np.nan], [38, 19], [np.nan] * 2]
    np.testing.assert_allclose(inertial.resample(t, values, [-1, 3.5, 9, 12, 19, 20]), expected)
    assert inertial.resample(t, values, 12, max_gap=10)[1] == 12
    with pytest.raises(ValueError, match="at row 2"):
        inertial.resample([0, 1, 1], [0, 0, 0], [0.5])


def test_angular_rate_is_in_the_sensor_frame():
    t, rate = np.sort(np.random.default_rng(0).uniform(0, 0.4, 50)) + np.arange(50) / 9, [1, -2, 3]
    quat = wxyz(Rotation.random(rng=2) * Rotation.from_rotvec(np.outer(t, rate)))
    np.testing.assert_allclose(inertial.angular_rate(t, quat), np.tile(rate, (50, 1)))


@pytest.mark.parametrize(
    ("offset", "skew"), [(0.0042, 0), (-7.3, 2e-4), (1.7e9, -5e-5), (3.0, 0.02), (0.5, -0.004)]
)
def test_clock_offset_and_skew_despite_noise_gaps_and_spikes(offset, skew):
    rng = np.random.default_rng(3)
    t, true_time = np.arange(0, 120, 0.01), np.arange(-10, 100, 1 / 240)
    theirs = 57 * (wander(true_time) + rng.normal(0, 0.3, len(true_time))) + 9
    theirs[5000:6000] = np.nan
    theirs[rng.choice(len(theirs), 100)] = 1e5
    ours = wander(t) + rng.normal(0, 0.3, len(t))
    ours[3000:3600] = wander(t[3000:3600], seed=9)
    fit = inertial.synchronize(t, ours, offset + (1 + skew) * true_time, theirs)
    np.testing.assert_allclose(fit(t), offset + (1 + skew) * t, atol=1e-3, rtol=0)
    np.testing.assert_allclose(fit.inverse(fit(t)), t, atol=1e-6)
    assert not fit.ambiguous


def test_a_short_excerpt_is_found_in_either_role():
    long, short = np.arange(0, 200, 0.02), np.arange(0, 6, 0.01)
    pair = (short, wander(short + 133.337)), (long, wander(long))
    assert inertial.synchronize(*pair[0], *pair[1]).offset == pytest.approx(133.337, abs=1e-3)
    back = inertial.synchronize(*pair[1], *pair[0], skew=False)
    assert back.offset == pytest.approx(-133.337, abs=1e-3)


def test_periodic_motion_takes_the_nearest_offset_and_says_so():
    t = np.arange(0, 30, 0.01)
    fit = inertial.synchronize(t, np.sin(4 * t), t + 0.123, np.sin(4 * t))
    assert fit.ambiguous
    assert fit.offset == pytest.approx(0.123, abs=1e-3)


def test_signals_that_cannot_tell_the_time_are_refused():
    t, noise = np.arange(0, 30, 0.01), np.random.default_rng(0).normal(size=(2, 3000))
    with pytest.raises(ValueError, match="do not match"):
        inertial.synchronize(t, noise[0], t, noise[1])
    with pytest.raises(ValueError, match="constant"):
        inertial.synchronize(t, np.ones(3000), t, noise[1])
    with pytest.raises(ValueError, match="within max_offset"):
        inertial.synchronize(t, noise[0], t + 100, noise[0], max_offset=1)


def test_resampling_under_a_trace_gives_the_same_values_and_finite_gradients():
    t, new = 1.7e9 + np.arange(20.0), 1.7e9 + np.array([-1, 0, 3.5, 9, 12, 19, 20])
    quat = wxyz(Rotation.random(20, rng=0))
    quat[[3, *range(10, 15)]] = np.nan

    def everything(quat, delay):
        held = inertial.resample(t, quat[:, :2], new + delay, max_gap=np.inf, extend=True)
        found = held, inertial.slerp(t, quat, new + delay), inertial.angular_rate(t, quat)
        return sum(jax.numpy.nansum(x) for x in found), found

    gradients, found = jax.jit(jax.grad(everything, (0, 1), has_aux=True))(quat, 0.0)
    assert all(np.isfinite(g).all() and g.any() for g in gradients)
    for traced, plain in zip(found, everything(quat, 0.0)[1], strict=True):
        np.testing.assert_allclose(traced, plain, atol=1e-12)
    known = np.isfinite(quat[:, 0])
    np.testing.assert_allclose(found[0][:, 0], np.interp(new, t[known], quat[known, 0]))
    with pytest.raises(TypeError, match="match the clocks first"):
        jax.eval_shape(lambda signal: inertial.synchronize(t, signal, t, signal), t)


def test_one_sample_or_none_is_never_interpolated():
    t, new, values = np.arange(4.0), [0, 1, 1.5, 2], np.full((4, 2), np.nan)
    values[1, 0] = 7
    found = inertial.resample(t, values, new)
    np.testing.assert_array_equal(found.T, [[np.nan, 7, np.nan, np.nan], [np.nan] * 4])
    np.testing.assert_array_equal(inertial.resample(t, values, new, extend=True), [[7, np.nan]] * 4)
