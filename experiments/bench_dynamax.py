"""The extended filter beside dynamax's, on a simulated coordinated turn seen by a radar."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from timing import first_and_warm, is_small

import estimation as est

jax.config.update("jax_enable_x64", True)
DT, START, START_STD = 0.05, np.array([50.0, 50.0, 2.0, 0.0, 0.5]), 0.5


def move(x):
    east, north, speed, heading, turn = x
    return jnp.array(
        [
            east + DT * (speed * jnp.cos(heading) + 0.02 * (50 - east)),
            north + DT * (speed * jnp.sin(heading) + 0.02 * (50 - north)),
            speed + DT * 0.1 * (2 - speed),
            heading + DT * turn,
            turn + DT * 0.1 * (0.5 - turn),
        ]
    )


def radar(x):
    return jnp.array([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0]), x[2]])


class Turn(est.Model):
    process: jax.Array
    sensor: jax.Array

    def initial(self):
        return START, est.Gaussian(START_STD)

    def transition(self, x, u, dt):
        return move(x), est.Gaussian(self.process)

    def observe(self, x, u):
        return {"radar": (radar(x), est.Gaussian(self.sensor))}


def ours(scales, y):
    result = est.filter(Turn(*scales), est.Data(DT * np.arange(len(y)), {"radar": y}))
    return result.mean, result.cov, result.log_likelihood


def theirs(scales, y):
    process, sensor = (jnp.diag(scale**2) for scale in scales)
    params = ParamsNLGSSM(START, START_STD**2 * jnp.eye(5), move, process, radar, sensor)
    fields = ["filtered_means", "filtered_covariances"]
    result = extended_kalman_filter(params, y, output_fields=fields)
    return result.filtered_means, result.filtered_covariances, result.marginal_loglik


def main():
    small = is_small(__doc__)
    long, trials, short = (200, 8, 20) if small else (20_000, 256, 500)
    scales = (jnp.array([0.02, 0.02, 0.05, 0.01, 0.02]), jnp.array([0.3, 0.05, 0.2]))
    rng = np.random.default_rng(0)

    def draw(*shape):
        t = DT * np.arange(shape[-1])
        path = [50 + 4 * np.sin(t / 2), 54 - 4 * np.cos(t / 2), 2 + 0 * t]
        return jnp.asarray(radar(path).T + scales[1] * rng.normal(size=(*shape, 3)))

    cases = [
        (f"one sequence of {long:,}", lambda f: f, draw(long), 10),
        (
            f"{trials} sequences of {short}",
            lambda f: jax.vmap(f, (None, 0)),
            draw(trials, short),
            10,
        ),
        ("log-likelihood gradient", lambda f: jax.grad(lambda *a: f(*a)[2]), draw(long), 20),
    ]
    print("Simulated; 5 states, 3 measurements, float64. Warm ns a step (first call, s).")
    for name, transform, y, target in cases[:1] if small else cases:
        steps = y.size // 3
        (our_first, our_warm, a), (their_first, their_warm, b) = (
            first_and_warm(jax.jit(transform(f)), scales, y) for f in (ours, theirs)
        )
        # dynamax adds 1e-9 to the innovation covariance, which sets how far the two can agree.
        difference = max(np.abs(p - q).max() / np.abs(q).max() for p, q in zip(a, b, strict=True))
        assert difference < 1e-5, f"the results differ by {difference:.1e}"
        print(
            f"{name:26} ours {our_warm / steps * 1e9:6.0f} ({our_first:.1f})"
            f"  dynamax {their_warm / steps * 1e9:7.0f} ({their_first:.1f})"
            f"  ratio {their_warm / our_warm:5.1f} (target {target})  difference {difference:.0e}"
        )


if __name__ == "__main__":
    main()
