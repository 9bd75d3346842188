"""The result of a Monte Carlo study, and its statistics."""

import json
import math
import os
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from ..core.status import Cause
from ..core.trees import suggestion
from ..io import open_output, write_table
from . import intervals, store
from .chunks import Chunk, Outcomes
from .intervals import Interval
from .study import Condition

NOT_RUN = -1


class Consistency(NamedTuple):
    """A mean NEES or NIS per degree of freedom, and the 95 % range of a consistent Gaussian's."""

    ratio: float
    low: float
    high: float
    verdict: Literal["consistent", "overconfident", "underconfident", "unknown"]


class Difference(NamedTuple):
    """A paired mean difference, and the p-value of Wilcoxon's signed-rank test."""

    mean: Interval
    p_value: float


class Trials:
    """Every trial of a study. Print it for a summary.

    `metrics[name]` and `status` have the shape (conditions, estimators, trials). A status is a
    `Cause`; failed trials stay in both, and are left out of every statistic but `failure_rate`.
    `condition` may be left out of the methods when there is only one.
    """

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description
        self.conditions: list[Condition] = description["conditions"]
        self.estimators: list[str] = description["estimators"]
        shape = (len(self.conditions), len(self.estimators), description["trials"])
        self.status = np.full(shape, NOT_RUN, np.int8)
        self.metrics: dict[str, np.ndarray] = {}

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Trials":
        """Open a study's folder. A trial that has not run yet has the status -1."""
        header = store.read_header(Path(folder))
        trials = cls(header.description)
        for chunk, outcomes, _ in store.read_chunks(Path(folder), header):
            trials._add(chunk, outcomes)
        return trials

    def _add(self, chunk: Chunk, outcomes: Outcomes) -> None:
        for number, estimator in enumerate(self.estimators):
            for name, values in sorted(outcomes[estimator].items()):
                if name != "status" and name not in self.metrics:
                    self.metrics[name] = np.full(self.status.shape, np.nan)
                target = self.status if name == "status" else self.metrics[name]
                target[chunk.condition, number, chunk.start : chunk.stop] = values

    def _forget(self, chunk: Chunk) -> None:
        self.status[chunk.condition, :, chunk.start : chunk.stop] = NOT_RUN
        for values in self.metrics.values():
            values[chunk.condition, :, chunk.start : chunk.stop] = np.nan

    def _index(self, estimator: str, condition: Condition | None) -> tuple[int, int]:
        if estimator not in self.estimators:
            raise ValueError(
                f"no estimator {estimator!r}; {suggestion(estimator, self.estimators)}"
            )
        condition = (
            self.conditions[0] if condition is None and len(self.conditions) == 1 else condition
        )
        if condition not in self.conditions:
            raise ValueError(f"the condition must be one of {self.conditions}, not {condition}")
        return self.conditions.index(condition), self.estimators.index(estimator)

    def _usable(
        self, metric: str, estimators: list[str], condition: Condition | None
    ) -> np.ndarray:
        """One row per estimator, of the trials in which all of them succeeded."""
        if metric not in self.metrics:
            raise ValueError(f"no metric {metric!r}; {suggestion(metric, self.metrics)}")
        places = tuple(zip(*(self._index(name, condition) for name in estimators), strict=True))
        values = self.metrics[metric][places]
        return values[:, ((self.status[places] == Cause.OK) & np.isfinite(values)).all(axis=0)]

    def values(self, metric: str, estimator: str, condition: Condition | None = None) -> np.ndarray:
        """A metric in the trials that succeeded."""
        return self._usable(metric, [estimator], condition)[0]

    def failed(self, estimator: str, condition: Condition | None = None) -> np.ndarray:
        """The numbers of the trials that failed, for `Study.replay`."""
        return np.flatnonzero(self.status[self._index(estimator, condition)] > 0)

    def failure_rate(self, estimator: str, condition: Condition | None = None) -> Interval:
        status = self.status[self._index(estimator, condition)]
        failed, run = int((status > 0).sum()), int((status != NOT_RUN).sum())
        return intervals.proportion(failed, run) if run else intervals.UNKNOWN

    def mean(self, metric: str, estimator: str, condition: Condition | None = None) -> Interval:
        """The mean; for a metric whose name ends in "rmse", the root of the mean square."""
        pool = intervals.root_mean_square if metric.endswith("rmse") else intervals.mean
        return pool(self.values(metric, estimator, condition))

    def quantile(
        self, metric: str, estimator: str, share: float, condition: Condition | None = None
    ) -> Interval:
        return intervals.quantile(self.values(metric, estimator, condition), share)

    def difference(
        self, metric: str, first: str, second: str, condition: Condition | None = None
    ) -> Difference:
        """`first` minus `second`, trial by trial."""
        change = np.subtract(*self._usable(metric, [first, second], condition))
        p_value = stats.wilcoxon(change).pvalue if change.any() else 1 if len(change) else math.nan
        return Difference(intervals.mean(change), float(p_value))

    def rank_test(self, metric: str, condition: Condition | None = None) -> float:
        """The p-value that all estimators do alike: Friedman's test, or Wilcoxon's for two."""
        if len(self.estimators) < 3:
            return self.difference(metric, self.estimators[0], self.estimators[-1], condition)[1]
        values = self._usable(metric, self.estimators, condition)
        if not np.ptp(values, axis=0).any():
            return 1.0 if values.size else math.nan
        return float(stats.friedmanchisquare(*values).pvalue)

    def consistency(
        self, estimator: str, metric: str = "nees", condition: Condition | None = None
    ) -> Consistency:
        """Test "nees" or "nis". Errors are correlated in time, so NEES counts one row a trial.

        A verdict also needs the trials' own spread to rule out 1, which allows for heavy tails.
        """
        found = self.mean(metric, estimator, condition)
        if not (dof := self.values(f"{metric}_dof", estimator, condition).sum()) > 0:
            return Consistency(found.value, math.nan, math.nan, "unknown")
        low, high = intervals.chi_square_ratio(dof)
        if found.value > high and found.low > 1:
            return Consistency(found.value, low, high, "overconfident")
        shy = found.value < low and found.high < 1
        return Consistency(found.value, low, high, "underconfident" if shy else "consistent")

    def bound(self, condition: Condition | None = None) -> float | None:
        """The posterior Cramér-Rao bound on a filter's `rmse`, if the study has one."""
        bounds = self.description.get("bounds")
        return bounds[self._index(self.estimators[0], condition)[0]] if bounds else None

    def columns(self) -> dict[str, np.ndarray]:
        """A table with a row for each condition, estimator and trial."""

        def along(axis: int, values: Any) -> np.ndarray:
            shape = [-1 if i == axis else 1 for i in range(3)]
            return np.broadcast_to(np.reshape(values, shape), self.status.shape).ravel()

        causes = np.array([*(cause.name.lower() for cause in Cause), "not_run"], object)
        return {
            "trial": along(2, np.arange(self.status.shape[2])),
            **{name: along(0, [c[name] for c in self.conditions]) for name in self.conditions[0]},
            "estimator": along(1, np.array(self.estimators, object)),
            "status": causes[self.status.ravel()],
            **{name: values.ravel() for name, values in self.metrics.items()},
        }

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Write `columns` as CSV, or as Parquet with the study's description in its metadata."""
        if Path(path).suffix.lower() != ".parquet":
            write_table(path, self.columns())
            return
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise RuntimeError("Parquet needs pyarrow, from the extra 'formats'") from None
        described = {"format": store.FORMAT, "version": 1, **self.description}
        table = pyarrow.table(self.columns(), metadata={"estimation": json.dumps(described)})
        with open_output(path) as file:
            pyarrow.parquet.write_table(table, file)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the summaries and their plots as one HTML page."""
        from .trials_summary import trials_report

        trials_report(self).save(path)

    def __str__(self) -> str:
        from .trials_summary import trials_text

        return trials_text(self)
