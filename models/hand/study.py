"""A Monte Carlo study of the simulated glove: fusion against O-larnnithipong's system."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import estimation as est
from estimation import inertial

from .glove import Motion, track_glove
from .simulate import simulate

_METHODS: dict[str, dict[str, Any]] = {
    "thesis": {"method": "olarnnithipong"},
    "fused, causal": {"causal": True},
    "fused": {},
}
# The subjects differ in pace, and even the quickest takes this many rows for either task.
_ROWS = 1800
# A callback's thread may not share the caller's float64, and the sensors' noise is far coarser.
_SENT = np.float32
_FIELDS = ("gyr", "acc", "mag", "position", "joints", "quat", "angles")


def _metrics(motion: Motion, truth: dict[str, Array]) -> dict[str, Array]:
    squares = jnp.sum((motion.joints - truth["joints"]) ** 2, axis=2)
    turn = inertial.quat_multiply(motion.quat[:, 0], inertial.quat_inverse(truth["quat"][:, 0]))
    return {
        "wrist_mm_rmse": 1e3 * jnp.sqrt(squares[:, 0].mean()),
        "fingertip_mm_rmse": 1e3 * jnp.sqrt(squares[:, -1].mean()),
        "hand_deg_rmse": jnp.degrees(jnp.sqrt(jnp.mean(inertial.quat_angle(turn) ** 2))),
        "joints_deg_rmse": jnp.degrees(jnp.sqrt(jnp.mean((motion.angles - truth["angles"]) ** 2))),
    }


def study(task: Any = "poses") -> est.Study:
    """`task` is "poses" or "reach"; the conditions are those of `simulate`."""
    example = simulate(task)

    def draw(key: PRNGKeyArray, hidden: float, reflections: float) -> tuple[Any, Any]:
        # The simulator stays in NumPy and SciPy, so that it shares no code with the estimators.
        def on_host(seed: Any, hidden: Any, reflections: Any) -> dict[str, np.ndarray]:
            glove = simulate(
                task, seed=int(seed), hidden=float(hidden), reflections=float(reflections)
            )
            return {name: getattr(glove, name)[:_ROWS].astype(_SENT) for name in _FIELDS}

        like = {
            name: jax.ShapeDtypeStruct(getattr(example, name)[:_ROWS].shape, _SENT)
            for name in _FIELDS
        }
        seed = jax.random.bits(key, dtype="uint32")
        glove = jax.pure_callback(
            on_host, like, seed, hidden, reflections, vmap_method="sequential"
        )
        glove = {name: values.astype(float) for name, values in glove.items()}
        return glove, glove

    def estimator(options: dict[str, Any]) -> Any:
        return lambda x: track_glove(
            example.t[:_ROWS], x["gyr"], x["acc"], x["mag"], position=x["position"], **options
        )

    return est.Study(
        draw,
        {name: estimator(options) for name, options in _METHODS.items()},
        metrics=_metrics,
        conditions={"hidden": [0.5], "reflections": [0.02]},
    )
