"""What a check for trouble is given at each row, and what it must provide."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.data import Row
from ..core.noise import Noise
from ..core.readings import Reading
from ..core.system import Joint, System
from ..core.trouble import NOWHERE, Findings


class Variances(NamedTuple):
    """Each coordinate's variance before and after a row's update, and the move's share of it."""

    before: Float[Array, " k"]
    after: Float[Array, " k"]
    added: Float[Array, " k"]

    @classmethod
    def of(cls, before: Array, after: Array, move: Noise) -> "Variances":
        added = jnp.sum(move.factor**2, axis=1)
        return cls(before=before, after=after, added=jnp.pad(added, (0, len(before) - len(added))))

    def kept(self) -> Float[Array, " k"]:
        """The fraction that the update leaves."""
        return jnp.where(self.before > 0, self.after / self.before, 1)


class Clues(NamedTuple):
    """What a step knows beyond its result.

    `allowances` are the variances that it added to the readings', as multiples of them.
    """

    readings: dict[str, Reading]
    variances: Variances
    allowances: dict[str, Float[Array, " m"]] | None = None


class Epsilons(NamedTuple):
    """The relative precision of each array of a row, as it was given or as it is used."""

    y: dict[str, PyTree]
    u: PyTree


class Evidence(NamedTuple):
    """One row, after its update.

    Costly checks look only at a sample of each sensor's measurements. `stands_for` is the number
    of them that this row's represents, which is zero for most.
    """

    system: System
    row: Row
    row_index: Int[Array, ""]
    state: Joint
    readings: dict[str, Reading]
    whitened: dict[str, Float[Array, " m"]]
    weights: dict[str, Float[Array, " m"]]
    variances: Variances
    epsilons: Epsilons
    stands_for: dict[str, Int[Array, ""]]


class Check(eqx.Module):
    """The running totals behind one kind of trouble."""

    @abc.abstractmethod
    def update(self, evidence: Evidence) -> Self: ...

    @abc.abstractmethod
    def findings(self) -> Findings: ...


def nowhere(*shape: int) -> Int[Array, "..."]:
    return jnp.full(shape, NOWHERE, jnp.int32)


def earliest(known: Int[Array, "..."], found: Bool[Array, "..."], row: Array) -> Int[Array, "..."]:
    return jnp.where(found & (known == NOWHERE), row, known)
