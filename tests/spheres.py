"""One sphere with several tangent bases, and a model that is the same in all of them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import estimation as est

SMOOTH, SIGN_SEAM, LEAST_ALIGNED, WHIRL = range(4)


def basis(v, chart):
    """Two orthonormal tangents, in columns. The tests stay near the x axis.

    There SMOOTH is smooth, SIGN_SEAM is mirrored across z = 0, LEAST_ALIGNED jumps by a quarter
    turn at |y| = |z|, and WHIRL spins ever faster toward a point close by.
    """
    axes = jnp.eye(3, dtype=v.dtype)
    least = jnp.where(jnp.abs(v[1]) < jnp.abs(v[2]), axes[1], axes[2])
    helper = jnp.where(chart == LEAST_ALIGNED, least, axes[2])
    helper = jnp.where(chart == WHIRL, jnp.array([1.0, 0.02, 0.03], v.dtype), helper)
    first = jnp.cross(helper, v)
    first /= jnp.sqrt(first @ first)
    sign = jnp.where((chart == SIGN_SEAM) & (v[2] < 0), -1, 1)
    return jnp.stack([sign * first, jnp.cross(v, first)], axis=1)


class Direction(est.Manifold):
    """`chart` is a float, so that all the bases share one compiled estimator."""

    v: jax.Array
    chart: jax.Array
    tangent_size = 2

    def plus(self, delta):
        moved = self.v + basis(self.v, self.chart) @ delta
        return type(self)(moved / jnp.sqrt(moved @ moved), self.chart)

    def minus(self, other):
        return self.v @ basis(other.v, other.chart) / (self.v @ other.v)


class Pointing(est.Model):
    """A wandering direction, seen directly and along one axis, and a fixed `landmark`."""

    start: Direction
    landmark: Direction
    wander: est.Cost
    sight: est.Cost

    def initial(self):
        return self.start, est.Gaussian(0.2)

    def transition(self, x, u, dt):
        moved = x.v + dt * jnp.cross(u, x.v)
        return eqx.tree_at(lambda x: x.v, x, moved / jnp.sqrt(moved @ moved)), self.wander

    def observe(self, x, u):
        return {
            "sight": (x, self.sight),
            "height": (x.v[1] + 0.3 * x.v[2], est.Gaussian(0.01)),
            "landmark": (self.landmark.v[1] - self.landmark.v[2], est.Gaussian(0.02)),
        }


def pointing(chart, wander=None, sight=None, length=40):
    """The model and its data. The direction crosses every seam several times."""
    rng, t = np.random.default_rng(0), np.arange(length) / 4
    path = np.column_stack([np.ones(length), 0.05 * np.sin(t), 0.04 * np.sin(1.7 * t)])
    seen = path + 0.05 * rng.normal(size=path.shape)
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)
    seen[np.arange(length) % 3 == 1] = np.nan
    y = {
        "sight": Direction(seen, np.full(length, float(chart))),
        "height": path[:, 1] + 0.3 * path[:, 2] + 0.01 * rng.normal(size=length),
        "landmark": 0.02 * rng.normal(size=length),
    }
    start = Direction(np.array([1.0, 0.0, 0.0]), np.array(float(chart)))
    model = Pointing(start, start, wander or est.Gaussian(0.02), sight or est.Gaussian(0.05))
    return model, est.Data(t, y, 0.03 * rng.normal(size=(length, 3)))


def in_space(mean, cov):
    """The vectors and their 3 by 3 covariances, which do not depend on the basis."""
    tangents = np.asarray(jax.vmap(basis)(mean.v, mean.chart))
    return np.asarray(mean.v), tangents @ np.asarray(cov) @ tangents.swapaxes(1, 2)
