"""The methods of Keir (2008), as JAX functions for `jit`, `vmap` and `grad`.

All take `acc` as `estimate` does, in the link's axes, and return the angle at every row. Stamps
must be evenly spaced, and lengths count steps: the defaults are his, for 100 Hz.

The four windowed methods are one algorithm. Over the last window, the tangential equation is
linearised about earlier estimates, which leaves two unknowns: the first angle and rate. These are
chosen to fit the radial equation. Until one window is full, the result is `start`. With `search`,
each window takes the lowest of all minima; without, it follows the last one by Newton's method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..geometry import require_positive
from ..model import GRAVITY
from . import quartic

Stamps = Float[ArrayLike, " time"]
Pairs = Float[ArrayLike, "time 2"]
Angles = Float[Array, " time"]
P = ParamSpec("P")

_SERIES_TERMS = 10
_FIT_POINTS = np.linspace(-1, 1, 10)


def _in_float64(method: Callable[P, Array]) -> Callable[P, Any]:
    """Plain arrays are solved in float64 whatever JAX's flag; traced ones keep their dtype."""

    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> Any:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((args, kwargs))):
            return method(*args, **kwargs)
        with jax.enable_x64(True):
            result = method(*args, **kwargs)
        return result if isinstance(result, jax.core.Tracer) else np.array(result)

    return call


def _pairs(name: str, values: Pairs, count: int) -> Array:
    if np.shape(values) != (count, 2):
        raise ValueError(f"{name} needs shape ({count}, 2), but has shape {np.shape(values)}")
    if not isinstance(values, jax.core.Tracer) and not np.isfinite(values).all():
        raise ValueError(f"{name} has gaps, which Keir's methods cannot cross; `estimate` can")
    return jnp.asarray(values, float)


def _step_length(t: Stamps, radius: Any, least: int) -> Any:
    if not isinstance(radius, jax.core.Tracer):
        require_positive("radius", radius, "metres")
    if np.ndim(t) != 1 or np.size(t) <= least:
        raise ValueError(f"this method needs more than {least} time stamps, not {np.shape(t)}")
    if isinstance(t, jax.core.Tracer):
        return jnp.diff(t).mean()
    steps = np.diff(np.asarray(t, float))
    if not (np.abs(steps - steps.mean()) < 0.1 * steps.mean()).all():
        raise ValueError("Keir's methods need evenly spaced stamps; resample, or use `estimate`")
    return steps.mean()


@_in_float64
def static_tilt(acc: Float[ArrayLike, "... 2"], *, hanging: bool = False) -> Float[Array, "..."]:
    """The angle if gravity were all that the sensor felt (eq. 2.6)."""
    tangential, radial = jnp.moveaxis(jnp.asarray(acc, float) * (1 if hanging else -1), -1, 0)
    return jnp.arctan2(tangential, radial)


@_in_float64
def fourier(
    t: Stamps,
    acc: Pairs,
    *,
    radius: ArrayLike = 0.3,
    terms: int = 10,
    hanging: bool = False,
    gravity: ArrayLike = GRAVITY,
) -> Angles:
    """Solve the small-angle equation at zero and the strongest other frequencies (section 3.3)."""
    dt, count = _step_length(t, radius, 1), np.size(t)
    if terms < 1:
        raise ValueError(f"terms must be 1 or more, not {terms}")
    spectrum = jnp.fft.rfft(_pairs("acc", acc, count)[:, 0])
    strongest = jnp.argsort(-jnp.abs(lax.stop_gradient(spectrum)).at[0].set(jnp.inf))[:terms]
    # The FFT's sinusoids are orthogonal, so the least squares of eq. 3.15 is a division.
    frequency = 2 * jnp.pi * strongest / (count * dt)
    gain = (1 if hanging else -1) * gravity - radius * frequency**2
    solved = jnp.zeros_like(spectrum).at[strongest].set(spectrum[strongest] / gain)
    return jnp.fft.irfft(solved, count)


class _Linearised(NamedTuple):
    """For each step of a window, as coefficients from the lowest power up.

    `sin` and `cos` are lines in the angle, `radial_cos` is a parabola in it, and `tangential` is a
    cubic in the share of the step that has passed.
    """

    sin: Float[Array, "steps 2"]
    cos: Float[Array, "steps 2"]
    radial_cos: Float[Array, "steps 3"]
    tangential: Float[Array, "steps 4"]


def _fit(function: Callable[[Array], Array], angles: Array, degree: int) -> Array:
    """The least-squares line or parabola over the range of `angles` (eq. 4.2-4.3, 4.7)."""
    low, high = angles.min(), angles.max()
    centre, half = (low + high) / 2, jnp.maximum((high - low) / 2, 0.01)
    projection = np.linalg.pinv(np.vander(_FIT_POINTS, degree + 1, increasing=True))
    a, b, c = jnp.append(projection @ function(centre + half * _FIT_POINTS), 0)[:3]
    b, c = b / half, c / half**2
    return jnp.stack([a - b * centre + c * centre**2, b - 2 * c * centre, c])[: degree + 1]


def _by_sections(sections: int, past: Array, tangential: Array) -> _Linearised:
    """Chapter 4: a line through the sine for each section, and one cubic through the readings."""
    steps = len(past) - 1
    length = steps // sections
    ranges = past[length * np.arange(sections)[:, None] + np.arange(length + 1)]
    sin = jax.vmap(lambda angles: _fit(jnp.sin, angles, 1))(ranges).repeat(length, axis=0)
    # The fitted cubic's derivatives at the start of each step, as a linear map of the readings.
    fits = np.polynomial.polynomial.polyfit(np.arange(steps + 1), np.eye(steps + 1), 3)
    taylor = [np.polynomial.polynomial.polyder(fits, n) / f for n, f in enumerate([1, 1, 2, 6])]
    local = np.stack([np.polynomial.polynomial.polyval(np.arange(steps), c).T for c in taylor], 1)
    radial_cos = jnp.tile(_fit(jnp.cos, past, 2), (steps, 1))
    return _Linearised(sin, jnp.zeros_like(sin), radial_cos, jnp.asarray(local) @ tangential)


def _by_steps(width: int, past: Array, tangential: Array) -> _Linearised:
    """Chapters 5 and 6: tangents at the mean of `width` angles, and lines between readings."""
    means = jnp.convolve(past[:-1], jnp.ones(width) / width, "valid")
    mean = jnp.pad(means, (width // 2 - 1, width // 2), "edge")
    sin, cos, zero = jnp.sin(mean), jnp.cos(mean), jnp.zeros_like(mean)
    cos_line = jnp.stack([cos + sin * mean, -sin, zero], 1)
    readings = jnp.stack([tangential[:-1], jnp.diff(tangential), zero, zero], 1)
    return _Linearised(jnp.stack([sin - cos * mean, cos], 1), cos_line[:, :2], cos_line, readings)


def _solutions(lines: _Linearised, pivot: Array, scale: Array) -> Float[Array, "rows 2 3"]:
    """Each row's angle and rate·dt, as affine functions of the first. `scale` is dt² / radius.

    His exponentials and Airy functions are summed here as power series, which stay smooth where
    cos θ passes through zero.
    """
    ramps = jnp.stack([pivot[:-1], jnp.diff(pivot, axis=0)], 1)
    pull = scale * (ramps[..., 1:] * lines.sin[:, None] - ramps[..., :1] * lines.cos[:, None])
    forcing = scale * lines.tangential + jnp.pad(pull[..., 0], ((0, 0), (0, 2)))
    unit = jnp.broadcast_to(jnp.eye(3)[:, None], (3, len(pull), 3))
    series = [0 * unit[0], unit[0], unit[1]]
    for n in range(_SERIES_TERMS - 2):
        term = pull[:, 0, 1:] * series[-2] + pull[:, 1, 1:] * series[-3]
        term += forcing[:, n, None] * unit[2] if n < 4 else 0
        series.append(term / ((n + 1) * (n + 2)))
    terms = jnp.stack(series[1:], -1)
    maps = jnp.stack([terms.sum(-1), terms @ jnp.arange(float(_SERIES_TERMS)), unit[2]], 1)
    chained = lax.scan(lambda total, step: (step @ total,) * 2, jnp.eye(3), maps)[1]
    return jnp.concatenate([jnp.eye(3)[None], chained])[:, :2]


@functools.partial(jax.jit, static_argnames=("linearise", "order", "steps", "fitted"))
def _slide(
    acc: Array,
    pivot: Array,
    dt: Array,
    radius: Array,
    start: Array,
    *,
    linearise: Callable[[int, Array, Array], _Linearised],
    order: int,
    steps: int,
    fitted: int,
    search: bool,
) -> Angles:
    """`pivot` is the specific force there: horizontal, then along the link at zero angle."""
    # In these units the two unknowns have like effects, which keeps the root finding accurate.
    units = jnp.array([1, dt * jnp.sqrt(GRAVITY / radius), 1])
    one = jnp.array([0.0, 0.0, 1.0])

    def advance(carry: tuple[Array, Array], first_row: Array) -> tuple[tuple, Array]:
        past, previous = carry
        readings, base = (lax.dynamic_slice_in_dim(x, first_row, steps + 1) for x in (acc, pivot))
        lines = linearise(order, jnp.append(past, past[-1]), readings[:, 0])
        angle, rate = (_solutions(lines, base, dt**2 / radius) * units).swapaxes(0, 1)

        at_rows = np.maximum(np.arange(steps + 1) - 1, 0)
        sin = jnp.pad(lines.sin[at_rows], ((0, 0), (0, 1)))
        weight = base[:, :1] * sin + base[:, 1:] * lines.radial_cos[at_rows]
        products = [
            (radius / dt**2 * rate, rate),
            (-weight[:, 2:] * angle - weight[:, 1:2] * one, angle),
            (-(weight[:, :1] + readings[:, 1:]) * one, jnp.broadcast_to(one, angle.shape)),
        ]
        forms = jnp.stack([a[:, :, None] * b[:, None] for a, b in products]).sum(0)
        forms = (forms + forms.swapaxes(1, 2))[-fitted - 1 :] / (2 * GRAVITY)
        # Until a window's worth of estimates exists, there is no last solution to start from.
        near = lax.cond(
            search | (first_row <= steps),
            lambda: quartic.global_minimum(forms, previous),
            lambda: previous,
        )
        best = quartic.newton(forms, near, 10)
        z = jnp.append(best, 1)
        newest, shifted = angle[-1] @ z, jnp.stack([angle[1] @ z, rate[1] @ z / units[1]])
        return (jnp.append(past[1:], newest), shifted), newest

    past = jnp.full(steps, start, acc.dtype)
    first = past, jnp.stack([past[0], 0])
    return jnp.concatenate([past, lax.scan(advance, first, jnp.arange(len(acc) - steps))[1]])


def _windowed(
    t: Stamps,
    acc: Pairs,
    pivot_acc: Any,
    radius: ArrayLike,
    hanging: bool,
    start: ArrayLike,
    **method: Any,
) -> Angles:
    if not 4 < method["fitted"] <= method["steps"]:
        raise ValueError("a window needs five steps or more, and must hold those that are fitted")
    dt = _step_length(t, radius, method["steps"])
    acc = _pairs("acc", acc, np.size(t))
    pivot = jnp.broadcast_to(jnp.asarray(pivot_acc), acc.shape) * jnp.array([1, 1 - 2 * hanging])
    return _slide(acc, pivot, dt, radius, start, **method)


@_in_float64
def piecewise(
    t: Stamps,
    acc: Pairs,
    *,
    radius: ArrayLike = 0.3,
    sections: int = 3,
    steps: int = 10,
    search: bool = True,
    hanging: bool = False,
    start: ArrayLike = 0.0,
    gravity: ArrayLike = GRAVITY,
) -> Angles:
    """His method B (section 4.1.2): a window of `sections` sections, each of `steps` steps."""
    return _windowed(
        t, acc, [0.0, gravity], radius, hanging, start, linearise=_by_sections, order=sections,
        steps=sections * steps, fitted=sections * steps, search=search,
    )  # fmt: skip


def single_section(
    t: Stamps,
    acc: Pairs,
    *,
    radius: ArrayLike = 0.3,
    steps: int = 10,
    search: bool = True,
    hanging: bool = False,
    start: ArrayLike = 0.0,
    gravity: ArrayLike = GRAVITY,
) -> Angles:
    """His method A (section 4.1.1): one short section, and the best of nine stationary points."""
    return piecewise(
        t, acc, radius=radius, sections=1, steps=steps, search=search, hanging=hanging,
        start=start, gravity=gravity,
    )  # fmt: skip


@_in_float64
def generalised(
    t: Stamps,
    acc: Pairs,
    *,
    radius: ArrayLike = 0.3,
    steps: int = 30,
    search: bool = False,
    hanging: bool = False,
    start: ArrayLike = 0.0,
    gravity: ArrayLike = GRAVITY,
) -> Angles:
    """Section 5.1.2: a section for every step, and Newton's method from the last solution."""
    return _windowed(
        t, acc, [0.0, gravity], radius, hanging, start, linearise=_by_steps, order=2,
        steps=steps, fitted=steps, search=search,
    )  # fmt: skip


@_in_float64
def extended(
    t: Stamps,
    acc: Pairs,
    pivot_acc: Pairs,
    *,
    radius: ArrayLike = 0.3,
    steps: int = 45,
    fitted: int = 30,
    search: bool = True,
    hanging: bool = False,
    start: ArrayLike = 0.0,
) -> Angles:
    """Section 6.2, for a moving pivot. Only the last `fitted` steps count in the radial fit."""
    return _windowed(
        t, acc, _pairs("pivot_acc", pivot_acc, np.size(t)), radius, hanging, start,
        linearise=_by_steps, order=4, steps=steps, fitted=fitted, search=search,
    )  # fmt: skip
