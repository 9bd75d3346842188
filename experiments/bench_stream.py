"""The latency of one streaming step from Python, for a simulated 6-state attitude model."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from timing import is_small

import estimation as est

jax.config.update("jax_enable_x64", True)


class Attitude(est.Model):
    sight: est.Cost

    def initial(self):
        return (SO3.identity(), jnp.zeros(3)), (est.Gaussian(0.3), est.Gaussian(0.01))

    def transition(self, x, u, dt):
        noise = est.Gaussian(1e-2 * jnp.sqrt(dt)), est.Gaussian(1e-4 * jnp.sqrt(dt))
        return (est.plus(x[0], (u - x[1]) * dt), x[1]), noise

    def observe(self, x, u):
        axes = x[0].as_matrix()
        return {"up": (axes[2], self.sight), "north": (axes[1], self.sight)}


def main():
    count = 200 if is_small(__doc__) else 20_000
    rng, stream, took = np.random.default_rng(0), est.Stream(Attitude(est.StudentT(0.05))), []
    for k in range(count):
        rate, north, up = np.diag([0, 1, 1]) + 0.05 * rng.normal(size=(3, 3))
        start = time.perf_counter()
        stream.step(0.01 * k, {"up": up, "north": north}, rate)
        took.append(time.perf_counter() - start)
    median, worst = np.percentile(took[1:], [50, 99]) * 1e6
    print(f"Simulated. Median {median:.0f} µs (target: under 100), 99th percentile {worst:.0f} µs")
    print(f"The first step took {took[0]:.1f} s")


if __name__ == "__main__":
    main()
