"""The task of cart.toml: a cart with heavy-tailed position fixes. Copy it for your own model."""

import jax
import jax.numpy as jnp
import numpy as np

import estimation as est


class Cart(est.Model):
    drive: float
    gps: est.Cost

    def initial(self) -> tuple[jax.Array, est.Cost]:
        return jnp.zeros(2), est.Gaussian(10.0)

    def transition(self, x: jax.Array, u: None, dt: jax.Array) -> tuple[jax.Array, est.Cost]:
        scale = jnp.array([0.0, self.drive * jnp.sqrt(dt)])
        return jnp.array([x[0] + dt * x[1], x[1]]), est.Gaussian(scale)

    def observe(self, x: jax.Array, u: None) -> dict[str, tuple[jax.Array, est.Cost]]:
        return {"gps": (x[:1], self.gps)}


def position_error(model: Cart, example: tuple[est.Data, jax.Array]) -> jax.Array:
    data, states = example
    return (est.filter(model, data).mean[:, 0] - states[:, 0]) ** 2


def task(recordings: int = 8, rows: int = 2000, supervised: bool = False) -> est.learning.Task:
    """Simulate `recordings` to learn from, and half as many to validate on."""
    truth, t = Cart(0.5, est.StudentT(2.0, dof=4.0)), 0.1 * np.arange(rows)
    keys = jax.random.split(jax.random.key(0), recordings + recordings // 2)
    runs = [est.simulate(truth, key, t) for key in keys]
    examples = [(data, states) if supervised else data for states, data in runs]
    return est.learning.Task(
        params=truth,
        loss=position_error if supervised else None,
        examples=examples[:recordings],
        validation=examples[recordings:],
    )
