"""How much faster than real time the pendulum's estimators run at 100 Hz."""

import numpy as np
from timing import first_and_warm, is_small

from estimation.models import pendulum
from estimation.models.calibration import SensorModel


def main():
    small = is_small(__doc__)
    t = np.arange(1000 if small else 60_000) / 100
    acc = pendulum.simulate(t, pendulum.head_motion, sensor=SensorModel(noise_density=0.003)).acc

    def stream(count):
        live = pendulum.Stream()
        return [live.step(*sample).angle for sample in zip(t[:count], acc, strict=False)]

    def batch(**options):
        return lambda count: pendulum.estimate(t[:count], acc[:count], **options).angle

    tasks = {"filter (target 1,000)": (batch(causal=True), len(t))}
    if not small:
        tasks |= {
            "filter, radius unknown": (batch(causal=True, radius=None), len(t)),
            "smoother": (batch(), len(t)),
            "Keir generalised": (lambda n: pendulum.keir.generalised(t[:n], acc[:n]), len(t)),
            "stream, sample by sample": (stream, 1000),
        }
    print(f"{t[-1]:.0f} s of simulated head motion at 100 Hz")
    for name, (task, count) in tasks.items():
        first, warm, _ = first_and_warm(task, count, repeats=3)
        print(
            f"  {name:<26} first call {first:5.1f} s, then {1e6 * warm / count:7.1f} µs a sample: "
            f"{count / 100 / warm:,.0f} times real time"
        )


if __name__ == "__main__":
    main()
