import itertools
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import io
from estimation.models import body
from estimation.models.body.angles import angle_std

SEQUENCES = [a + b + c for a, b, c in itertools.product("XYZ", repeat=3) if a != b != c]
EAST, NORTH, UP = np.eye(3)


def turn(quat):
    return Rotation.from_quat(quat, scalar_first=True)


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_angles_are_scipys_and_invert_the_joint(sequence, kit):
    parent, child = Rotation.random(50, 0), Rotation.random(50, 1)
    quats = [one.as_quat(scalar_first=True) for one in (parent, child)]
    relative = parent.inv() * child
    plain = body.joint_angles(*quats, body.Joint(name="a", sequence=sequence))
    np.testing.assert_allclose(plain, relative.as_euler(sequence), atol=1e-9)
    for signs in itertools.product([1, -1], repeat=3):
        joint = body.Joint(name="a", sequence=sequence, signs=signs, side="left")
        rebuilt = joint.rotation(body.joint_angles(*quats, joint))
        assert kit.apart(rebuilt, relative.as_quat(scalar_first=True)).max() < 1e-7


def test_gimbal_lock_and_missing_rows():
    shoulder, neutral = body.Joint(type="shoulder"), [1, 0, 0, 0]
    found = body.joint_angles(neutral, [shoulder.rotation([0.2, 0, 0.5]), [np.nan] * 4], shoulder)
    np.testing.assert_allclose(found, [[0, 0, 0.7], [np.nan] * 3], atol=1e-12)


@pytest.mark.parametrize(("side", "outward"), [("right", EAST), ("left", -EAST)])
def test_the_angles_mean_what_they_say(side, outward, kit):
    def point(file, segment, axis, **degrees):
        skeleton = body.Skeleton.load(kit.root / f"configs/skeletons/{file}.toml")
        quat = skeleton.pose({f"{side}_{k}": np.radians(v) for k, v in degrees.items()})
        return pytest.approx(turn(quat[skeleton.names.index(f"{side}_{segment}")]).apply(axis))

    arms, down, palm = "child_upper_body", [0, -1, 0], [1, 0, 0]
    assert point(arms, "upperarm", down, shoulder_elevation=90) == outward
    assert point(arms, "upperarm", down, shoulder_elevation=90, shoulder_plane=90) == NORTH
    assert point(arms, "forearm", down, elbow_flexion=90) == NORTH
    assert point(arms, "forearm", down, elbow_flexion=90, shoulder_rotation=90) == -outward
    assert point(arms, "forearm", palm) == -outward
    assert point(arms, "forearm", palm, elbow_flexion=90, elbow_pronation=180) == -UP
    assert point("legs", "thigh", down, hip_flexion=90) == NORTH
    assert point("legs", "thigh", down, hip_adduction=90) == -outward
    assert point("legs", "shank", down, knee_flexion=90) == -NORTH
    assert point("legs", "foot", palm, ankle_dorsiflexion=90) == UP


def test_forward_kinematics(kit):
    places = kit.arm.positions(kit.arm.pose({"elbow_flexion": np.pi / 2}))
    expected = [[0, 0, 1], [0.18, 0, 1.45], [0.18, 0, 1.17], [0.18, 0.26, 1.17]]
    np.testing.assert_allclose(places, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["shoulder", "elbow"])
def test_the_spread_of_angles_matches_sampling(kind):
    joint, parent = body.Joint(type=kind, side="left"), Rotation.random(rng=2)
    child, std = parent * turn(joint.rotation([0.4, 0.7, 1.0])), np.array([1e-3, 2e-3, 5e-3])
    shaken = Rotation.from_rotvec(np.random.default_rng(0).normal(0, std, (20000, 3))) * child
    first, second, many = (r.as_quat(scalar_first=True) for r in (parent, child, shaken))
    found = angle_std(first[None], second[None], joint, np.diag(std**2)[None])
    np.testing.assert_allclose(found[0], body.joint_angles(first, many, joint).std(0), rtol=0.03)


def test_range_of_motion_and_cross_talk(kit):
    sweep = np.linspace(2, 4, 50)
    assert body.range_of_motion([np.nan, *np.angle(np.exp(1j * sweep))]) == pytest.approx((2, 4, 2))
    assert body.cross_talk(sweep, 1 - 0.1 * sweep) == pytest.approx(0.1)
    lift = {"shoulder_elevation": sweep - 2, "shoulder_plane": np.where(sweep < 2.2, 2.0, 0.5)}
    ranges = body.Motion(kit.arm, sweep, kit.arm.pose(lift)).range_of_motion()
    assert ranges["shoulder_plane"] == pytest.approx((0.5, 0.5, 0), abs=1e-9)
    assert ranges["shoulder_elevation"].span == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('parent = "trunk"', 'parent = "hand"', "upperarm needs a parent among trunk"),
        ('"wrist"', '"elbow"', "'elbow' is used twice"),
        ('"wrist"', '"wirst"', "type must be one of"),
        ('"wrist"', '"wrist", sequence = "ZZY"', "twice in a row"),
        ('"hand"', '"the hand"', "one word"),
        ("bone = [0, -0.17, 0]", "bone = [0, -17, 0]", "bone"),
        ("version = 1", "version = 2", "newer"),
    ],
)
def test_a_bad_skeleton_is_named(old, new, message, kit, tmp_path):
    text = (kit.root / "configs/skeletons/right_arm.toml").read_text()
    (tmp_path / "bad.toml").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        body.Skeleton.load(tmp_path / "bad.toml")


@pytest.fixture(scope="module")
def dance(kit):
    """The segments are listed breadth first, which is not BVH's order."""
    segments = body.Skeleton.load(kit.root / "configs/skeletons/child_upper_body.toml").segments
    skeleton = body.Skeleton(segments=[segments[i] for i in (0, 1, 3, 2, 4)])
    t = 5 + np.arange(40) / 20
    angles = {name: 0.7 + 0.6 * np.sin(t + i) for i, name in enumerate(skeleton.columns)}
    root = Rotation.from_rotvec(np.outer(t, [0.3, 0.5, 1])).as_quat(scalar_first=True)
    return body.Motion(skeleton, t, skeleton.pose(angles, root)), angles


def test_a_bvh_player_reaches_the_same_places(dance, tmp_path):
    motion = dance[0]
    head, tail = body.write_bvh(tmp_path / "a.bvh", motion).read_text().split("MOTION\n")
    assert tail.startswith("Frames: 40\nFrame Time: 0.050000000\n")
    values, words = iter(np.loadtxt(tail.splitlines()[2:]).T), iter(head.split())
    stack, places = [(np.zeros(3), Rotation.identity())], {}
    for word in words:
        if word in ("ROOT", "JOINT", "End"):
            name = next(words)
        elif word == "OFFSET":
            place, frame = stack[-1]
            stack.append((place + frame.apply([float(next(words)) for _ in "xyz"]), frame))
        elif word == "CHANNELS":
            place, frame = stack.pop()
            for channel in [next(words) for _ in range(int(next(words)))]:
                vectors = np.outer(next(values), np.eye(3)["XYZ".index(channel[0])])
                if channel.endswith("position"):
                    place = place + vectors
                else:
                    frame = frame * Rotation.from_rotvec(vectors, degrees=True)
            stack.append((place, frame))
            places[name] = place / 100 @ np.array([-EAST, UP, NORTH])
        elif word == "}":
            stack.pop()
    found = np.stack([places[name] for name in motion.skeleton.names], axis=1)
    np.testing.assert_allclose(found, motion.position, atol=1e-5)


def test_csv_and_sto(dance, kit, tmp_path):
    motion, angles = dance
    table = io.read_table(body.write_csv(tmp_path / "a.csv", motion))
    head, rows = body.write_sto(tmp_path / "a.sto", motion).read_text().split("endheader\n")
    assert "nRows=40\nnColumns=13\ninDegrees=yes\n" in head
    stored = np.genfromtxt(rows.splitlines(), delimiter="\t", names=True)
    np.testing.assert_allclose(stored["time"], motion.t - 5)
    for name, angle in angles.items():
        np.testing.assert_allclose([stored[name], table[f"{name}_deg"]], [np.degrees(angle)] * 2)
    standing = body.Motion(kit.arm, np.arange(2.0), kit.arm.pose({"elbow_flexion": np.zeros(2)}))
    text = body.write_sto(tmp_path / "b.sto", standing, orientations=True).read_text()
    assert "DataType=Quaternion" in text and "time\ttrunk_imu\tupperarm_imu" in text
    last = np.array(re.split("[\t,]", text.splitlines()[-1]), float)
    np.testing.assert_allclose(last[:5], [1, 1, 0, 0, 0])
