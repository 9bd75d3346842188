import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SO3
from scipy.special import logsumexp, softmax

import estimation as est
from reference import Attitude

T = np.arange(40.0)


class Level(est.Model):
    start: float = 0.0
    drift: float = 0.1
    noise: float = 1.0
    width: float = 1.0

    def initial(self):
        return self.start, est.Gaussian(self.width)

    def transition(self, x, u, dt):
        return x, est.Gaussian(self.drift * jnp.sqrt(dt))

    def observe(self, x, u):
        return {"gauge": (x, est.Gaussian(self.noise))}


def by_hand(y, start=0.0, drift=0.1, noise=1.0):
    """A scalar Kalman filter's means, variances and log likelihoods so far."""
    mean, variance, total, rows = start, 1.0 - drift**2, 0.0, []
    for value in y:
        variance += drift**2
        if not np.isnan(value):
            spread = variance + noise**2
            total -= ((value - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * noise**2 / spread
        rows.append((mean, variance, total))
    return np.transpose(rows)


Y = np.where(T == 7, np.nan, 1 + np.random.default_rng(0).normal(size=40))
DATA = est.Data(T, {"gauge": Y})
MEMBERS = [{"start": -1.0}, {"start": 2, "drift": 0.5}, {"noise": 1.3}]
PRIOR = np.array([0.2, 0.3, 0.5])


def separate_runs(members=MEMBERS, prior=PRIOR, temperature=1.0):
    means, variances, totals = np.stack([by_hand(Y, **member) for member in members], -1)
    weights = softmax(totals / temperature + np.log(prior), axis=1)
    return means, variances, weights, logsumexp(totals[-1], b=prior)


@pytest.mark.parametrize("temperature", [1.0, 4.0])
def test_the_plain_bank_is_the_mixture_of_separate_runs(temperature):
    bank = est.Bank(MEMBERS, probabilities=10 * PRIOR, temperature=temperature)
    result = est.filter(Level(), DATA, bank)
    means, variances, weights, total = separate_runs(temperature=temperature)
    mean = (weights * means).sum(axis=1)
    np.testing.assert_allclose(result.probabilities, weights, atol=1e-12)
    np.testing.assert_allclose(result.mean, mean, atol=1e-12)
    second = (weights * (variances + means**2)).sum(axis=1)
    np.testing.assert_allclose(result.cov[:, 0, 0], second - mean**2, atol=1e-12)
    assert result.log_likelihood == pytest.approx(total, abs=1e-10)
    np.testing.assert_array_equal(result.fields["start"], np.array([-1, 2, 0])[weights.argmax(1)])


def test_a_failed_member_drops_out_and_the_last_one_fails_the_bank():
    def run(*noises):
        members = [member | {"noise": noise} for member, noise in zip(MEMBERS, noises, strict=True)]
        return members, est.filter(Level(), DATA, est.Bank(members, probabilities=PRIOR))

    members, result = run(1.0, np.nan, 1.3)
    means, _, weights, total = separate_runs(members[::2], PRIOR[::2])
    np.testing.assert_allclose(result.mean, (weights * means).sum(axis=1), atol=1e-12)
    assert result.log_likelihood == pytest.approx(total)
    assert not result.probabilities[:, 1].any()
    with pytest.raises(est.EstimationError, match="cost of sensor 'gauge' is invalid at row 0"):
        run(-1.0, -1.0, -1.0)


def test_four_headings_find_a_rotation_and_admit_their_doubt_before():
    model = Attitude(0.01, est.Gaussian(0.05), SO3.identity())
    truth, north = SO3.from_z_radians(2.9), np.full((20, 3), np.nan)
    north[10:] = truth.inverse().as_matrix()[:, 1]
    data = est.Data(T[:20], {"north": north}, np.zeros((20, 3)))
    bank = est.Bank([{"start": SO3.from_z_radians(k * np.pi / 2)} for k in range(4)])
    result = est.filter(model, data, bank)
    # Four equal weights a quarter turn apart, about a point midway between two of them.
    expected = 0.3**2 + 5 * 0.01**2 + np.mean((np.pi / 4 * np.array([1, 3])) ** 2)
    assert result.cov[5, 2, 2] == pytest.approx(expected, rel=1e-6)
    error = est.minus(est.arrays.take(result.mean, -1), truth)
    assert np.abs(error).max() < 0.01
    assert result.probabilities[-1, 2] > 0.99
    variance = 0.3**2 + 9 * 0.01**2
    for _ in range(10):
        variance = 1 / (1 / (variance + 0.01**2) + 1 / 0.05**2)
    assert result.cov[-1, 2, 2] == pytest.approx(variance, rel=0.01)


def test_plain_angles_are_merged_across_the_seam():
    bank = est.Bank([{"start": 3.0}, {"start": -3.0}], angles="x")
    result = est.filter(Level(), est.Data(T[:1], {"gauge": [np.nan]}), bank)
    assert result.mean[0] == pytest.approx(np.pi)
    assert result.cov[0, 0, 0] == pytest.approx(1 + (np.pi - 3) ** 2)


def test_gradients_of_a_batch_are_those_of_the_separate_runs():
    def total(start, y):
        bank = est.Bank([{"start": start}, *MEMBERS[1:]], probabilities=PRIOR)
        return est.filter(Level(), est.Data(T, {"gauge": y}), bank).log_likelihood

    def expected(start, y):
        members = [{"start": start}, *MEMBERS[1:]]
        return logsumexp([by_hand(y, **member)[2, -1] for member in members], b=PRIOR)

    batch = np.stack([Y, -Y])
    found = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(-1.0, batch)
    slopes = [(expected(-1 + 1e-5, y) - expected(-1 - 1e-5, y)) / 2e-5 for y in batch]
    np.testing.assert_allclose(found, slopes, rtol=1e-6)


def test_a_bank_of_banks_is_one_bank_until_it_drops_a_member():
    inner, noises = est.Bank([{"start": -1.0}, {"start": 2.0}], every=4), [1.0, 1.3, 0.2]
    outer = est.Bank([{"noise": noise} for noise in noises], inner, drop=10.0, every=8)
    result = est.filter(Level(), DATA, outer)
    members = [{"start": start, "noise": noise} for noise in noises for start in (-1.0, 2.0)]
    means, _, weights, total = separate_runs(members, np.full(6, 1 / 6))
    np.testing.assert_allclose(result.mean, (weights * means).sum(axis=1), atol=1e-12)
    assert result.log_likelihood == pytest.approx(total)
    assert result.probabilities[:8, 2].all()
    assert not result.probabilities[8:, 2].any()


def test_a_member_that_trails_takes_over_the_leaders_estimate():
    y, drifts, margin = np.where(T < 20, 0.0, 6 * np.sin(T)), [0.1, 3.0], 4.0
    rule = est.Takeover(margin)
    bank = est.Bank([{"drift": x} for x in drifts], report="leading", takeover=rule, every=1)
    result = est.filter(Level(), est.Data(T, {"gauge": y}), bank)

    mean, variance, score, expected = np.zeros(2), 1 - np.square(drifts), np.zeros(2), []
    for value in y:
        variance = variance + np.square(drifts)
        score = score - ((value - mean) ** 2 / (variance + 1) + np.log(variance + 1)) / 2
        mean, variance = (mean + variance * value) / (variance + 1), variance / (variance + 1)
        best, behind = score.argmax(), score < score.max() - margin
        expected.append((mean[best], variance[best] + softmax(score) @ (mean - mean[best]) ** 2))
        mean[behind], variance[behind] = mean[best], variance[best]
        score[behind] = score[best] - margin
    np.testing.assert_allclose(np.c_[result.mean, result.cov[:, 0, 0]], expected, atol=1e-12)
    np.testing.assert_array_equal(result.fields["drift"][19::20], drifts)


def at_the_reading(count, result, row):
    return {"start": row.y["gauge"]}


SCOUTED = est.Bank(
    [{}], scouts=est.Scouts([{"start": 0.0}] * 2, life=6.0, start=at_the_reading), every=2
)
JUMP = est.Data(T, {"gauge": np.nan_to_num(Y) + 50 * (T >= 15)})


def test_scouts_find_the_truth_after_a_jump_that_the_model_forbids():
    result = est.filter(Level(drift=0.0), JUMP, SCOUTED, watch=False)
    assert by_hand(JUMP.y["gauge"], drift=0.0)[0, -1] < 35
    np.testing.assert_allclose(result.mean[28:], 51, atol=1)
    assert result.probabilities[-1, 0] < 0.01


def test_chunks_and_a_stream_that_is_saved_and_loaded_have_the_batch_numbers(tmp_path):
    model, rows = Level(drift=0.0), list(zip(T, JUMP.y["gauge"], strict=True))
    batch = est.filter(model, JUMP, SCOUTED, watch=False)
    pieces = est.filter(model, JUMP, SCOUTED, watch=False, chunk=11)
    np.testing.assert_allclose(pieces.cov, batch.cov, atol=1e-12)
    stream = est.Stream(model, SCOUTED, watch=False)
    means = [stream.step(t, {"gauge": y}).mean for t, y in rows[:17]]
    stream.save(tmp_path / "bank.json")
    stream = est.Stream(model, SCOUTED, watch=False).load(tmp_path / "bank.json")
    means += [stream.step(t, {"gauge": y}).mean for t, y in rows[17:]]
    np.testing.assert_allclose(means, batch.mean, atol=1e-12)


def test_mistakes_are_named():
    for message, make in {
        "a dict of fields for each member": lambda: est.Bank({"start": 0.0}),
        "one type and shape": lambda: est.Bank([{"start": 0.0}, {"start": [0.0, 1.0]}]),
        "did you mean 'start'": lambda: est.Bank([{"strat": 0.0}]),
        "each of the 3 members": lambda: est.Bank(MEMBERS, probabilities=[1, 1]),
        "no static parameter": lambda: est.Bank([{"static.drift": est.Gaussian(1.0)}]),
        "two or more": lambda: est.Scouts([{}], life=1.0),
        "no angle 'yaw'": lambda: est.Bank(MEMBERS, angles="yaw"),
        "multiple of the inner": lambda: est.Bank(MEMBERS, est.Bank(MEMBERS), every=5),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            est.filter(Level(), DATA, make())
