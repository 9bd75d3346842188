"""What a run can tell is wrong with it, although it finished."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Int

from .trees import is_traced

REJECTED, UNSEEN, ROUNDED, INTEGER = "rejected", "unseen", "rounded", "integer"
AMBIGUOUS = "ambiguous"
NOWHERE = -1
# For each kind and subject that was checked, the row where the trouble began, or NOWHERE.
Findings = Mapping[tuple[str, str], Any]

_MEMBERS_SHOWN = 5
_MESSAGES = {
    REJECTED: "the robust cost keeps rejecting sensor {subjects} as outliers, from row {row}. "
    "Either the sensor is faulty there, or the estimate has lost track and its covariance is too "
    "small. Mark faulty measurements as NaN; otherwise allow more process noise or a larger "
    "scale, use est.Huber, which keeps its pull, or wrap the filter in est.Recovery",
    UNSEEN: "no Kalman update can see {subjects}, which shows only in the scale of a noise, so "
    "its estimate is its prior. Use est.Particle; for a sensor's scale, est.smooth and "
    "est.FixedLag learn it too, and est.fit finds a constant one",
    ROUNDED: "the precision of float32 cannot resolve {subjects}: from row {row}, rounding is not "
    "small beside the noise. Subtract a nearby origin while the numbers are still float64, or "
    'call jax.config.update("jax_enable_x64", True) and give all data as float64',
    INTEGER: "the state holds integers or booleans in {subjects}, which are turned into floats "
    "and estimated as continuous. If that is meant, write them as floats; pass a known count or "
    "mode as an input u, and run one model for each value of an unknown one",
    AMBIGUOUS: "from {subjects} the smoother reached another optimum that fits about as well, "
    "far outside the stated covariance at row {row}. The data cannot tell them apart: give a "
    "prior that does, or smooth from each start and keep them all",
}


class TroubleWarning(UserWarning):
    """A run finished, but its estimate may be wrong. The result's `trouble` says the same."""


class Trouble(eqx.Module):
    """The signs that an estimate may be wrong although its status is ok. Print it for the remedy.

    `found` says whether there are any, for each member of a batch. `rejected`, `unseen`,
    `rounded`, `integer` and `ambiguous` map each name that was checked to the row where its trouble
    began, or to -1. All are arrays, and so can be returned from `jit` and `vmap`.
    """

    _rows: Int[Array, "... checks"]
    _checks: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def found(self) -> Bool[Array, "..."]:
        return (self._rows != NOWHERE).any(axis=-1)

    @property
    def rejected(self) -> dict[str, Int[Array, "..."]]:
        """The sensors that a robust cost has rejected for a long stretch."""
        return self._of_kind(REJECTED)

    @property
    def unseen(self) -> dict[str, Int[Array, "..."]]:
        """The coordinates that show only in a scale, where a Kalman update cannot see them."""
        return self._of_kind(UNSEEN)

    @property
    def rounded(self) -> dict[str, Int[Array, "..."]]:
        """The measurements, inputs and coordinates that float32 cannot resolve."""
        return self._of_kind(ROUNDED)

    @property
    def integer(self) -> dict[str, Int[Array, "..."]]:
        """The parts of the state that were integers or booleans, and are now floats."""
        return self._of_kind(INTEGER)

    @property
    def ambiguous(self) -> dict[str, Int[Array, "..."]]:
        """The smoother's starts that ended far from the best, and fit about as well."""
        return self._of_kind(AMBIGUOUS)

    @property
    def message(self) -> str:
        """Each cause and its remedy; for a batch, those of the first few members in trouble."""
        rows = np.asarray(self._rows)
        found = (rows != NOWHERE).any(axis=-1)
        if not found.any():
            return "no trouble"
        if not found.ndim:
            return "\n".join(_describe(self._checks, rows))
        lines = [f"{found.sum()} of {found.size} are in trouble"]
        for index in np.argwhere(found)[:_MEMBERS_SHOWN].tolist():
            lines += [f"{index}: {line}" for line in _describe(self._checks, rows[tuple(index)])]
        return "\n".join(lines)

    def _of_kind(self, wanted: str) -> dict[str, Int[Array, "..."]]:
        checks = enumerate(self._checks)
        return {subject: self._rows[..., i] for i, (kind, subject) in checks if kind == wanted}

    def __bool__(self) -> bool:
        return bool((np.asarray(self._rows) != NOWHERE).any())

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message

    def __getitem__(self, index: Any) -> "Trouble":
        return Trouble(self._rows[index], self._checks)


def _describe(checks: tuple[tuple[str, str], ...], rows: np.ndarray) -> list[str]:
    lines = []
    for wanted, message in _MESSAGES.items():
        pairs = zip(checks, rows.tolist(), strict=True)
        found = {name: row for (kind, name), row in pairs if kind == wanted and row != NOWHERE}
        if wanted == REJECTED:
            lines += [message.format(subjects=repr(name), row=row) for name, row in found.items()]
        elif found:
            lines.append(message.format(subjects=", ".join(found), row=min(found.values())))
    return lines


def trouble_of(findings: Findings) -> Trouble:
    rows = jnp.array(list(findings.values()), jnp.int32) if findings else np.zeros(0, np.int32)
    return Trouble(rows, tuple(findings))  # type: ignore[arg-type]


def news(trouble: Trouble, known: Trouble) -> Trouble:
    """What a stream's latest row has added."""
    module: Any = jnp if is_traced((trouble, known)) else np
    rows = module.where(module.equal(trouble._rows, known._rows), NOWHERE, trouble._rows)
    return Trouble(rows, trouble._checks)


def warn(trouble: Trouble) -> None:
    """Warn of whatever was found, at the line that called the estimator."""
    if trouble:
        warnings.warn(trouble.message, TroubleWarning, stacklevel=callers_level(_is_core))


def _is_core(module: str) -> bool:
    return _is_ours(module) and not module.startswith("estimation.models")


def _is_ours(module: str) -> bool:
    return module.startswith("estimation.")


def callers_level(skipped: Callable[[str], bool] = _is_ours) -> int:
    """The `stacklevel` at which a warning names the first line outside the `skipped` modules."""
    frame, level = inspect.currentframe(), 0
    while frame and skipped(frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    return level


def warn_when_run(trouble: Trouble) -> Bool[Array, ""] | bool:
    """False; but traced code that uses it warns. Only a run in trouble calls back into Python."""
    return _call_back_if_found(trouble) if trouble._checks else False


@jax.jit
def _call_back_if_found(trouble: Trouble) -> Bool[Array, ""]:
    def on_host(trouble: Trouble) -> np.ndarray:
        trouble = jax.tree.map(np.asarray, trouble)
        warn(trouble)
        return np.zeros_like(trouble.found)

    def call_back() -> Array:
        like = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(on_host, like, trouble, vmap_method="broadcast_all") & found

    found = trouble.found
    # Under vmap a branch for each member would become a select, which always runs both sides.
    return lax.cond(unvmap_any(found), call_back, lambda: found & False)
