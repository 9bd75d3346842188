"""Position and orientation from one inertial sensor and one marker."""

import dataclasses
import itertools
import warnings

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import estimation as est

from ..validation.quaternions import continuous
from . import passes
from .fixes import Fixes, check_metres, check_up, noise, placed
from .model import MarkerModel
from .passes import Pass
from .prepare import MISMATCH, false_distance, follow, jump_distance, misses
from .readings import Readings, Vectors, checked, pad, require_finite, rows_of, traced

_WINDOW = 12_288  # rows that are smoothed at once, which bounds the memory
_LONGEST_LATENCY = 0.07  # Beyond it, the model's extrapolation is poor.
_LONGEST_BLIND = 0.25  # seconds without inertial readings, after which the orientation is lost


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """One row per inertial sample, in the marker's frame.

    Attributes:
        position: the marker's, as the camera would have given it at that stamp. A causal one is
            NaN before the first fix.
        quat: w, x, y, z, from the sensor to the marker's frame.
        velocity: the sensor's.
        position_cov, cov: of the position, and of the orientation error's rotation vector.
        gyr_bias: to subtract from the readings.
        latency: how much later the marker stamps an instant than the sensor does.
        seen: whether the row has a fix.
        rejected: whether that fix was taken as false.
        lever_arm, lever_arm_cov: from the sensor to the marker, in the sensor's frame.
        heading_offset: the turn about z from the sensor's own earth frame to the marker's frame.
            That earth frame is magnetic east-north-up, or without `mag` the levelled first pose.
    """

    position: Vectors
    quat: Float[np.ndarray, "n 4"]
    velocity: Vectors
    position_cov: Float[np.ndarray, "n 3 3"]
    cov: Float[np.ndarray, "n 3 3"]
    gyr_bias: Vectors
    latency: Float[np.ndarray, " n"]
    seen: Bool[np.ndarray, " n"]
    rejected: Bool[np.ndarray, " n"]
    lever_arm: Float[np.ndarray, " 3"]
    lever_arm_cov: Float[np.ndarray, "3 3"]
    heading_offset: float


def track(
    t: ArrayLike,
    gyr: ArrayLike,
    acc: ArrayLike,
    mag: ArrayLike | None = None,
    *,
    position: ArrayLike,
    position_t: ArrayLike | None = None,
    causal: bool = False,
    model: MarkerModel | None = None,
    check: bool = True,
) -> Track:
    """Fuse an inertial sensor with a marker, bridging occlusions and rejecting false fixes.

    Args:
        t: (N,) stamps in seconds. They need not be even.
        gyr, acc: (N, 3) in rad/s and m/s², with gravity. NaN means "not measured".
        mag: (N, 3) in any unit; it holds the heading while the hand does not accelerate.
        position: (N, 3) in metres, in a frame with z up and any heading; NaN where hidden.
        position_t: the stamps of `position`, if it has its own.
        causal: whether each row may use only the samples up to its own.
        model: other noises and costs, or a known lever arm. By default the marker's noise is
            measured from the recording; if `causal`, from its first 100 fixes.
        check: whether to refuse values that cannot be in these units.
    """
    readings = checked(t, gyr, acc, mag, check)
    fixes = placed(readings, position, position_t)
    if check:
        check_metres(readings.t, fixes)
        check_up(readings, fixes)
    if model is None:
        model = MarkerModel(marker=est.StudentT(noise(readings.t, fixes, causal)))
    if not np.any(model.marker.scale):
        raise ValueError("the marker's noise must be above zero")

    with jax.enable_x64(True):
        pieces = [rows_of((readings, fixes), piece) for piece in _pieces(readings, fixes)]
        run = _joined([_solve(traced(model), imu, marker, causal) for imu, marker in pieces])
    rows, quat = run.rows, continuous(np.asarray(run.rows.state.orientation.wxyz))
    offset = (
        run.params["heading_offset"] if readings.mag.any() else 2 * np.arctan2(*quat[0, [3, 0]])
    )
    unknown = causal & (np.cumsum(fixes.seen) == 0)
    result = Track(
        position=np.where(unknown[:, None], np.nan, rows.position),
        quat=quat,
        velocity=rows.state.velocity,
        position_cov=rows.position_cov,
        cov=rows.cov,
        gyr_bias=rows.state.gyr_bias,
        seen=fixes.seen,
        rejected=misses(run, fixes) > false_distance(model),
        lever_arm=run.params["lever_arm"],
        lever_arm_cov=run.params_cov[1:, 1:],
        latency=rows.state.latency,
        heading_offset=float(np.angle(np.exp(1j * offset))),
    )
    _warn(result)
    return result


def _warn(result: Track) -> None:
    if (share := result.rejected.sum() / result.seen.sum()) > 0.25:
        warnings.warn(f"{share:.0%} of the fixes were rejected; {MISMATCH}", stacklevel=3)
    if (latency := np.abs(result.latency).max()) > _LONGEST_LATENCY:
        text = f"the marker seems {1e3 * latency:.0f} ms or more out of step; {MISMATCH}"
        warnings.warn(text, stacklevel=3)
    if result.cov[:, 2, 2].min() > 0.2**2:
        text = "the data do not determine the heading: the hand must accelerate sideways in view"
        warnings.warn(text, est.UndeterminedWarning, stacklevel=3)


def _pieces(readings: Readings, fixes: Fixes) -> list[slice]:
    """Start afresh after each long loss of inertial readings, where there are fixes to do so."""
    t, measured = readings.t, np.flatnonzero(readings.measured)
    resumed = measured[1:][np.diff(t[measured]) > max(_LONGEST_BLIND, 5 * readings.step)]
    cuts = [0]
    for row in resumed:
        if fixes.seen[cuts[-1] : row].sum() > 1 and fixes.seen[row:].sum() > 1:
            cuts.append(row)
    return [slice(*ends) for ends in itertools.pairwise([*cuts, len(t)])]


def _joined(parts: list[Pass]) -> Pass:
    """All the rows, with the parameters of the part that knows the lever arm best."""
    surest = min(parts, key=lambda part: np.trace(part.params_cov[1:, 1:]))
    return surest._replace(
        rows=jax.tree.map(lambda *x: np.concatenate(x), *(p.rows for p in parts))
    )


def _solve(model: MarkerModel, readings: Readings, fixes: Fixes, causal: bool) -> Pass:
    guide, u = follow(model, readings, fixes, causal)
    if causal:
        return guide
    far = misses(guide, fixes) > jump_distance(model)
    y = {"marker": np.where(far[:, None], np.nan, fixes.position)}
    # Its priors are so wide that centring them on the filter's values counts little twice.
    model = est.set_fields(model, guide.params)
    count, margin, parts = len(readings.t), _WINDOW // 16, []
    size = count if count <= _WINDOW else _WINDOW - 2 * margin
    for begin in range(0, count, size):
        low = max(min(begin - margin, count - _WINDOW), 0)
        window = np.arange(low, min(low + _WINDOW, count))
        data = pad(est.Data(*rows_of((readings.t, y, u), window)))
        guess = rows_of(guide.rows.state, np.pad(window, (0, len(data.dt) - len(window)), "edge"))
        started = dataclasses.replace(model, start=rows_of(guess, 0))
        run = jax.device_get(passes.smoothed(started, data, guess))
        require_finite(run.status, data.t)
        own = slice(begin - low, min(begin + size, count) - low)
        parts.append(run._replace(rows=rows_of(run.rows, own)))
    return _joined(parts)
