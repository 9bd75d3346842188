"""A whole calibration: every segment's mounting, and advice on what to repeat."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from estimation.inertial import angle_between, rotate, unit

from .alignment import Mounting, align, spans_plane, triad
from .axes import averaged_axis
from .evidence import Evidence, gather
from .mounting import fit_mounting
from .protocol import Protocol
from .sensors import Sensors, by_segment
from .stored import AxisCheck, BodyCalibration

Fit = Callable[[Sequence[Evidence]], Mounting]

# In tolerances: a misfit that draws advice, and one that raises no doubt.
_BAD, _GOOD = 3.0, 2.0
_REVERSED = np.radians(135.0)


def _directions(evidence: Sequence[Evidence]) -> np.ndarray:
    return np.reshape([one.axis.direction for one in evidence], (-1, 3))


def _found(evidence: Sequence[Evidence]) -> np.ndarray:
    return np.reshape([one.found()[0] for one in evidence], (-1, 3))


def _robust(evidence: Sequence[Evidence]) -> Mounting:
    tolerances = [one.tolerance for one in evidence]
    return fit_mounting([one.samples for one in evidence], _directions(evidence), tolerances)


def _weighted(evidence: Sequence[Evidence]) -> Mounting:
    return align(_found(evidence), _directions(evidence), [one.found()[1] for one in evidence])


def _averaged(evidence: Sequence[Evidence]) -> Mounting:
    """TRIAD on the two directions whose repeats agree best; without repeats, on the first two."""
    directions = _directions(evidence)
    axes = np.array([averaged_axis(one.samples) for one in evidence])
    cosines = directions @ directions.T
    alike = np.where(np.abs(cosines) > 0.9998, np.sign(cosines), 0)
    means = unit(alike @ axes)
    spread = np.abs(alike) @ angle_between(axes, means) / np.abs(alike).sum(axis=1)
    first, *others = np.argsort(spread.round(9), kind="stable")
    pair = [first, next(other for other in others if not alike[first, other])]
    return triad(means[pair], directions[pair])


METHODS: dict[str, Fit] = {"robust": _robust, "weighted": _weighted, "triad": _averaged}


def _suffices(evidence: Sequence[Evidence]) -> bool:
    return spans_plane(_directions(evidence)) and spans_plane(_found(evidence))


def _misfits(mounting: Mounting, evidence: Sequence[Evidence]) -> np.ndarray:
    return np.asarray(angle_between(rotate(mounting.quat, _found(evidence)), _directions(evidence)))


def _blame(fit: Fit, evidence: Sequence[Evidence], misfits: np.ndarray) -> Iterator[str]:
    """A fit spreads one bad axis over the others, so each is left out in turn to find it."""
    segment, tolerances = evidence[0].axis.segment, np.array([one.tolerance for one in evidence])
    if not (bad := misfits > _BAD * tolerances).any():
        return
    suspects = {}
    for index, one in enumerate(evidence):
        if _suffices(others := [*evidence[:index], *evidence[index + 1 :]]):
            without = _misfits(fit(others), evidence)
            possible = one.axis.up is None or without[index] < _REVERSED
            if possible and np.delete(without / tolerances, index).max() < _GOOD:
                suspects[one.recording] = without[index]
    if len(suspects) > 1:
        yield f"repeat {' and '.join(suspects)}: for {segment}, {_fault('one of them', suspects)}"
        return
    worst = {one.recording: misfits[i] for i, one in enumerate(evidence) if bad[i]}
    for name, misfit in (suspects or worst).items():
        yield f"repeat {name}: for {segment}, {_fault('it', {name: misfit})}"


def _fault(subject: str, misfits: Mapping[str, float]) -> str:
    if (least := min(misfits.values())) > _REVERSED:
        return f"{subject} began in the opposite direction"
    return f"{subject} is {np.degrees(least):.0f}° off the other steps"


def calibrate(
    protocol: Protocol,
    recordings: Mapping[str, Sensors | Sequence[Sensors]],
    *,
    method: str = "robust",
    use_mag: bool = True,
    check: bool = True,
) -> BodyCalibration:
    """Find how each sensor sits on its segment. Read the result's `advice`.

    Args:
        recordings: by the step's name, its sensors as `io.read_sensors` gives them, or a list of
            such repeats. Steps may be missing. A segment whose sensor is in none is left out.
        method: "robust" (`fit_mounting`), "weighted" (`functional_axis` and `align`) or "triad"
            (`averaged_axis` and `triad`).
        use_mag: whether magnetometers count, for the axes of joints.
        check: whether to refuse values that cannot be in SI units.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    steps = {step.name: step for step in protocol.steps}
    if strange := [name for name in recordings if name not in steps]:
        raise ValueError(f"the protocol has no step {strange[0]!r}, only {', '.join(steps)}")
    evidence: list[Evidence] = []
    worn: set[str] = set()
    for name in filter(recordings.__contains__, steps):
        repeats = [given] if isinstance(given := recordings[name], Mapping) else given
        for number, sensors in enumerate(repeats, 1):
            label = name if len(repeats) == 1 else f"{name} (recording {number})"
            try:
                worn |= set(own := by_segment(protocol.skeleton.sensors, sensors))
                evidence += gather(protocol, steps[name], label, own, use_mag, check)
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from None
    if not worn:
        raise ValueError(f"there is no recording of any step: {', '.join(steps)}")

    skeleton, mountings, checks = protocol.skeleton.only(worn), {}, []
    advice = [f"repeat {one.recording}: {one.flaw}" for one in evidence if one.flaw]
    for segment in skeleton.names:
        used = [one for one in evidence if one.axis.segment == segment and one.usable]
        if not _suffices(used):
            raise ValueError(_shortfall(protocol, segment, evidence))
        mountings[segment] = METHODS[method](used)
        misfits = _misfits(mountings[segment], used)
        advice += _blame(METHODS[method], used, misfits)
        checks += [
            AxisCheck(
                recording=one.recording, segment=segment, reliability=one.found()[1], misfit=m
            )
            for one, m in zip(used, misfits, strict=True)
        ]
    return BodyCalibration(skeleton, mountings, method, tuple(checks), tuple(dict.fromkeys(advice)))


def _shortfall(protocol: Protocol, segment: str, evidence: Sequence[Evidence]) -> str:
    steps = [step.name for step in protocol.steps if any(a.segment == segment for a in step.axes)]
    states = [
        f"{one.recording}: {one.flaw or 'usable'}"
        for one in evidence
        if one.axis.segment == segment
    ]
    return (
        f"{segment} needs two axes that are not parallel, from the steps "
        f"{', '.join(steps) or '(none)'}. It has {'; '.join(states) or 'none'}"
    )
