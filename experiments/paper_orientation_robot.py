"""The robot protocol of Ricci (2015, ch. 4), simulated for every orientation method.

Sensors on one arm swing sinusoidally for 20 s about a horizontal, a vertical and a slanted axis,
with 40 s of rest between tests. The thesis measured real devices, so its figures are context only.
"""

import argparse

import numpy as np

from estimation.models import orientation, validation
from estimation.models.calibration import SensorModel

RATE, SWING, PAUSE, AFTER, ARM = 128, 20.0, 40.0, 30.0, 0.15
AXES = {"attitude": (1, 0, 0), "heading": (0, 0, 1), "mixed": (0.5**0.5, 0, 0.5**0.5)}
HERTZ = np.logspace(-0.75, 0.75, 7)
# The staircase of table 4.2: the robot's torque rules out wide swings at the top frequencies.
TESTS = [
    (hertz, degrees)
    for hertz, count in zip(HERTZ, (6, 6, 6, 6, 6, 4, 2), strict=True)
    for degrees in (3, 5, 6, 9, 10, 18)[:count]
]


def device(rng):
    """A calibrated research-grade sensor, with what calibration leaves behind."""

    def triad(bias, noise, walk=0.0):
        gain = np.eye(3) + 0.002 * rng.standard_normal((3, 3))
        bias = bias * rng.standard_normal(3)
        return SensorModel.from_gain(gain, bias=bias, noise_density=noise, bias_walk=walk)

    return {"gyr": triad(0.003, 4e-4, 2e-5), "acc": triad(0.02, 1.3e-3), "mag": triad(0.1, 0.03)}


def schedule(t, tests):
    """For each time: the number of the latest test, the time since it began, and the angle."""
    index = np.clip((t - PAUSE) // (SWING + PAUSE), 0, len(tests) - 1).astype(int)
    since = t - PAUSE - index * (SWING + PAUSE)
    hertz, degrees = np.array(tests)[index].T
    fade = np.sin(np.pi / 2 * np.clip(np.minimum(since, SWING - since), 0, 1)) ** 2
    return index, since, np.radians(degrees) * fade * np.sin(2 * np.pi * hertz * since)


def record(t, tests, axis, sensors):
    axis = np.array(axis)
    out = np.array([0, ARM, 0])

    def position(t):
        angle = schedule(t, tests)[2][:, None]
        return out * np.cos(angle) + np.cross(axis, out) * np.sin(angle)

    def rotation(t):
        return schedule(t, tests)[2][:, None] * axis

    return [
        orientation.simulate(t, rotation=rotation, position=position, seed=seed, **sensor)
        for seed, sensor in enumerate(sensors)
    ]


def errors(recordings, method, causal):
    """Absolute errors (sensors, N) and pairwise relative errors (pairs, N), in degrees."""
    quats = {
        str(index): orientation.estimate(
            one.t, one.gyr, one.acc, one.mag, causal, method=method
        ).quat
        for index, one in enumerate(recordings)
    }
    every = {name: quat[::5] for name, quat in quats.items()}
    absolute = [validation.orientation_errors(q, recordings[0].quat[::5]) for q in every.values()]
    relative = validation.pairwise_errors(every).values()
    return [np.degrees([e.total for e in kind]) for kind in (absolute, relative)]


def cell(values):
    summary = validation.summarize(np.ravel(values))
    return f"{summary.median:7.2f}:{summary.bound95:<6.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="two tests and two methods")
    parser.add_argument("--sensors", type=int, default=3, help="the thesis has 6")
    args = parser.parse_args()
    tests = [TESTS[0], TESTS[-7]] if args.small else TESTS
    sensors = [device(np.random.default_rng(100 + i)) for i in range(max(args.sensors, 2))]
    t = np.arange(int(RATE * (PAUSE + len(tests) * (SWING + PAUSE)))) / RATE
    moving = {name: record(t, tests, axis, sensors) for name, axis in AXES.items()}
    still = record(t, [(1.0, 0.0)], AXES["attitude"], sensors)
    index, since, _ = schedule(t[::5], tests)
    hertz, degrees = np.array(tests)[index].T
    swinging, after = (since >= 0) & (since < SWING), (since >= SWING) & (since < SWING + AFTER)
    after &= np.isin(index, [0, tests.index(TESTS[-7])])

    names = ("default", "complementary") if args.small else orientation.METHODS
    runs = [(name, name, True) for name in names]
    runs += [] if args.small else [("default, smoothed", "default", False)]
    headings = {
        "absolute": [*AXES, "all", "pure static", "after motion"],
        "relative": [*AXES, "all", "pure static", "after motion"],
        "by frequency": [f"{f:.2f} Hz" for f in np.unique(hertz)],
        "by amplitude": [f"±{a:g}°" for a in np.unique(degrees)],
    }
    tables = {title: {} for title in headings}
    for label, method, causal in runs:
        found = [errors(recordings, method, causal) for recordings in moving.values()]
        static = errors(still, method, causal)
        for kind, title in enumerate(("absolute", "relative")):
            every = np.array([one[kind] for one in found])
            dynamic = every[..., swinging]
            tables[title][label] = map(cell, [*dynamic, dynamic, static[kind], every[..., after]])
        every = np.array([one[0] for one in found])
        for title, values in (("by frequency", hertz), ("by amplitude", degrees)):
            tables[title][label] = [
                cell(every[..., swinging & (values == v)]) for v in np.unique(values)
            ]

    print(f"Simulated, {len(sensors)} sensors, {t[-1] / 60:.0f} min a run. Degrees, median:p95.")
    for title, rows in tables.items():
        print(f"\n{title:24}" + "".join(f"{heading:^14}" for heading in headings[title]))
        for label, cells in rows.items():
            print(f"{label:24}" + "".join(cells))
    print("\nMeasured in the thesis, as absolute medians for its Kalman and complementary filters:")
    print("dynamic 0.47 and 0.77; pure static 0.44 and 0.25.")


if __name__ == "__main__":
    main()
