"""Keir's (2008) simulations of chapters 3 to 6, by his methods and by the default estimators."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from timing import is_small

from estimation.models import pendulum
from estimation.models.calibration import SensorModel
from estimation.models.pendulum import keir

T = np.arange(401) / 100
RADIUS, GRAVITY = 0.3, 9.81
# The largest error, its standard deviation and its mean, in degrees.
PUBLISHED = {
    "single section": {
        "no noise": (0.14, 0.01, 0.001),
        "mean noise": (2.0, 0.39, 0.42),
        "double noise": (2.9, 0.56, 0.63),
        "shifted 45°": (0.38, 0.083, 0.085),
    },
    "piecewise": {
        "no noise": (0.17, 0.02, 0.005),
        "mean noise": (1.1, 0.19, 0.17),
        "double noise": (1.6, 0.28, 0.30),
        "shifted 45°": (0.20, 0.022, 0.030),
    },
}
TABLE_5_1 = {0.25: 0.13, 0.5: 0.17, 1: 0.22, 2: 0.25, 3: 0.43}
# The mean absolute errors of table 6.1, in m/s².
TABLE_6_1 = np.array([9.3, 3.1]) * GRAVITY / 1000


def default(t, acc, **options):
    return pendulum.estimate(t, acc, radius=RADIUS, **options).angle


METHODS = {
    "static tilt": lambda _, acc: keir.static_tilt(acc),
    "Fourier": keir.fourier,
    "single section": keir.single_section,
    "piecewise": keir.piecewise,
    "generalised": keir.generalised,
    "filter": functools.partial(default, causal=True),
    "smoother": default,
}


def errors(angle, truth):
    """In degrees, after the first second."""
    return np.degrees(np.abs(angle - truth))[100:]


def sine(amplitude, frequency):
    return lambda t: amplitude * jnp.sin(2 * np.pi * frequency * t)


def naive_integration():
    print("Sections 3.1-3.2 (simulated): the tangential equation as an initial-value problem")
    t = np.arange(2001) / 100
    for label, tilt, amplitude, rate_error in [
        ("figure 3.1, from rest", np.sin, 0.5, -2.5),
        ("figure 3.1, from the truth", np.sin, 0.5, 0),
        ("figure 3.2, from the truth", np.sin, 0.1, 0),
        ("linearised, rate off by 1e-12", np.positive, 0.5, 1e-12),
    ]:

        def slope(t, x, tilt=tilt, amplitude=amplitude):
            angle = amplitude * np.sin(5 * t)
            return [x[1], -25 * angle + GRAVITY / RADIUS * (tilt(x[0]) - tilt(angle))]

        tolerance = 1e-7 if tilt is np.sin else 1e-13
        start = [0, 5 * amplitude + rate_error]
        solved = solve_ivp(slope, (0, 8), start, "DOP853", t[:801], rtol=tolerance, atol=tolerance)
        off = np.abs(solved.y[0] - amplitude * np.sin(5 * solved.t)) > np.radians(10)
        print(f"  {label:<30} is 10° wrong after {solved.t[off][0]:.2f} s")
    print(f"  Errors double every {np.log(2) * np.sqrt(RADIUS / GRAVITY):.2f} s.")


def explanation(found, published):
    if found.mean() < published[2]:
        return "lower: both are negligible, and he puts his down to discretisation and rounding"
    wrong = found > published[0]
    return (
        f"higher: in {wrong.mean():.0%} of the windows the lowest minimum is a wrong root, beyond "
        f"his largest error; the others average {found[~wrong].mean():.2f}°"
    )


def chapter_4(methods):
    print("\nTables 4.1 and 4.2 (simulated): max, std and mean error in degrees on eq. 4.27")
    head = pendulum.simulate(T, pendulum.head_motion)
    shifted = pendulum.simulate(T, lambda t: pendulum.head_motion(t) + np.pi / 4)
    noise = pendulum.keir_noise(T, head.acc)
    cases = {"no noise": (head, 0), "mean noise": (head, 1), "double noise": (head, 2)}
    for name, method in methods.items():
        for case, (truth, level) in (cases | {"shifted 45°": (shifted, 1)}).items():
            found = errors(method(T, truth.acc + level * noise), truth.angle)
            line = f"  {name:<15}{case:<13}{found.max():7.3f}{found.std():7.3f}{found.mean():8.4f}"
            if published := PUBLISHED.get(name, {}).get(case):
                line += "   published {:5.2f} {:6.3f} {:6.3f}".format(*published)
                if not 0.5 < found.mean() / published[2] < 2:
                    line += f"\n      over 2× {explanation(found, published)}"
            print(line)
    print("  Targets at mean noise: filter 0.15, smoother 0.05.")


def figure_5_6(methods, frequencies):
    print("\nFigure 5.6 (simulated): mean error in degrees, and as % of the mean angle, 10° sines")
    print("  Hz   " + "".join(f"{name:>16}" for name in methods) + "   table 5.1 (real)")
    for frequency in frequencies:
        truth = pendulum.simulate(T, sine(np.radians(10), frequency))
        acc = truth.acc + pendulum.keir_noise(T, truth.acc)
        means = [errors(method(T, acc), truth.angle).mean() for method in methods.values()]
        size = np.degrees(np.abs(truth.angle[100:])).mean()
        cells = "".join(f"{mean:9.3f}{100 * mean / size:6.1f}%" for mean in means)
        print(f"  {frequency:<5}{cells}   {TABLE_5_1.get(frequency, '')}")
    print("  The figure's own values were not available. Its text ranks generalised over piecewise")
    print("  over single section. Table 5.1 is his generalised method on his rig: context only.")
    print("  Where generalised trails, Newton's method has followed a wrong minimum for a while.")


def moving_pivot():
    print("\nChapter 6 (simulated): mean error in degrees, with the pivot moving 15 cm")
    t = np.arange(1001) / 100
    white = SensorModel(noise_density=TABLE_6_1 * np.sqrt(np.pi / 2 / 100))
    print(f"  {'motion':<16}{'noise':<8}extended  filter  smoother")
    motions = {"eq. 4.27": pendulum.head_motion, "15° at 0.65 Hz": sine(np.radians(15), 0.65)}
    for name, motion in motions.items():
        truth = pendulum.simulate(t, motion, pivot=lambda t: jnp.array([0.075 * jnp.sin(5 * t), 0]))
        tones = pendulum.keir_noise(t, truth.acc)
        draws = {
            "tones": [truth.acc + tones * TABLE_6_1 / np.abs(tones).mean(axis=0)],
            "white": [
                white.measure(truth.acc, t=t, key=np.random.default_rng(s)) for s in range(20)
            ],
        }
        methods = [
            functools.partial(method, pivot_acc=truth.pivot_acc)
            for method in (keir.extended, METHODS["filter"], default)
        ]
        for kind, runs in draws.items():
            means = [np.mean([errors(m(t, acc), truth.angle) for acc in runs]) for m in methods]
            print(f"  {name:<16}{kind:<8}" + "".join(f"{mean:8.3f}" for mean in means))
    print("  Both noises have the size of table 6.1, which covers both sensors; white is 20 runs.")
    print("  Target 0.36, which is his extended method on his rig (table 6.2, real).")


def main():
    small = is_small(__doc__)
    methods = {n: METHODS[n] for n in ("piecewise", "filter")} if small else METHODS
    naive_integration()
    chapter_4(methods)
    figure_5_6(methods, [1] if small else [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3])
    if not small:
        moving_pivot()


if __name__ == "__main__":
    main()
