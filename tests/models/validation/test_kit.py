import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from estimation.models import validation


def wxyz(rotation):
    return rotation.as_quat(scalar_first=True)


def wander(t, seed=0):
    rng = np.random.default_rng(seed)
    return np.sin(np.outer(t, rng.uniform(0.5, 12, 40)) + rng.uniform(0, 7, 40)).sum(axis=1)


def test_errors_split_into_heading_and_inclination():
    reference = Rotation.random(20, rng=0)
    estimate = Rotation.from_euler("xz", [0.2, 0.5]) * reference
    errors = validation.orientation_errors(-3 * wxyz(estimate), wxyz(reference))
    np.testing.assert_allclose(errors.heading, 0.5)
    np.testing.assert_allclose(errors.inclination, 0.2)
    np.testing.assert_allclose(errors.total, (estimate * reference.inv()).magnitude())


def test_tiny_errors_keep_their_digits_and_missing_rows_stay_missing():
    estimate = [[1, 5e-11, 0, 0], [0, 0, 0, 0], [np.nan] * 4]
    errors = validation.orientation_errors(estimate, [1, 0, 0, 0])
    np.testing.assert_allclose(errors.total, [1e-10, np.nan, np.nan])


def test_summary():
    errors = np.r_[-np.arange(101.0), np.nan, 1e6]
    summary = validation.summarize(errors, where=errors != 1e6)
    assert summary == pytest.approx((np.sqrt(3350), 50, 50, 50, 95, 100, 101))
    with pytest.raises(ValueError, match="every sample is missing"):
        validation.summarize([np.nan])


def test_pairwise_errors_cover_every_pair():
    turns = {
        n: wxyz(Rotation.from_euler("z", a)) for n, a in zip("abc", [0, 0.1, 0.4], strict=True)
    }
    totals = {pair: e.total for pair, e in validation.pairwise_errors(turns).items()}
    assert totals == pytest.approx({("a", "b"): 0.1, ("a", "c"): 0.4, ("b", "c"): 0.3})


def test_slerp_matches_scipy_whatever_the_signs():
    t, rotations, new = np.arange(30.0), Rotation.random(30, rng=1), np.linspace(0, 29, 500)
    signs = np.random.default_rng(0).choice([-1, 1], (30, 1))
    ours = validation.slerp(t, signs * wxyz(rotations), new)
    assert validation.orientation_errors(ours, wxyz(Slerp(t, rotations)(new))).total.max() < 1e-12
    assert (np.sum(ours[1:] * ours[:-1], axis=1) > 0).all()


def test_resampling_bridges_short_gaps_only_and_never_extrapolates():
    t = np.arange(20.0)
    values = np.c_[2 * t, t]
    values[3, 0] = values[10:15, 1] = np.nan
    expected = [[np.nan] * 2, [7, 3.5], [18, 9], [24, np.nan], [38, 19], [np.nan] * 2]
    np.testing.assert_allclose(validation.resample(t, values, [-1, 3.5, 9, 12, 19, 20]), expected)
    assert validation.resample(t, values, 12, max_gap=10)[1] == 12
    with pytest.raises(ValueError, match="at row 2"):
        validation.resample([0, 1, 1], [0, 0, 0], [0.5])


def test_angular_rate_is_in_the_sensor_frame():
    t, rate = np.sort(np.random.default_rng(0).uniform(0, 0.4, 50)) + np.arange(50) / 9, [1, -2, 3]
    quat = wxyz(Rotation.random(rng=2) * Rotation.from_rotvec(np.outer(t, rate)))
    np.testing.assert_allclose(validation.angular_rate(t, quat), np.tile(rate, (50, 1)))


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
    fit = validation.synchronize(t, ours, offset + (1 + skew) * true_time, theirs)
    np.testing.assert_allclose(fit(t), offset + (1 + skew) * t, atol=1e-3, rtol=0)
    np.testing.assert_allclose(fit.inverse(fit(t)), t, atol=1e-6)
    assert not fit.ambiguous


def test_a_short_excerpt_is_found_in_either_role():
    long, short = np.arange(0, 200, 0.02), np.arange(0, 6, 0.01)
    pair = (short, wander(short + 133.337)), (long, wander(long))
    assert validation.synchronize(*pair[0], *pair[1]).offset == pytest.approx(133.337, abs=1e-3)
    back = validation.synchronize(*pair[1], *pair[0], skew=False)
    assert back.offset == pytest.approx(-133.337, abs=1e-3)


def test_periodic_motion_takes_the_nearest_offset_and_says_so():
    t = np.arange(0, 30, 0.01)
    fit = validation.synchronize(t, np.sin(4 * t), t + 0.123, np.sin(4 * t))
    assert fit.ambiguous
    assert fit.offset == pytest.approx(0.123, abs=1e-3)


def test_signals_that_cannot_tell_the_time_are_refused():
    t, noise = np.arange(0, 30, 0.01), np.random.default_rng(0).normal(size=(2, 3000))
    with pytest.raises(ValueError, match="do not match"):
        validation.synchronize(t, noise[0], t, noise[1])
    with pytest.raises(ValueError, match="constant"):
        validation.synchronize(t, np.ones(3000), t, noise[1])
    with pytest.raises(ValueError, match="within max_offset"):
        validation.synchronize(t, noise[0], t + 100, noise[0], max_offset=1)


@pytest.mark.parametrize("seed", range(5))
def test_both_frames_are_found_despite_signs_and_outliers(seed):
    rng = np.random.default_rng(seed)
    (earth, body), ours = Rotation.random(2, rng=rng), Rotation.random(400, rng=rng)
    theirs = wxyz(earth * ours * Rotation.from_rotvec(rng.normal(0, 0.01, (400, 3))) * body.inv())
    theirs[:60], theirs[70] = wxyz(Rotation.random(60, rng=rng)), np.nan
    found = validation.align_frames(wxyz(ours), theirs * rng.choice([-1, 1], (400, 1)))
    errors = validation.orientation_errors([found.earth, found.body], [wxyz(earth), wxyz(body)])
    assert found.determined
    assert errors.total.max() < 0.004


def test_one_axis_of_motion_leaves_the_frames_open_but_still_fits():
    ours = Rotation.from_rotvec(np.outer(np.linspace(0, 9, 100), [0, 0.6, 0.8]))
    theirs = wxyz(Rotation.from_euler("xyz", [1, 2, 3]) * ours)
    found = validation.align_frames(wxyz(ours), theirs)
    assert not found.determined
    np.testing.assert_allclose(found.body, [1, 0, 0, 0], atol=1e-9)
    assert validation.orientation_errors(found.to_reference(wxyz(ours)), theirs).total.max() < 1e-9


def test_heading_alignment_leaves_the_tilt_error():
    ours = Rotation.random(50, rng=0)
    theirs = wxyz(Rotation.from_euler("xz", [0.1, 2.5]) * ours)
    found = validation.align_frames(wxyz(ours), theirs, frames="heading")
    errors = validation.orientation_errors(wxyz(ours), found.to_estimate(theirs))
    np.testing.assert_allclose(errors.total, 0.1)
