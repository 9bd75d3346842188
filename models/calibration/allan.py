"""The Allan deviation of a sensor at rest, and the noise terms that it shows."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from estimation.inertial import as_stamps

from .solving import CalibrationWarning

FLICKER = np.sqrt(2 * np.log(2) / np.pi)
_LEAST_SAMPLES = 200
# Seconds. A shorter recording shows nothing of the bias, and too little of the white noise's slope.
_LEAST_SECONDS = 30.0
# Noise makes a curve fall and then rise. A peak this far above both its sides is something else.
_LARGEST_HUMP = 2.5
# Noise densities, some ten times those of the cheapest sensors, judged where a hand sways.
_LOUDEST, _SWAY_SECONDS = {"gyr": (0.005, "rad/s"), "acc": (0.04, "m/s²")}, 0.5
_LARGEST_BIAS = np.radians(35)  # per second: 20° on every axis


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class AllanDeviation:
    """The curve, and its fit σ²(τ) = N²/τ + (0.664 B)² + K² τ/3, per axis and in the input's unit.

    `noise_density` and `bias_walk` are the two terms that `SensorModel` and the filters take.

    Attributes:
        tau: averaging times in seconds.
        deviation: the overlapping Allan deviation at each.
        relative_std: its rough relative uncertainty, 1/√(2 (duration/τ − 1)).
        noise_density: N, per √Hz.
        bias_instability: B.
        random_walk: K, per √s.
        bias_walk: the random walk that, beside N alone, gives the fitted curve's minimum. It is K
            if B is zero, and otherwise stands in for both. If the curve is still falling at the
            longest τ, it is an upper bound.
    """

    tau: Float[np.ndarray, " taus"]
    deviation: Float[np.ndarray, "taus *axes"]
    relative_std: Float[np.ndarray, " taus"]
    noise_density: Float[np.ndarray, "*axes"]
    bias_instability: Float[np.ndarray, "*axes"]
    random_walk: Float[np.ndarray, "*axes"]
    bias_walk: Float[np.ndarray, "*axes"]

    def fitted(self, tau: ArrayLike) -> Float[np.ndarray, "taus *axes"]:
        """The deviation that the three terms give at `tau`."""
        terms = np.array([self.noise_density, self.bias_instability, self.random_walk])
        return np.sqrt(_shapes(np.asarray(tau, float)) @ terms**2)


def allan_deviation(
    t: ArrayLike, values: ArrayLike, *, tau: ArrayLike | None = None
) -> AllanDeviation:
    """Analyse (N,) or (N, axes) samples of a sensor at rest. NaN and gaps in `t` are skipped.

    `tau` is rounded to whole samples; by default it has eight values a decade, up to a fifth of
    the recording. The noise terms always come from the default values. A `CalibrationWarning` says
    if the recording is shorter than 30 s, or if the sensor seems to move.
    """
    stamps, samples = as_stamps(t), np.asarray(values, float)
    if samples.ndim not in (1, 2) or len(samples) != len(stamps):
        raise ValueError(f"values has shape {samples.shape}, and t {stamps.shape}")
    columns = samples.reshape(len(samples), -1).T
    known = np.isfinite(columns).all(axis=0)
    if known.sum() < _LEAST_SAMPLES:
        raise ValueError(f"the Allan deviation needs {_LEAST_SAMPLES} samples, not {known.sum()}")
    step, slots = _slots(stamps[known])
    columns = columns[:, known] - columns[:, known].mean(axis=1, keepdims=True)
    counts, sums = np.zeros(slots[-1] + 2), np.zeros((len(columns), slots[-1] + 2))
    counts[slots + 1], sums[:, slots + 1] = 1, columns
    counts, sums = counts.cumsum(), sums.cumsum(axis=1)

    def curve(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variances = np.array([_variance(sums, counts, size) for size in sizes])
        return sizes * step, variances, 1 / np.sqrt(2 * np.maximum(len(slots) / sizes - 1, 1))

    exponents = np.arange(np.floor(8 * np.log10(step)), 8 * np.log10(step * len(slots) / 5))
    sizes = np.unique(np.maximum(np.round(10 ** (exponents / 8) / step), 1)).astype(int)
    times, variances, spread = curve(sizes)
    # A sensor's own low-pass filter bends the first decade of the curve.
    used = (sizes >= min(10, sizes[-1] / 10)) & np.isfinite(variances[:, 0])
    if used.sum() < 3:
        raise ValueError("the recording has too many gaps for an Allan deviation")
    terms = np.array([_fit(times[used], one[used], spread[used]) for one in variances.T]).T
    if doubt := _doubt(columns, step, times[used], variances[used], spread[used]):
        warnings.warn(doubt, CalibrationWarning, stacklevel=2)
    if tau is not None:
        sizes = np.round(np.atleast_1d(np.asarray(tau, float)) / step)
        if not ((sizes >= 1) & (sizes <= len(slots) / 2)).all():
            raise ValueError(f"tau must be from {step:g} to {step * len(slots) / 2:g} s")
        times, variances, spread = curve(sizes.astype(int))
    density, instability, walk, effective = terms.reshape(4, *samples.shape[1:])
    return AllanDeviation(
        tau=times,
        deviation=np.sqrt(variances).reshape(-1, *samples.shape[1:]),
        relative_std=spread,
        noise_density=density,
        bias_instability=instability,
        random_walk=walk,
        bias_walk=effective,
    )


def _slots(t: np.ndarray) -> tuple[float, np.ndarray]:
    """The sample period, and each sample's place on a regular clock. Jitter is not a gap."""
    steps = np.diff(t)
    regular = steps <= 5 * np.percentile(steps, 95)
    step = float(steps[regular].mean())
    # Beyond the recording's own length, a longer gap changes nothing.
    advances = np.where(regular, 1, np.minimum(np.round(steps / step), len(t) // 2)).astype(int)
    return step, np.r_[0, advances.cumsum()]


def _variance(sums: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    # Windows that start within a twentieth of their length of each other add almost nothing.
    stride = max(1, size // 20)
    total, count = (
        [
            x[..., (k + 1) * size : len(counts) - (1 - k) * size : stride]
            - x[..., k * size : len(counts) - (2 - k) * size : stride]
            for k in (0, 1)
        ]
        for x in (sums, counts)
    )
    full = np.minimum(*count) >= 0.9 * size
    if not full.any():
        return np.full(len(sums), np.nan)
    change = total[1] / np.maximum(count[1], 1) - total[0] / np.maximum(count[0], 1)
    return change**2 @ full / (2 * full.sum())


def _shapes(tau: np.ndarray) -> np.ndarray:
    return np.stack([1 / tau, np.full_like(tau, FLICKER**2), tau / 3], axis=-1)


def _fit(tau: np.ndarray, variance: np.ndarray, spread: np.ndarray) -> list[float]:
    """N, B, K and the effective walk, by non-negative least squares on relative errors."""
    if not (variance > 0).all():
        return [0.0] * 4
    shapes, expected = _shapes(tau), variance
    for _ in range(5):
        # No real sensor follows the three terms to better than a few percent.
        weights = 1 / (expected * np.hypot(spread, 0.02))
        design = shapes * weights[:, None]
        sizes = np.linalg.norm(design, axis=0)
        squares = nnls(design / sizes, variance * weights)[0] / sizes
        expected = shapes @ squares
    density, instability, walk = np.sqrt(squares)
    # With little white noise the match runs away, so it may not top the curve at its minimum.
    ceiling = np.sqrt(3 * expected.min() / tau[expected <= 1.01 * expected.min()][-1])
    matched = np.sqrt(3) * expected.min() / (2 * density) if density else ceiling
    return [density, instability, walk, max(min(matched, ceiling), walk)]


def _doubt(
    columns: np.ndarray, step: float, tau: np.ndarray, variances: np.ndarray, spread: np.ndarray
) -> str | None:
    """Why the terms are not the sensor's noise: too few seconds, a jolt, or lasting motion."""
    if (seconds := step * columns.shape[1]) < _LEAST_SECONDS:
        return (
            f"the recording has only {seconds:.3g} s; noise terms need {_LEAST_SECONDS:g} s at "
            "rest, and those of the bias an hour"
        )
    size = int(np.clip(0.5 / step, 1, columns.shape[1] // 20))
    blocks = columns[:, : columns.shape[1] // size * size].reshape(len(columns), -1, size)
    jumps = np.abs(np.diff(blocks.mean(axis=2), axis=1))
    noise = np.median(blocks.std(axis=2), axis=1) if size > 1 else np.median(jumps, axis=1)
    moved = (jumps > 10 * noise[:, None]) & (noise[:, None] > 0)
    if moved.any():
        seconds = (moved.any(axis=0).argmax() + 1) * size * step
        return f"the sensor seems to move after {seconds:.0f} s; noise terms need it at rest"
    margin = (1 + 2 * spread[:, None]) ** 2
    ceilings = variances * margin
    sides = np.minimum.accumulate(ceilings), np.minimum.accumulate(ceilings[::-1])[::-1]
    humps = (variances / margin > _LARGEST_HUMP**2 * np.maximum(*sides)).any(axis=1)
    if humps.any():
        return (
            f"the sensor seems to move or vibrate: its curve has a hump from {tau[humps][0]:.2g} "
            "s, which noise cannot make; noise terms need it at rest"
        )
    return None


def beyond_noise(curves: Mapping[str, AllanDeviation], gyr: np.ndarray | None) -> str | None:
    """What shows motion in curves of "gyr" and "acc" in SI units, whatever their shape."""
    for kind, (most, unit) in _LOUDEST.items():
        if (curve := curves.get(kind)) is not None:
            nearest = np.abs(np.log(curve.tau / _SWAY_SECONDS)).argmin()
            level = np.max(curve.deviation[nearest]) * np.sqrt(min(curve.tau[nearest], 1))
            if level > most:
                return (
                    f"the sensor moves: {kind} varies by {np.max(curve.deviation[nearest]):.2g} "
                    f"{unit} over {curve.tau[nearest]:.2g} s; noise terms need it at rest"
                )
    if gyr is not None and (rate := np.linalg.norm(np.nanmedian(gyr, axis=0))) > _LARGEST_BIAS:
        return f"the sensor turns at {rate:.2g} rad/s; noise terms need it at rest"
    return None
