"""The fixed-lag (moving-horizon) smoother."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core import loops
from ..core.data import Row
from ..core.factors import factorise
from ..core.manifolds import tangent_size
from ..core.readings import conform
from ..core.results import FilterResult, split_joint
from ..core.status import Cause, success
from ..core.system import Joint, System, check_sensors
from ..core.trees import cast, select, take
from ..filters.base import Belief, Filter, Step, origin_belief
from ..filters.evidence import Clues
from ..filters.extended import Extended
from .arrival import marginalise, problem_after
from .gauss_newton import GaussNewton
from .laplace import Posterior, solve
from .problem import Penalty, Trajectory, shifted
from .starts import unknown_costs


class Window(NamedTuple):
    """The latest rows, their estimates, and the belief that stands for all earlier rows.

    The oldest row has already been folded into `arrival`; it leaves when the next one comes.
    """

    arrival: Belief
    rows: Row
    states: Joint
    noise: Float[Array, "rows n"]
    newest: Belief


def _push(window: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda old, x: jnp.concatenate([old[1:], x[None]]), window, new)


class FixedLag(Filter):
    """At each row, solve for the MAP trajectory of that row and the `lag` before it.

    A row that leaves the window is marginalised at its smoothed estimate. With `est.filter` or a
    `Stream`, the result is the newest state, and `.lagged` the one `lag` rows back. With
    `est.smooth`, each state is estimated from the rows up to `lag` after it.
    """

    lag: int = eqx.field(static=True)
    solver: GaussNewton = eqx.field(default_factory=GaussNewton, kw_only=True)
    _small_step = False

    def __check_init__(self) -> None:
        if not (isinstance(self.lag, int) and self.lag >= 0):
            raise ValueError(f"lag must be a number of rows, 0 or more, not {self.lag!r}")

    def init(self, system: System, u: PyTree) -> Window:
        belief, off = origin_belief(system), jnp.array(False)
        blank = cast(Row(jnp.zeros(()), system.blank_measurements(u), u, off, off), system.dtype)
        noise = jnp.zeros(tangent_size(belief.mean[0]), system.dtype)
        rows, states, noises = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (self.lag + 1, *jnp.shape(x))),
            (blank, belief.mean, noise),
        )
        return Window(belief, rows, states, noises, belief)

    def step(self, system: System, carry: Window, row: Row) -> Step:
        return Step(*self._slide(system, carry, row)[:3])

    def _slide(
        self, system: System, window: Window, row: Row
    ) -> tuple[Window, FilterResult, Clues, Posterior]:
        if jax.tree.structure(row.u) != jax.tree.structure(window.rows.u):
            raise ValueError("FixedLag needs an example of the input: pass u= to init_filter")
        check_sensors(row.y, window.rows.y)
        blank = system.blank_measurements(row.u)
        full = blank | {name: conform(name, y, blank[name]) for name, y in row.y.items()}
        row = row._replace(y=cast(full, system.dtype))
        # One filter step gives the new row's start, its innovations and its likelihood.
        guess, result, clues = loops.call(lambda: Extended().step(system, window.newest, row))
        # Until the window has filled, its idle rows need an input that the model can take.
        rows = window.rows._replace(
            u=select(row.first & ~window.rows.active.any(), row.u, window.rows.u)
        )
        rows, states = _push(rows, row), _push(window.states, guess.mean)
        noise = _push(window.noise, jnp.zeros_like(window.noise[0]))

        problem = problem_after(system, window.arrival, rows)
        root = jnp.zeros(len(problem.flat), system.dtype)
        before = shifted(take(window.states, 0), states)
        start = Trajectory(root, noise, before, states, jnp.array(False))
        status = result.status
        status = select(status.code == Cause.INFEASIBLE, success(status.slots), status)
        posterior = solve(problem, start, unknown_costs(problem), status, self.solver)

        at, cov = posterior.at, posterior.cov
        oldest = take((rows, at.before, at.noise, at.after, posterior.penalty.multipliers), 0)
        penalty = Penalty(posterior.penalty.scale, oldest[-1])
        newest = take(at.after, -1)
        arrival, factor = loops.call(
            lambda: (
                marginalise(system, window.arrival, *oldest[:-1], penalty),
                factorise(cov[-1]),
            )
        )
        (mean, state_cov), (params, params_cov) = split_joint(newest, cov[-1])
        result = dataclasses.replace(
            result,
            mean=mean,
            cov=state_cov,
            params=params,
            params_cov=params_cov,
            status=posterior.status,
            weights=take(posterior.policy.weights, -1),
            lagged=split_joint(take(at.after, 0), cov[0])[0],
        )
        window = Window(arrival, rows, at.after, at.noise, Belief(newest, factor))
        return window, result, clues, posterior
