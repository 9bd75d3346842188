"""Where each fit starts, and which samples it uses: sorting and voting, which have no derivative.

They are NumPy code. Under a trace `decided` runs them on the host, so both start alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

import estimation as est
from estimation import inertial
from estimation.arrays import is_traced, padded

from .. import tracing
from .ellipsoids import RoughEllipsoid, conditioning
from .poses import require_poses, usable_moves
from .prepare import move_spans, preintegrated

T = TypeVar("T")

_MAG_SAMPLES = 1024
_LEAST_MAG_SAMPLES = 20
# Samples are counted in a grid of cells, each numbered by its three places as digits.
_CELLS_ACROSS, _CELL_BASE = 8, 1024.0
_LEAST_MOVES = 5
# Below this `conditioning`, not even a scale and a bias for each axis can be told apart.
_HOPELESS_CONDITIONING = 0.01
# A knock splits a pose in two; the "move" between the halves would understate the errors.
_SMALLEST_MOVE = np.radians(2)
# Seconds over which the accelerometer is averaged, to stand in for up during a move.
_UP_SECONDS = 0.1
# rad: how far a move may end from its pose under the gyroscope's rough gain.
ROUGH_MOVE_NOISE = 0.02
# After a change of the gain by this share, about its square is left.
_SMALL_CHANGE, _MOST_ROUNDS = 0.02, 5
# Ratios of singular values: of the gain's equations, and of the gain itself.
_LEAST_SPREAD, _MOST_UNEQUAL_AXES = 2e-3, 10
_UNDETERMINED_GAIN = (
    "the moves do not determine the gyroscope's gain; between poses, tilt the sensor about each "
    "of its axes in turn, from several starting poses"
)
# The share by which a force may differ from gravity, and still show the vertical.
_CALM_FORCE = 0.05
_LEAST_DIP_NOISE = 1e-4  # rad


def decided(function: Callable[..., T], blank: T, *arrays: Any) -> tuple[T, est.Status]:
    """`function(*arrays)`, which has the shapes of `blank`, as a constant for `grad`.

    Under a trace its `ValueError` cannot be raised, and becomes NaN and a failed status.
    """
    if not is_traced(arrays):
        return function(*arrays), est.Status.success()

    def unknown(leaf: Any) -> np.ndarray:
        # 32 bits will do for a start, and the callback's thread may not have float64 enabled.
        fill = {"f": np.float32("nan"), "i": np.int32(0), "b": np.False_}
        return np.full(np.shape(leaf), fill[np.asarray(leaf).dtype.kind])

    found, status = tracing.decided(function, jax.tree.map(unknown, blank), *arrays)
    return jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, found), status


def accelerometer_start(poses: Float[np.ndarray, "poses 3"], acc: np.ndarray) -> RoughEllipsoid:
    count = require_poses(poses, acc)
    rough = RoughEllipsoid.through(poses)
    if conditioning(rough.directions(poses), cross_terms=False) < _HOPELESS_CONDITIONING:
        raise ValueError(
            f"the {count} poses do not determine the accelerometer's scale and bias; point each "
            "axis both up and down, and add poses in between"
        )
    return rough


class GyroscopeStart(NamedTuple):
    """`correction` turns the output into rad/s. `skipped` moves were not whole."""

    correction: Float[Any, "3 3"]
    usable: Bool[Any, " moves"]
    skipped: Int[Any, ""]

    @classmethod
    def blank(cls, moves: int) -> "GyroscopeStart":
        return cls(np.eye(3), np.zeros(moves, bool), 0)

    @classmethod
    def of(
        cls,
        t: np.ndarray,
        periods: np.ndarray,
        gyr: np.ndarray,
        rates: np.ndarray,
        forces: np.ndarray,
        ups: Float[np.ndarray, "poses 3"],
    ) -> "GyroscopeStart":
        """`rates` are `gyr` less its bias, and `forces` are calibrated; neither has a gap."""
        whole = np.isin(np.arange(len(periods) - 1), usable_moves(t, gyr, periods))
        usable = whole & (inertial.angle_between(ups[:-1], ups[1:]) > _SMALLEST_MOVE)
        if usable.sum() < _LEAST_MOVES:
            raise ValueError(
                f"the gyroscope needs {_LEAST_MOVES} moves between still poses, and there are "
                f"{usable.sum()}, besides {np.sum(~whole)} with gaps, clipping or over a minute's "
                "length"
            )
        steps = np.diff(inertial.integral(t, rates), axis=0)
        width = max(1, round(_UP_SECONDS / np.median(np.diff(t))))
        up = inertial.unit(ndimage.uniform_filter1d(forces, width, axis=0))
        spans, before, after = move_spans(periods)[usable], ups[:-1][usable], ups[1:][usable]
        # Up changes by up × C · step, which is linear in C if the accelerometer stands in for up.
        # That gives a start for any unit, order and sign of the axes.
        middles = (up[:-1] + up[1:]) / 2
        moments = np.array([steps[a:b].T @ middles[a:b] for a, b in spans])
        design = np.cross(moments[:, None], np.eye(3)[:, None]).reshape(-1, 9, 3).mT
        correction = _robust_solution(design, after - before)
        if np.linalg.cond(correction) > _MOST_UNEQUAL_AXES:
            raise ValueError(_UNDETERMINED_GAIN)
        # The legs are exact only near the gain that they are integrated under.
        for _ in range(_MOST_ROUNDS):
            turns, slopes = preintegrated(t, rates @ correction.T, spans)
            carried = inertial.rotate(turns, after)
            design = np.cross(slopes.reshape(-1, 3, 9).mT, carried[:, None]).mT
            change = _robust_solution(design, before - carried)
            correction = correction + change @ correction
            if np.abs(change).max() < _SMALL_CHANGE:
                break
        return cls(correction, usable, np.sum(~whole))


def _robust_solution(
    design: Float[np.ndarray, "moves 3 9"], sides: Float[np.ndarray, "moves 3"]
) -> Float[np.ndarray, "3 3"]:
    weights = np.ones((len(design), 1))
    for _ in range(_MOST_ROUNDS):
        rows = (design * weights[..., None]).reshape(-1, 9)
        solution, _, _, spreads = np.linalg.lstsq(rows, (sides * weights).ravel())
        misses = inertial.length(design @ solution - sides)[:, None]
        weights = 1 / np.hypot(1, misses / (2 * np.median(misses) + ROUGH_MOVE_NOISE))
    if not spreads[-1] > _LEAST_SPREAD * spreads[0]:
        raise ValueError(_UNDETERMINED_GAIN)
    return solution.reshape(3, 3)


class Choice(NamedTuple):
    """A fixed number of rows, of which only those `used` count."""

    rows: Int[Any, " samples"]
    used: Bool[Any, " samples"]

    @classmethod
    def of(cls, rows: np.ndarray, among: int) -> "Choice":
        size = min(among, _MAG_SAMPLES)
        return cls(
            padded(rows, size) if len(rows) else np.zeros(size, int), np.arange(size) < len(rows)
        )

    @classmethod
    def blank(cls, among: int) -> "Choice":
        return cls.of(np.arange(0), among)


def iron_start(mag: Float[np.ndarray, "n 3"]) -> tuple[RoughEllipsoid, Choice]:
    known = np.flatnonzero(np.isfinite(mag[:, 0]))
    if len(known) < _LEAST_MAG_SAMPLES:
        raise ValueError(f"mag has {len(known)} samples; calibration needs {_LEAST_MAG_SAMPLES}")
    rows = known[_spread_out(mag[known])]
    return RoughEllipsoid.through(mag[rows]), Choice.of(rows, len(mag))


class AlignmentStart(NamedTuple):
    """A turn into the accelerometer's frame, and the dip with its scatter under that turn."""

    quat: Float[Any, " 4"]
    dip: Float[Any, ""]
    noise: Float[Any, ""]
    choice: Choice

    @classmethod
    def blank(cls, among: int) -> "AlignmentStart":
        return cls(np.array([1.0, 0, 0, 0]), 0.0, 1.0, Choice.blank(among))

    @classmethod
    def of(cls, fields: Float[np.ndarray, "n 3"], acc: np.ndarray) -> "AlignmentStart":
        """From corrected fields. No row is used if too few are calm."""
        sizes = inertial.length(acc)
        calm = np.abs(sizes / np.median(sizes[sizes > 0]) - 1) < _CALM_FORCE
        rows = np.flatnonzero(calm & inertial.is_measured(fields))
        if len(rows) < _LEAST_MAG_SAMPLES:
            return cls.blank(len(acc))
        rows = rows[_spread_out(inertial.unit(fields[rows]))]
        # up · M field is linear in M, which gives a start for any order and sign of the axes.
        products = inertial.unit(acc[rows])[:, :, None] * inertial.unit(fields[rows])[:, None, :]
        products = products.reshape(-1, 9)
        left, _, right = np.linalg.svd(np.linalg.eigh(np.cov(products.T))[1][:, 0].reshape(3, 3))

        def dips(turn: np.ndarray) -> np.ndarray:
            return np.arcsin(np.clip(-products @ turn.ravel(), -1, 1))

        turns = left @ right * np.linalg.det(left @ right), np.eye(3)
        turn = min(turns, key=lambda turn: dips(turn).std())
        noise, choice = max(dips(turn).std(), _LEAST_DIP_NOISE), Choice.of(rows, len(acc))
        return cls(inertial.quat_from_matrix(turn), np.median(dips(turn)), noise, choice)


def _spread_out(points: np.ndarray) -> np.ndarray:
    """At most `MAG_SAMPLES` rows, among which no resting pose outweighs the motion."""
    size = np.ptp(np.percentile(points, [1, 99], axis=0), axis=0).max()
    places = np.floor(points * _CELLS_ACROSS / (size or 1)) % _CELL_BASE
    cells = np.unique(places @ _CELL_BASE ** np.arange(3), return_inverse=True)[1]
    chances = max(20, len(points) / 100) / np.bincount(cells)[cells]
    rows = np.flatnonzero(np.random.default_rng(0).random(len(points)) < chances)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAG_SAMPLES)).astype(int)]
