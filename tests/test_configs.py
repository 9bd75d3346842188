"""Each version of each kind of config keeps its meaning, and the shipped studies can be built."""

from pathlib import Path

import numpy as np
import pytest

import estimation as est
from estimation import io
from estimation.core.references import call_reference
from estimation.evaluation.study import StudyConfig
from estimation.learning.tasks import TuneConfig
from estimation.models import body, mecanum

V1 = Path(__file__).parent / "samples" / "configs_v1"
STUDIES = sorted((Path(__file__).parents[1] / "configs" / "montecarlo").glob("*.toml"))


def test_a_study_of_version_1():
    config = io.load_config(V1 / "study.toml", StudyConfig)
    assert (config.study, config.trials, config.seed) == ("walk.py:study", 12, 3)
    assert (config.options, config.conditions) == ({"steps": 5}, {"noise": [0.5, 2.0]})


def test_a_tuning_of_version_1():
    config = io.load_config(V1 / "tune.toml", TuneConfig)
    assert (config.task, config.epochs, config.start) == ("cart.py:task", 7, {"drive": 0.05})
    assert config.free == {"drive": "positive", "gps": {"dof": [1, 200]}}


def test_a_robot_of_version_1():
    # The third wheel rolls along y, 0.2 m behind the centre.
    kinematics = mecanum.load_robot(V1 / "robot.toml").kinematics
    np.testing.assert_allclose(kinematics[2], [0, 25, -5], atol=1e-12)


def test_a_protocol_and_its_skeleton_of_version_1():
    protocol = body.Protocol.load(V1 / "protocol.toml")
    assert [step.name for step in protocol.steps] == ["hang", "lift"]
    assert protocol.steps[0].axes[1].tolerance == 10
    forearm = protocol.skeleton.segments[1]
    assert (forearm.parent, forearm.joint.type) == ("upperarm", "elbow")
    np.testing.assert_array_equal(forearm.origin, [0, -0.28, 0])


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_shipped_study_has_the_conditions_that_its_config_sets(path):
    config = io.load_config(path, StudyConfig)
    study = call_reference(config.study, config.options, path.parent)
    assert isinstance(study, est.Study)
    assert set(config.conditions) <= set(study.conditions)


@pytest.mark.parametrize(
    ("reference", "message"),
    [("radr.py:study", "did you mean 'radar.py'"), ("nowhere.to_be:found", "no module 'nowhere'")],
)
def test_a_missing_study_is_named(reference, message):
    with pytest.raises(ValueError, match=message):
        call_reference(reference, {}, STUDIES[0].parent)
