"""Rates from the increments that Xsens and Movella devices can export in their place."""

import dataclasses
import re

import numpy as np

from ..sheet import Sheet
from . import channels
from .clock import find_clock

_TURN = r"dq_?[wxyz]|oriinc_?q[0-3]"
_SPEED = r"dv_?\[?[123xyz]\]?|velinc_?[xyz]"


def with_rates(table: Sheet, rate: float | None) -> Sheet:
    """Add a gyroscope and an accelerometer, if there are only their integrals over each step."""
    turn, speed = ([h for h in table if re.fullmatch(p, h, re.I)] for p in (_TURN, _SPEED))
    if (len(turn), len(speed)) != (4, 3) or len(table) < 2:
        return table
    if {"gyr", "acc"} & {signal.quantity for signal in channels.find_signals({"": table})}:
        return table
    step = np.median(np.diff(find_clock(table, rate=rate).t))
    quat = table.stack(sorted(turn, key=str.lower))
    half_angle = np.arctan2(np.linalg.norm(quat[:, 1:], axis=1), np.abs(quat[:, 0]))
    rotation = 2 * np.sign(quat[:, :1]) * quat[:, 1:] / np.sinc(half_angle / np.pi)[:, None]
    columns, units = dict(table.columns), dict(table.units)
    vectors = ("gyr", "rad/s", rotation), ("acc", "m/s2", table.stack(sorted(speed, key=str.lower)))
    for name, unit, values in vectors:
        for axis, column in zip("xyz", values.T, strict=True):
            columns[f"{name}_{axis}"], units[f"{name}_{axis}"] = column / step, unit
    note = f"gyr and acc are {turn[0]}… and {speed[0]}… divided by the step of {step:.6g} s"
    return dataclasses.replace(
        table, columns=columns, units=units, assumptions=(*table.assumptions, note)
    )
