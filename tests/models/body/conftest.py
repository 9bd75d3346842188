from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation.models import body

ROOT = Path(__file__).parents[3]


def _worn(skeleton, seed=0):
    turns = Rotation.random(len(skeleton.names), np.random.default_rng(seed))
    mountings = map(body.Mounting, turns.as_quat(scalar_first=True))
    return body.BodyCalibration(skeleton, dict(zip(skeleton.names, mountings, strict=True)))


def _apart(first, second):
    first, second = (Rotation.from_quat(q, scalar_first=True) for q in (first, second))
    return np.degrees((first * second.inv()).magnitude())


@pytest.fixture(scope="session")
def kit():
    """`worn` puts sensors on a skeleton at random; `apart` is the angle between two, in degrees."""
    arm = body.Skeleton.load(ROOT / "configs/skeletons/right_arm.toml")
    return SimpleNamespace(root=ROOT, arm=arm, worn=_worn, apart=_apart)
