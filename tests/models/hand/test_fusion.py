import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import io
from estimation.models import hand, validation
from estimation.models.hand import wrist
from shortfalls import short


def rms(errors):
    return np.sqrt(np.mean(np.sum(errors**2, axis=1)))


def recording(shared_data, name):
    folder = shared_data / "hand" / "dot_optical"
    return io.read(folder / f"{name}_imu.csv"), io.read_table(
        folder / f"{name}_optical.csv"
    ).timed()


@pytest.mark.parametrize("name", ["18_drinking", "19_box_off_shelf", "20_drawing_circles"])
def test_real_gaps_are_bridged_and_thrown_fixes_do_no_harm(shared_data, name):
    imu, optical = recording(shared_data, name)
    truth = validation.resample(optical["t"], optical.vector("pos"), imu.t)
    gaps = (imu.t - 1.5) % 3 < 0.5
    fixes = np.where(gaps[:, None], np.nan, truth)
    rng = np.random.default_rng(0)
    thrown = (rng.random(len(imu)) < 0.02) & np.isfinite(fixes[:, 0])
    throws = Rotation.random(len(imu), rng).apply([0.2, 0, 0]) * thrown[:, None]

    clean, spoiled = (hand.track(imu.t, imu.gyr, imu.acc, position=fixes + x) for x in (0, throws))
    linear = validation.resample(imu.t, fixes, imu.t, max_gap=1.0)
    error = rms((clean.position - truth)[gaps])
    assert error < min(0.01, rms((linear - truth)[gaps]) / 2)
    for rows in (gaps, np.isfinite(truth[:, 0])):
        assert rms((spoiled.position - truth)[rows]) < 1.5 * rms((clean.position - truth)[rows])
    assert spoiled.rejected[thrown].all() and spoiled.rejected[~thrown].mean() < 0.005
    assert 0.5 < error / np.sqrt(np.trace(clean.position_cov[gaps].mean(axis=0))) < 2.5


@pytest.mark.parametrize(
    ("name", "smoothed", "causal"),
    [("19_box_off_shelf", 2.1, 9.0), ("11_elbow_flexion", 4.5, 31.3)],
)
def test_real_gaps_have_the_errors_of_the_manual(shared_data, name, smoothed, causal):
    script = runpy.run_path(str(Path(__file__).parents[3] / "experiments" / "score_hand.py"))
    imu, truth = script["load"](shared_data, name)
    for is_causal, millimetres in ((False, smoothed), (True, causal)):
        found = script["score"](imu, truth, [0.5, 1.5, 2.5], is_causal, throw=False)
        assert found["fused"] < 1.05 * millimetres


@pytest.fixture(scope="module")
def two_markers(shared_data):
    """Each marker's track, and the fitted and the true vector between them."""
    imu, optical = recording(shared_data, "19_box_off_shelf")
    arrays, turn = (imu.t, imu.gyr, imu.acc, imu.mag), Rotation.from_euler("z", 135, degrees=True)
    near = optical.vector("HA1")
    far = near + 4 * (optical.vector("HA2") - near)
    one = hand.track(*arrays, position=near, position_t=optical["t"], causal=True)
    other = hand.track(
        *arrays, position=turn.apply(far), position_t=optical["t"] + 0.02, causal=True
    )
    apart = Rotation.from_quat(one.quat, scalar_first=True).apply(other.lever_arm - one.lever_arm)
    return one, other, apart, validation.resample(optical["t"], far - near, imu.t)


@short("they are 14.5 mm off: on real skin the fitted arm comes out short")
def test_real_lever_arms_are_right_within_12_mm(two_markers):
    *_, apart, expected = two_markers
    assert rms((apart - expected)[600:]) < 0.012


def test_real_lever_arms_headings_and_latencies_differ_as_the_markers_do(two_markers):
    one, other, apart, expected = two_markers
    assert rms((apart - expected)[600:]) < rms(expected) / 4
    offset = np.degrees(other.heading_offset - one.heading_offset) % 360
    assert offset == pytest.approx(135, abs=2)
    assert np.median(other.latency - one.latency) == pytest.approx(0.02, abs=0.005)


@pytest.fixture(scope="module")
def glove():
    return hand.simulate(seed=1, hidden=0, reflections=0)


def follow(glove, rows=slice(None), **changes):
    given = {
        "t": glove.t,
        "gyr": glove.gyr[:, 0],
        "acc": glove.acc[:, 0],
        "position": glove.position,
    }
    given = {name: values[rows] for name, values in given.items()} | changes
    return hand.track(**given)


def between(glove, start, end):
    return ((glove.t >= start) & (glove.t < end))[:, None]


def test_a_long_recording_is_smoothed_in_windows_without_a_seam(monkeypatch):
    glove = hand.simulate(seed=2)
    monkeypatch.setattr(wrist, "_WINDOW", 1536)
    result = follow(glove, mag=glove.mag[:, 0])
    assert np.abs(result.position - glove.joints[:, 0]).max() < 0.003
    assert validation.orientation_errors(result.quat, glove.quat[:, 0]).total.max() < np.radians(2)
    np.testing.assert_allclose(result.lever_arm, glove.lever_arm, atol=0.004)
    assert result.heading_offset == pytest.approx(glove.heading_offset, abs=0.04)


def test_lasting_reflections_a_false_first_fix_and_zeros_are_kept_out(glove):
    false = between(glove, 0, 0.005) | between(glove, 5.2, 5.9) | between(glove, 9.6, 9.9)
    fixes = np.where(between(glove, 9.2, 9.6), np.nan, glove.position + 0.12 * false)
    fixes = np.where(between(glove, 13.0, 13.4), 0, fixes)
    result = follow(glove, position=fixes)
    np.testing.assert_array_equal(result.rejected, false[:, 0])
    assert np.abs(result.position - glove.joints[:, 0]).max() < 0.005


def test_the_filter_regains_the_marker_after_wrong_and_lost_readings(glove):
    rows = ~between(glove, 15.0, 16.2)[:, 0]
    acc = glove.acc[:, 0] + between(glove, 7.0, 7.2) * [8, 0, 0]
    gyr = np.where(between(glove, 11.2, 11.35), np.nan, glove.gyr[:, 0] + np.radians(5))
    result = follow(glove, rows, acc=acc[rows], gyr=gyr[rows], causal=True)
    errors = np.linalg.norm(result.position - glove.joints[rows, 0], axis=1)
    assert errors.max() < 0.15 and errors[~between(glove, 7.0, 7.6)[rows, 0]].max() < 0.012
    assert validation.orientation_errors(result.quat, glove.quat[rows, 0]).total[-1] < np.radians(3)
    np.testing.assert_allclose(result.gyr_bias[-1], np.radians(5), atol=0.03)


def test_a_causal_track_ignores_the_future_and_takes_a_slow_camera_that_repeats_itself(glove):
    held = np.where(
        between(glove, 0, 0.5), np.nan, glove.position[np.arange(len(glove.t)) // 4 * 4]
    )
    whole = follow(glove, position=held, causal=True)
    part = follow(glove, slice(1200), position=held[:1200], causal=True)
    np.testing.assert_allclose(part.position, whole.position[:1200], atol=1e-9)
    assert np.isnan(whole.position[:50]).all()
    assert rms((whole.position - glove.joints[:, 0])[50:]) < 0.003


def test_the_latency_does_not_grow_while_a_noisy_marker_rests():
    glove = hand.simulate(seed=7, pause=30.0, marker_noise=0.002)
    with pytest.warns(est.UndeterminedWarning):
        result = follow(glove, slice(3000))
    assert np.abs(result.latency).max() < 0.02


def test_clocks_that_disagree_draw_a_warning(glove):
    with pytest.warns(UserWarning, match="out of step"):
        follow(glove, position_t=glove.t + 0.3, causal=True)


def test_a_hand_at_rest_says_that_its_heading_is_unknown():
    t, level = np.arange(300) / 100, np.tile([0, 0, 9.81], (300, 1))
    with pytest.warns(est.UndeterminedWarning, match="heading"):
        result = hand.track(t, 0 * level, level, position=0 * level, causal=True)
    np.testing.assert_allclose(result.position, 0, atol=1e-9)
    np.testing.assert_allclose(result.quat[-1], [1, 0, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"position": 1000 * x.position}, "in mm"),
        (lambda x: {"position": x.position[:, [1, 2, 0]]}, "have y up"),
        (
            lambda x: {"position": x.position + x.t[:, None] // 1.5 % 2, "causal": True},
            "disagreeing",
        ),
        (lambda x: {"position": np.nan * x.position}, "never seen"),
        (lambda x: {"position": x.position.T}, r"position has shape \(3,"),
        (lambda x: {"position_t": x.t + 1000}, "one clock"),
        (lambda x: {"t": x.t[::-1]}, "backward"),
        (lambda x: {"gyr": np.degrees(x.gyr[:, 0])}, "deg/s"),
        (lambda x: {"acc": np.nan * x.acc[:, 0]}, "no row has"),
        (lambda x: {"model": hand.MarkerModel(marker=est.Gaussian(0.0))}, "above zero"),
    ],
)
def test_bad_input_is_named(glove, change, message):
    with pytest.raises(ValueError, match=message):
        follow(glove, **change(glove))
