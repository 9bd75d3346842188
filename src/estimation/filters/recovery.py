"""A filter that gets another one back on track."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import ArrayLike, Float, PyTree

from ..core.data import Row
from ..core.system import System
from .base import Filter, Step
from .run import as_method
from .watchdog import Patience, Persistence, Watchdog


class Guarded(NamedTuple):
    inner: Any
    memory: Any


class Recovery(Filter):
    """Recovery from lock-out, for any filter.

    A filter that has lost track takes every true reading for an outlier. No single row can tell
    that from a faulty sensor, but time can. Once a sensor's readings have agreed with each other
    and contradicted the estimate for `patience`, the next step is made uncertain enough to believe
    them. Until then the reported covariance grows towards what they say.

        result = est.filter(model, data, est.Recovery("extended", patience=2.0))

    In the result, `extras["recovered"]` marks the rows that began afresh, and `extras["disputed"]`
    maps each sensor to how long it has been contradicting the estimate.

    Args:
        method: any `Filter`, or a name as for `est.filter`.
        patience: in the unit of the stamps; or a function from the innovation that began a dispute
            to such a time. It always takes at least five readings.
        sensors: the ones that may overrule the estimate; by default all.
        doubt: the standard deviation to add to each coordinate of the state, beyond what the
            reading itself calls for. By default each is doubted as far as it is correlated with
            the reading, which can be too far for an angle.
        watchdog: an `est.Watchdog` with evidence of your own, in place of the last three.
    """

    method: Filter
    watchdog: Watchdog

    def __init__(
        self,
        method: Filter | str = "extended",
        patience: Patience | None = None,
        *,
        sensors: Sequence[str] | str | None = None,
        doubt: Float[ArrayLike, " n"] | None = None,
        watchdog: Watchdog | None = None,
    ) -> None:
        self.method = as_method(method)
        if watchdog is None and patience is not None:
            self.watchdog = Persistence(patience, sensors, doubt)
        elif isinstance(watchdog, Watchdog) and all(x is None for x in (patience, sensors, doubt)):
            self.watchdog = watchdog
        else:
            raise TypeError("Recovery needs either a patience, or an est.Watchdog and no options")

    def init(self, system: System, u: PyTree) -> Guarded:
        return Guarded(self.method.init(system, u), self.watchdog.init(system, u))

    def step(self, system: System, carry: Guarded, row: Row) -> Step:
        memory, mended, row = self.watchdog.before(system, carry.memory, row)
        step = self.method.step(mended, carry.inner, row)  # type: ignore[arg-type]
        memory, result = self.watchdog.after(system, memory, row, step.result)
        extras = (step.result.extras or {}) | (result.extras or {})
        result = dataclasses.replace(result, extras=extras or None)
        return step._replace(carry=Guarded(step.carry, memory), result=result)
