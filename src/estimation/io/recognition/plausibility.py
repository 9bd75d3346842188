"""Catches wrong units and missing gravity from the values themselves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..units import DEGREE, GRAVITY
from . import turning
from .turning import Turning

_WINDOW_SECONDS = 4.0
_WINDOWS = 40
_STEPS = 200
_FASTEST_GYROSCOPE = 75.0  # rad/s: past the 4000 deg/s of the widest common range
_WIDEST_GYROSCOPE = 40.0  # rad/s: past the 2000 deg/s at which most of them clip
# `Turning.excess` stays below 1.5 in real recordings, with a pendulum's and a quadrotor's.
_USUAL_EXCESS, _IMPOSSIBLE_EXCESS = 1.5, 4.0
# `Turning.unrest` in rad/s per m/s² lies about 0.15, at rest and in motion. Degrees give 57 times
# that. Between these bounds, the two overlap.
_MOST_UNREST, _LEAST_UNREST_IN_DEGREES, _MOST_UNREST_IN_DEGREES = 0.6, 2.0, 100.0
_MOST_NOISE = 0.008  # rad/s at rest; as deg/s it is less than a consumer gyroscope has
_IMPOSSIBLE_NOISE = 0.03  # rad/s at rest: three times a poor gyroscope's
_MOST_BIAS = 0.2  # rad/s
_BRISK_TURN = 7.0  # rad/s; a sensor that turns faster is also shaken
_HARMLESS_TURN = DEGREE  # over a whole recording
# One count in deg/s: 16 bits over 125 to 4000 deg/s, and ST's multiples of 4.375 mdps.
_COUNTS = np.outer([125 / 2**15, 4.375e-3], 2.0 ** np.arange(6)).ravel()
_HALF = 0.5
_SCALE_ERROR = 0.25  # of a gyroscope's scale, as motion shows it
NEAR = 1.35  # a typical length within this factor of gravity's can be gravity
DATES = (9e8, 4e9)  # seconds since 1970, from 1998 to 2096


def check_imu(t: ArrayLike, *, gyr: ArrayLike | None = None, acc: ArrayLike | None = None) -> None:
    """Raise a `ValueError` that names the likely cause if samples cannot be in SI units.

    It catches g, mg or counts given as m/s², an accelerometer with gravity removed, deg/s given
    as rad/s and the reverse, and stamps that are not seconds. `t` is (N,), `gyr` (N, 3) and `acc`
    (N, 3), or (N, 2) in a vertical plane. NaN and all-zero rows are ignored. A gyroscope that
    barely moves, or turns only about the vertical, contradicts nothing and passes.
    """
    time = np.asarray(t, float)
    rates = None if gyr is None else np.asarray(gyr, float)
    forces = None if acc is None else np.asarray(acc, float)
    for name, values in (("gyr", rates), ("acc", forces)):
        if values is not None and (values.ndim != 2 or values.shape[:1] != time.shape):
            raise ValueError(f"{name} has shape {values.shape}; t has {time.shape}")
    problem = time_problem(time) if rates is not None else None
    if problem is None and forces is not None:
        problem = acc_problem(time, forces, rates)
    if problem is None and rates is not None:
        problem = gyr_problem(time, rates, forces)
    if problem is not None:
        raise ValueError(problem)


def time_problem(t: np.ndarray) -> str | None:
    step = float(np.median(np.diff(t))) if len(t) > 10 else 0.0
    if not step > 1.5:
        return None
    cause = "" if DATES[0] < t[0] < DATES[1] else f": time is probably in {likely_time_unit(t)}"
    return f"samples are {step:g} s apart, too slow for a gyroscope{cause}"


def likely_time_unit(t: np.ndarray) -> str:
    step = np.median(np.diff(t))
    return "ms" if step < 500 else "us" if step < 5e5 else "ns"


def _measured(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values) @ np.ones(values.shape[1])
    return np.isfinite(sizes) & (sizes > 0)


def lengths(values: np.ndarray) -> np.ndarray:
    """The lengths of the measured rows, or of an even sample of them."""
    sample = values[:: max(1, len(values) // 50_000)]
    rows = _measured(sample)
    return np.linalg.norm(sample[rows] if rows.any() else values[_measured(values)], axis=1)


def typical_length(values: np.ndarray) -> float:
    return float(np.median(found)) if len(found := lengths(values)) else np.nan


def is_whole(values: np.ndarray) -> bool:
    """Whether the values could be counts."""
    sample = values[:: max(1, len(values) // 5000)]
    sample = sample[np.isfinite(sample)]
    return bool(sample.any() and np.all(sample == np.round(sample)))


def acc_unit(
    t: np.ndarray, acc: np.ndarray, gyr: np.ndarray | None = None
) -> tuple[str | None, float]:
    """Return what the values look like (m/s2, g, mg, free, or None) and their median length.

    `gyr`, in rad/s or deg/s, settles the cases where motion hides the length of gravity.
    """
    sizes = lengths(acc)
    if not len(sizes):
        return "m/s2", GRAVITY
    low, median = np.percentile(sizes, [10, 50])
    if median > 60:
        return ("mg" if 900 < median < 1100 else None), median
    if np.mean(np.abs(sizes / GRAVITY - 1) < 0.15) > 0.35:
        return "m/s2", median
    if np.mean(np.abs(sizes - 1) < 0.12) > 0.5:
        return "g", median
    rows = _measured(acc)
    steady = _steady(t[rows], acc[rows])
    if median < 2.2 and len(steady) > 1 and np.mean(np.abs(steady - 1) < 0.1) > 0.75:
        return "g", median  # under vibration
    means = None if gyr is None else _mean_force(t, gyr, acc, np.array([1.0, DEGREE]))
    if means is None:
        if median > 6.5 or np.median(steady) > 6.5:
            return "m/s2", median
        # Gravity keeps its direction over a second, and motion alone does not.
        is_g = low > 0.4 and median < 2.2 and 0.65 < np.median(steady) < 1.5
        return ("g" if is_g else "free"), median
    in_si = np.any(np.abs(means[: 2 if median > 3 else 1] / GRAVITY - 1) < 0.2)
    if in_si or median > 6.5:
        return ("free" if means[0] < 1 and not in_si else "m/s2"), median
    # Violent motion in deg/s has large numbers; with small ones the second mean is meaningless.
    mean = means[1] if gyr is not None and peak_rate(gyr) > 40 else means[0]
    is_g = low > 0.4 and median < 2 and (0.7 < mean < 1.15 or abs(means[1] - 1) < 0.07)
    return ("g" if is_g else "free"), median


def is_sure(t: np.ndarray, acc: np.ndarray, gyr: np.ndarray | None, look: str | None) -> bool:
    """Whether what `acc_unit` says is enough to go by, with no unit stated anywhere."""
    sizes = lengths(acc)
    if look not in ("m/s2", "free") or not len(sizes):
        return look in ("m/s2", "g")
    low, median, high = np.percentile(sizes, [25, 50, 75])
    if 1 / NEAR < median / GRAVITY < NEAR:
        return True
    if median > NEAR and high - low < 0.1 * median:
        return False  # steady at another length, as in ft/s², volts or a few counts
    # Violent motion hides gravity's length, but not its mean in a fixed frame.
    rows = _measured(acc)
    means = None if gyr is None else _mean_force(t, gyr, acc, np.array([1.0, DEGREE]))
    seen = max(np.median(_steady(t[rows], acc[rows])), 0 if means is None else means.max())
    if look == "free":
        return not 1 / NEAR < seen < NEAR
    return bool(seen < NEAR * GRAVITY and (median < 2 * GRAVITY or seen > GRAVITY / NEAR))


def _steady(t: np.ndarray, acc: np.ndarray) -> np.ndarray:
    """The length of each second's mean."""
    step = np.median(np.diff(t)) if len(t) > 1 else np.nan
    size = int(np.clip(1 / step if step > 0 else 100, 1, len(acc)))
    means = acc[: len(acc) // size * size].reshape(-1, size, acc.shape[1]).mean(axis=1)
    return np.linalg.norm(means, axis=1)


def acc_problem(t: np.ndarray, acc: np.ndarray, gyr: np.ndarray | None = None) -> str | None:
    unit, median = acc_unit(t, acc, gyr)
    if unit == "m/s2":
        return None
    if unit == "free":
        cause = "gravity seems to have been removed; use the raw or total acceleration"
    elif unit is not None:
        cause = f"the values are probably in {unit}"
    elif 80 < median < 120:
        cause = "the values were probably in m/s² already, not in g"
    else:
        cause = "the values are probably raw counts"
    return (
        f"the accelerometer's typical length is {median:.3g} m/s², where gravity gives 9.8: {cause}"
    )


def mag_problem(mag: np.ndarray) -> str | None:
    median = typical_length(mag)
    if not (median <= 2 or median >= 5000):
        return None
    return f"the magnetometer's typical length is {median:.3g} µT, where the earth gives 25 to 65"


def peak_rate(gyr: np.ndarray) -> float:
    rows = gyr[:: max(1, len(gyr) // 100_000)]
    rows = rows[_measured(rows)]
    return float(np.percentile(np.abs(rows).max(axis=1), 99)) if len(rows) else 0.0


def gyr_factor(t: np.ndarray, gyr: np.ndarray, acc: np.ndarray | None) -> float | None:
    """Which of 1, π/180 and 180/π makes `gyr` rad/s, or None if the motion does not tell.

    Turned into a fixed frame with the right rates, a few seconds of specific force average to
    gravity, whatever the motion. Wrong rates smear its direction, which shortens the average.
    """
    if acc is None:
        return None
    factors = np.array([1.0, DEGREE, 1 / DEGREE])
    means = _mean_force(t, gyr, acc, factors)
    if means is None:
        return None
    errors = np.abs(means / GRAVITY - 1)
    fitting = errors < 0.07
    # Rates far too small fit as well whenever the sensor stays near one attitude.
    clearly_short = means < means[fitting].max(initial=0) - 0.06 * GRAVITY
    if not clearly_short[0]:
        return 1.0 if fitting[0] and clearly_short[1] else None
    # Nothing is shaken hard while it turns at only a few degrees a second.
    shaking = np.percentile(np.abs(lengths(acc) - GRAVITY), 75)
    if errors[0] < 0.05 or (fitting[1] and shaking > 3 and peak_rate(gyr) < 25):
        return None
    return float(factors[1] if fitting[1] else factors[2])


def _mean_force(
    t: np.ndarray, gyr: np.ndarray, acc: np.ndarray, factors: np.ndarray
) -> np.ndarray | None:
    """For each factor, the length of the mean force in a fixed frame, over the busiest windows."""
    if acc.shape[1] != 3 or gyr.shape[1] != 3:
        return None
    rotating, sensing = np.isfinite(gyr).all(axis=1), _measured(acc)
    if min(rotating.sum(), sensing.sum()) < 20 or not np.all(np.diff(t) > 0):
        return None
    t_gyr, t_acc = t[rotating], t[sensing]
    gyr, acc = (gyr if rotating.all() else gyr[rotating]), (acc if sensing.all() else acc[sensing])
    span = min(_WINDOW_SECONDS, t_gyr[-1] - t_gyr[0])
    count = int(min((t_gyr[-1] - t_gyr[0]) // span, 10 * _WINDOWS))
    starts = np.linspace(t_gyr[0], t_gyr[-1] - span, count)
    first, last = np.searchsorted(t_gyr, [starts, starts + span - 1e-9]).clip(0, len(gyr) - 1)
    usual = np.median(np.diff(t_gyr))
    whole = (last - first) * usual > 0.8 * span
    if not whole.any() or span < 15 * usual:
        return None
    activity = [np.abs(gyr[a:b]).mean() for a, b in zip(first[whole], last[whole], strict=True)]
    busiest = np.argsort(activity)[::-1][: min(_WINDOWS, -(-len(activity) // 2))]
    grid = starts[whole][busiest] + np.linspace(0, span, 2 * _STEPS + 1)[1::2, None]

    def sample(times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(grid, times, column) for column in values.T], axis=-1)

    turns = factors[:, None, None, None] * sample(t_gyr, gyr) * (span / _STEPS)
    forces = sample(t_acc, acc)
    total = np.zeros((len(factors), len(busiest), 3))
    angles = np.linalg.norm(turns, axis=-1, keepdims=True)
    axes = turns / np.maximum(angles, 1e-300)
    # The running sum is carried along in the sensor's frame, by Rodrigues' formula.
    for step in range(_STEPS):
        axis, cos, sin = axes[:, step], np.cos(angles[:, step]), np.sin(angles[:, step])
        along = axis * np.sum(axis * total, axis=-1, keepdims=True)
        total = along + cos * (total - along) - sin * np.cross(axis, total) + forces[step]
    return np.linalg.norm(total, axis=-1).mean(axis=1) / _STEPS


def gyr_problem(
    t: np.ndarray, gyr: np.ndarray, acc: np.ndarray | None, motion: Turning | None = None
) -> str | None:
    """Why `gyr` cannot be in rad/s. `motion` is `turning.measure` of the same arrays."""
    if motion and motion.explained(1) > _HALF:
        return None
    peak, factor = peak_rate(gyr), gyr_factor(t, gyr, acc)
    if peak > _FASTEST_GYROSCOPE and factor != 1:
        likely = "in deg/s" if peak < _FASTEST_GYROSCOPE / DEGREE else "in mdps or raw counts"
        return f"the gyroscope reaches {peak:.4g} rad/s, too fast: the values are probably {likely}"
    if factor is None:
        motion = motion or turning.measure(t, gyr, acc)
        if motion.excess(1) > _IMPOSSIBLE_EXCESS and motion.explained(DEGREE) > _HALF:
            factor = DEGREE
        elif motion.is_spatial and motion.explained(1 / DEGREE) > 0.8:
            factor = 1 / DEGREE
    if factor is None or factor == 1:
        return None
    speed, likely = ("faster", "deg/s") if factor < 1 else ("slower", "rad/s, not deg/s")
    return (
        f"the gyroscope turns far {speed} than the accelerometer shows: the values are probably "
        f"in {likely}, or the sample rate is wrong"
    )


class GyrUnit(NamedTuple):
    """`name` is "rad/s", "deg/s" or None. It `is_firm` if a vendor's word should yield to it."""

    name: str | None
    reason: str = ""
    is_firm: bool = False


def gyr_unit(
    t: np.ndarray,
    gyr: np.ndarray,
    acc: np.ndarray | None,
    motion: Turning,
    *,
    beside_si: bool = True,
) -> GyrUnit:
    """Judge stored rates by the strongest evidence that there is.

    `acc` is in m/s², and `beside_si` says that it was stored so. Devices that write g mostly write
    deg/s, so weak evidence for rad/s is not enough there.
    """
    peak, could_be_counts = peak_rate(gyr), is_whole(gyr)
    if peak > _FASTEST_GYROSCOPE / DEGREE:
        return GyrUnit(None)
    confirmed = "as the accelerometer's turning confirms"
    for name, scale in (("rad/s", 1.0), ("deg/s", DEGREE)):
        is_exact = abs(motion.fitted_scale() / scale - 1) < _SCALE_ERROR
        if motion.explained(scale) > _HALF and (is_exact or not could_be_counts):
            return GyrUnit(name, confirmed, True)
    if not peak:
        return GyrUnit("rad/s", "as it does not turn in either unit")
    if stepped := _unit_of_steps(gyr):
        reason = "as its values come in the steps of a common sensor"
        return GyrUnit(stepped, reason, peak > _FASTEST_GYROSCOPE)
    factor = gyr_factor(t, gyr, acc)
    if factor == 1:
        return GyrUnit("rad/s", confirmed, True)
    if could_be_counts and not (np.nanmin(gyr, axis=0) == np.nanmax(gyr, axis=0)).all():
        return GyrUnit(None)
    if motion.excess(DEGREE) > _USUAL_EXCESS or motion.unrest > _MOST_UNREST_IN_DEGREES:
        return GyrUnit(None)
    if peak > _WIDEST_GYROSCOPE:
        return GyrUnit("deg/s", f"as it reaches {peak:.3g}", peak > _FASTEST_GYROSCOPE)
    is_smooth = _is_computed(gyr, peak)
    if motion.excess(1) > _IMPOSSIBLE_EXCESS:
        return GyrUnit("deg/s", "as rad/s would tilt it far more than the accelerometer shows")
    most_noise = _IMPOSSIBLE_NOISE if beside_si else _MOST_NOISE
    is_noisy = motion.is_still and motion.floor > most_noise and not is_smooth
    if is_noisy and motion.floor > _IMPOSSIBLE_NOISE and not motion.unrest < _MOST_UNREST:
        return GyrUnit("deg/s", "as rad/s would be far too much noise for a sensor at rest", True)
    if motion.unrest > _LEAST_UNREST_IN_DEGREES:
        reason = "as rad/s would make it far more restless than the accelerometer"
        return GyrUnit(None) if is_smooth else GyrUnit("deg/s", reason)
    is_unshaken = peak > _BRISK_TURN and not motion.shaking > peak / _BRISK_TURN
    is_drifting = motion.drift > _MOST_BIAS and motion.shaking < motion.drift and not is_smooth
    # Noise at rest may be degrees after a filter, or radians beside an engine.
    if factor or is_unshaken or is_drifting or is_noisy or motion.excess(1) > _USUAL_EXCESS:
        return GyrUnit(None)
    if motion.unrest < _MOST_UNREST:
        return GyrUnit("rad/s", "as deg/s would make it far calmer than the accelerometer")
    if motion.floor < _MOST_NOISE:
        return GyrUnit("rad/s", "as deg/s would leave it less noise than sensors have")
    if is_smooth:
        return GyrUnit("rad/s", "as values without noise are computed ones")
    if np.isnan(motion.floor) and peak * (t[-1] - t[0]) < _HARMLESS_TURN:
        return GyrUnit("rad/s", "as it hardly turns in either unit")
    return GyrUnit(None)


def witnessed_gyr_unit(
    t: np.ndarray, gyr: np.ndarray, mag: np.ndarray | None, quat: np.ndarray | None
) -> GyrUnit | None:
    """Ask the field and the recorded orientation, which also see turns about the vertical."""
    by_quat = np.nan if quat is None else turning.scale_by_orientation(t, gyr, quat)
    field = None if mag is None else turning.measure(t, gyr, mag * GRAVITY / typical_length(mag))
    for name, scale in (("rad/s", 1.0), ("deg/s", DEGREE)):
        if abs(by_quat / scale - 1) < _SCALE_ERROR:
            return GyrUnit(name, "as the recorded orientation confirms", True)
        if field and field.explained(scale) > _HALF and not is_whole(gyr):
            return GyrUnit(name, "as the magnetometer's turning confirms", True)
    return None


def _unit_of_steps(gyr: np.ndarray) -> str | None:
    """Scaled counts keep their steps, whatever bias was taken off."""
    head = gyr[:5000]
    steps = np.concatenate([np.diff(np.unique(axis[np.isfinite(axis)])) for axis in head.T])
    if len(steps) < 8:
        return None
    least = np.median(steps[steps < 1.2 * steps.min()])
    small = steps[steps < 10 * least] / least
    if len(small) < 8 or np.abs(small - np.round(small)).max() > 0.1:
        return None
    sizes = {"deg/s": _COUNTS, "rad/s": _COUNTS * DEGREE}
    return next(
        (name for name, size in sizes.items() if np.abs(least / size - 1).min() < 0.005), None
    )


def upward_force(quat: np.ndarray, acc: np.ndarray) -> float:
    """The mean force along the world's z in g, by a recorded w, x, y, z orientation."""
    step = max(1, len(quat) // 5000)
    w, x, y, z = quat[::step].T
    up = np.c_[2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z]
    along = np.sum(up * acc[::step], axis=1) / GRAVITY
    return float(np.nanmean(along)) if np.isfinite(along).any() else 0.0


def _is_computed(gyr: np.ndarray, peak: float) -> bool:
    """Whether the rates are too smooth to come from a sensor."""
    roughness = np.abs(np.diff(gyr[:5000], 4, axis=0))
    roughness = roughness[np.isfinite(roughness)]
    return bool(roughness.size and np.percentile(roughness, 90) < 1e-3 * min(peak, 1.0))
