"""The errors of an accelerometer, gyroscope or magnetometer (Ricci eq. 2.2, 2.6, 2.10)."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Values = Float[Any, "... axes"]  # NumPy or JAX


def _floats(value: Any) -> Any:
    if value is None:
        return None
    return jnp.asarray(value) * 1.0 if _library(value) is jnp else np.asarray(value, float)


def _library(*values: Any) -> Any:
    """NumPy, which is float64 whatever JAX's setting, unless some value is a JAX array."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


class SensorModel(eqx.Module):
    """How a sensor turns a true vector x into its output, with ΔT = T − `reference_temperature`:

        raw = scale (1 + scale_drift ΔT) · misalignment (x + noise)
              + bias + bias_drift ΔT + acc_sensitivity · acc

    `measure` simulates that, and calling the model undoes it. The default is a perfect sensor with
    any number of axes. Vectors have one entry per axis, or are one number for all. It is a pytree,
    so it can be traced, batched with `vmap` and differentiated; NumPy inputs give NumPy results.

    Attributes:
        scale: output per unit of x.
        misalignment: a matrix whose rows are the directions that the axes sense, or None.
        bias: the output at x = 0.
        bias_drift: output per °C.
        scale_drift: relative change of scale per °C.
        reference_temperature: in °C; it is assumed wherever no temperature is given.
        acc_sensitivity: a gyroscope's output per m/s², as a matrix, or None.
        noise_density: white noise, in units of x per √Hz. One sample has this over √dt.
        bias_walk: the bias's random walk, in units of x per √s.
    """

    scale: Any = eqx.field(default=1.0, converter=_floats, kw_only=True)
    misalignment: Any = eqx.field(default=None, converter=_floats, kw_only=True)
    bias: Any = eqx.field(default=0.0, converter=_floats, kw_only=True)
    bias_drift: Any = eqx.field(default=0.0, converter=_floats, kw_only=True)
    scale_drift: Any = eqx.field(default=0.0, converter=_floats, kw_only=True)
    reference_temperature: Any = eqx.field(default=25.0, converter=_floats, kw_only=True)
    acc_sensitivity: Any = eqx.field(default=None, converter=_floats, kw_only=True)
    noise_density: Any = eqx.field(default=0.0, converter=_floats, kw_only=True)
    bias_walk: Any = eqx.field(default=0.0, converter=_floats, kw_only=True)

    def __check_init__(self) -> None:
        self._axes()
        known = {k: v for k, v in vars(self).items() if not isinstance(v, jax.core.Tracer | None)}
        for name, value in known.items():
            if not np.isfinite(value).all():
                raise ValueError(f"{name} must be finite, not {value.tolist()}")
            if name in ("noise_density", "bias_walk") and (np.asarray(value) < 0).any():
                raise ValueError(f"{name} cannot be negative: {value.tolist()}")
        if not np.all(known.get("scale", 1)):
            raise ValueError("scale cannot be zero")
        if "misalignment" in known and np.linalg.cond(self.misalignment) > 1e8:
            raise ValueError("misalignment is singular: the axes must sense different directions")

    def _axes(self) -> int | None:
        """The number of axes, if any field fixes it."""
        sizes: dict[str, int] = {}
        for name in ("scale", "bias", "bias_drift", "scale_drift", "noise_density", "bias_walk"):
            if len(shape := getattr(self, name).shape) > 1:
                raise ValueError(f"{name} must be a number or a vector, but has shape {shape}")
            sizes |= {name: shape[0]} if shape else {}
        for name in ("misalignment", "acc_sensitivity"):
            if (matrix := getattr(self, name)) is not None:
                if matrix.ndim != 2 or (name == "misalignment" and len(set(matrix.shape)) > 1):
                    raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
                sizes[name] = len(matrix)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the fields disagree on the number of axes: {sizes}")
        return next(iter(sizes.values()), None)

    @classmethod
    def from_gain(cls, gain: Any, **fields: Any) -> Self:
        """The model with raw = gain · x + bias; `fields` are the constructor's other arguments."""
        gain = _floats(gain)
        scale = _library(gain).linalg.norm(gain, axis=1)
        return cls(scale=scale, misalignment=gain / scale[:, None], **fields)

    @property
    def gain(self) -> Float[np.ndarray | Array, "axes axes"]:
        """Scale and misalignment as one matrix; 3 × 3 unless a field has another size."""
        directions = np.eye(self._axes() or 3) if self.misalignment is None else self.misalignment
        return self.scale[..., None] * directions

    def __call__(self, raw: Any, *, temperature: Any = None, acc: Any = None) -> Values:
        """Correct outputs, (..., axes). `temperature` is (...,) and `acc` the true (..., 3).

        A NaN in one axis spoils its whole row if there is a misalignment.
        """
        raw = self._checked(raw)
        scale, offset = self._response(temperature, acc)
        values = (raw - offset) / scale
        if self.misalignment is None:
            return values
        return values @ _library(self.misalignment).linalg.inv(self.misalignment).T

    def measure(
        self,
        true: Any,
        *,
        t: Any = None,
        key: PRNGKeyArray | np.random.Generator | None = None,
        temperature: Any = None,
        acc: Any = None,
    ) -> Values:
        """Simulate the outputs for true values, (..., axes).

        With a JAX `key` or a NumPy generator, noise is added; `true` is then (N, axes) at the
        stamps `t`.
        """
        values = self._checked(true)
        if key is not None:
            values = values + self._noise(values.shape, t, key)
        if self.misalignment is not None:
            values = values @ self.misalignment.T
        scale, offset = self._response(temperature, acc)
        return scale * values + offset

    def _checked(self, values: Any) -> Values:
        values, axes = _floats(values), self._axes()
        if axes is not None and values.shape[-1:] != (axes,):
            raise ValueError(
                f"the sensor has {axes} axes, but the values have shape {values.shape}"
            )
        return values

    def _response(self, temperature: Any, acc: Any) -> tuple[Values, Values]:
        scale, offset = self.scale, self.bias
        if temperature is not None:
            warming = (_floats(temperature) - self.reference_temperature)[..., None]
            scale = scale * (1 + self.scale_drift * warming)
            offset = offset + self.bias_drift * warming
        if acc is not None and self.acc_sensitivity is not None:
            offset = offset + _floats(acc) @ self.acc_sensitivity.T
        return scale, offset

    def _noise(self, shape: tuple[int, ...], t: Any, key: Any) -> Values:
        if t is None or len(shape) != 2 or np.shape(t) != shape[:1] or shape[0] < 2:
            raise ValueError(
                f"noise needs (N, axes) values and N ≥ 2 stamps t, but the values have shape "
                f"{shape} and t is {None if t is None else np.shape(t)}"
            )
        is_numpy = isinstance(key, np.random.Generator)
        draws = key.normal(size=(2, *shape)) if is_numpy else jax.random.normal(key, (2, *shape))
        xp = _library(t)
        steps = xp.diff(_floats(t))
        # A dropped packet does not make the next sample quieter, so the usual step sets the noise.
        white = self.noise_density / xp.sqrt(xp.median(steps)) * draws[0]
        walk = xp.sqrt(xp.concatenate([xp.zeros(1), steps]))[:, None] * draws[1]
        return white + self.bias_walk * walk.cumsum(axis=0)
