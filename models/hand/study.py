"""A Monte Carlo study of the simulated glove: fusion against O-larnnithipong's system."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import estimation as est

from ..validation import orientation_errors
from .glove import Motion, track_glove
from .simulate import Simulation, simulate

_METHODS: dict[str, dict[str, Any]] = {
    "thesis": {"method": "olarnnithipong"},
    "fused, causal": {"causal": True},
    "fused": {},
}


def _metrics(motion: Motion, truth: Simulation) -> dict[str, float]:
    squares = np.sum((motion.joints - truth.joints) ** 2, axis=2)
    turn = orientation_errors(motion.quat[:, 0], truth.quat[:, 0]).total
    return {
        "wrist_mm_rmse": 1e3 * np.sqrt(squares[:, 0].mean()),
        "fingertip_mm_rmse": 1e3 * np.sqrt(squares[:, -1].mean()),
        "hand_deg_rmse": np.degrees(np.sqrt(np.mean(turn**2))),
        "joints_deg_rmse": np.degrees(np.sqrt(np.mean((motion.angles - truth.angles) ** 2))),
    }


def study(task: Any = "poses") -> est.Study:
    """`task` is "poses" or "reach"; the conditions are those of `simulate`."""

    def draw(key: PRNGKeyArray, hidden: float, reflections: float) -> tuple[Simulation, Simulation]:
        seed = int(jax.random.bits(key, dtype="uint32"))
        glove = simulate(task, seed=seed, hidden=float(hidden), reflections=float(reflections))
        return glove, glove

    def estimator(options: dict[str, Any]) -> Any:
        return lambda x: track_glove(x.t, x.gyr, x.acc, x.mag, position=x.position, **options)

    return est.Study(
        draw,
        {name: estimator(options) for name, options in _METHODS.items()},
        metrics=_metrics,
        conditions={"hidden": [0.5], "reflections": [0.02]},
        vectorised=False,
    )
