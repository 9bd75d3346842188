from typing import NamedTuple

import numpy as np
import pytest


class Swing(NamedTuple):
    t: np.ndarray
    angle: np.ndarray
    rate: np.ndarray
    acc: np.ndarray

    def error(self, angle, after=1.0):
        """The mean absolute error in degrees."""
        return np.degrees(np.abs(angle - self.angle))[self.t >= after].mean()


@pytest.fixture(scope="session")
def swing():
    """A sine in degrees and Hz, with the readings of Keir's eq. 2.1-2.2 written out."""

    def make(
        amplitude=20.0, frequency=1.0, *, phase=1.0, centre=0.0, spin=0.0, radius=0.3,
        hanging=False, noise=0.03, seed=0, t=np.arange(501) / 100,  # noqa: B008
    ):  # fmt: skip
        size, omega = np.radians(amplitude), 2 * np.pi * frequency
        wave = size * np.sin(omega * t + phase)
        angle = np.radians(centre) + spin * t + wave
        rate = spin + size * omega * np.cos(omega * t + phase)
        gravity = (9.81 if hanging else -9.81) * np.stack([np.sin(angle), np.cos(angle)], 1)
        acc = radius * np.stack([-(omega**2) * wave, rate**2], 1) + gravity
        return Swing(
            t, angle, rate, acc + noise * np.random.default_rng(seed).normal(size=acc.shape)
        )

    return make
