"""Failure as a value, so that one member of a batch can fail while the others finish."""

import enum
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..native import meshes
from .trees import is_floating, is_traced, select
from .trouble import Trouble, warn, warn_when_run

T = TypeVar("T")


class Cause(enum.IntEnum):
    """The values of `Status.code`."""

    OK = 0
    NOT_FINITE = 1
    INPUT_NOT_FINITE = 2
    INVALID_COST = 3
    TIME_BACKWARD = 4
    NOT_CONVERGED = 5
    STALLED = 6
    INFEASIBLE = 7
    UNDETERMINED = 8
    NO_PARTICLE_FITS = 9


_MESSAGES = {
    Cause.OK: "ok",
    Cause.NOT_FINITE: "{slot} is not finite{row}. Look for an infinite measurement, or run "
    "est.check_model to find a function or derivative of the model that gives NaN",
    Cause.INPUT_NOT_FINITE: "an input u is NaN or infinite{row}, and the model uses it. "
    "Only measurements may be missing: fill the input in",
    Cause.INVALID_COST: "the cost of {slot} is invalid{row}: its scale is negative, NaN or not "
    "lower-triangular, or its dof or threshold is not positive",
    Cause.TIME_BACKWARD: "time runs backward, or is not finite{row}",
    Cause.NOT_CONVERGED: "the smoother did not converge within max_iterations. "
    "Allow more, or give a better initial guess",
    Cause.STALLED: "the smoother did not converge: no step lowers the cost. The model may have "
    "a jump or a kink here, or the initial guess may be too poor",
    Cause.INFEASIBLE: "the hard constraint of {slot} cannot be met{row}: it conflicts with "
    "another, or with a step that has no noise. Give one of them a non-zero scale",
    Cause.UNDETERMINED: "the data cannot determine {slot}, alone or together with other "
    "parameters. Give it a prior, fix it, or record data that depend on it",
    Cause.NO_PARTICLE_FITS: "no particle can meet the hard constraint of {slot}{row}. "
    "Give it a non-zero scale",
}


class Status(eqx.Module):
    """Whether an estimate succeeded, and if not, the first `Cause` and its row (or -1)."""

    code: Int[Array, "..."]
    row: Int[Array, "..."]
    slot: Int[Array, "..."]
    slots: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.code == 0

    @property
    def message(self) -> str:
        """The cause in words; for a batch, those of the first few members that failed."""
        code, row, slot = (np.asarray(x) for x in (self.code, self.row, self.slot))
        if not code.ndim:
            return self._describe(int(code), int(row), int(slot))
        failed = [tuple(index) for index in np.argwhere(code).tolist()]
        lines = [f"{list(i)}: {self._describe(code[i], row[i], slot[i])}" for i in failed[:5]]
        return "\n".join([f"{len(failed)} of {code.size} failed", *lines]) if failed else "ok"

    def _describe(self, code: int, row: int, slot: int) -> str:
        name = self.slots[slot] if self.slots else "the estimate"
        return _MESSAGES[Cause(code)].format(slot=name, row=f" at row {row}" if row >= 0 else "")

    def __bool__(self) -> bool:
        return bool(np.all(self.ok))

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message

    def __getitem__(self, index: Any) -> "Status":
        return jax.tree.map(lambda x: x[index], self)


def success(slots: tuple[str, ...] = ()) -> Status:
    return Status(jnp.int32(0), jnp.int32(-1), jnp.int32(0), slots)


def flag(status: Status, failed: Any, cause: Any, slot: Any = 0, row: Any = -1) -> Status:
    """Record a failure, unless there is an earlier one."""
    new = Status(jnp.int32(cause), jnp.int32(row), jnp.int32(slot), status.slots)
    return select(status.ok & failed, new, status)


class EstimationError(RuntimeError):
    """An estimator failed. `result` holds what it computed, with its `status`."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


# Part of jit's cache key, so that a function traced without checks is never reused with them.
_silenced = jax.make_user_context(False)


def never_throwing(silence: bool) -> AbstractContextManager[Any]:
    """A context in which every estimator acts as with `throw=False`."""
    return _silenced(silence)


def checked(
    result: T, status: Status, throw: bool, detail: str = "", trouble: Trouble | None = None
) -> T:
    """Raise if `status` is a failure, and warn of `trouble`: at once, or when traced code runs.

    Traced code does neither without `throw`, and so never calls back into Python.
    """
    if _silenced.value:
        return result
    if throw and not is_traced(status) and not status:
        hint = f"\nIt may be because {trouble}" if not is_traced(trouble) and trouble else ""
        raise EstimationError(status.message + detail + hint, result)
    if trouble is not None and not is_traced(trouble):
        warn(trouble)
    if not (throw and is_traced((status, trouble))):
        return result
    failed = meshes.hidden(_report_when_run, status, trouble if is_traced(trouble) else None)
    # Each array depends on the check separately, so the unused ones can still be dropped.
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x) if is_floating(x) else x, result)


def _report_when_run(status: Status, trouble: Trouble | None) -> Bool[Array, ""]:
    """Whether the run failed. Traced code that uses this raises or warns."""
    slots = range(max(len(status.slots), 1))
    hint = " (With throw=False, the status gives the row and the other members finish.)"
    messages = [f"{status._describe(code, -1, slot)}.{hint}" for code in Cause for slot in slots]
    which = status.code * len(slots) + status.slot
    failed = eqx.branched_error_if(~status.ok, ~status.ok, which, messages)
    return failed if trouble is None else failed | warn_when_run(trouble)
