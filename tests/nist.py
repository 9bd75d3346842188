"""NIST's Statistical Reference Datasets for nonlinear regression: their models, and a reader."""

import re
from typing import NamedTuple

import numpy as np


def _rational(b, x, split):
    top = sum(b[i] * x**i for i in range(split))
    return top / (1 + sum(b[i] * x ** (i - split + 1) for i in range(split, len(b))))


def _enso(m, b, x):
    angles = [2 * np.pi * x / period for period in (12, b[3], b[6])]
    waves = zip((1, 4, 7), angles, strict=True)
    return b[0] + sum(b[i] * m.cos(angle) + b[i + 1] * m.sin(angle) for i, angle in waves)


def _gauss(m, b, x):
    peaks = sum(b[i] * m.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * m.exp(-b[1] * x) + peaks


def _lanczos(m, b, x):
    return sum(b[i] * m.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _chwirut(m, b, x):
    return m.exp(-b[0] * x) / (b[1] + b[2] * x)


# Each takes NumPy or jax.numpy, the parameters and the predictors.
MODELS = {
    "Bennett5": lambda m, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda m, b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda m, b, x: b[0] / b[1] * m.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Kirby2": lambda m, b, x: _rational(b, x, 3),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "MGH10": lambda m, b, x: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda m, b, x: b[0] + b[1] * m.exp(-x * b[3]) + b[2] * m.exp(-x * b[4]),
    "Misra1a": lambda m, b, x: b[0] * (1 - m.exp(-b[1] * x)),
    "Misra1b": lambda m, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda m, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda m, b, x, z: b[0] - b[1] * x * m.exp(-b[2] * z),
    "Thurber": lambda m, b, x: _rational(b, x, 4),
}


class Dataset(NamedTuple):
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    residual_std: float
    y: np.ndarray
    predictors: tuple


def read(path):
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ +=(.*)", text, re.M)], float)
    y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    return Dataset(
        starts=table[:, :2].T,
        certified=table[:, 2],
        deviations=table[:, 3],
        residual_std=float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1]),
        y=np.log(y) if "log[y]" in text else y,
        predictors=tuple(predictors),
    )
