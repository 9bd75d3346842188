"""How the members of a bank stand, and the rules by which they are replaced."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core.costs import as_parameter, require_positive
from ..core.data import Row
from ..core.results import FilterResult
from ..core.trees import is_traced
from .hypotheses import Fields, as_members

Start = Callable[[Int[Array, ""], FilterResult, Row], Mapping[str, Any]]
# The defaults of a scout's warm-up and trial, as shares of its life.
_WARM_UP_SHARE, _TRIAL_SHARE = 0.15, 0.3


def _require_seconds(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if jnp.ndim(value) or not (is_traced(value) or value >= 0):
            kind = type(owner).__name__
            raise ValueError(f"{kind}'s {name} must be zero or more seconds, not {value}")


class Takeover(eqx.Module):
    """A rule for `Bank`: a member that falls behind takes over the leader's estimate.

    It keeps its own fields, and goes on from `margin` behind. So the bank follows a system that
    changes from one hypothesis to another, by a Viterbi search in which a change costs `margin`.

    Args:
        margin: how far a member may trail the leader, in nats of log likelihood.
        patience: the seconds for which a member is left alone after it starts.
        pause: a step of more seconds than this counts as a new start, for scouts as well.
    """

    margin: Any = eqx.field(converter=as_parameter)
    patience: Any = eqx.field(default=0.0, converter=as_parameter)
    pause: Any = eqx.field(default=math.inf, converter=as_parameter)

    def __check_init__(self) -> None:
        require_positive(self, "margin")
        _require_seconds(self, "patience", "pause")


class Scouts(eqx.Module):
    """More members for a `Bank`, which keep starting afresh from the model's prior.

    They are how a bank finds the truth again when all its other members have lost it. At each
    review, one scout whose time is up starts again, unless it leads.

    Args:
        members: the fields that each of two or more scouts replaces, as for `Bank`.
        life: the seconds that a scout has to take the lead.
        handicap: in nats, how far behind the leader a scout enters, and the most that it trails.
        warm_up: the seconds before it enters, in which its poor first fit is not held against it.
            The default is 15 % of `life`.
        trial: the life of a scout that has gained nothing on its handicap; by default 30 % of
            `life`.
        start: `start(count, result, row)` gives new values for some of the scouts' fields, from the
            number of fresh starts so far and the bank's latest result and row. It is traced.
    """

    members: list[Fields]
    life: Any
    handicap: Any
    warm_up: Any
    trial: Any
    start: Start | None

    def __init__(
        self,
        members: Sequence[Mapping[str, Any]],
        life: float,
        *,
        handicap: float = 35.0,
        warm_up: float | None = None,
        trial: float | None = None,
        start: Start | None = None,
    ) -> None:
        if not (start is None or callable(start)):
            raise TypeError(f"start must be a function of (count, result, row), not {start!r}")
        self.members, self.start = as_members(members, "Scouts"), start
        self.life, self.handicap = as_parameter(life), as_parameter(handicap)
        self.warm_up = as_parameter(_WARM_UP_SHARE * self.life if warm_up is None else warm_up)
        self.trial = as_parameter(_TRIAL_SHARE * self.life if trial is None else trial)

    def __check_init__(self) -> None:
        require_positive(self, "life")
        require_positive(self, "handicap")
        _require_seconds(self, "warm_up", "trial")
        if len(self.members) < 2:
            raise ValueError("a scout that takes the lead stops searching, so give two or more")
        times = self.warm_up, self.trial, self.life
        if not (is_traced(times) or times[0] <= times[1] <= times[2]):
            raise ValueError(
                "Scouts need warm_up <= trial <= life, not {:g}, {:g} and {:g}".format(*times)
            )


class Verdict(NamedTuple):
    """One row's outcome. If no member is `counted` any more, `leader` is the last that was."""

    leader: Int[Array, ""]
    probabilities: Float[Array, " members"]
    log_likelihood: Float[Array, ""]


class Standings(NamedTuple):
    """`evidence` is each member's log likelihood, less the mixture's.

    It means nothing for one that is not `counted`: one that is `out`, or a scout that warms up. A
    `fresh` member starts at the next row. `deficits` are the nats behind at the last review.
    """

    evidence: Float[Array, " members"]
    deficits: Float[Array, " members"]
    ages: Float[Array, " members"]
    counted: Bool[Array, " members"]
    out: Bool[Array, " members"]
    fresh: Bool[Array, " members"]

    @classmethod
    def level(cls, count: int, dtype: Any) -> "Standings":
        zeros, no = jnp.zeros(count, dtype), jnp.zeros(count, bool)
        return cls(evidence=zeros, deficits=zeros, ages=zeros, counted=~no, out=no, fresh=no)

    def _masked(self, values: Array) -> Float[Array, " members"]:
        return jnp.where(self.counted, values, -jnp.inf)

    def _normalised(self, logs: Array) -> tuple[Float[Array, " members"], Float[Array, ""]]:
        """The counted members' shares of the sum of exp(logs), and the log of that sum."""
        logs = self._masked(logs)
        top = lax.stop_gradient(logs.max())
        shares = jnp.exp(logs - top)
        return shares / shares.sum(), top + jnp.log(shares.sum())

    def rebased(self, log_prior: Array) -> tuple["Standings", Float[Array, ""]]:
        """With the mixture's log likelihood taken off, which keeps all digits in a long run."""
        total = self._normalised(log_prior + self.evidence)[1]
        return self._replace(evidence=jnp.where(self.counted, self.evidence - total, 0)), total

    def after(
        self,
        row: Row,
        log_likelihoods: Float[Array, " members"],
        ok: Bool[Array, " members"],
        *,
        log_prior: Float[Array, " members"],
        temperature: Float[Array, ""],
        pause: Any,
    ) -> tuple["Standings", Verdict]:
        """Take in each member's likelihood of one row. A recording starts with all level."""
        former = jnp.argmax(self._masked(self.evidence))
        out = (self.out & ~row.first) | ~(ok & jnp.isfinite(log_likelihoods))
        counted = (self.counted | row.first) & ~out
        starts = row.first | self.fresh | (row.dt > pause)
        new, total = Standings(
            evidence=jnp.where(row.first, 0, self.evidence) + jnp.where(out, 0, log_likelihoods),
            deficits=jnp.where(row.first, 0, self.deficits),
            ages=jnp.where(row.active, jnp.where(starts, 0, self.ages + row.dt), self.ages),
            counted=counted,
            out=out,
            fresh=self.fresh & ~row.active,
        ).rebased(log_prior)
        probabilities = new._normalised(log_prior + new.evidence / temperature)[0]
        leader = jnp.where(counted.any(), jnp.argmax(probabilities), former)
        return new, Verdict(leader, probabilities, jnp.where(row.active, total, 0))

    def leader(self) -> Int[Array, ""]:
        return jnp.argmax(self._masked(self.evidence))

    def _raised(self, which: Array, margin: Array) -> tuple["Standings", Bool[Array, " members"]]:
        """With these members at most `margin` behind; and which of them were no nearer."""
        floor = self._masked(self.evidence).max() - margin
        low = which & (self._masked(self.evidence) <= floor)
        evidence = jnp.where(low, floor, self.evidence)
        return self._replace(evidence=evidence, counted=self.counted | low), low

    def dropping(self, loss: Array) -> "Standings":
        """Without the members that have lost this much to the leader since the last review."""
        deficits = self._masked(self.evidence).max() - self.evidence
        out = self.out | (self.counted & (deficits - self.deficits >= loss))
        deficits = jnp.where(self.counted, deficits, 0)
        return self._replace(deficits=deficits, out=out, counted=self.counted & ~out)

    def taking_over(
        self, rule: Takeover, regular: np.ndarray
    ) -> tuple["Standings", Bool[Array, " members"]]:
        """The standings after a review, and the members that take the leader's estimate."""
        new, takers = self._raised(regular & (self.ages >= rule.patience), rule.margin)
        ages = jnp.where(takers, self.ages[self.leader()], self.ages)
        return new._replace(ages=ages, out=self.out & ~takers), takers

    def scouting(
        self, rule: Scouts, scouts: np.ndarray
    ) -> tuple["Standings", Bool[Array, " members"]]:
        """The standings after a review, and the one scout, or none, that starts afresh."""
        index = np.arange(len(scouts))
        new, low = self._raised(scouts & (self.ages >= rule.warm_up), rule.handicap)
        life = jnp.where(low, rule.trial, rule.life)
        spent = scouts & (self.ages >= life) & (index != self.leader())
        spent &= index == jnp.argmax(spent)
        out = self.out & ~spent
        counted = new.counted & ~spent & ~out
        deficits = jnp.where(low, rule.handicap, self.deficits)
        return new._replace(deficits=deficits, counted=counted, out=out, fresh=spent), spent
