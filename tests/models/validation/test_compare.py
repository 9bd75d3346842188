import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.cli.main import main
from estimation.models import validation

T, THEIR_T = np.arange(0, 30, 0.02), np.arange(2, 33, 1 / 120)
SAME = Rotation.identity()
NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
Y_UP = Rotation.from_euler("xy", [-90, 40], degrees=True)
FLIPPED = Rotation.from_euler("x", np.pi)


def truth(t):
    waves = np.sin(np.outer(t, [0.9, 1.31, 0.57])) + 0.3 * np.sin(np.outer(t, [3.7, 2.3, 4.9]))
    return Rotation.from_rotvec(waves)


def estimate(error=0.01, seed=0):
    """With an error of known size, in random directions that last a second."""
    axes = Rotation.random(30, rng=seed).apply([error, 0, 0])[T.astype(int)]
    return (Rotation.from_rotvec(axes) * truth(T)).as_quat(scalar_first=True)


def reference(earth=SAME, body=SAME, order="wxyz", inverted=False):
    turns = earth * truth(THEIR_T) * body.inv()
    quat = (turns.inv() if inverted else turns).as_quat(scalar_first=order == "wxyz")
    return quat * np.random.default_rng(0).choice([-1, 1], (len(quat), 1))


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        ({}, "in heading"),
        ({"order": "xyzw"}, "x, y, z, w order"),
        ({"inverted": True}, "was inverted"),
        ({"order": "xyzw", "inverted": True}, "was inverted"),
        ({"earth": NED}, "north-east-down"),
        ({"earth": NED, "body": FLIPPED}, "are +x, -y, -z"),
        ({"earth": NED, "body": FLIPPED, "order": "xyzw"}, "north-east-down"),
        ({"earth": Y_UP, "order": "xyzw"}, "+y up"),
    ],
)
def test_a_reference_in_another_order_or_frame_is_recognised(stored, said):
    result = validation.compare(T, estimate(), 500 + 1.001 * THEIR_T, reference(**stored))
    assert (result.order, result.inverted) == (stored.get("order", "wxyz"), "inverted" in stored)
    assert said in " ".join(result.notes)
    assert not result.warnings
    assert result.summary()["total"].rms == pytest.approx(0.01, rel=0.1)
    np.testing.assert_allclose(result.clock(T), 500 + 1.001 * T, atol=1e-3, rtol=0)


def test_arbitrary_frames_hide_the_order_but_not_the_error():
    stored = reference(*Rotation.random(2, rng=4), order="xyzw")
    result = validation.compare(T, estimate(), THEIR_T, stored)
    assert "look alike" in result.warnings[0]
    assert result.summary()["total"].rms == pytest.approx(0.01, rel=0.1)


def test_without_alignment_another_frame_is_named():
    result = validation.compare(T, estimate(), THEIR_T, reference(NED), sync=False, frames="none")
    assert "north-east-down" in result.warnings[0]
    assert result.summary()["total"].median == pytest.approx(np.pi, abs=0.02)


def test_at_rest_the_stamps_are_trusted():
    still = np.tile([0.8, 0.6, 0, 0], (len(T), 1))
    result = validation.compare(T, still, T, still[:, [1, 2, 3, 0]], frames="none")
    assert (result.order, result.clock.offset) == ("xyzw", 0)
    assert "barely moves" in result.warnings[0]
    assert result.summary()["total"].max < 1e-12
    with pytest.raises(ValueError, match="no sample can be scored"):
        validation.compare(T, still, T + 100, still)


def test_other_columns_are_not_taken_for_quaternions():
    with pytest.raises(ValueError, match="does not hold quaternions"):
        validation.compare(T, estimate(), T, np.c_[T, truth(T).as_rotvec()])


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["compare", *map(str, arguments)])
    return stopped.value.code


def keys(value):
    if isinstance(value, dict):
        return {key: keys(item) for key, item in value.items()}
    return [keys(item) for item in value[:1]] if isinstance(value, list) else None


def test_the_command_reports_absolute_and_relative_accuracy(tmp_path, capsys):
    files = [
        io.write_table(tmp_path / name, {"t": T + shift, "qw,qx,qy,qz": estimate(error)})
        for name, error, shift in [("a.csv", 0.01, 0), ("b.csv", 0.03, 77.7)]
    ]
    columns = {"qx,qy,qz,qw": reference(NED, order="xyzw"), "moving": THEIR_T < 27}
    optical = io.write_table(tmp_path / "optical.csv", columns)
    assert command(*files, optical, "--out", tmp_path) == 1
    assert "--reference-rate" in capsys.readouterr().err
    options = "--reference-rate", 120, "--where", "moving", "--out", tmp_path
    assert command(*files, tmp_path / "missing.csv", optical, *options) == 1
    summary = json.loads((tmp_path / "summary.json").read_text())
    totals = [summary["estimates"][name]["total"] for name in ("a.csv", "b.csv")]
    rms = [one["rms"] for one in (*totals, summary["pairs"][0]["total"])]
    assert rms == pytest.approx([0.01, 0.03, 0.02], rel=0.1)
    assert totals[0]["samples"] == pytest.approx(1250, abs=2)
    assert len(io.read_table(tmp_path / "errors.csv")) == sum(one["samples"] for one in totals)
    assert "north-east-down" in (tmp_path / "report.html").read_text()
    assert keys(summary) == keys(
        json.loads(Path(__file__).with_name("summary_v1.json").read_text())
    )


def test_a_real_reference_gives_the_gyroscopes_delay(shared_data):
    data = io.read(shared_data / "orientation/broad/06_undisturbed_fast_rotation_A.npz")
    rate = validation.angular_rate(data.t, data.quat)
    clock = validation.synchronize(data.t, data.gyr, 1.0002 * data.t + 40, rate)
    np.testing.assert_allclose(clock(data.t), 1.0002 * data.t + 40 - 0.004, atol=1e-3, rtol=0)
