"""The MAP smoother beside GTSAM, on simulated SE(2) odometry with position fixes and outliers."""

import gtsam
import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SE2
from timing import first_and_warm, is_small, seconds

import estimation as est

jax.config.update("jax_enable_x64", True)
PRIOR, ODOMETRY, FIX, DOF = 0.1, np.array([0.02, 0.01, 0.005]), 0.5, 4.0


class Robot(est.Model):
    def initial(self):
        return SE2.identity(), est.Gaussian(PRIOR)

    def transition(self, x, u, dt):
        return x @ SE2.from_xy_theta(*u), est.Gaussian(ODOMETRY)

    def observe(self, x, u):
        return {"fix": (x.translation(), est.StudentT(FIX, DOF))}


def drive(length):
    """Odometry at every pose; a fix at every tenth, with 5 % of them thrown by about 10 m."""
    rng = np.random.default_rng(0)
    turn = 0.02 * np.sin(np.arange(length) / 300) * (np.arange(length) > 0)
    heading = np.cumsum(turn) - turn
    steps = 0.1 * np.column_stack([np.cos(heading), np.sin(heading)])
    positions = np.cumsum(steps, axis=0) - steps[0]
    odometry = np.column_stack([0.1 + 0 * turn, 0 * turn, turn]) + ODOMETRY * rng.normal(
        size=(length, 3)
    )
    errors = np.where(rng.random((length, 1)) < 0.05, 10, FIX) * rng.normal(size=(length, 2))
    fixes = np.where(np.arange(length)[:, None] % 10 == 0, positions + errors, np.nan)
    return est.Data(np.arange(length), {"fix": fixes}, odometry)


def factor_graph(data):
    graph, noise = gtsam.NonlinearFactorGraph(), gtsam.noiseModel
    graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), noise.Isotropic.Sigma(3, PRIOR)))
    # A Student-t in 2 dimensions is GTSAM's Cauchy loss, with these constants.
    cauchy = noise.mEstimator.Cauchy.Create(np.sqrt(DOF + 2))
    robust = noise.Robust.Create(cauchy, noise.Isotropic.Sigma(2, FIX * np.sqrt(DOF / (DOF + 2))))
    for k, (step, fix) in enumerate(zip(data.u, data.y["fix"], strict=True)):
        if k:
            between = gtsam.Pose2(*step), noise.Diagonal.Sigmas(ODOMETRY)
            graph.add(gtsam.BetweenFactorPose2(k - 1, k, *between))
        if np.isfinite(fix).all():
            graph.add(gtsam.PoseTranslationPrior2D(k, gtsam.Pose2(*fix, 0), robust))
    return graph


def as_values(poses):
    values = gtsam.Values()
    for k, (cosine, sine, x, y) in enumerate(np.asarray(poses.unit_complex_xy)):
        values.insert(k, gtsam.Pose2(x, y, np.arctan2(sine, cosine)))
    return values


def main():
    length = 300 if is_small(__doc__) else 20_000
    data = jax.tree.map(jnp.asarray, drive(length))
    first, warm, result = first_and_warm(est.smooth, Robot(), data)
    # GTSAM is given the start that our smoother computes for itself, inside the timed call.
    graph, start = factor_graph(jax.device_get(data)), as_values(est.filter(Robot(), data).mean)
    print(f"Simulated; {length:,} poses. Ours includes its start and all marginal covariances.")
    print(f"ours: {warm:.3f} s warm, {first:.1f} s first, {result.iterations} iterations")
    tight = gtsam.LevenbergMarquardtParams()
    tight.setRelativeErrorTol(1e-12)
    tight.setAbsoluteErrorTol(1e-12)
    for name, params in (
        ("defaults", gtsam.LevenbergMarquardtParams()),
        ("tolerance 1e-12", tight),
    ):
        optimisers = [gtsam.LevenbergMarquardtOptimizer(graph, start, params) for _ in range(3)]
        took, values = sorted((seconds(each.optimize) for each in optimisers), key=lambda r: r[0])[
            1
        ]
        apart = np.abs(
            gtsam.utilities.extractPose2(values)[:, :2] - result.mean.translation()
        ).max()
        print(
            f"GTSAM, {name}: {took:.3f} s, {optimisers[0].iterations()} iterations; "
            f"ratio {took / warm:.1f} (target 5); positions at most {apart:.1e} m apart; cost "
            f"{graph.error(values):.6f}, and {graph.error(as_values(result.mean)):.6f} at ours"
        )
    assert apart < 1e-2, "the optima differ"


if __name__ == "__main__":
    main()
