"""When a sensor is at rest: from the past alone, block by block, or in a whole raw recording."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage

from ..arrays import concrete, is_traced, namespace, stop_gradient
from .checks import as_stamps, as_vectors
from .vectors import Scalars, Vectors, length, root

_FEWEST_ROWS = 5

# Of `Stillness`. The largest scatter within a block, and drift of its mean: rad/s, then m/s².
_GYR_SCATTER, _GYR_DRIFT = 0.06, 0.003
_ACC_SCATTER, _ACC_DRIFT = 1.0, 0.04
# Standard errors by which a block's mean may differ from the rest's.
_MEAN_ERRORS = 2.5
# Above this rate in rad/s, a change in the field's direction by this many radians is a turn.
_SLOWEST_TURN, _FIELD_DRIFT = 0.02, 0.015
_LARGEST_BIAS = float(np.radians(10.0))

# Of `still_periods`.
_WINDOW_SECONDS = 0.5
_GAP_STEPS = 5
_QUIET_PERCENTILE = 5
# Of the recording's range: a rate that is no turn, and a step that may be the sensor's resolution.
_SLIGHT = 0.02


def at_rest(
    t: ArrayLike,
    gyr: ArrayLike,
    acc: ArrayLike,
    *,
    window: float = 1.0,
    gyr_scatter: float = 0.015,
    acc_scatter: float = 0.15,
    max_rate: float = 0.16,
) -> Bool[Any, " n"]:
    """Whether each row ends `window` seconds of rest. It looks at no later row, and may be traced.

    Args:
        gyr, acc: (N, 3) in rad/s and m/s². A NaN row is no rest, nor is a window half missing.
        gyr_scatter, acc_scatter: the largest RMS distance from the window's mean. The defaults lie
            above the noise of consumer sensors, and below a hand's tremor.
        max_rate: the largest rate that can be a bias; by default 5°/s on every axis.
    """
    _require_positive(
        window=window, gyr_scatter=gyr_scatter, acc_scatter=acc_scatter, max_rate=max_rate
    )
    stamps, (gyr, acc) = as_stamps(t, repeats=True), stop_gradient((gyr, acc))
    rates = as_vectors(gyr, "gyr", len(stamps))
    forces = as_vectors(acc, "acc", len(stamps), zero_is_missing=True)
    step, rows = np.median(np.diff(stamps)), np.arange(len(stamps))
    width = max(round(window / step), _FEWEST_ROWS)
    rest = (rows >= width) & (stamps - stamps[np.maximum(rows - width, 0)] < 2 * width * step)
    for values, limit in ((rates, gyr_scatter), (forces, acc_scatter)):
        share, _, scatter = _windows(values, width, ahead=0)
        rest = rest & (scatter < limit) & (share > 0.5) & namespace(values).isfinite(values[:, 0])
    return rest & (length(rates) < max_rate)


class Stillness(NamedTuple):
    """For how many seconds the readings have been steady, and their means over that time.

    This is the rest detector for a stream or a scan: it keeps no samples. It compares the means of
    blocks of samples, to within their own noise, so vibration does not end a rest.
    """

    duration: Scalars
    gyr: Vectors
    acc: Vectors
    mag: Vectors

    @classmethod
    def start(cls) -> "Stillness":
        return cls(np.zeros(()), np.zeros(3), np.zeros(3), np.zeros(3))

    def after(
        self, block: "Stillness", samples: Any, gyr_scatter: Scalars, acc_scatter: Scalars
    ) -> "Stillness":
        """With one more block of `samples` samples, about a tenth of a second long.

        `block` holds its duration and means: rad/s, m/s², and the field's direction, or zero if
        there is none. Each scatter is the samples' RMS distance from their mean.
        """
        xp = namespace(self, block, samples, gyr_scatter, acc_scatter)
        noise, rate = _MEAN_ERRORS / xp.sqrt(samples), length(block.gyr)
        steady = (gyr_scatter < _GYR_SCATTER) & (acc_scatter < _ACC_SCATTER)
        steady &= length(block.gyr - self.gyr) < _GYR_DRIFT + noise * gyr_scatter
        steady &= length(block.acc - self.acc) < _ACC_DRIFT + noise * acc_scatter
        # Only the magnetometer can tell a large bias from a steady turn about the vertical.
        mag = xp.where((block.mag != 0).any(), block.mag, self.mag)
        turning = (rate > _SLOWEST_TURN) & (length(mag - self.mag) > _FIELD_DRIFT)
        before = xp.where(steady & ~turning & (rate < _LARGEST_BIAS), self.duration, 0)
        duration = before + block.duration
        share = xp.where(before > 0, block.duration / xp.where(before > 0, duration, 1), 1)
        pairs = zip(self[1:], (block.gyr, block.acc, mag), strict=True)
        return Stillness(duration, *(old + share * (new - old) for old, new in pairs))


def still_periods(
    t: ArrayLike, gyr: ArrayLike | None, acc: ArrayLike, *, tolerance: float = 3.0
) -> Int[np.ndarray, "periods 2"]:
    """The first row, and the row after the last, of each stillness of about a second or more.

    A row is still if, over the half second around it, each sensor scatters by less than `tolerance`
    times its scatter in the quietest twentieth of the recording, and the gyroscope reads its bias.
    So any units will do, but the recording must hold some rest. It cannot be traced.
    """
    _require_positive(tolerance=tolerance)
    gyr, acc = concrete((gyr, acc), "still_periods", "call it first, and pass its result on")
    stamps = as_stamps(t)
    step = np.median(np.diff(stamps))
    width = max(_FEWEST_ROWS, round(_WINDOW_SECONDS / step)) | 1
    forces = as_vectors(acc, "acc", len(stamps), zero_is_missing=True)
    _, scatter, floor = _against_quietest(forces, "acc", width)
    still = scatter < tolerance * floor
    if gyr is not None:
        mean, scatter, floor = _against_quietest(as_vectors(gyr, "gyr", len(stamps)), "gyr", width)
        still &= scatter < tolerance * floor
        if still.any():
            # A steady turn about the vertical scatters no more than rest does.
            rate = length(mean - np.median(mean[still], axis=0))
            still &= rate < max(tolerance * floor, _SLIGHT * np.nanpercentile(rate, 98))
    still[1:] &= np.diff(stamps) < max(_WINDOW_SECONDS, _GAP_STEPS * step)
    periods = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    return periods[np.diff(periods)[:, 0] >= width - 1]


def _require_positive(**values: Any) -> None:
    for name, value in values.items():
        if not is_traced(value) and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value}")


def _window_means(values: Float[Any, "n k"], width: int, ahead: int) -> Float[Any, "n k"]:
    if not is_traced(values):
        return ndimage.uniform_filter1d(values, width, axis=0, origin=(width - 1) // 2 - ahead)
    padded = jnp.pad(values, ((width - 1 - ahead, ahead), (0, 0)), mode="symmetric")
    return jax.lax.reduce_window(padded, 0.0, jax.lax.add, (width, 1), (1, 1), "VALID") / width


def _windows(values: Vectors, width: int, ahead: int) -> tuple[Scalars, Vectors, Scalars]:
    """The measured share, mean and scatter of the `width` rows that end `ahead` of each row."""
    xp = namespace(values)
    known = xp.isfinite(values[:, :1])
    first = values[known[:, 0].argmax()]  # A large offset would cost the squares their digits.
    centred = xp.where(known, values - first, 0)
    share, mean, square = (
        _window_means(x, width, ahead) for x in (known * 1.0, centred, centred**2)
    )
    share = xp.where(share > 1.5 / width, share, np.nan)
    mean = mean / share
    return share[:, 0], first + mean, root((square / share - mean**2).sum(axis=1))


def _against_quietest(values: np.ndarray, name: str, width: int) -> tuple[Vectors, Scalars, float]:
    """Each window's mean and scatter, and the scatter of rest."""
    measured = values[np.isfinite(values[:, 0])]
    if not len(measured):
        raise ValueError(f"{name} has no measured sample")
    _, mean, scatter = _windows(values, width, ahead=width // 2)
    if np.isnan(scatter).all():
        return mean, scatter, 0.0
    # A coarse or noiseless sensor can rest with no scatter at all.
    size = np.sqrt(measured.var(axis=0).sum())
    resolution = min(np.diff(np.unique(measured[:, 0])).min(initial=size), _SLIGHT * size)
    quietest = np.nanpercentile(scatter, _QUIET_PERCENTILE)
    return mean, scatter, max(quietest, resolution / 2, 1e-5 * size, 1e-300)
