import dataclasses
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimation.models import mecanum

ROBOTS = Path(__file__).parents[3] / "configs" / "robots"
ROOT3 = np.sqrt(3)
# Each data set's own formulas for the body's travel from the wheels' rotation.
PUBLISHED = {
    "polimi": 0.07 / 4 * np.array([[1, 1, 1, 1], [-1, 1, 1, -1], np.array([-1, 1, -1, 1]) / 0.369]),
    "optiodom_omni4": 0.03 / 4 * np.array([[1, -1, 1, -1], [-1, -1, 1, 1], [-2 / 0.4] * 4]),
    "optiodom_omni3": 0.051 / 3 * np.array([[-ROOT3, ROOT3, 0], [-1, -1, 2], [-1 / 0.195] * 3]),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_configs_give_the_published_kinematics(name):
    matrix = mecanum.load_robot(ROBOTS / f"{name}.toml").kinematics
    assert_allclose(np.linalg.pinv(matrix), PUBLISHED[name], atol=1e-6)
    assert_allclose(mecanum.Robot.from_kinematics(matrix).kinematics, matrix, atol=1e-12)


def test_the_example_is_the_simulated_robot():
    example, nominal = (
        mecanum.load_robot(ROBOTS / "example.toml"),
        mecanum.simulate(duration=6).nominal,
    )
    assert_allclose(example.kinematics_at(example.imu), nominal.kinematics_at(nominal.imu))
    assert example.tick == nominal.tick == 2 * np.pi / 6000


def test_a_sensor_ahead_of_the_centre_moves_sideways_in_a_turn():
    robot = mecanum.Robot.mecanum(radius=[0.05, 0.1, 0.05, 0.05], wheelbase=0.4, track=0.2)
    assert_allclose(robot.kinematics @ [0, 0, 1], [-6, 3, -6, 6])
    facing_left = robot.kinematics_at(mecanum.Mount(x=0.5, yaw=np.pi / 2))
    assert_allclose(facing_left @ [0.5, 0, 1], [-6, 3, -6, 6])


def test_odometry_follows_a_circle_exactly_however_coarse_the_steps():
    robot = mecanum.Robot.mecanum(radius=0.05, wheelbase=0.4, track=0.2)
    t = np.arange(9.0)
    path = mecanum.odometry(np.outer(t, robot.kinematics @ [2, 0, 1]), robot, start=[1, 0, 0])
    assert_allclose(path, np.column_stack([1 + 2 * np.sin(t), 2 - 2 * np.cos(t), t]), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": -0.1}, "radius must be positive"),
        ({"radius": 0.0}, "radius must be positive"),
        ({"radius": [0.1, 0.1]}, "there are 4 wheels"),
        ({"roller": 45}, "roller must lie within"),
        ({"roller": 0.0}, "cannot tell forward, sideways and turning"),
        ({"roller": 0.0}, "without rollers.* not supported"),
        ({"position": [[0, 0.1], [0, -0.1]]}, "Two wheels.* not supported"),
        ({"heading": np.nan}, "heading must be finite"),
        ({"names": "aabb"}, "different names"),
    ],
)
def test_impossible_robots_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(mecanum.Robot.mecanum(radius=0.05, wheelbase=0.4, track=0.2), **change)


def test_a_misspelt_key_is_named(tmp_path):
    text = (ROBOTS / "polimi.toml").read_text().replace("roller_deg", "roller", 1)
    (tmp_path / "robot.toml").write_text(text)
    with pytest.raises(ValueError, match="did you mean roller_deg"):
        mecanum.load_robot(tmp_path / "robot.toml")
