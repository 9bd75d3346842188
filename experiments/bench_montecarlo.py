"""A million simulated radar trials, beside the same study as a hand-written vmap over dynamax."""

import runpy
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import first_and_warm, in_own_process, is_small

import estimation as est

jax.config.update("jax_enable_x64", True)
RADAR = runpy.run_path(str(Path(__file__).parents[1] / "configs" / "montecarlo" / "radar.py"))
STEPS, BEARING_STD = 200, 0.02


def ours(trials):
    """Seconds, compiling included, and the pooled RMSE."""
    full = RADAR["study"](STEPS)
    study = est.Study(
        full.simulate, {"extended": full.estimators["extended"]}, conditions=full.conditions
    )
    start = time.perf_counter()
    result = est.monte_carlo(study, trials)
    return time.perf_counter() - start, result.mean("rmse", "extended")


def dynamax_trial(key):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    move, sight, start, spread, process = map(
        RADAR.get, ("move", "sight", "START", "START_STD", "PROCESS")
    )
    sensor, noise = np.array([0.5, BEARING_STD]), jax.random.normal(key, (STEPS, 6))
    first = start + spread * noise[0, :4]
    _, states = jax.lax.scan(
        lambda x, w: (move(x) + process * w, x), first, jnp.roll(noise[:, :4], -1, 0)
    )
    y = jax.vmap(sight)(states) + sensor * noise[:, 4:]
    covs = (jnp.diag(std**2) for std in (spread, process, sensor))
    params = ParamsNLGSSM(start, next(covs), move, next(covs), sight, next(covs))
    result = extended_kalman_filter(
        params, y, output_fields=["filtered_means", "filtered_covariances"]
    )
    error, cov = states - result.filtered_means, result.filtered_covariances
    nees = jnp.sum(error * jnp.linalg.solve(cov, error[..., None])[..., 0]) / error.size
    coverage = jnp.mean(error**2 <= 1.96**2 * jnp.diagonal(cov, 0, 1, 2))
    return jnp.sum(error**2) / STEPS, nees, coverage


def main():
    small = is_small(__doc__)
    peaks = []
    for trials in (16,) if small else (100_000, 1_000_000):
        (took, rmse), peak = in_own_process(ours, trials, really=not small)
        peaks.append(peak)
        print(f"ours, {trials:,} trials: {took:.1f} s, peak {peak:.0f} MB, RMSE {rmse}")
    batch, rates = jax.jit(jax.vmap(dynamax_trial)), []
    for size in (8,) if small else (256, 2048):
        _, warm, scores = first_and_warm(
            batch, jax.random.split(jax.random.key(0), size), repeats=3
        )
        rates.append(size / warm)
        print(
            f"dynamax, chunks of {size}: {rates[-1]:,.0f} trials/s warm, "
            f"RMSE {scores[0].mean() ** 0.5:.4g}"
        )
    print(
        f"Simulated. Ours, with its compile: {trials / took:,.0f} trials/s, "
        f"{trials / took / max(rates):.1f}x dynamax's best (target 5). Peak memory "
        f"{peaks[-1] / peaks[0]:.2f}x that of the smaller run (targets: 1.3x, and 2,000 MB)"
    )


if __name__ == "__main__":
    main()
