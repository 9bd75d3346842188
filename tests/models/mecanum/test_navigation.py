import contextlib
import dataclasses
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import estimation as est
from estimation.models import mecanum

GAUSSIAN = mecanum.Noise(dof=math.inf)
# Every drive here has 1,500 IMU samples, to share one compilation with the calibration's tests.
DURATION = 15


@pytest.fixture(scope="module")
def drive():
    return mecanum.simulate(duration=DURATION, seed=1, slips=2, bumps=1)


def final_error(pose, drive):
    return np.linalg.norm((pose[-1] - drive.pose[-1])[:2])


@pytest.mark.parametrize("causal", [False, True])
def test_slip_is_rejected_and_flagged_on_the_right_wheel(drive, causal):
    found = mecanum.navigate(drive.run, drive.robot, causal=causal)
    gaussian = mecanum.navigate(drive.run, drive.robot, causal=causal, noise=GAUSSIAN)
    odometry = mecanum.odometry(drive.run.wheel_angle, drive.robot)
    assert final_error(found.pose, drive) < final_error(odometry, drive) / 5
    assert final_error(found.pose, drive) < final_error(gaussian.pose, drive) / 2
    flags = found.slip[np.searchsorted(found.t, drive.run.t)]
    assert flags[drive.slip].mean() > 0.85 and flags[~drive.slip].mean() < 0.01
    error = found.pose[-1] - drive.pose[-1]
    assert 0.05 < error @ np.linalg.solve(found.cov[-1], error) < 16


@pytest.mark.parametrize("causal", [False, True])
def test_a_steady_circle_with_a_lever_arm_and_a_biased_gyroscope(causal):
    """A closed form: at 0.5 m/s and 1 rad/s, a sensor 0.2 m ahead is pulled to the centre."""
    robot = mecanum.Robot.mecanum(
        radius=0.05, wheelbase=0.4, track=0.2, imu=mecanum.Mount(x=0.2, yaw=np.pi / 2)
    )
    t = np.arange(100 * DURATION) / 100
    wheel_t = t[::5] + 0.004
    bias = np.radians(5)
    run = mecanum.Run(
        wheel_t + 1e9,
        np.outer(wheel_t, [0.2, 0.8, 0.2, 0.8]) / 0.05,
        gyr=np.tile([0, 0, 1 + bias], (len(t), 1)),
        acc=np.tile([0.5, 0.2, 9.81], (len(t), 1)),
        imu_t=t + 1e9,
    )
    found = mecanum.navigate(run, robot, causal=causal, start=[0, -0.5, 0])
    circle = np.column_stack([np.sin(t) / 2, -np.cos(t) / 2, t])
    assert_allclose(found.pose[100:], circle[100:], atol=0.01)
    assert_allclose(found.velocity[-1], [0.5, 0, 1], atol=2e-3)
    assert_allclose(found.gyr_bias[-1], [0, 0, bias], atol=1e-3)
    assert_allclose(found.acc_bias[-1], 0, atol=0.01)


def test_a_gap_in_the_imu_widens_the_covariance_to_cover_the_error():
    drive = mecanum.simulate(duration=DURATION, seed=4)
    gyr = drive.run.gyr.copy()
    gyr[590:690] = np.nan
    whole, broken = (
        mecanum.navigate(dataclasses.replace(drive.run, gyr=g), drive.robot, causal=True)
        for g in (drive.run.gyr, gyr)
    )
    assert np.trace(broken.cov[-1]) > 10 * np.trace(whole.cov[-1])
    assert (np.abs(broken.pose[-1] - drive.pose[-1]) < 3 * np.sqrt(np.diag(broken.cov[-1]))).all()


def test_the_navigator_gives_the_numbers_of_the_filter(drive):
    run, batch = drive.run, mecanum.navigate(drive.run, drive.robot, causal=True)
    navigator, rows = mecanum.Navigator(drive.robot), []
    for t, gyr, acc in zip(run.imu_t, run.gyr, run.acc, strict=True):
        last = np.searchsorted(run.t, t, side="right") - 1
        wheels = {"wheel_angle": run.wheel_angle[last], "wheel_t": run.t[last]}
        if len(rows) == 700:
            with pytest.raises(ValueError, match="time runs backward"):
                navigator.step(t - 1, gyr=gyr, acc=acc)
        rows.append(navigator.step(t, gyr=gyr, acc=acc, **wheels))
    assert_allclose([row.pose for row in rows], batch.pose, atol=1e-9)
    assert_allclose(rows[-1].cov, batch.cov[-1], atol=1e-12)
    assert_array_equal([row.slip for row in rows], batch.slip)


def test_encoders_alone_give_odometry_and_notice_slip(drive):
    run = mecanum.Run(drive.run.t, drive.run.wheel_angle)
    found = mecanum.navigate(run, drive.robot, causal=True)
    assert_allclose(found.pose, mecanum.odometry(run.wheel_angle, drive.robot), atol=2e-3)
    assert (np.abs(found.pose[-1] - drive.pose[-1]) < 3 * np.sqrt(np.diag(found.cov[-1]))).all()
    slipping = drive.slip.any(axis=1)
    assert found.slip[slipping].mean() > 0.4 and found.slip[~slipping].mean() < 0.02
    navigator = mecanum.Navigator(drive.robot, imu=False)
    rows = [navigator.step(t, wheel_angle=x) for t, x in zip(run.t, run.wheel_angle, strict=True)]
    assert_allclose([row.pose for row in rows], found.pose, atol=1e-9)


def test_six_wheels_tell_which_one_slips_without_an_imu():
    around = np.arange(6) * np.pi / 3
    position = 0.3 * np.column_stack([np.cos(around), np.sin(around)])
    robot = mecanum.Robot(position=position, radius=0.05, heading=around + np.pi / 2)
    t = np.arange(200) / 20
    angles = np.outer(t, robot.kinematics @ [0.3, 0, 0])
    angles[:, 2] += 5 * np.clip(t - 4, 0, 1)
    found = mecanum.navigate(mecanum.Run(t, angles), robot, causal=True)
    assert_allclose(found.pose[-1], [0.3 * t[-1], 0, 0], atol=0.01)
    assert found.slip.sum(axis=0).tolist() == [0, 0, 20, 0, 0, 0]


def test_a_wrong_mount_or_unit_is_named(drive):
    def mounted(**angles):
        return dataclasses.replace(drive.robot, imu=mecanum.Mount(**angles))

    with pytest.raises(ValueError, match="correct the mount"):
        mecanum.navigate(drive.run, mounted(roll=np.pi))
    with pytest.warns(UserWarning, match="wheels seem to slip"):
        mecanum.navigate(drive.run, mounted(yaw=np.pi), causal=True)
    with pytest.raises(ValueError, match="in g"):
        mecanum.navigate(dataclasses.replace(drive.run, acc=drive.run.acc / 9.81), drive.robot)
    with pytest.raises(ValueError, match="Synchronize"):
        mecanum.navigate(dataclasses.replace(drive.run, imu_t=drive.run.imu_t + 99), drive.robot)


def test_a_cost_sets_the_kind_of_noise_and_multiplies_its_scale(drive):
    def final(**options):
        found = mecanum.navigate(drive.run, drive.robot, causal=True, **options)
        return np.append(found.pose[-1], found.cov[-1])

    # Without ticks, doubling the two levels doubles the wheels' whole noise.
    drive = drive._replace(robot=dataclasses.replace(drive.robot, ticks_per_turn=1e12))
    doubled = mecanum.Noise(creep=0.03, wheel_rate=0.04, dof=5.0)
    assert_allclose(final(cost=est.StudentT(2.0, dof=5.0)), final(noise=doubled), rtol=1e-6)
    with pytest.raises(TypeError, match="must be a cost such as"):
        final(cost="huber")
    with pytest.raises(ValueError, match="one positive multiplier"):
        final(cost=est.Gaussian(0.0))


def test_the_noise_of_a_rough_imu_is_measured(drive):
    assert mecanum.measure_noise(drive.run, drive.robot) == mecanum.Noise()
    rng = np.random.default_rng(0)

    def shaken(run):
        return dataclasses.replace(run, gyr=rng.normal(run.gyr, 0.05), acc=rng.normal(run.acc, 0.5))

    with pytest.warns(UserWarning, match="too noisy to bridge"):
        mecanum.navigate(shaken(drive.run), drive.robot, causal=True)
    drive = mecanum.simulate(duration=DURATION, seed=1)
    rough = shaken(drive.run)
    noise = mecanum.measure_noise(rough, drive.robot)
    assert_allclose([noise.gyr, noise.acc, noise.rocking], [0.005, 0.05, 0.05], rtol=0.1)
    found = mecanum.navigate(rough, drive.robot, causal=True)
    assert (np.abs(found.pose[-1] - drive.pose[-1]) < 3 * np.sqrt(np.diag(found.cov[-1]))).all()


@pytest.mark.parametrize("number", [15, 20])
def test_a_real_square_closes_as_well_as_by_odometry(shared_data, number):
    folder = shared_data / "mecanum/robomaster"
    robot = mecanum.load_robot(folder / "robot.toml")
    raw = mecanum.read_run(folder / f"wheels{number}.csv", robot, imu=folder / f"imu{number}.csv")
    run = mecanum.synchronize(raw, robot)
    assert_array_equal(run.imu_t, raw.imu_t)
    assert_array_equal(run.wheel_angle, raw.wheel_angle)
    # The second run's IMU comes in bursts, five a second.
    with pytest.warns(match="only the wheels") if number == 20 else contextlib.nullcontext():
        found = mecanum.navigate(run, robot, causal=True)
    odometry = mecanum.odometry(raw.wheel_angle, robot)
    assert np.hypot(*found.pose[-1, :2]) <= 1.25 * np.hypot(*odometry[-1, :2])
    assert_allclose(np.ptp(found.pose, axis=0), np.ptp(odometry, axis=0), rtol=0.1)
    assert found.slip.any(axis=1).mean() < 0.25
