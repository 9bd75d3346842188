import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from estimation.models import mecanum

ROBOT = mecanum.Robot.mecanum(radius=0.05, wheelbase=0.4, track=0.2, ticks_per_turn=100)


@pytest.mark.parametrize(("bits", "signed"), [(8, False), (16, True), (16, False), (32, True)])
@pytest.mark.parametrize("declared", [False, True])
def test_counters_unwrap(bits, signed, declared):
    half = 2 ** (bits - 1)
    counts = np.outer(np.arange(-300, 300), [7, -11, 1, 0]) + signed * half
    logged = ((counts + signed * half) % (2 * half) - signed * half).astype(float)
    logged[[40, 300]] = np.nan
    robot = dataclasses.replace(ROBOT, counter_bits=bits if declared else None)
    angles = mecanum.wheel_angles(logged, robot)
    known = np.isfinite(logged[:, 0])
    assert_allclose(
        (angles - angles[0])[known], (counts - counts[0])[known] * np.pi / 50, atol=1e-6
    )


def test_a_tilted_cluster_gives_its_centroid_and_the_yaw():
    yaw = np.linspace(0, 9, 50)
    centre = np.column_stack([np.sin(yaw), yaw, np.full(50, 0.3)])
    triangle = np.array([[-0.1, -0.03, -0.04], [0.1, -0.03, 0.02], [0, 0.06, 0.02]])
    turns = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])).as_matrix()
    markers = centre[:, None] + triangle @ turns.mT
    markers[10, 1], markers[20, 2] = np.nan, markers[20, 2] + 0.2
    expected = np.column_stack([centre[:, :2], yaw])
    expected[[10, 20]] = np.nan
    assert_allclose(mecanum.cluster_pose(markers), expected, atol=1e-12)


def test_a_world_with_y_up_is_refused():
    quat = Rotation.from_rotvec(np.outer(np.linspace(0, 6, 50), [0, 1, 0])).as_quat()
    with pytest.raises(ValueError, match="z must point up"):
        mecanum.planar_pose(np.zeros((50, 3)), np.roll(quat, 1, axis=1))


def test_stale_and_jumping_poses_are_blanked_but_a_stop_is_not():
    t = np.arange(400) / 100
    progress = np.minimum(t, 3)
    true = np.column_stack([0.2 * progress, 0 * t, 1.5 * progress])
    pose = true.copy()
    pose[:, 2] = np.angle(np.exp(1j * pose[:, 2]))
    pose[51:60], pose[100:103, 1], pose[150, 2] = pose[50], 0.19, -1.0
    cleaned = mecanum.clean_pose(mecanum.Run(t, np.outer(progress, np.ones(4)), pose=pose)).pose
    true[51:60] = true[100:103] = true[150] = np.nan
    assert_allclose(cleaned, true, atol=1e-12)


def test_clocks_and_encoder_skew_are_found():
    true, skewed = (mecanum.simulate(duration=100, seed=3, clock_errors=x) for x in (False, True))
    far = dataclasses.replace(skewed.run, pose_t=skewed.run.pose_t + 1.7e9)
    run = mecanum.synchronize(far, skewed.nominal)
    assert np.abs(skewed.run.imu_t - true.run.imu_t).max() > 0.1
    assert_allclose(run.imu_t, true.run.imu_t, atol=2e-3)
    assert_allclose(run.pose_t, true.run.pose_t, atol=2e-3)
    before, after = (np.std(r.wheel_angle - true.run.wheel_angle) for r in (far, run))
    assert after < before / 5
    untouched = mecanum.synchronize(true.run, true.nominal)
    assert_allclose(untouched.wheel_angle, true.run.wheel_angle, atol=1e-12)


def test_a_repeating_drive_is_not_matched_with_another_lap():
    """A lap later the slips fall outside the overlap, so the rates agree better there."""
    true = mecanum.simulate(duration=120, seed=120)
    drive = mecanum.simulate(duration=120, seed=120, slips=2, clock_errors=True)
    assert_allclose(
        mecanum.synchronize(drive.run, drive.nominal).pose_t, true.run.pose_t, atol=5e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pose": np.zeros((7, 3))}, "pass pose_t"),
        ({"gyr": np.zeros((5, 3))}, "both gyr and acc"),
        ({"t": [0, 1, 3, 2, 4]}, "backward in t at row 3"),
        ({"wheel_angle": np.zeros((4, 5))}, r"needs \(5, wheels\)"),
        ({"pose": np.full((5, 3), np.nan)}, "fewer than two measured"),
    ],
)
def test_bad_runs_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mecanum.Run(**{"t": np.arange(5), "wheel_angle": np.zeros((5, 4)), **arguments})
