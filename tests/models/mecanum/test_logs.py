from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.cli.main import main
from estimation.models import mecanum

ROBOTS = Path(__file__).parents[3] / "configs" / "robots"
EXAMPLE = ROBOTS / "example.toml"
T = np.arange(50) / 10
RATES = np.array([1.0, 2.5, -3.0, 4.0]) * np.pi / 3
ANGLES = np.outer(T, RATES)
CORNERS = "front_left,front_right,rear_left,rear_right"


def command(*arguments):
    with pytest.raises(SystemExit) as exit_:
        main(["mecanum", *map(str, arguments)])
    return exit_.value.code


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"fl,fr,rl,rr": ANGLES}, {}),
        ({"enc_rr,enc_rl,enc_fr,enc_fl": np.round(ANGLES[:, ::-1] * 3000 / np.pi) % 2**16}, {}),
        ({CORNERS.replace(",", " (deg),") + " (deg)": np.degrees(ANGLES)}, {}),
        ({"wheel1,wheel2,wheel3,wheel4": ANGLES % (2 * np.pi)}, {}),
        ({"dphi1_rad,dphi2_rad,dphi3_rad,dphi4_rad": np.tile(RATES / 10, (50, 1))}, {}),
        ({"fl_rad_s,fr_rad_s,rl_rad_s,rr_rad_s": np.tile(RATES, (50, 1))}, {}),
        ({"fl_rad_s,fr_rad_s,rl_rad_s,rr_rad_s": 0 * ANGLES, CORNERS: ANGLES}, {}),
        (
            {"d,c,b,a": np.tile(RATES[::-1] * 30 / np.pi, (50, 1))},
            {"wheel_columns": list("abcd"), "wheel_unit": "rpm"},
        ),
    ],
)
def test_wheel_columns(tmp_path, columns, options):
    log = io.write_table(tmp_path / "log.csv", {"t": T, **columns})
    run = mecanum.read_run(log, mecanum.load_robot(EXAMPLE), **options)
    assert_allclose(run.wheel_angle - run.wheel_angle[0], ANGLES, atol=1e-6)
    assert run.pose is None and run.gyr is None


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a,b,c,d": ANGLES}, "--wheel-columns"),
        ({"speed_fl,speed_fr,speed_rl,speed_rr": ANGLES}, "--wheel-unit"),
        ({"fl,fr,rl,rr": ANGLES, "x,y,yaw": 1000 * ANGLES[:, :3]}, "has no unit"),
    ],
)
def test_ambiguous_tables_name_the_way_out(tmp_path, columns, message):
    log = io.write_table(tmp_path / "log.csv", {"t": T, **columns})
    with pytest.raises(ValueError, match=message):
        mecanum.read_run(log, mecanum.load_robot(EXAMPLE))


def test_a_pose_in_millimetres_with_a_scalar_last_quaternion(tmp_path):
    quat = Rotation.from_rotvec(np.outer(T, [0, 0, 1])).as_quat()
    columns = {"x_mm,y_mm,z_mm": np.outer(T, [100, 200, 0]), "qx,qy,qz,qw": quat}
    log = io.write_table(tmp_path / "log.csv", {"t": T, "fl,fr,rl,rr": ANGLES, **columns})
    run = mecanum.read_run(log, mecanum.load_robot(EXAMPLE))
    assert_allclose(run.pose, np.outer(T, [0.1, 0.2, 1]), atol=1e-8)


def test_a_bag_reads_as_its_tables_do(shared_data):
    robot, folder = mecanum.load_robot(ROBOTS / "polimi.toml"), shared_data / "mecanum/polimi"
    bag = mecanum.read_run(folder / "bag1.bag", robot)
    tables = mecanum.read_run(folder / "bag1_wheels.csv", robot, pose=folder / "bag1_pose.csv")
    assert_allclose(bag.t - bag.t[0], tables.t, atol=1e-5)
    assert_allclose(bag.wheel_angle, tables.wheel_angle)
    assert_allclose(bag.pose, tables.pose, atol=2e-3)


def write_logs(folder, run, robot):
    ticks = np.round(run.wheel_angle / robot.tick) % 2**16
    return (
        io.write_table(folder / "wheels.csv", {"t": run.t, CORNERS: ticks}),
        io.write_table(folder / "pose.csv", {"t": run.pose_t, "x,y,yaw": run.pose}),
        io.write_table(folder / "imu.csv", {"t": run.imu_t, "gyr": run.gyr, "acc": run.acc}),
    )


def test_calibrate_and_then_navigate(tmp_path, capsys):
    training = mecanum.simulate(duration=120, seed=5, clock_errors=True)
    wheels, pose, imu = write_logs(tmp_path, training.run, training.robot)
    stored = tmp_path / "robot.json"
    sources = ["--pose", pose, "--imu", imu]
    assert command("calibrate", wheels, *sources, "--robot", EXAMPLE, "--out", stored) == 0
    assert "moved the stamps of the IMU" in capsys.readouterr().err

    drive = mecanum.simulate(duration=15, seed=5, slips=1)
    write_logs(tmp_path, drive.run, drive.robot)
    outputs = ["--out", tmp_path / "path.tum", "--states", tmp_path / "states.csv"]
    assert command("navigate", wheels, "--imu", imu, "--robot", stored, *outputs) == 0
    last = np.loadtxt(tmp_path / "path.tum")[-1]
    turn = Rotation.from_quat(last[4:]) * Rotation.from_rotvec([0, 0, -drive.pose[-1, 2]])
    assert_allclose(last[:4], [14.99, *drive.pose[-1, :2], 0], atol=0.03)
    assert turn.magnitude() < 0.02
    states = io.read_table(tmp_path / "states.csv")
    flagged = [states[f"slip_{name}"].mean() > 0.01 for name in drive.robot.names]
    assert flagged == drive.slip.any(axis=0).tolist()
    assert all((tmp_path / name).stat().st_size > 5000 for name in ("robot.png", "path.png"))


def test_commands_keep_their_inputs(tmp_path, capsys):
    log = io.write_table(tmp_path / "log.csv", {"t": T, "fl,fr,rl,rr": ANGLES})
    before, rest = log.read_bytes(), [log, "--robot", EXAMPLE, "--out"]
    assert command("navigate", *rest, log) == 1
    assert "also an input" in capsys.readouterr().err and log.read_bytes() == before
    assert command("calibrate", *rest, tmp_path / "robot.json") == 1
    assert "needs a pose or an IMU" in capsys.readouterr().err
    assert command("navigate", *rest, tmp_path / "path.tum", "--noise", "gyro=1") == 1
    assert "choose from gyr" in capsys.readouterr().err
