"""Ricci's simulated comparison of body calibrations (2015, section 6.3), with the robust fit."""

import argparse

import jax
import numpy as np
from scipy import stats
from scipy.spatial.transform import Rotation

from estimation.models import body
from estimation.models.body import study

# The thesis does not say how long a disturbance lasts, so both ends are run.
HOLDS = {"one stroke": 100, "one sample": 1}


def errors(runs, hold, estimators=study.ESTIMATORS):
    """Each method's error in degrees, per run. An axis is scored on one dataset a run."""
    simulate, found = jax.jit(study.simulate_trial, static_argnums=2), {}
    for run in range(runs):
        quat, rates = jax.device_get(simulate(jax.random.key(run), 45.0, hold))
        truth, dataset = Rotation.from_quat(quat, scalar_first=True), rates[0, run % 3]
        axes = {"averaging": body.averaged_axis(dataset), "SVD": body.functional_axis(dataset)[0]}
        for name, axis in axes.items():
            found.setdefault(name, []).append(np.arccos(min(truth.apply(axis)[0], 1)))
        for name, estimator in estimators.items():
            fitted = Rotation.from_quat(estimator(rates).quat, scalar_first=True)
            found.setdefault(name, []).append((fitted * truth.inv()).magnitude())
    return {name: np.degrees(values) for name, values in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="ten runs of the thesis's methods")
    small = parser.parse_args().small
    jax.config.update("jax_enable_x64", True)
    runs = 10 if small else 100
    estimators = {k: v for k, v in study.ESTIMATORS.items() if not (small and k == "robust")}
    claims = [
        ("SVD", "averaging", "thesis: p < 0.05"),
        ("SVD + weighted", "averaging + TRIAD", "thesis: p < 0.05"),
        ("robust", "SVD + weighted", "not in the thesis"),
    ]
    for lasting, hold in list(HOLDS.items())[: 1 if small else None]:
        found = errors(runs, hold, estimators)
        print(f"Simulated, {runs} runs; a disturbance lasts {lasting}")
        for name, values in found.items():
            print(f"  {name:18} median {np.median(values):.3f}°, mean {values.mean():.3f}°")
        for better, worse, published in claims:
            if better in found:
                test = stats.ttest_rel(found[worse], found[better])
                print(
                    f"  {better} against {worse}: paired t = {test.statistic:.1f}, "
                    f"two-sided p = {test.pvalue:.2g} ({published})"
                )


if __name__ == "__main__":
    main()
