"""The study of radar.toml: a target seen in range and bearing. Copy it for your own model."""

import jax
import jax.numpy as jnp
import numpy as np

import estimation as est

DT, START, START_STD = 0.1, np.array([30.0, 10.0, 0.0, 1.0]), np.array([2.0, 2.0, 0.5, 0.5])
PROCESS = np.array([0.02, 0.02, 0.1, 0.1])


def move(x: jax.Array) -> jax.Array:
    drag = 0.05 * jnp.sqrt(x[2:] @ x[2:] + 1) * x[2:]
    return x + DT * jnp.concatenate([x[2:], -drag - 0.02 * (x[:2] - START[:2])])


def sight(x: jax.Array) -> jax.Array:
    return jnp.array([jnp.sqrt(x[:2] @ x[:2]), jnp.arctan2(x[1], x[0])])


class Target(est.Model):
    bearing_std: float
    trust: float = 1.0

    def initial(self) -> tuple[np.ndarray, est.Cost]:
        return START, est.Gaussian(START_STD)

    def transition(self, x: jax.Array, u: None, dt: jax.Array) -> tuple[jax.Array, est.Cost]:
        return move(x), est.Gaussian(PROCESS)

    def observe(self, x: jax.Array, u: None) -> dict[str, tuple[jax.Array, est.Cost]]:
        return {"radar": (sight(x), est.Gaussian(jnp.array([0.5, self.bearing_std]) / self.trust))}


def study(steps: int = 200) -> est.Study:
    t = DT * np.arange(steps)
    return est.Study(
        lambda key, bearing_std: est.simulate(Target(bearing_std), key, t),
        {
            "extended": lambda data, bearing_std: est.filter(Target(bearing_std), data),
            "too trusting": lambda data, bearing_std: est.filter(Target(bearing_std, 2.0), data),
            "smoother": lambda data, bearing_std: est.smooth(Target(bearing_std), data),
        },
        conditions={"bearing_std": [0.02]},
        bound=lambda bearing_std: est.evaluation.cramer_rao_bound(
            Target(bearing_std), jax.random.key(0), t
        ),
    )
