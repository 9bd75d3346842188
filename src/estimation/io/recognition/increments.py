"""Rates from the increments that Xsens and Movella devices can export in their place."""

import dataclasses
import re

import numpy as np

from ..sheet import Sheet
from . import channels
from .clock import find_clock

_TURN = r"(dq|oriinc)_?([wxyz]|q?[0-3])"
_SPEED = r"dv_?\[?[123xyz]\]?|velinc_?[xyz]"


def with_rates(table: Sheet, rate: float | None) -> Sheet:
    """Add a gyroscope and an accelerometer, if there are only their integrals over each step."""
    turn, speed = ([h for h in table if re.fullmatch(p, h, re.I)] for p in (_TURN, _SPEED))
    if (len(turn), len(speed)) != (4, 3) or len(table) < 2:
        return table
    present = {signal.quantity for signal in channels.find_signals({"": table})}
    if {"gyr", "acc"} <= present:
        return table
    step = np.median(np.diff(find_clock(table, rate=rate).t))
    quat = table.stack(sorted(turn, key=str.lower))
    half_angle = np.arctan2(np.linalg.norm(quat[:, 1:], axis=1), np.abs(quat[:, 0]))
    rotation = 2 * np.sign(quat[:, :1]) * quat[:, 1:] / np.sinc(half_angle / np.pi)[:, None]
    columns, units, notes = dict(table.columns), dict(table.units), list(table.assumptions)
    for name, unit, header, values in (
        ("gyr", "rad/s", turn[0], rotation),
        ("acc", "m/s2", speed[0], table.stack(sorted(speed, key=str.lower))),
    ):
        if name not in present:
            notes.append(f"{name} is {header}… divided by the step of {step:.6g} s")
            for axis, column in zip("xyz", values.T, strict=True):
                columns[f"{name}_{axis}"], units[f"{name}_{axis}"] = column / step, unit
    return dataclasses.replace(table, columns=columns, units=units, assumptions=tuple(notes))
