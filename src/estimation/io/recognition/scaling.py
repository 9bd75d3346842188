"""Decides each signal's unit and sign: by an option, the file, its vendor or, last, its values.

Whatever decided, the result is checked against physics.
"""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np

from .. import units
from ..sheet import Sheet
from ..units import DEGREE, GRAVITY
from . import plausibility, statements, turning, vendors
from .channels import Signal
from .plausibility import NEAR, is_whole

NAMES = {"gyr": "gyroscope", "acc": "accelerometer", "mag": "magnetometer", "quat": "quaternion"}
_CONVERTED = re.compile(
    "t(,acc_x,acc_y,acc_z)?,gyr_x,gyr_y,gyr_z(,mag_x,mag_y,mag_z)?(,qw,qx,qy,qz)?"
)
_SAME = 0.03  # scales this close are one unit
_CLEAR_SHARE = 0.75  # of the accelerometer's changes, for a fit to the gyroscope to count
_RATE_TOLERANCE = 1.8  # lever arms and clipping bias the fitted scale by less than this factor


class Unit(NamedTuple):
    name: str
    scale: float | np.ndarray
    origin: str  # "option", "header", "vendor" or "values"


RAW = Unit("raw", 1.0, "values")


class Stored(NamedTuple):
    """A signal's numbers on the recording's stamps, and where they came from."""

    values: np.ndarray
    signal: Signal
    table: Sheet

    @property
    def vendor(self) -> vendors.Vendor:
        return vendors.identify(self.table)


@dataclasses.dataclass
class Scaler:
    """Converts one sensor's signals. `units` records what each was converted from."""

    source: str
    t: np.ndarray
    given: dict[str, str | float | None]
    need: tuple[str, ...]
    check: bool
    notes: list[str]
    units: dict[str, Unit] = dataclasses.field(default_factory=dict)

    def doubt(self, problem: str, advice: str, *, fatal: bool = True) -> None:
        """Refuse, unless the answer does not depend on it or the user has waived the checks."""
        if fatal and self.check:
            raise ValueError(f"{self.source}: {problem}; {advice}")
        self.notes.append(f"{problem}; {advice.partition(', or --no-check')[0]}")

    def declared(self, kind: str, stored: Stored) -> Unit | None:
        """The unit that the user gave, or else that the file states."""
        if (given := self.given.get(kind)) is not None:
            name, scale = units.given_unit(given, kind)
            return Unit(name, abs(scale), "option")
        return self._stated(kind, stored)

    def assume(self, kind: str, unit: str, reason: str, origin: str = "values") -> Unit:
        name, scale = units.given_unit(unit, kind)
        if name != "raw":
            option = units.option(kind)
            self.notes.append(
                f"the {NAMES[kind]} has no unit; assumed {name}, {reason} ({option} sets it)"
            )
        return Unit(name, abs(scale), origin)

    def _stated(self, kind: str, stored: Stored) -> Unit | None:
        table, headers = stored.table, stored.signal.headers
        spelled = {table.units[header] for header in headers if header} - {""}
        known = {unit: units.lookup(unit, kind) or units.lookup(unit, "raw") for unit in spelled}
        if strange := sorted(unit for unit, value in known.items() if not value):
            if kind == "acc":  # gravity will tell, or else the values are refused
                self.notes.append(f"the accelerometer's {strange[0]!r} is no known unit")
                return None
            self.doubt(
                f"the {NAMES[kind]}'s unit {strange[0]!r} is unknown",
                f"pass {units.option(kind)} with one of {units.choices(kind)}",
                fatal=kind != "mag",
            )
            return RAW._replace(origin="option")
        found = sorted(filter(None, set(known.values())))
        if len(found) > 1:
            each = [known.get(table.units.get(header, "")) or found[0] for header in headers]
            return Unit(", ".join(n for n, _ in each), np.array([s for _, s in each]), "header")
        if found and found[0][0] != "raw":
            return Unit(*found[0], "header")
        count = statements.count(table, kind) if found or is_whole(stored.values) else None
        if count and count[1]:
            name, scale = units.given_unit(count[1], kind)
            return Unit(f"counts of {count[0]:g} {name}", count[0] * scale, "header")
        if not found and (named := statements.unit(table, kind)):
            self.notes.append(f"the {NAMES[kind]} is in {named[0]}, as stated above the header")
            return Unit(*named, "header")
        return RAW._replace(origin="header") if found and not count else None

    def rescaled(self, kind: str, stored: Stored) -> Stored:
        """Apply a scale line that names no unit. The unit of the product is then found as usual."""
        if self.given.get(kind) is not None:
            return stored
        count = statements.count(stored.table, kind) if is_whole(stored.values) else None
        factor = statements.multiplier(stored.table, kind) or (count and not count[1] and count[0])
        if not factor:
            return stored
        self.notes.append(f"multiplied the {NAMES[kind]} by {factor:g}, as stated above the header")
        return stored._replace(values=stored.values * factor)

    def acceleration(self, stored: dict[str, Stored]) -> tuple[np.ndarray, bool]:
        """Return the specific force, and whether it lacks gravity."""
        acc = self.rescaled("acc", stored["acc"])
        gravity, quat = stored.get("gravity"), stored.get("quat")
        gyr = stored["gyr"].values if "gyr" in stored else None
        is_free = acc.signal.quantity == "free" and gravity is None
        # Some programs call the whole specific force "linear acceleration".
        is_free = is_free and plausibility.acc_unit(self.t, acc.values, gyr)[0] not in ("m/s2", "g")
        vendor = acc.vendor
        measure = None if is_free or vendor.gravity else (gravity or acc).values
        unit = self.declared("acc", acc)
        if unit is None or (unit.name == "raw" and unit.origin == "header" and vendor.acc):
            unit = self._usual_acc_unit(vendor, measure, gyr)
        self.units["acc"] = unit
        values = acc.values * unit.scale
        if gravity is not None:
            own = self._stated("acc", gravity) if unit.origin != "option" else None
            scale = [units.given_unit(one, "acc")[1] for one in gravity.vendor.gravity]
            values += gravity.values * (own.scale if own else scale[0] if scale else unit.scale)
        is_downward = (
            quat is not None
            and not quat.signal.numbered
            and plausibility.upward_force(quat.values, values) < -1 / NEAR
        )
        values *= self.acc_sign(
            acc,
            unit,
            is_part=is_free or (acc.signal.quantity == "gravity" and "acc" not in self.need),
            is_sized=measure is not None or unit.origin != "vendor",
            is_suspect=gravity is not None or is_downward,
        )
        if unit.name == "raw":
            if unit.origin != "option":
                self.doubt(*unknown_unit("acc", acc.values))
            return values, is_free
        problem = plausibility.acc_problem(self.t, values, gyr)
        if is_free:
            problem = (
                f"gravity has been removed from the accelerometer ({acc.signal}); "
                "use the raw or total acceleration, or the folder that also holds the gravity"
            )
        if problem and "removed" in problem:
            self.doubt(problem, "--column acc=NAMES names another", fatal="acc" in self.need)
            return values, True
        if problem:
            advice = _acc_advice((gravity or acc).values)
            self.doubt(problem, f"{advice}, or --no-check to accept it")
        return values, False

    def _usual_acc_unit(
        self, vendor: vendors.Vendor, measure: np.ndarray | None, gyr: np.ndarray | None
    ) -> Unit:
        usual = f"as usual for {vendor.name}"
        if measure is None:
            if vendor.acc:
                return self.assume("acc", vendor.acc[0], usual, "vendor")
            return self.assume("acc", "m/s2", "with no gravity to tell by")
        look, length = plausibility.acc_unit(self.t, measure, gyr)
        sizes = {choice: abs(units.given_unit(choice, "acc")[1]) for choice in vendor.acc}
        if sizes:
            best = min(sizes, key=lambda choice: abs(math.log(sizes[choice] * length / GRAVITY)))
            is_near = 1 / NEAR < sizes[best] * length / GRAVITY < NEAR
            is_alone = all(
                s == sizes[best] or not 0.3 < s / sizes[best] < 3 for s in sizes.values()
            )
            is_si = plausibility.acc_unit(self.t, measure * sizes[best], gyr)[0] == "m/s2"
            if is_near or (is_alone and is_si):
                return self.assume("acc", best, usual, "vendor")
            if look == "free":
                return self.assume("acc", vendor.acc[0], usual, "vendor")
        if not plausibility.is_sure(self.t, measure, gyr, look):
            return RAW  # about 1000 could be mg, cm/s² or 1024 counts to a g
        if look == "free":
            return self.assume("acc", "m/s2", "with no gravity to tell by")
        return self.assume("acc", str(look), f"as its typical length is {length:.3g}")

    def acc_sign(
        self,
        acc: Stored,
        unit: Unit,
        is_part: bool,
        is_sized: bool = True,
        is_suspect: bool = False,
    ) -> float:
        """The sign that gives +g upward. However many say to reverse it, it is reversed once.

        Args:
            is_part: it is only gravity or only motion, which no estimator takes for the whole.
            is_sized: `unit` is known, and so narrows the vendor's choices.
            is_suspect: gravity was stored apart, or points down by the recorded orientation.
        """
        size, choices = np.mean(unit.scale), acc.vendor.acc
        if is_suspect and not choices and abs(size / GRAVITY - 1) < _SAME:
            choices = ("-g", "g")  # together with g, those are Apple's habits under any names
        scales = {choice: units.given_unit(choice, "acc")[1] for choice in choices}
        if is_sized:
            scales = {c: s for c, s in scales.items() if abs(abs(s) / size - 1) < _SAME} or scales
        given = str(self.given.get("acc"))
        if all(sign < 0 for sign in acc.signal.signs[:3]):
            return 1.0
        if given[0] in "+-":
            return -1.0 if given[0] == "-" else 1.0
        signs = {np.sign(scale) for scale in scales.values()}
        if signs == {-1}:
            self.notes.append(
                f"{acc.vendor.name} reads -1 g upward at rest; reversed the accelerometer's signs "
                f"(--acc-unit=+{unit.name} keeps them)"
            )
            return -1.0
        if len(signs) > 1:
            minus, plus = (next(c for c, s in scales.items() if s * side > 0) for side in (-1, 1))
            self.doubt(
                "nothing says whether the accelerometer reads -1 g upward at rest, as Apple's do",
                f"pass --acc-unit={minus} if it does, or --acc-unit=+{plus} if not",
                fatal=not is_part and unit.origin != "option" and self._matters("acc"),
            )
        return 1.0

    def _matters(self, kind: str) -> bool:
        return kind in self.need or not self.need

    def angular_rate(
        self, stored: dict[str, Stored], acc: np.ndarray | None, is_timed_by_guess: bool
    ) -> np.ndarray:
        """Return the rates in rad/s. `acc` is in m/s², with gravity."""
        gyr = self.rescaled("gyr", stored["gyr"])
        unit = self.declared("gyr", gyr)
        if unit and unit.name == "raw" and unit.origin == "option":
            self.units["gyr"] = unit
            return gyr.values
        scale = unit.scale if unit else 1.0
        values = gyr.values * scale
        motion = turning.measure(self.t, values, acc)
        if unit is None:
            is_si = "acc" in self.units and self.units["acc"].name == "m/s2"
            found = plausibility.gyr_unit(self.t, values, acc, motion, beside_si=is_si)
            if not found.is_firm:
                mag, quat = (stored[k].values if k in stored else None for k in ("mag", "quat"))
                found = plausibility.witnessed_gyr_unit(self.t, values, mag, quat) or found
            unit = self._usual_gyr_unit(gyr, found)
            values = values * unit.scale
            motion = motion if unit.scale == 1 else turning.measure(self.t, values, acc)
        self.units["gyr"] = unit
        if unit.name == "raw":
            self.doubt(*unknown_unit("gyr", gyr.values, motion), fatal=self._matters("gyr"))
            return values
        if problem := plausibility.gyr_problem(self.t, values, acc, motion):
            factor = 1 / DEGREE if "slower" in problem else DEGREE
            likely = units.name_of(float(np.mean(unit.scale)) * factor, "gyr")
            advice = f"pass --gyr-unit {likely}" if likely else unknown_unit("gyr", gyr.values)[1]
            fatal = unit.origin != "vendor" or "gyr" in self.need
            self.doubt(problem, f"{advice}, or --no-check to accept it", fatal=fatal)
        elif motion.is_spatial:
            self._compare(gyr, motion, is_timed_by_guess or unit.origin in ("values", "vendor"))
        return values

    def _usual_gyr_unit(self, gyr: Stored, found: plausibility.GyrUnit) -> Unit:
        vendor = gyr.vendor
        usual = [units.given_unit(choice, "gyr")[0] for choice in vendor.gyr]
        if len(usual) == 1 and not (found.is_firm and found.name not in usual):
            if usual == ["rad/s"] and found.name == "deg/s":
                self.doubt(  # drivers do publish degrees in fields meant for radians
                    f"the gyroscope is probably in deg/s, {found.reason}",
                    f"pass --gyr-unit deg/s, or rad/s as usual for {vendor.name}",
                    fatal="gyr" in self.need,
                )
            return self.assume("gyr", vendor.gyr[0], f"as usual for {vendor.name}", "vendor")
        if found.name is None and _is_converted(gyr):
            return self.assume("gyr", "rad/s", "as it has the headers and digits of convert")
        beside_counts = "acc" in self.units and self.units["acc"].name == "raw"
        if found.name is None or (beside_counts and is_whole(gyr.values)):
            return RAW
        return self.assume("gyr", found.name, found.reason)

    def _compare(self, gyr: Stored, motion: turning.Turning, is_guessed: bool) -> None:
        """In free and gentle turning, the accelerometer checks the gyroscope's axes and scale."""
        fitted = motion.fitted_scale()
        matrix, share = motion.best_axes(1.0)
        if share > _CLEAR_SHARE and 1 - motion.explained(1.0) > 3 * (1 - share):
            signed = matrix * gyr.signal.signs[:3]
            order = ",".join(
                "-" * int(row.sum() < 0) + (gyr.signal.headers[np.abs(row).argmax()] or "0")
                for row in signed
            )
            self.doubt(
                "the gyroscope's axes are not the accelerometer's",
                f'to match them, pass --column "gyr={order}", or --no-check to accept it',
                fatal=self._matters("gyr") and self._matters("acc"),
            )
        is_off = fitted > 0 and not 1 / _RATE_TOLERANCE < fitted < _RATE_TOLERANCE
        if is_guessed and is_off and motion.explained(fitted) > _CLEAR_SHARE:
            self.doubt(
                f"the accelerometer turns {fitted:.2g} times as far as the gyroscope says, so the "
                "unit of the gyroscope or of time is wrong",
                "pass --gyr-unit and --time-unit, or --no-check to accept it",
                fatal=self._matters("gyr"),
            )

    def field(self, mag: Stored) -> np.ndarray:
        """Return µT, or the values as stored if they have no unit, or one that cannot be."""
        mag = self.rescaled("mag", mag)
        unit, vendor = self.declared("mag", mag), mag.vendor
        if unit is None:
            # Drivers often write µT where their vendor's convention is another.
            for choice in (*vendor.mag, "uT") if vendor.mag else ():
                name, scale = units.given_unit(choice, "mag")
                if name == "raw" or not plausibility.mag_problem(mag.values * scale):
                    reason = f"as usual for {vendor.name}"
                    if choice not in vendor.mag:
                        reason = f"as {vendor.name}'s {vendor.mag[0]} is implausible"
                    unit = self.assume("mag", choice, reason, "vendor")
                    break
            else:
                unit = RAW
                self.notes.append(
                    "the magnetometer has no unit; left it as stored (--mag-unit sets it)"
                )
        elif unit.name != "raw" and (problem := plausibility.mag_problem(mag.values * unit.scale)):
            action = "" if unit.origin == "option" else "; left it as stored"
            self.notes.append(f"in {unit.name}, {problem}{action} (--mag-unit sets the unit)")
            unit = RAW if action else unit
        self.units["mag"] = unit
        return mag.values * unit.scale


def fits_gravity(values: np.ndarray, unit: str | float) -> bool:
    length = plausibility.typical_length(values) * abs(units.given_unit(unit, "acc")[1])
    return bool(1 / NEAR < length / GRAVITY < NEAR)


def _is_converted(gyr: Stored) -> bool:
    """Whether `estimation convert` wrote it, going by its columns and its ten significant digits.

    Fixed decimals give ten digits in one decade only, and unrounded floats give more.
    """
    if not _CONVERTED.fullmatch(",".join(gyr.table)):
        return False
    sample = np.abs(gyr.values[:: max(1, len(gyr.values) // 100)]).ravel()
    sample = sample[sample > 0]
    fits_ten, fits_nine = (np.array([float(f"{v:.{n}g}") == v for v in sample]) for n in (10, 9))
    if not fits_ten.all() or len(sample) < 2 * fits_nine.sum():
        return False
    return len(np.unique(np.floor(np.log10(sample[~fits_nine])))) > 1


def _acc_advice(stored: np.ndarray) -> str:
    length = plausibility.typical_length(stored)
    counts = 2 ** round(math.log2(length)) if length > 0 else 1
    likely = ["m/s2", "g", "mg", "ft/s2", *([f"g/{counts}"] if counts >= 32 else [])]
    errors = {u: abs(length * units.given_unit(u, "acc")[1] / GRAVITY - 1) for u in likely}
    best = min(errors, key=errors.__getitem__)
    general = "the size of one count in m/s2, or a fraction such as g/N"
    if errors[best] < (NEAR - 1 if best in ("m/s2", "g") else 0.1):
        return f"pass --acc-unit {best} if that is its unit (else {general})"
    return f"pass --acc-unit with one of {units.choices('acc')}, {general}"


def unknown_unit(
    kind: str, stored: np.ndarray, motion: turning.Turning | None = None
) -> tuple[str, str]:
    """The problem and the advice, for values whose unit stays open."""
    size = f"typical length {plausibility.typical_length(stored):.4g}"
    problem = f"the {NAMES[kind]} is in raw counts or an unknown unit ({size})"
    if kind == "acc":
        return problem, f"{_acc_advice(stored)}; raw keeps the counts"
    if not is_whole(stored) and plausibility.peak_rate(stored) < 100:
        problem = "the gyroscope has no unit, and its values fit both rad/s and deg/s, or neither"
    elif motion and (fitted := motion.fitted_scale()) > 0 and motion.explained(fitted) > 0.5:
        problem += f"; the motion suggests about {DEGREE / fitted:.3g} to a deg/s"
    return problem, (
        f"pass --gyr-unit with one of {units.choices('gyr')}, the size of one count in rad/s, or a "
        "fraction such as deg/s/16.4; raw keeps the counts"
    )
