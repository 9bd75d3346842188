"""What a backward pass finds, and the parameters' part in each pass, whatever the structure."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core import loops
from ..core.factors import epsilon
from ..core.manifolds import linearise
from ..core.system import Joint
from . import quadratic
from .problem import Problem, Trajectory, root_cost
from .quadratic import Terms

T = TypeVar("T")
# A gradient by a state, and its change along a step.
Pulled = tuple[Joint, Joint]


class Conditional(NamedTuple):
    """The best step of some noise is `offset + feedback @ (the step of the state before it)`.

    Around it, the posterior is `spread @ diag(variances) @ spread.T`, and `offset` is
    `spread @ pull`.
    """

    offset: Float[Array, "... n"]
    feedback: Float[Array, "... n k"]
    spread: Float[Array, "... n n"]
    variances: Float[Array, "... n"]
    pull: Float[Array, "... n"]

    def whitened_offset(self) -> Float[Array, "... n"]:
        """The standard normal coordinates of `offset`: minus the cost's gradient by them."""
        return self.pull * lax.rsqrt(self.variances)

    def displace(self, draws: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The change of the noise for one of its standard normal coordinates."""
        return (self.spread @ (draws * jnp.sqrt(self.variances))[..., None])[..., 0]


class Root(NamedTuple):
    """The step of the parameters. `information` is the diagonal of their Hessian."""

    conditional: Conditional
    prior_variances: Float[Array, " p"]
    information: Float[Array, " p"]


class Policy(NamedTuple):
    """All that a backward pass finds.

    `rows_decrease` is the fall in cost that the rows' step should give. `cost_rounding` and
    `step_rounding` are how much of a change in cost, and of the whole step's fall, may be rounding
    error. `sizes` and `leeway` describe the hard components: see `quadratic`.
    """

    root: Root
    rows: Conditional
    rows_decrease: Float[Array, ""]
    cost_rounding: Float[Array, ""]
    step_rounding: Float[Array, ""]
    sizes: Float[Array, " m"]
    leeway: Float[Array, " m"]
    residuals: dict[str, Float[Array, "time m"]]
    weights: dict[str, Float[Array, "time m"]]

    def has_hard(self) -> Bool[Array, ""]:
        return jnp.any(self.sizes >= 0)

    def decrease(self) -> Float[Array, ""]:
        """The fall in cost that the whole Gauss-Newton step should give."""
        return self.rows_decrease + jnp.sum(self.root.conditional.whitened_offset() ** 2) / 2


def with_root_prior(
    problem: Problem, at: Trajectory, data: Terms, exactness: Array, ridge: Array
) -> tuple[Terms, Float[Array, " p"], Float[Array, " p"]]:
    """Add the parameters' prior, and give its variances and the diagonal of the information.

    A parameter without one gets the fraction `ridge` of its own information, which only keeps an
    undetermined step finite.
    """
    information, flat = data.weights @ data.slopes**2, jnp.array(problem.flat)
    least = ridge * information
    least = jnp.where(least > jnp.finfo(least.dtype).tiny / epsilon(least), least, 1)
    eye = jnp.eye(len(flat), dtype=least.dtype)
    slopes, values, weights = quadratic.robust_terms(problem.origin_noise, eye, at.root, exactness)
    prior = Terms(slopes, values, jnp.where(flat, least, weights))
    information += jnp.where(flat, 0, weights)
    return quadratic.stack(prior, data), jnp.where(flat, 1 / least, 1), information


def root_slopes(problem: Problem, at: Trajectory) -> tuple[Joint, Float[Array, "k p"]]:
    """The state before the first row, and its Jacobian by the root's coordinates."""
    return linearise(lambda root: (problem.start(root, at), None), at.root)[:2]


def inner(a: Joint, b: Joint) -> Float[Array, ""]:
    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))))


def through_root(
    problem: Problem, at: Trajectory, root_step: Array, pull: Callable[[Joint], tuple[Pulled, T]]
) -> tuple[Float[Array, " p"], T]:
    """The root's part of a Hessian product, and the second result of `pull`.

    `pull` takes a change of the first state to the rows' gradient by that state and its change.
    """
    if not problem.flat:
        return root_step, pull(jax.tree.map(jnp.zeros_like, problem.origin))[1]

    def merit(root: Array, gradient: Joint) -> Float[Array, ""]:
        return root_cost(problem, root).sum() + inner(gradient, problem.start(root, at))

    change = loops.call(
        lambda: jax.jvp(lambda r: problem.start(r, at), (at.root,), (root_step,))[1]
    )
    (gradient, bent), rest = pull(change)
    product = loops.call(
        lambda: jax.jvp(jax.grad(merit), (at.root, gradient), (root_step, bent))[1]
    )
    return product, rest
