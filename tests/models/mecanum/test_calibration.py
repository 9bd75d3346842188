import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import estimation as est
from estimation.models import mecanum
from shortfalls import short

HERE = Path(__file__).parent
ROBOTS = HERE.parents[2] / "configs" / "robots"
NOMINAL = np.array([[1, -1, -0.4], [1, 1, 0.4], [1, 1, -0.4], [1, -1, 0.4]]) / 0.07
TRUE = NOMINAL / np.array([[1.05], [1.03], [1.06], [1.04]]) * [1, 1.04, 0.97]


def wandering(gains=(0.3, 0.3, 0.6), noise=1e-3):
    """Sinusoidal velocities, integrated finely without any of the package's code."""
    t = np.arange(60_000) / 1000
    twist = np.sin(np.outer(t, [0.31, 0.53, 0.2]) + np.array([0, 1, 2])) * gains
    yaw = np.cumsum(twist[:, 2]) / 1000
    place = np.cumsum((twist[:, 0] + 1j * twist[:, 1]) * np.exp(1j * (yaw - twist[:, 2] / 2000)))
    pose = np.column_stack([place.real / 1000, place.imag / 1000, yaw])[::20]
    angles = np.cumsum(twist @ TRUE.T, axis=0)[::20] / 1000
    rng = np.random.default_rng(0)
    return mecanum.Run(t[::20], rng.normal(angles, 10 * noise), pose=rng.normal(pose, noise))


def optical_only(run):
    return dataclasses.replace(run, gyr=None, acc=None, imu_t=None)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_bare_matrix_is_calibrated_whatever_the_global_precision(noise):
    with jax.enable_x64(False):
        found = mecanum.calibrate([wandering(noise=noise)], NOMINAL)
    assert_allclose(found.kinematics, TRUE, rtol=1e-4 + 2 * noise)
    assert found.unexcited == ()


def test_slip_gaps_and_jumps_of_the_reference_do_not_bias_the_fit():
    run = wandering()
    angles, pose = run.wheel_angle.copy(), run.pose.copy()
    angles[:, 1] += np.clip(run.t - 20, 0, 1) * 6
    pose[2200:] += [0.19, 0, 0]
    pose[500:700] = np.nan
    pose[:, 2] = np.angle(np.exp(1j * pose[:, 2]))
    found = mecanum.calibrate([mecanum.Run(run.t, angles, pose=pose)], NOMINAL)
    assert_allclose(found.kinematics, TRUE, rtol=4e-3)


def test_a_push_while_the_wheels_stand_still_does_not_bend_the_fit():
    drive = mecanum.simulate(duration=100, seed=6)
    run = optical_only(drive.run)
    pose = run.pose + np.outer(np.clip(run.pose_t - 0.6, 0, 0.3), [0.4, 0, 0])
    found = mecanum.calibrate(dataclasses.replace(run, pose=pose), drive.nominal, sync=False)
    assert_allclose(found.kinematics, drive.robot.kinematics_at(drive.robot.marker), atol=0.03)


def test_a_trace_names_the_step_that_it_cannot_take():
    run = wandering()
    with pytest.raises(TypeError, match=r"mecanum\.synchronize first"):
        jax.jit(lambda x: mecanum.calibrate(dataclasses.replace(run, pose=x), NOMINAL))(run.pose)
    with pytest.raises(TypeError, match="close over them"):
        jax.jit(lambda t: mecanum.Run(t, run.wheel_angle).t)(run.t)


@pytest.mark.parametrize(
    ("gains", "missing"),
    [((0.3, 0, 0.6), ("sideways",)), ((0.3, 0, 0), ("sideways", "turning"))],
)
def test_directions_that_were_not_driven_are_named_and_stay_plausible(gains, missing):
    with pytest.warns(est.UndeterminedWarning, match="; ".join(missing)):
        found = mecanum.calibrate([wandering(gains)], NOMINAL)
    assert found.unexcited == missing
    assert_allclose(found.kinematics[:, 0], TRUE[:, 0], rtol=3e-3)
    assert_allclose(found.kinematics, TRUE, rtol=0.1)
    assert (np.abs(found.kinematics - TRUE) < 3.5 * found.kinematics_std).all()
    assert found.kinematics_std[:, 1].min() > 10 * found.kinematics_std[:, 0].max()


def test_the_marker_frame_may_face_any_way():
    nominal = mecanum.simulate(duration=6).nominal
    turned = dataclasses.replace(nominal, marker=mecanum.Mount(x=0.2, y=-0.1, yaw=2.5))
    drive = mecanum.simulate(turned, duration=100, seed=1, slips=2, clock_errors=True)
    found = mecanum.calibrate([optical_only(drive.run)], nominal)
    assert_allclose(found.kinematics, drive.robot.kinematics_at(drive.robot.marker), atol=0.03)
    for name in ("x", "y", "yaw"):
        value, std = found.parameters[f"marker.{name}"]
        assert abs(value - getattr(drive.robot.marker, name)) < 3 * std < 0.04
    assert_allclose(found.robot.radius, drive.robot.radius, rtol=0.02)


@pytest.fixture(scope="module")
def upside_down():
    nominal = mecanum.simulate(duration=6).nominal
    flipped = dataclasses.replace(nominal, imu=mecanum.Mount(x=0.15, yaw=-1.5, roll=3.0))
    drive = mecanum.simulate(flipped, duration=120, seed=2, slips=2, bumps=2, clock_errors=True)
    return drive, nominal


def test_the_imu_alone_finds_the_matrix_and_its_own_mount(upside_down):
    drive, nominal = upside_down
    found = mecanum.calibrate([drive.run], nominal, reference="imu")
    truth = drive.robot.kinematics_at(drive.robot.imu)
    assert np.linalg.norm(found.kinematics - truth) < 0.015 * np.linalg.norm(truth)
    assert (np.abs(found.kinematics - truth) < 3.5 * found.kinematics_std).all()
    errors = np.subtract(*map(dataclasses.astuple, (found.robot.imu, drive.robot.imu)))
    assert (np.abs(errors) < [0.02, 0.02, 0.03, 1e-3, 1e-3]).all()


def test_an_optical_calibration_locates_the_imu_too(upside_down):
    drive, nominal = upside_down
    found = mecanum.calibrate([drive.run], nominal)
    truth = drive.robot.kinematics_at(drive.robot.imu)
    assert found.reference == "optical"
    assert_allclose(found.robot.kinematics_at(found.robot.imu), truth, atol=0.15)


def test_the_imu_needs_stops():
    run = wandering()
    level = np.zeros((len(run.t), 3))
    moving = mecanum.Run(run.t, run.wheel_angle, gyr=level, acc=level + np.array([0, 0, 9.81]))
    with pytest.raises(ValueError, match="needs stops"):
        mecanum.calibrate([moving], NOMINAL)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda angles: angles * [1, -1, 1, 1], "order and signs"),
        (lambda angles: angles[:, [1, 0, 3, 2]], "turns -"),
        (lambda angles: np.degrees(angles), "times as far"),
        (lambda angles: angles[:, :3], "3 wheels, but the robot has 4"),
        (lambda angles: angles * 0, "wheels turn in 0 usable pieces"),
    ],
)
def test_mistakes_are_refused_and_not_fitted(spoil, message):
    run = wandering()
    with pytest.raises(ValueError, match=message):
        mecanum.calibrate([mecanum.Run(run.t, spoil(run.wheel_angle), pose=run.pose)], NOMINAL)


@pytest.mark.parametrize("suffix", [".json", ".toml"])
def test_a_calibration_survives_its_file(tmp_path, suffix):
    found = mecanum.calibrate([wandering()], NOMINAL)
    loaded = mecanum.Calibration.load(found.save(tmp_path / f"robot{suffix}"))
    assert_allclose(loaded.kinematics, found.kinematics, rtol=1e-12)
    assert_allclose(loaded.cov, found.cov)
    assert str(loaded) == str(found)


def test_version_1_stays_readable():
    loaded = mecanum.Calibration.load(HERE / "calibration_v1.json")
    assert_allclose(loaded.kinematics, TRUE, rtol=3e-3)
    assert loaded.parameters["fl.radius"][0] == pytest.approx(0.07 * 1.05, rel=0.02)


def position_errors(run, found):
    reference = np.column_stack([np.interp(run.t, run.pose_t, x) for x in run.pose.T])
    path = mecanum.odometry(run.wheel_angle, found.kinematics, start=reference[0])
    return np.linalg.norm((path - reference)[:, :2], axis=1)


@pytest.mark.parametrize(
    ("name", "published", "achieved"),
    [
        ("omni4_circular_231220200510", 0.037665, 0.013),
        ("omni4_circular_231220200502", 0.04831, 0.044),
        ("omni4_square_080920201205", 0.052558, 0.048),
    ],
)
def test_optiodom_is_at_least_as_good_as_published(shared_data, name, published, achieved):
    robot = mecanum.load_robot(ROBOTS / "optiodom_omni4.toml")
    files = sorted((shared_data / "mecanum/optiodom" / name).glob("run*.csv"))
    runs = [mecanum.read_run(file, robot) for file in files]
    found = mecanum.calibrate(runs, robot.kinematics)
    assert max(position_errors(run, found).max() for run in runs) <= min(published, 1.05 * achieved)


@short("measured 0.098")
def test_optiodom_with_three_wheels(shared_data):
    robot = mecanum.load_robot(ROBOTS / "optiodom_omni3.toml")
    files = sorted((shared_data / "mecanum/optiodom").glob("omni3*/run*.csv"))
    runs = [mecanum.read_run(file, robot) for file in files]
    found = mecanum.calibrate(runs, robot)
    assert max(position_errors(run, found).max() for run in runs) <= 1.05 * 0.088


def test_polimi_generalises_to_a_run_left_out(shared_data):
    robot, folder = mecanum.load_robot(ROBOTS / "polimi.toml"), shared_data / "mecanum/polimi"
    runs = [
        mecanum.read_run(folder / f"bag{i}_wheels.csv", robot, pose=folder / f"bag{i}_pose.csv")
        for i in (1, 2, 3)
    ]
    everything = mecanum.calibrate(runs, robot)
    for run in runs:
        others = mecanum.calibrate([other for other in runs if other is not run], robot)
        assert np.sqrt(np.mean(position_errors(run, everything) ** 2)) <= 1.05 * 0.056
        assert np.sqrt(np.mean(position_errors(run, others) ** 2)) <= 1.05 * 0.098
