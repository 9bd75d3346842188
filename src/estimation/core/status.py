"""Failure as a value, so that one member of a batch can fail while the others finish."""

import enum
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..native import meshes
from .tracing import namespace, on_host
from .trees import is_floating, is_traced, select
from .trouble import Trouble, callers_level, warn, warn_when_run

T = TypeVar("T")

_WHOLE = "the estimate"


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
    IMPLAUSIBLE = 10
    MISFIT = 11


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
    Cause.IMPLAUSIBLE: "the readings or parameters cannot be right{row}: check their units, axes "
    "and ranges. The same call outside jit, vmap and grad says more",
    Cause.MISFIT: "the readings disagree with the estimate{row}, so the model does not describe "
    "them. The same call outside jit, vmap and grad says more",
}
_STOPPED_SHORT = (Cause.NOT_CONVERGED, Cause.STALLED)


class ConvergenceWarning(RuntimeWarning, UserWarning):
    """A solver stopped short of the optimum, and its best estimate was returned."""


class Status(eqx.Module):
    """Whether an estimate succeeded, and if not, the first `Cause` and its row (or -1)."""

    code: Int[Array, "..."]
    row: Int[Array, "..."]
    slot: Int[Array, "..."]
    slots: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def success(cls) -> "Status":
        """A status without a failure, for checks of your own to start from."""
        return cls(np.int32(Cause.OK), np.int32(-1), np.int32(0))  # type: ignore[arg-type]

    @classmethod
    def of_check(
        cls, check: Callable[..., Any], *values: Any, cause: Cause = Cause.IMPLAUSIBLE
    ) -> "Status":
        """Run `check(*values)`: NumPy code that raises a `ValueError` to refuse them.

        A trace cannot raise, so there the check runs on the host and a refusal becomes `cause`.
        `jit` drops it if the status is not read.
        """
        if not is_traced(values):
            check(*on_host(values))
            return cls.success()
        traced, known = eqx.partition(values, lambda leaf: isinstance(leaf, jax.core.Tracer))

        def refuses(found: Any) -> np.ndarray:
            try:
                check(*eqx.combine(jax.tree.map(np.asarray, found), on_host(known)))
            except ValueError:
                return np.array(True)
            return np.array(False)

        like, traced = jax.ShapeDtypeStruct((), bool), jax.lax.stop_gradient(traced)
        failed = jax.pure_callback(refuses, like, traced, vmap_method="sequential")
        return cls.success().flagged(failed, cause)

    def flagged(self, failed: Any, cause: Cause, row: Any = -1) -> "Status":
        """With `cause` where `failed` holds, unless there is a failure already."""
        xp, fresh = namespace(self, failed, row), self.ok & failed
        pairs = ((cause, self.code), (row, self.row), (0, self.slot))
        code, row, slot = (xp.where(fresh, new, old).astype(np.int32) for new, old in pairs)
        return Status(code, row, slot, self.slots)

    def then(self, later: "Status") -> "Status":
        """This one's failure if it has one, or else that of a `later` stage."""
        own = self.slots or (_WHOLE,)
        shifted = later.slot + len(own) * bool(later.slots)
        xp, pairs = namespace(self, later), ((later.code, self.code), (later.row, self.row))
        code, row = (xp.where(self.ok, new, old) for new, old in pairs)
        slot = xp.where(self.ok, shifted * (later.code != 0), self.slot).astype(np.int32)
        return Status(code, row, slot, own + later.slots)

    def announce(self, subject: str, advice: str = "") -> None:
        """What an entry point does about a failure of its solve of `subject`.

        A solver that stopped short has still lowered the cost, so that is a `ConvergenceWarning`.
        Any other failure is an `EstimationError`. A traced status does neither; return it.
        """
        if is_traced(self) or self or _silenced.value:
            return
        remedy = f"; {advice}" if advice else ""
        if np.isin(self.code, (Cause.OK, *_STOPPED_SHORT)).all():
            text = f"the solver stopped short of the optimum for {subject}{remedy}"
            warnings.warn(text, ConvergenceWarning, stacklevel=callers_level())
        else:
            raise EstimationError(f"{subject} could not be estimated: {self.message}{remedy}")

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
        name = self.slots[slot] if self.slots else _WHOLE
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


def gravest(statuses: Status) -> Status:
    """The first failure of a batch; but one that only stopped short gives way to any other."""
    stopped_short = jnp.isin(statuses.code, jnp.array(_STOPPED_SHORT))
    return statuses[jnp.argmax(jnp.where(statuses.ok, 0, 2 - stopped_short))]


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
