import dataclasses
import runpy

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import io
from estimation.cli.main import main
from estimation.models import body, calibration
from estimation.models.body import tuning
from shortfalls import short

T = np.arange(3500) / 50
ANGLES = {
    "shoulder_plane": 0.8 + 0.6 * np.sin(1.3 * T),
    "shoulder_elevation": 1.0 + 0.5 * np.sin(2.1 * T),
    "shoulder_rotation": -0.5 + 0.4 * np.sin(0.9 * T),
    "elbow_flexion": 1.1 + 0.8 * np.sin(2.7 * T),
    "elbow_pronation": 1.5 + 0.9 * np.sin(1.7 * T),
    "wrist_flexion": 0.6 * np.sin(3.1 * T),
    "wrist_deviation": 0.3 * np.sin(2.3 * T),
}


def relative(sensors, parent="upperarm", child="forearm"):
    first, second = (
        Rotation.from_quat(sensors[n].quat, scalar_first=True) for n in (parent, child)
    )
    return (first.inv() * second).as_quat(scalar_first=True)


def rows(recording, kept):
    fields = {key: getattr(recording, key)[kept] for key in ("t", "gyr", "acc", "quat")}
    return io.Recording(**fields)


@pytest.fixture(scope="module")
def person(kit):
    return kit.worn(kit.arm)


@pytest.fixture(scope="module")
def sensors(person):
    """Biased gyroscopes with errors of scale, and no magnetometers."""
    rng, skeleton = np.random.default_rng(0), person.skeleton
    gyr = {
        name: calibration.SensorModel(
            bias=rng.normal(0, 0.02, 3), scale=rng.normal(1, 0.003, 3), noise_density=3e-4
        )
        for name in skeleton.names
    }
    motion, sway = body.Motion(skeleton, T, skeleton.pose(ANGLES)), np.sin(np.outer(T, [3, 4, 5]))
    return body.simulate(person, motion, travel=0.08 * sway, gyr=gyr, mag=None)


def test_the_simulator_feels_a_centrifuge(kit):
    skeleton, exact = kit.arm.only(["hand"]), calibration.SensorModel()
    spin = Rotation.from_rotvec(np.outer(T[:50], [0, 0, 2.0])).as_quat(scalar_first=True)
    worn = body.BodyCalibration(skeleton, {"hand": body.Mounting(np.array([1.0, 0, 0, 0]))})
    motion = body.Motion(skeleton, T[:50], spin[:, None])
    found = body.simulate(worn, motion, gyr=exact, acc=exact)["hand"]
    np.testing.assert_allclose(found.gyr[10], [0, 0, 2], atol=1e-9)
    np.testing.assert_allclose(found.acc[10], [-4 * 0.03, 4 * 0.085, 9.81], atol=1e-3)


def test_relative_heading_holds_without_magnetometers(person, sensors, kit):
    with jax.enable_x64(False):
        found = body.link(sensors["upperarm"], sensors["forearm"])
    errors = kit.apart(found.relative, relative(sensors))
    assert errors.max() < 2 and errors[-500:].mean() < 1
    mountings = [person.mountings[name].quat for name in ("upperarm", "forearm")]
    arms = Rotation.from_quat(mountings, scalar_first=True).apply(found.lever_arms)
    np.testing.assert_allclose(arms, [[-0.03, -0.14, -0.03], [-0.03, 0.13, -0.03]], atol=0.005)
    known = body.link(sensors["upperarm"], sensors["forearm"], lever_arms=found.lever_arms)
    assert kit.apart(known.relative, relative(sensors)).max() < 2


def test_it_recovers_from_a_gap_and_from_lost_packets(sensors, kit):
    kept = ((T < 30) | (T > 32)) & (np.random.default_rng(0).random(len(T)) > 0.02)
    child = rows(sensors["forearm"], kept)
    child.gyr[300] = child.acc[400] = np.inf
    found = body.link(sensors["upperarm"], child)
    errors = kit.apart(found.relative, relative(sensors)[np.isin(T, found.t)])
    assert np.quantile(errors[np.abs(found.t - 31) > 5], 0.99) < 3
    assert found.heading_std[1550] > 3 * np.median(found.heading_std)


@pytest.fixture(scope="module")
def still(person):
    return body.simulate(person, body.Motion(person.skeleton, T[:500], person.skeleton.pose()))


@pytest.fixture(scope="module")
def error_at_rest_without_magnetometers(person, still, kit):
    with pytest.warns(UserWarning, match="the heading across"):
        motion = body.track(person, still, use_mag=False)
    assert motion.status.code == est.Cause.UNDETERMINED and "heading across" in str(motion.status)
    return kit.apart(motion.quat[-1], person.skeleton.pose()).max()


def test_at_rest_only_magnetometers_tell_the_heading(
    still, error_at_rest_without_magnetometers, kit
):
    seeing, blind = (body.link(still["upperarm"], still["forearm"], use_mag=m) for m in (1, 0))
    assert kit.apart(seeing.relative, relative(still)).max() < 1
    assert np.degrees(seeing.heading_std).max() < 15 < 60 < np.degrees(blind.heading_std).min()
    assert error_at_rest_without_magnetometers < 5


@short("it ends 3.3° off")
def test_without_magnetometers_a_body_keeps_its_rest_posture(error_at_rest_without_magnetometers):
    assert error_at_rest_without_magnetometers < 1


def test_a_whole_arm_by_the_command(person, sensors, tmp_path, capsys):
    columns = {f"{n}_{k}": getattr(one, k) for n, one in sensors.items() for k in ("gyr", "acc")}
    file = io.write_table(tmp_path / "arm.csv", {"t": T} | columns)
    arguments = ["body", "track", str(file), "--body", str(person.save(tmp_path / "body.json"))]
    outputs = [tmp_path / f"out.{suffix}" for suffix in ("csv", "bvh", "sto", "html")]
    with pytest.raises(SystemExit) as stop:
        main([*arguments, *(f"--out={path}" for path in outputs)])
    printed, notes = capsys.readouterr()
    assert stop.value.code == 0, notes
    table = io.read_table(outputs[0])
    for name, angle in ANGLES.items():
        error = table[f"{name}_deg"] - np.degrees(angle)
        assert error.std() < 1.5 and (np.abs(error) < 3 * table[f"{name}_std_deg"]).mean() > 0.99
        assert abs(error.mean()) < 1.5
    flexion = next(line for line in printed.splitlines() if line.startswith("elbow_flexion"))
    assert float(flexion.split()[-1]) == pytest.approx(np.degrees(1.6), abs=2)
    assert all("forearm" in path.read_text() for path in outputs[1::2])
    with pytest.raises(SystemExit):
        main([*arguments, "--out", str(file)])
    assert "also an input" in capsys.readouterr().err


def test_bad_recordings_are_named(person, sensors):
    first, second = sensors["upperarm"], sensors["forearm"]
    with pytest.raises(ValueError, match="do not overlap"):
        body.link(first, dataclasses.replace(second, t=T + 1000))
    with pytest.raises(ValueError, match="the child has no gyr"):
        body.link(first, dataclasses.replace(second, gyr=None))
    with pytest.raises(ValueError, match=r"the child: .*deg/s"):
        body.link(first, dataclasses.replace(second, gyr=np.degrees(second.gyr)))
    with pytest.raises(ValueError, match="forearm needs upperarm"):
        body.track(person, {"trunk": first, "forearm": second})


@pytest.fixture(scope="module")
def scoring(kit):
    return runpy.run_path(kit.root / "experiments/score_body.py")


@pytest.mark.parametrize(
    ("name", "dfjimu", "manual"),
    [("1D_01", 4.12, 3.92), ("2D_01", 3.05, 1.52), ("3D_01", 3.55, 2.69)],
)
def test_real_mechanical_joints(name, dfjimu, manual, scoring, shared_data):
    error = scoring["joint_errors"](shared_data / "body/two_segment_joint", name)[0]
    assert error <= dfjimu and error < 1.05 * manual


def test_the_tuning_loss_is_the_error_of_link(shared_data):
    task = tuning.joint_task(shared_data / "body/two_segment_joint")
    losses = [task.loss(task.params, one) for one in (*task.examples, *task.validation)]
    assert len(task.validation) == 1 and losses == pytest.approx([3.92, 1.52, 2.69], rel=0.05)


def test_real_elbow_flexion(scoring, shared_data, kit):
    folder, task = shared_data / "body/arm", "11_elbow_flexion"
    protocol = body.Protocol.load(kit.root / "configs/protocols/arm.toml")
    found = body.calibrate(protocol, scoring["read_steps"](folder, protocol))
    motion = body.track(found, io.read_sensors(folder / f"{task}_imu.csv"))
    errors = scoring["errors"](motion, scoring["marker_angles"](folder, task, motion.t))
    rms, offset, without_offset = errors["elbow_flexion"]
    assert without_offset < 5 and abs(offset) < 10 and rms < 1.05 * 4.3
