import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.cli.main import main
from estimation.models import body

T = np.arange(400) / 50
LIFT = 0.6 * (1 - np.cos(np.pi * T))
STANDING = Rotation.from_matrix([[0, 0, 1], [1, 0, 0], [0, 1, 0]])


@pytest.fixture(scope="module")
def protocol(kit):
    return body.Protocol.load(kit.root / "configs/protocols/children.toml")


@pytest.fixture(scope="module")
def child(protocol, kit):
    return kit.worn(protocol.skeleton)


def perform(child, lean=(0, 0, 0), **angles):
    """`lean` is a rotation vector in east, north and up; the child faces north."""
    root = Rotation.from_rotvec(np.broadcast_to(lean, (len(T), 3)) * 1.0) * STANDING
    both = {f"{side}_{k}": v for k, v in angles.items() for side in ("left", "right")}
    quat = child.skeleton.pose(both, root.as_quat(scalar_first=True))
    return body.simulate(child, body.Motion(child.skeleton, T, quat))


@pytest.fixture(scope="module")
def lesson(child):
    """Acted from the instructions, and not from the protocol's axes."""
    forward = {"shoulder_plane": np.pi / 2, "shoulder_rotation": -np.pi / 2}
    return {
        "supine": perform(child, [np.pi / 2, 0, 0], elbow_pronation=np.pi),
        "thorax_rotation": perform(child, np.outer(np.sin(np.pi * T) / 2, [0, 0, 1])),
        "thorax_flexion": perform(child, np.outer(LIFT, [-1, 0, 0])),
        "shoulder_abduction": perform(child, shoulder_elevation=LIFT),
        "shoulder_flexion": perform(child, shoulder_elevation=LIFT, **forward),
        "bar_lift": perform(child, shoulder_elevation=LIFT, elbow_pronation=np.pi, **forward),
        "pronation": perform(child, shoulder_elevation=1.5, elbow_pronation=2 * LIFT, **forward),
        "bar_curl": perform(child, elbow_flexion=LIFT, elbow_pronation=np.pi),
    }


def worst(kit, found, truth):
    return max(kit.apart(one.quat, truth.mountings[n].quat) for n, one in found.mountings.items())


@pytest.mark.parametrize("method", ["robust", "weighted", "triad"])
def test_the_childrens_protocol(method, protocol, child, lesson, kit):
    found = body.calibrate(protocol, lesson, method=method)
    assert len(found.mountings) == 5 and worst(kit, found, child) < 0.3 and not found.advice


def test_it_says_which_repeat_went_wrong(protocol, child, lesson, kit):
    crooked = perform(child, np.outer(LIFT, [-0.8, 0.6, 0]))
    repeats = [lesson["thorax_flexion"], crooked, lesson["thorax_flexion"]]
    found = body.calibrate(protocol, lesson | {"thorax_flexion": repeats})
    (advice,) = found.advice
    assert advice.startswith("repeat thorax_flexion (recording 2): for thorax, it is 37° off")
    assert worst(kit, found, child) < 2


def test_a_reversed_start_is_named(protocol, child, lesson):
    reverse = perform(child, np.outer(np.sin(np.pi * T) / 2, [0, 0, -1]))
    (advice,) = body.calibrate(protocol, lesson | {"thorax_rotation": reverse}).advice
    assert advice == (
        "repeat thorax_rotation and thorax_flexion: for thorax, one of them began in the opposite "
        "direction"
    )


def test_a_skipped_or_shapeless_movement_is_named(protocol, child, lesson, kit):
    found = body.calibrate(protocol, lesson | {"thorax_rotation": lesson["supine"]})
    assert found.advice == ("repeat thorax_rotation: thorax hardly moved",)
    assert worst(kit, found, child) < 0.3
    wriggle = perform(child, 0.4 * np.sin(np.outer(T, [3, 3.7, 4.3])))
    advice = body.calibrate(protocol, lesson | {"thorax_rotation": wriggle}).advice
    assert advice[0].startswith("repeat thorax_rotation: thorax turned about no single axis")
    with pytest.raises(ValueError, match=r"thorax needs two axes .* thorax_rotation, thorax_flex"):
        body.calibrate(protocol, {"supine": lesson["supine"]})


def test_wrong_units_and_sensors_are_named(protocol, lesson):
    wrong = {n: dataclasses.replace(one, acc=one.acc / 9.81) for n, one in lesson["supine"].items()}
    with pytest.raises(ValueError, match=r"supine: thorax: .*\bg\b"):
        body.calibrate(protocol, lesson | {"supine": wrong})
    with pytest.raises(ValueError, match="--assign"):
        body.calibrate(protocol, {"supine": {"imu1": wrong["thorax"]}})
    with pytest.raises(ValueError, match="no step 'jump'"):
        body.calibrate(protocol, {"jump": wrong})


def test_a_single_pose(child, kit):
    skeleton, sensors = child.skeleton, perform(child, [0, 0, -1.0], shoulder_elevation=np.pi / 2)
    pose = {f"{side}_shoulder_elevation": np.pi / 2 for side in ("left", "right")}
    forward = {
        name: tuple(
            Rotation.from_quat(one.quat, scalar_first=True)
            .inv()
            .apply([np.sin(1), np.cos(1), 0.5])[0]
        )
        for name, one in sensors.items()
    }
    options = [
        {"facing": 1.0},
        {"forward": {"thorax": forward["thorax"]}},
        {"forward": forward, "use_mag": False},
    ]
    for option in options:
        assert (
            worst(kit, body.calibrate_pose(skeleton, sensors, angles=pose, **option), child) < 0.3
        )
    with pytest.raises(ValueError, match="facing, or a forward axis"):
        body.calibrate_pose(skeleton, sensors)
    with pytest.raises(ValueError, match="without a magnetometer"):
        body.calibrate_pose(skeleton, sensors, facing=0.0, use_mag=False)


@pytest.mark.parametrize("name", ["body.json", "body.toml"])
def test_saving_loses_nothing(name, protocol, lesson, tmp_path):
    found = body.calibrate(protocol, lesson)
    loaded = body.BodyCalibration.load(found.save(tmp_path / name))
    assert (loaded.skeleton, loaded.checks, str(loaded)) == (
        found.skeleton,
        found.checks,
        str(found),
    )


def test_version_1_still_loads():
    loaded = body.BodyCalibration.load(Path(__file__).with_name("body_v1.json"))
    np.testing.assert_allclose(loaded.mountings["forearm"].quat, [0.5, -0.5, -0.5, 0.5])
    np.testing.assert_allclose(loaded.mountings["forearm"].cov, 0.01 * np.eye(3))
    assert loaded.skeleton.sensors == {"upperarm": "imu1", "forearm": "forearm"}
    assert loaded.skeleton.columns[0] == "elbow_flexion" and loaded.checks[0].misfit == 0.02


def test_the_command_finds_its_files(child, lesson, kit, tmp_path, capsys):
    def run(*arguments):
        protocol = kit.root / "configs/protocols/children.toml"
        with pytest.raises(SystemExit) as stop:
            main(["body", "calibrate", *map(str, arguments), "--protocol", str(protocol)])
        return stop.value.code, capsys.readouterr().err

    names = {"thorax": "chest", "left_upperarm": "left_upperarm"}
    for step, sensors in lesson.items():
        columns = {
            f"{new}_{kind}": getattr(sensors[old], kind)
            for old, new in names.items()
            for kind in ("gyr", "acc")
        }
        io.write_table(tmp_path / f"{step}_1.csv", {"t": T} | columns)
    code, notes = run(tmp_path, "--assign", "thorax=chest", "--out", tmp_path / "body.json")
    assert code == 0 and "no sensor for right_upperarm" in notes
    found = body.BodyCalibration.load(tmp_path / "body.json")
    assert found.skeleton.sensors == names and worst(kit, found, child) < 0.3
    assert "fits no step" in run(tmp_path / "body.json")[1]
    assert "also an input" in run(tmp_path, "--out", tmp_path / "supine_1.csv")[1]
