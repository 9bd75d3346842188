import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from estimation.models import hand
from estimation.models.hand import study, tuning


@pytest.fixture(scope="module")
def reach():
    return hand.simulate("reach", seed=3)


def run(glove, /, **options):
    given = {name: getattr(glove, name) for name in ("t", "gyr", "acc", "mag", "position")}
    return hand.track_glove(**given | options)


def test_a_still_finger_bent_by_known_angles():
    """Level hand, knuckle at 30° and middle joint at 60°: the middle phalanx points down."""
    t, pitches = np.arange(200) / 100, np.radians([0, 30, 90])
    acc = np.tile(
        9.81 * np.column_stack([-np.sin(pitches), np.zeros(3), np.cos(pitches)]), (200, 1, 1)
    )
    glove = hand.Glove(lengths=(0.1, 0.04, 0.03, 0.02))
    with pytest.warns(UserWarning, match="heading"):
        motion = hand.track_glove(
            t, 0 * acc, acc, position=np.ones((200, 3)), glove=glove, causal=True
        )
    np.testing.assert_allclose(np.degrees(motion.angles[-1]), [30, 0, 60, 40], atol=0.01)
    down = np.radians([0, 30, 90, 130])
    tip = [1 + np.cos(down) @ glove.lengths, 1, 1 - np.sin(down) @ glove.lengths]
    np.testing.assert_allclose(motion.joints[-1, -1], tip, atol=1e-5)
    np.testing.assert_array_equal(motion.flexions, [[0, np.nan]])


def test_askew_sensors_without_magnetometers_follow_the_ten_poses():
    glove = hand.simulate(seed=4)
    nominal = Rotation.from_euler("z", [[90], [0], [180]], degrees=True)
    true = (Rotation.from_rotvec([[0, 0.1, 0], [0.1, -0.15, 0], [0, 0.2, 0]]) * nominal).as_matrix()
    gyr, acc = (np.einsum("sji,nsj->nsi", true, x) for x in (glove.gyr, glove.acc))
    worn = hand.Glove(mountings=nominal.as_quat(scalar_first=True))
    motion = run(glove, gyr=gyr, acc=acc, mag=None, glove=worn, flat=(0, 2))
    errors = np.degrees(np.sqrt(np.mean((motion.angles - glove.angles) ** 2, axis=0)))
    assert (errors < [1.5, 3, 1.5, 1]).all()
    assert np.linalg.norm(motion.joints - glove.joints, axis=2).max() < 0.01
    assert np.abs(np.sum(motion.quat * glove.quat, axis=2)).min() > np.cos(np.radians(6) / 2)


@pytest.mark.parametrize("options", [{"causal": True}, {"method": "olarnnithipong"}])
def test_every_flexion_is_found_and_every_cube_grasped(options):
    glove = hand.simulate("reach", seed=3, hidden=0, reflections=0)
    motion = run(glove, **options)
    curl = np.degrees(glove.angles[:, 0] + glove.angles[:, 2])
    starts = glove.t[1:][np.diff(1 * (curl >= 70)) == 1]
    ends = glove.t[1:][np.diff(1 * (curl < 50)) == 1]
    np.testing.assert_allclose(motion.flexions, np.column_stack([starts, ends]), atol=0.021)
    times = hand.grasp_times(motion, glove.cubes)
    assert len(times) == 10 and (times >= starts - 0.021).all() and (times < ends).all()
    moved = glove.cubes + np.outer(np.arange(10) == 3, [0, 0.1, 0])
    assert np.isnan(hand.grasp_times(motion, moved)).tolist() == [False] * 3 + [True] * 7
    assert np.isnan(hand.grasp_times(dataclasses.replace(motion, flexed=False), glove.cubes)).all()


def test_the_study_finds_fusion_better_than_holding_the_last_fix():
    reach = study.study("reach")
    truth, data = reach.simulate(jax.random.key(0), hidden=0.5, reflections=0.02)
    scores = {name: reach.metrics(run(data), truth) for name, run in reach.estimators.items()}
    wrist = [scores[name]["wrist_mm_rmse"] for name in ("fused", "fused, causal", "thesis")]
    assert wrist[0] < wrist[1] < wrist[2] / 5
    assert scores["fused"]["hand_deg_rmse"] < 1.5 and scores["fused"]["joints_deg_rmse"] < 1.5


def test_the_tuning_s_loss_is_the_error_in_gaps(shared_data):
    task = tuning.task(shared_data / "hand" / "dot_optical")
    assert len(task.examples) > len(task.validation) > 0
    assert 1 < task.loss(task.params, task.validation[0]) ** 0.5 < 5


def test_the_rank_test_gives_the_thesis_s_standard_error_and_agrees_with_mann_whitney():
    rng = np.random.default_rng(0)
    test = hand.rank_test({name: rng.normal(i / 10, 1, 300) for i, name in enumerate("abc")})
    z, p, adjusted = test.pairs["a", "c"]
    assert (test.mean_ranks["a"] - test.mean_ranks["c"]) / z == pytest.approx(21.225, abs=1e-3)
    assert adjusted == pytest.approx(3 * p)

    tied = {"a": rng.integers(0, 5, 40), "b": rng.integers(1, 6, 25)}
    test, expected = hand.rank_test(tied), stats.mannwhitneyu(*tied.values(), use_continuity=False)
    assert [test.pvalue, test.pairs["a", "b"][1]] == pytest.approx([expected.pvalue] * 2)
    with pytest.raises(ValueError, match="finite"):
        hand.rank_test({"a": [1, np.nan], "b": [2]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"gyr": x.gyr[:, 0]}, r"needs \(\d+, 3, 3\)"),
        (lambda x: {"acc": x.acc / [[1], [9.81], [1]]}, "the proximal sensor"),
        (lambda x: {"flat": (3, 6)}, "moves"),
        (lambda x: {"flat": (100, 101)}, "no samples"),
        (lambda x: {"flat": (0, 2), "glove": hand.Glove(mountings=[0, 1, 0, 0])}, "from level"),
        (lambda x: {"glove": hand.Glove(lengths=(90, 45, 27, 22))}, "metres"),
        (lambda x: {"glove": hand.Glove(flex_angle=70)}, "radians"),
        (lambda x: {"method": "magic"}, "choose from fused"),
    ],
)
def test_bad_input_is_named(reach, change, message):
    with pytest.raises(ValueError, match=message):
        run(reach, **change(reach))
