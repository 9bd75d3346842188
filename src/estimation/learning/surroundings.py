"""The loss near a point, and its curvature by differences of the compiled gradient."""

import numpy as np
from jaxtyping import Float

from .objective import Evaluation, Objective

Vector = Float[np.ndarray, " n"]
# A difference is tried with a few lengths, until one is within this factor of the wanted one.
_TRIALS, _SLACK = 4, 30


class Surroundings:
    """An objective that remembers its values, since several searches visit the same points."""

    def __init__(self, objective: Objective, dtype: np.dtype) -> None:
        self._objective, self._dtype = objective, dtype
        self.eps = float(np.finfo(dtype).eps)
        self._known: dict[bytes, Evaluation] = {}

    def __call__(self, offsets: Vector) -> Evaluation:
        with np.errstate(over="ignore"):
            offsets = offsets.astype(self._dtype)
        if (key := offsets.tobytes()) not in self._known:
            self._known[key] = self._objective(offsets)
        return self._known[key]

    def forget(self) -> None:
        self._known.clear()

    def bend(self, point: Vector, stride: Vector) -> Vector:
        """The Hessian times a short `stride`, or zero if the loss is not finite there."""
        ahead, behind = self(point + stride), self(point - stride)
        change = ahead.gradient.astype(float) - behind.gradient
        return change / 2 * (ahead.finite and behind.finite)

    def hessian(
        self, point: Vector, axes: Float[np.ndarray, "k n"], rise: float, longest: float
    ) -> Float[np.ndarray, "k k"]:
        """Along each axis the difference spans a `rise` of the loss, whatever the field's units."""

        def column(axis: Vector) -> Vector:
            length = self.eps ** (1 / 3)
            for _ in range(_TRIALS):
                found = self.bend(point, length * axis) / length
                # No change at all may be rounding, from too short a difference.
                curvature = abs(found @ axis) or rise / (length * _SLACK**2) ** 2
                wanted = min(np.sqrt(rise / curvature), longest) if rise else length
                if 1 / _SLACK < wanted / length < _SLACK:
                    break
                length = wanted
            return found

        hessian = np.reshape([column(axis) for axis in axes], axes.shape) @ axes.T
        return (hessian + hessian.T) / 2
