"""What the data cannot determine, by name."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .trees import is_traced


class UndeterminedWarning(UserWarning):
    """The data say next to nothing about a static parameter: its covariance is its prior's."""


class Observability(eqx.Module):
    """How much of the prior's uncertainty the data leave, in the first state and the parameters.

    `retained` is the posterior covariance in units of the prior's, with rows named by `names`. An
    eigenvalue near 1 is a direction that only the prior pins down. Print it for a report.
    """

    retained: Float[Array, "k k"]
    names: tuple[str, ...] = eqx.field(static=True)

    def directions(self, threshold: float = 0.9) -> list[dict[str, float]]:
        """The combinations of coordinates, each in units of its prior's scale, that keep more
        than `threshold` of their prior variance."""
        retained = np.asarray(self.retained, float)
        if retained.ndim != 2:
            raise ValueError("this is the observability of a batch; take one member first")
        if not np.isfinite(retained).all():
            raise ValueError("the estimate failed, so its observability is unknown")
        values, vectors = np.linalg.eigh(retained)
        basis = vectors[:, values > threshold].T
        # Row reduction gives the basis in which each direction has the fewest names.
        for i in range(len(basis)):
            pivot = np.argmax(np.abs(basis[i]) > 0.999 * np.abs(basis[i]).max())
            basis[i] /= basis[i, pivot]
            others = np.arange(len(basis)) != i
            basis[others] -= np.outer(basis[others, pivot], basis[i])
        return [
            {name: float(c) for name, c in zip(self.names, row, strict=True) if abs(c) > 0.1}
            for row in basis
        ]

    def undetermined(self, threshold: float = 0.9) -> list[str]:
        """The names of the coordinates that take part in any such direction."""
        involved = {name for direction in self.directions(threshold) for name in direction}
        return [name for name in self.names if name in involved]

    def report(self, threshold: float = 0.9) -> str:
        def describe(direction: dict[str, float]) -> str:
            if len(direction) == 1:
                return next(iter(direction))
            terms = (f"{c:+.2f} {name}" for name, c in direction.items())
            return "the combination " + " ".join(terms)

        if directions := self.directions(threshold):
            return "The data do not determine " + "; ".join(map(describe, directions)) + "."
        return "The data determine every direction."

    def __str__(self) -> str:
        readable = not is_traced(self) and self.retained.ndim == 2
        return self.report() if readable and np.isfinite(self.retained).all() else repr(self)
