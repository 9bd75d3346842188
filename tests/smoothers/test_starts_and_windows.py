import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import estimation as est
from reference import dense, finite_difference, linear_problem

T = np.linspace(0, 10, 60)
PRIOR = {"pitch": est.Gaussian(5.0)}


class Tone(est.Model):
    """A wave on a drifting level. Its pitch has many local optima."""

    pitch: float = 1.0

    def initial(self):
        return jnp.zeros(1), est.Gaussian(0.1)

    def transition(self, x, u, dt):
        return x, est.Gaussian(0.01 * jnp.sqrt(dt))

    def observe(self, x, u):
        return {"wave": (x + jnp.cos(self.pitch * u), est.Gaussian(0.1))}


def tone(pitch=4.0):
    return np.cos(pitch * T) + 0.1 * np.random.default_rng(0).normal(size=len(T))


def from_pitches(y, pitches):
    starts = [est.Start(fields={"pitch": pitch}) for pitch in pitches[:-1]]
    starts.append(est.Start(np.zeros((len(T), 1)), {"pitch": pitches[-1]}))
    return est.smooth(Tone(), est.Data(T, {"wave": y}, T), static=PRIOR, starts=starts)


def test_the_best_start_gives_the_global_optimum_under_the_models_own_prior():
    y = tone()
    cov = 0.01 * np.eye(len(T)) + 0.01 + 1e-4 * np.minimum.outer(T, T)

    def cost(pitch):
        error = y - np.cos(pitch * T)
        return error @ np.linalg.solve(cov, error) + (pitch - 1) ** 2 / 25

    best = optimize.minimize_scalar(cost, bracket=(3.99, 4.01), tol=1e-12).x
    for pitches in ([0.0, 3.95, 8.0], [0.0, 0.0, 4.05]):
        result = from_pitches(y, pitches)
        assert result.params["pitch"] == pytest.approx(best, abs=1e-7)
        assert result.cost == pytest.approx(result.start_costs.min())
        assert result.start_costs[0] > result.cost + 100


def test_a_rival_optimum_is_reported():
    with pytest.warns(est.TroubleWarning, match="from start 1 the smoother reached another"):
        result = from_pitches(tone(), [4.0, -4.0, 4.01])
    assert [int(row >= 0) for row in result.trouble.ambiguous.values()] == [0, 1, 0]


def test_starts_in_windows_are_differentiable():
    def pitch(y):
        starts = [est.Start(fields={"pitch": guess}) for guess in (np.nan, 3.95)]
        data = est.Data(T, {"wave": y}, T)
        method = est.GaussNewton(exact_curvature=False)
        result = est.smooth(Tone(), data, method, static=PRIOR, starts=starts, window=32)
        return result.params["pitch"] + result.mean[20, 0]

    np.testing.assert_allclose(jax.grad(pitch)(tone()), finite_difference(pitch, tone()), atol=1e-6)


def test_a_window_holds_all_of_the_past_and_its_look_ahead():
    model, data = linear_problem(length=43, noise_mask=(0, 1, 1))
    result = est.smooth(model, data, window=16)
    for own, last in ((range(14), 15), (range(14, 28), 29), (range(28, 43), 42)):
        mean, cov, _ = dense(model, data, upto=last)
        np.testing.assert_allclose(result.mean[np.array(own)], mean[own], atol=1e-8)
        np.testing.assert_allclose(result.cov[np.array(own)], cov[own, :, own], atol=1e-8)

    data.u["r"][30] = -1
    with pytest.raises(est.EstimationError, match="'single' is invalid at row 30"):
        est.smooth(model, data, window=16)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": []}, "at least one est.Start"),
        ({"starts": [est.Start()], "initial": np.zeros((60, 1))}, "either initial or starts"),
        ({"starts": [est.Start(fields={"pich": 1.0})]}, "did you mean 'pitch'"),
        ({"starts": [est.Start(fields={"pitch": np.ones(2)})]}, "start 0 gives the field 'pitch'"),
        ({"window": 2.5}, "window must be 8 or more rows"),
        ({"window": 20, "static": ["pitch"]}, "'pitch' needs a prior"),
        ({"window": 20, "method": est.FixedLag(2)}, "not FixedLag"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        est.smooth(Tone(), est.Data(T, {"wave": tone()}, T), **options)
