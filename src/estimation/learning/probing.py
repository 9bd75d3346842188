"""Look for a lower loss around a point where the optimiser has come to rest.

A small gradient proves little. The loss is flat in the log of a scale that is far too small or too
large, and in a field near its bound, and it is level at a saddle. So the probe walks along lines
until the loss clearly rises or falls.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from .fields import Space
from .surroundings import Surroundings, Vector

# With more numbers than this, each field is probed as a whole, and there is no Hessian.
MOST_NUMBERS = 200
# Lengths of a walk, in offsets. A logarithm spans all floats within the first kind.
_LOG_LENGTHS = (1 / 64, 1 / 8, 1, 2, 4, 8, 16, 32, 64, 256, 1024)
_LINEAR_LENGTHS = (*_LOG_LENGTHS, *(16.0**power for power in range(3, 11)))
_BISECTIONS = 11
_NEWTON_STEPS, _SHRINK = 10, 64
_ROUNDING_IN_EPS = 16
# Relative to the diagonal, a smaller eigenvalue of a Hessian from differences may be their error.
_LEAST_CURVATURE = 1e-7


class Probe:
    """Moves `point` wherever the loss is lower by more than `margin`.

    If it has not moved, `level` says of each number whether the loss stays within the margin all
    the way down (first row) and all the way up (second row).
    """

    def __init__(self, loss: Surroundings, space: Space, point: Vector, margin: float) -> None:
        self._loss, self._space, self.point, self.has_moved = loss, space, point, False
        self._rounding = _ROUNDING_IN_EPS * loss.eps * abs(loss(point).value)
        self._margin = max(margin, self._rounding)
        self._moving, self._bounded = space.moving(), np.isfinite(space.limits()).any(0)
        self.level: Bool[np.ndarray, "2 n"] = np.zeros((2, len(point)), bool)

    def everywhere(self) -> "Probe":
        groups = list(self._groups())
        for group in groups:
            for side, sign in enumerate((-1.0, 1.0)):
                self.level[side, group] = self._walk(sign * group)
        # Some fields matter only together, as two variances in parallel do.
        if (flat := self.level[0] | self.level[1]).sum() > 1:
            inward = self.level[0] * 1.0 - self.level[1]
            for direction in (flat * 1.0, flat * -1.0, inward, flat * self._downhill()):
                self._walk(direction)
        if self._moving.sum() > MOST_NUMBERS:
            for group in groups:
                self._walk(group * self._downhill())
        else:
            self._follow_curvature()
        return self

    def across_plateaus(self) -> None:
        """Only by the numbers that have no slope to speak of."""
        for group in self._groups():
            if np.abs(self._loss(self.point).gradient[group]).max() <= self._margin:
                self._walk(group * -1.0)
                self._walk(group * 1.0)

    def _downhill(self) -> Vector:
        return -np.sign(self._loss(self.point).gradient)

    def _groups(self) -> Iterator[Bool[np.ndarray, " n"]]:
        index = np.arange(len(self.point))
        if self._moving.sum() <= MOST_NUMBERS:
            return (index == i for i in index[self._moving])
        return (np.isin(index, index[own]) & self._moving for own in self._space.slices().values())

    def _follow_curvature(self) -> None:
        """Several steps, since the optimiser has just failed on this ground."""
        for _ in range(_NEWTON_STEPS):
            origin, at = self.point, self._loss(self.point)
            directions = self._curved_directions()
            for direction in directions:
                self._walk(direction)
                # In a bent valley even the shortest stride of a walk may be too long.
                while self.point is origin and -at.gradient @ direction / _SHRINK > self._margin:
                    direction = direction / _SHRINK
                    self._walk(direction)
            if self.point is origin:
                # A restarted optimiser could not find a last gain that is below the margin.
                if self.has_moved and directions:
                    nearer = (origin + directions[0]).astype(origin.dtype)
                    self.point = nearer if self._loss(nearer).value < at.value else origin
                return

    def _curved_directions(self) -> list[Vector]:
        """Newton's step, for a narrow valley, and both ways down from a saddle."""
        at, axes = self._loss(self.point), np.eye(len(self.point))[self._moving]
        rise = math.sqrt(self._loss.eps) * abs(at.value)
        hessian = self._loss.hessian(self.point, axes, rise, longest=_LOG_LENGTHS[0])
        if not (np.isfinite(hessian).all() and hessian.any()):
            return []
        # A saddle may have a zero diagonal.
        sizes = np.abs(np.where(np.diag(hessian) > 0, np.diag(hessian), np.abs(hessian).max(1)))
        roots = np.sqrt(np.where(sizes > 0, sizes, sizes.max()))
        curvatures, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
        vectors = (vectors.T / roots) @ axes
        newton = (
            -(vectors @ at.gradient / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ vectors
        )
        if curvatures[0] > -_LEAST_CURVATURE:
            return [newton]
        down = vectors[0] / np.abs(vectors[0]).max()
        return [newton, down, -down]

    def _walk(self, direction: Vector) -> bool:
        """Move to the lowest point met on a ray, and say whether the loss is level along it."""
        if not direction.any():
            return False
        origin, start = self.point, self._loss(self.point).value
        lowest, has_risen = start, False

        def is_past_the_dip(length: float) -> bool:
            nonlocal lowest, has_risen
            offsets = origin + length * direction
            at = self._loss(offsets)
            if at.value < lowest - self._margin:
                lowest, self.has_moved = at.value, True
                self.point = offsets.astype(origin.dtype)
            has_risen |= at.finite and at.value > lowest + self._margin
            is_climbing = lowest < start and at.gradient @ direction > 0
            return at.value > lowest + self._margin or is_climbing

        near, far = 0.0, math.inf
        for length in _LOG_LENGTHS if self._bounded[direction != 0].all() else _LINEAR_LENGTHS:
            if is_past_the_dip(length):
                far = length
                break
            near = length
        # A long stride may have crossed a dip, unless the loss had already begun to rise.
        for _ in range(_BISECTIONS if 0 < near < far < math.inf else 0):
            if has_risen and self._loss(origin + near * direction).value > start + self._rounding:
                break
            middle = (near + far) / 2
            near, far = (near, middle) if is_past_the_dip(middle) else (middle, far)
        return near >= 1 and not has_risen and lowest == start
