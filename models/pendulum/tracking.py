"""The causal estimate: one bank of filters for each candidate geometry, fed in pieces."""

from typing import Any, NamedTuple

import jax
import numpy as np

import estimation as est

from . import bank
from .geometry import Candidate
from .member import Belief, Rows, take, wrap

# Recordings of any length run as pieces of this many rows, so they share one compiled function.
_CHUNK = 32 * bank.BLOCK
# A candidate is dropped once it loses this many nats a row over a chunk: never while at rest.
_LOSS = 0.3
# Real errors are correlated, so likelihoods overstate the evidence between candidates.
_TEMPERATURE = 10.0
# In radians: a step or a standard deviation that loses the count of turns.
_JUMP, _VAGUE = 0.5, 0.3


class Track(NamedTuple):
    """The leading belief at each row, and which candidate it belongs to."""

    belief: Belief
    candidate: Any


def _flat_params(params: dict[str, Any], rows: int) -> np.ndarray:
    """Parameters side by side, in the order of their variances."""
    return np.hstack([np.reshape(params[name], (rows, -1)) for name in sorted(params)])


def _choose(beliefs: list[Belief]) -> tuple[Belief, np.ndarray]:
    """The best candidate at each row, with its variances widened by its rivals."""
    rows = np.arange(len(beliefs[0].score))
    if len(beliefs) == 1:
        return beliefs[0], np.zeros_like(rows)
    every = jax.tree.map(lambda *xs: np.stack(xs), *beliefs)
    scores = np.where(np.isnan(every.score), -np.inf, every.score)
    best = np.argmax(scores - 0.5 * np.arange(len(scores))[:, None] / len(scores), axis=0)
    leader = take(every, (best, rows))
    weights = np.exp((scores - leader.score) / _TEMPERATURE)
    weights /= weights.sum(axis=0)

    def spread(gaps: np.ndarray) -> np.ndarray:
        return np.nansum(weights[..., None] * gaps.reshape(*weights.shape, -1) ** 2, axis=0)

    gaps = [jax.tree.map(np.subtract, belief.params, leader.params) for belief in beliefs]
    gaps = [{n: wrap(x) if n == "mounting" else x for n, x in gap.items()} for gap in gaps]
    params_var = leader.params_var + spread(np.stack([_flat_params(g, len(rows)) for g in gaps]))
    angle_var = spread(wrap(every.motion.angle - leader.motion.angle))
    angles = np.arange(angle_var.shape[1])
    leader.cov[:, angles, angles] += angle_var
    return leader._replace(params_var=params_var), best


class Tracker:
    """Feed it a whole recording with `run`, or single rows with `step`. Both need float64 on."""

    def __init__(self, candidates: list[Candidate]) -> None:
        self._candidates = jax.device_put(candidates)
        self._banks: dict[int, bank.Bank] = {}
        self._checkpoint = np.zeros(len(candidates))
        self._rows = 0
        self._seeks_radius = len({float(model.radius) for model, _ in candidates}) > 1
        self._radius_information = 1.0
        self._last: Any = 0.0

    def run(self, rows: Rows) -> Track:
        count = len(rows.dt)
        index = np.arange(-(-count // _CHUNK) * _CHUNK)
        padded, real = take(rows, np.minimum(index, count - 1)), index < count
        padded.dt[~real] = 0
        for values in padded.y.values():
            values[~real] = np.nan
        pieces = [self.step(take(padded, slice(i, i + _CHUNK))) for i in index[::_CHUNK]]
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *pieces)

    def step(self, rows: Rows) -> Track:
        """Take in one row or one chunk, with a leading axis in both cases."""
        if not self._rows:
            for index, candidate in enumerate(self._candidates):
                self._banks[index] = bank.begin(candidate.model, candidate.priors, take(rows.y, 0))
        self._rows += len(rows.dt)
        ends, beliefs = np.array(self._rows % bank.BLOCK == 0), []
        for index, state in self._banks.items():
            model, priors = self._candidates[index]
            self._banks[index], belief = bank.sweep(model, priors, state, rows, ends)
            beliefs.append(belief)
        alive, beliefs = np.array(list(self._banks)), jax.tree.map(np.asarray, beliefs)
        belief, best = _choose(beliefs)
        if not np.isfinite(belief.score).all():
            raise est.EstimationError("no filter can follow these readings; check their units")
        if self._rows % _CHUNK == 0:
            self._prune(alive, np.array([b.score[-1] for b in beliefs]))
        if self._seeks_radius:
            belief = self._doubt_radius(belief)
        motion = belief.motion._replace(angle=self._continued(belief, rows.dt))
        return Track(belief._replace(motion=motion), alive[best])

    def _prune(self, alive: np.ndarray, scores: np.ndarray) -> None:
        deficits = np.nanmax(scores) - scores
        losses = deficits - self._checkpoint[alive]
        self._checkpoint[alive] = deficits
        for index in alive[~(losses < _LOSS * _CHUNK)]:
            del self._banks[index]

    def _doubt_radius(self, belief: Belief) -> Belief:
        """Only the centripetal force vouches for a radius; the rest is the prior on motion."""
        radius, count = belief.params["radius"], len(belief.score)
        force = radius * (belief.motion.rate.reshape(count, -1) ** 2).sum(axis=1)
        information = self._radius_information + np.cumsum(force**2 / belief.variance["radial"])
        self._radius_information = information[-1]
        doubt = {name: np.zeros_like(values) for name, values in belief.params.items()}
        doubt["radius"] = radius**2 / information
        return belief._replace(params_var=belief.params_var + _flat_params(doubt, count))

    def _continued(self, belief: Belief, dt: np.ndarray) -> np.ndarray:
        """Count turns across changes of leader. Where the count is lost, it starts again."""
        motion = belief.motion
        angle = motion.angle.reshape(len(dt), -1)
        expected = dt[:, None] * motion.rate.reshape(angle.shape)
        steps = np.diff(angle, axis=0, prepend=self._last + np.zeros_like(angle[:1])) - expected
        continued = angle - np.cumsum(steps - wrap(steps), axis=0)
        # Each row takes the correction of the latest jump, or none.
        variance = np.diagonal(belief.cov, axis1=1, axis2=2)[:, : angle.shape[1]]
        lost = (np.abs(wrap(steps)) > _JUMP) | (variance > _VAGUE**2)
        jumps = np.where(lost, np.arange(len(dt))[:, None], -1)
        latest = np.maximum.accumulate(jumps, axis=0)
        excess = np.take_along_axis(continued - wrap(continued), latest, axis=0)
        continued -= np.where(latest >= 0, excess, 0)
        self._last = continued[-1:].copy()
        return continued.reshape(motion.angle.shape)
