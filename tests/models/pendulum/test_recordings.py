"""Real swings. The bounds on errors are 5 % above the figures of the first release."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import estimation as est
from estimation import io
from estimation.cli.main import main
from estimation.models import pendulum
from estimation.models.pendulum import tuning
from shortfalls import short

SEESAW = {
    "rest": (0.058, 0.023),
    "slow_ramp": (0.207, 0.144),
    "swing1": (0.231, 0.128),
    "swing2": (0.215, 0.139),
}


def rms(errors):
    return np.degrees(np.sqrt(np.nanmean(errors**2)))


def seesaw(folder, name):
    recording = io.read(folder / f"pendulum/seesaw/{name}.csv")
    t, acc, encoder = recording.t, recording.acc[:, [0, 2]], recording["encoder_rad"]
    return t, acc, encoder + (np.arctan2(*acc.T) - encoder)[t < 2].mean()


@pytest.mark.parametrize("name", SEESAW)
def test_seesaw(shared_data, name):
    t, acc, reference = seesaw(shared_data, name)
    for causal, figure in zip((True, False), SEESAW[name], strict=True):
        result = pendulum.estimate(t, acc, radius=0.24, hanging=True, causal=causal)
        assert rms(result.angle - reference) < 1.05 * figure
    if name.startswith("swing"):
        assert pendulum.estimate(t, acc, None, hanging=True).radius == pytest.approx(0.24, rel=0.1)
    else:
        with pytest.warns(est.UndeterminedWarning):
            pendulum.estimate(t, acc, None, hanging=True)


@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("name", ["test3", "test4"])
def test_a_link_of_unknown_radius_beats_static_tilt_within_its_deviation(shared_data, name, causal):
    table = np.loadtxt(shared_data / f"pendulum/link/{name}.csv", delimiter=",", skiprows=1)
    t, acc = table[:, 0], table[:, [5, 4]]
    tilt, turned = np.arctan2(*acc.T), cumulative_trapezoid(-table[:, 3], t, initial=0)
    reference = turned - np.polyval(np.polyfit(t, turned - tilt, 1), t)
    result = pendulum.estimate(t, acc, None, hanging=True, causal=causal)
    assert result.radius == pytest.approx(0.163, rel=0.05)
    assert rms(result.angle - reference) < rms(tilt - reference)
    assert np.mean(np.abs(result.angle - reference) < 3 * result.angle_std) > 0.9


@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize(
    ("trial", "causal", "figure"),
    [
        pytest.param("a", True, 2.69, marks=short("the error is 2.93°")),
        ("a", False, 1.81),
        ("b", True, 2.31),
        ("b", False, 1.97),
    ],
)
def test_the_first_link_of_a_chain(shared_data, trial, causal, figure):
    with np.load(shared_data / f"pendulum/chain/Test02{trial}_Trial1_Segment_1.npz") as link:
        t, acc, (w, x, y, z) = link["t"].astype(float), link["acc"][:, [1, 0]], link["quat"].T
    reference = np.arctan2(2 * (y * z + w * x), 2 * (x * z - w * y))
    result = pendulum.estimate(t, acc, 0.139, hanging=True, causal=causal)
    assert rms(result.angle - reference) < 1.05 * figure


def test_the_tuning_loss_is_the_error_of_the_entry_point(shared_data):
    file, noise = shared_data / "pendulum/seesaw/swing1.csv", pendulum.Noise(radial=0.1, speed=2.0)
    task = tuning.task([file], 0.24, "encoder_rad", axes=[0, 2], hanging=True)
    t, acc, reference = seesaw(shared_data, "swing1")
    error = rms(pendulum.estimate(t, acc, 0.24, True, True, noise=noise).angle - reference)
    assert task.loss(noise, task.examples[0]).mean() == pytest.approx(error**2, rel=0.01)
    assert task.loss(task.params, task.examples[0]).mean() != pytest.approx(error**2, rel=0.01)


@pytest.mark.skipif(not os.getenv("ESTIMATION_THOROUGH"), reason="compiles the bank's gradient")
def test_the_shipped_tuning_helps_on_a_swing_that_it_left_out(shared_data, tmp_path):
    config = Path(__file__).parents[3] / "configs/tune/pendulum.toml"
    files = [str(shared_data / f"pendulum/seesaw/{name}.csv") for name in ("swing1", "slow_ramp")]
    with pytest.raises(SystemExit, match="0"):
        main(["tune", str(config), f"--option=files={files}", "--out", str(tmp_path / "rig.toml")])
    tuned = est.learning.load_params(tmp_path / "rig.toml", like=pendulum.Noise())
    t, acc, reference = seesaw(shared_data, "swing2")
    before, after = (pendulum.estimate(t, acc, 0.24, True, True, noise=n) for n in (None, tuned))
    assert rms(after.angle - reference) < rms(before.angle - reference)


@pytest.mark.filterwarnings("ignore:the model misses", "ignore::estimation.UndeterminedWarning")
@short("the filter gives 0.109 ± 0.002 m")
def test_the_causal_radius_of_a_shaken_chain_is_right_or_undetermined(shared_data):
    with np.load(shared_data / "pendulum/chain/Test02a_Trial1_Segment_1.npz") as link:
        t, acc = link["t"].astype(float), link["acc"][:, [1, 0]]
    result = pendulum.estimate(t, acc, None, hanging=True, causal=True)
    assert result.undetermined or result.radius == pytest.approx(0.163, rel=0.15)
