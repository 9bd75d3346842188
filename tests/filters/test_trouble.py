"""A run in trouble says so, and a healthy one stays quiet."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlie import SE2
from scipy.signal import lfilter

import estimation as est
from reference import Cart

pytestmark = pytest.mark.filterwarnings("error::estimation.TroubleWarning")

ROWS = 800
T = np.arange(float(ROWS))
NORTHING = 4_867_000.0
# It compiles sooner.
SOLVER = est.GaussNewton(exact_curvature=False)


def noise(seed=0, shape=ROWS):
    return np.random.default_rng(seed).normal(size=shape)


def smoothed(model, data, **options):
    return est.smooth(model, data, SOLVER, **options)


def fixed_lag(model, data):
    return est.filter(model, data, est.FixedLag(1, solver=SOLVER))


def streamed(model, data, stream=None, rows=None):
    stream = stream or est.Stream(model)
    for k in rows or range(len(data.t)):
        row = jax.tree.map(lambda x, k=k: x[k], (data.y, data.u))
        result = stream.step(data.t[k], *row)
    return result


def warned(message, estimator, *args, **kwargs):
    """The trouble of a run that must warn exactly once, here, and still succeed."""
    with pytest.warns(est.TroubleWarning, match=message) as caught:
        result = estimator(*args, **kwargs)
    assert [(w.filename, str(w.message)) for w in caught] == [(__file__, str(result.trouble))]
    assert result.status.ok
    return result.trouble


# A sensor that is rejected for a long stretch

WALKER = Cart(np.array([0.3, 0.05]), est.StudentT(5.0))


def misled():
    """After 460 s without fixes come 20 s that are 700 m off, and then good ones from row 580."""
    y = T + 5 * noise()
    y[100:560] = np.nan
    y[560:580] += 700
    return est.Data(T, {"gps": y})


def with_offset(rows, offset=200.0, every=1):
    y = T + 5 * noise()
    y[rows] += offset
    return est.Data(T, {"gps": np.where(T % every == 0, y, np.nan)})


@pytest.mark.parametrize("estimator", [est.filter, fixed_lag, streamed])
def test_a_filter_that_locks_onto_bad_fixes_names_the_sensor_and_the_row(estimator):
    trouble = warned("keeps rejecting sensor 'gps'.* from row 580", estimator, WALKER, misled())
    assert trouble.rejected == {"gps": 580}


@pytest.mark.parametrize(
    ("estimator", "cost"),
    [
        (smoothed, est.StudentT(5.0)),
        (lambda *args: est.filter(*args, "unscented"), est.Huber(5.0)),
        (lambda *args: est.filter(*args, est.Particle(300)), est.StudentT(5.0)),
    ],
    ids=["smoother", "huber", "particle"],
)
def test_any_estimator_and_cost_report_a_long_fault(estimator, cost):
    model = Cart(np.array([0.03, 0.0005]), cost, prior=1.0)
    trouble = warned("from row 400", estimator, model, with_offset(slice(400, 450), 500.0))
    assert trouble.rejected == {"gps": 400}


@pytest.mark.parametrize("estimator", [est.filter, smoothed])
def test_outliers_bursts_and_heavy_tails_are_no_trouble(estimator):
    cauchy = est.Data(T, {"gps": T + 5 * np.random.default_rng(0).standard_cauchy(ROWS)})
    # Five measurements, however many rows they span.
    sparse = with_offset(slice(400, 450), every=10)
    for data in (with_offset(slice(50, None, 3)), with_offset(slice(400, 420)), sparse, cauchy):
        assert str(estimator(WALKER, data).trouble) == "no trouble"


def test_a_stretch_counts_measurements_and_survives_a_lucky_one():
    model = Cart(np.array([0.01, 0.0001]), WALKER.gps)
    faulty = (T >= 400) & (T != 600)
    trouble = warned("from row 400", est.filter, model, with_offset(faulty, every=10))
    assert trouble.rejected == {"gps": 400}


def test_under_jit_and_vmap_the_result_tells_which_member():
    batch = est.Data.stack([with_offset([]), misled()])
    trouble = jax.jit(jax.vmap(lambda data: est.filter(WALKER, data, throw=False).trouble))(batch)
    assert trouble.found.tolist() == [False, True]
    assert trouble.rejected["gps"].tolist() == [-1, 580]
    assert str(trouble).startswith("1 of 2 are in trouble\n[1]: the robust cost keeps rejecting")
    assert trouble[1] and not trouble[0]


def test_traced_code_that_reads_only_the_mean_calls_back_only_in_trouble(monkeypatch):
    means = jax.jit(jax.vmap(lambda data: est.filter(WALKER, data).mean))
    with pytest.warns(est.TroubleWarning, match=r"\[1\]: .* from row 580"):
        found = np.asarray(means(est.Data.stack([with_offset([]), misled()])))
    np.testing.assert_allclose(found[0], est.filter(WALKER, with_offset([])).mean, atol=1e-9)
    calls = []
    monkeypatch.setattr("estimation.core.trouble.warn", calls.append)
    means(est.Data.stack([with_offset([])] * 2)).block_until_ready()
    assert not calls


def test_a_stream_warns_of_each_stretch_and_keeps_count_across_a_save(tmp_path):
    model = Cart(np.array([0.01, 0.0001]), WALKER.gps)
    data, stream = with_offset(np.r_[300:340, 500:540]), est.Stream(model)
    streamed(model, data, stream, range(320))
    stream.save(tmp_path / "state.json")
    stream = est.Stream(model).load(tmp_path / "state.json")
    warned("from row 300", streamed, model, data, stream, range(320, 330))
    assert streamed(model, data, stream, range(330, 529)).trouble.rejected == {"gps": 300}
    warned("from row 500", streamed, model, data, stream, range(529, ROWS))
    assert streamed(model, data, est.Stream(model, watch=False)).trouble is None


def test_pure_steps_are_watched_on_request():
    def stepwise(model, data):
        state = est.init_filter(model, watch=True)
        for dt, y in zip(data.dt[:620], data.y["gps"], strict=False):
            state, result = est.step_filter(model, state, dt, {"gps": y})
        return result

    assert warned("from row 580", stepwise, WALKER, misled()).rejected == {"gps": 580}


# A state that shows only in a scale


class Volatile(est.Model):
    """The fields say how much each part shows in each scale, so all cases compile once."""

    in_sensor: float = 0.0
    in_transition: float = 0.0
    speed_in_sensor: float = 0.0
    even_in_sensor: float = 0.0
    correlation: float = 0.0
    log_scale: float = 0.0

    def initial(self):
        root = jnp.eye(4).at[3, 0].set(self.correlation)
        return {"position": 0.0, "speed": 0.0, "spare": 0.0, "volatility": 0.0}, est.Gaussian(root)

    def transition(self, x, u, dt):
        moved = x | {"position": x["position"] + x["speed"], "volatility": 0.95 * x["volatility"]}
        drive = 0.3 * jnp.exp(self.in_transition * x["volatility"])
        return moved, est.Gaussian(jnp.array([drive, 0.1, 0.05, 0.3]))

    def observe(self, x, u):
        h = x["volatility"]
        exponent = self.in_sensor * h + self.speed_in_sensor * jnp.tanh(x["speed"]) + u
        scale = jnp.exp(exponent + self.log_scale) + self.even_in_sensor * h**2
        return {"price": (x["position"], est.Gaussian(scale)), "index": (h, est.Gaussian(0.5))}


def prices(index_every=None):
    index = np.where(T % index_every == 50, 0.3, np.nan) if index_every else np.nan * T
    return est.Data(T, {"price": noise(), "index": index}, 0.3 * noise(1))


@pytest.mark.parametrize("estimator", [est.filter, streamed])
def test_a_state_that_shows_only_in_a_scale_is_named(estimator):
    models = [Volatile(in_sensor=0.5), Volatile(in_transition=0.5), Volatile(even_in_sensor=1.0)]
    # A stream waits long for a sensor that it has not heard from.
    data = est.Data(np.arange(1200), {"price": noise(0, 1200)}, np.zeros(1200))
    for model in models:
        trouble = warned("can see volatility, which .* est.Particle", estimator, model, data)
        assert [name for name, row in trouble.unseen.items() if row >= 0] == ["volatility"]


def test_a_correlated_prior_or_a_sensor_of_nan_hides_nothing():
    warned("can see volatility", est.filter, Volatile(in_sensor=0.5, correlation=1.0), prices())


def test_a_static_scale_is_named_too():
    static = {"log_scale": est.Gaussian(1.0)}
    warned("can see log_scale,", est.filter, Volatile(), prices(), "unscented", static=static)


@pytest.mark.parametrize("estimator", [est.filter, streamed])
def test_scales_of_inputs_or_of_states_that_a_mean_reveals_are_no_trouble(estimator):
    assert not estimator(Volatile(), prices()).trouble
    assert not estimator(Volatile(speed_in_sensor=1.0), prices()).trouble
    assert not estimator(Volatile(in_sensor=0.5, in_transition=0.5), prices(200)).trouble


class Returns(est.Model):
    def initial(self):
        return 0.0, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        return 0.98 * x, est.Gaussian(0.2)

    def observe(self, x, u):
        return {"return": (0.0, est.Gaussian(jnp.exp(x / 2)))}


def test_the_estimators_that_the_warning_names_learn_a_stochastic_volatility():
    truth = lfilter([0.2], [1, -0.98], noise(1))
    data = est.Data(T, {"return": np.exp(truth / 2) * noise()})
    assert warned("can see x,", est.filter, Returns(), data).unseen == {"x": 0}
    for result in (est.filter(Returns(), data, est.Particle(200)), smoothed(Returns(), data)):
        assert np.mean((result.mean - truth) ** 2) < 0.5 * np.mean(truth**2)


# Numbers that float32 cannot resolve


class Surveyed(Cart):
    start: float = 0.0

    def initial(self):
        return jnp.array([self.start, 0.0]), est.Gaussian(self.prior)


def survey(origin, std=0.02, every=1, rate=10, dtype=float):
    t = T / rate
    y = np.where(T % every == 0, origin + 1.8 * t + std * noise(), np.nan)
    model = Surveyed(np.array([0.0, 0.1]), est.Gaussian(std), start=origin)
    return model, est.Data(t, {"gps": y.astype(dtype)})


def quietly(estimator, *args):
    with warnings.catch_warnings(action="ignore", category=est.TroubleWarning):
        return estimator(*args)


@pytest.mark.parametrize("estimator", [est.filter, smoothed, streamed])
def test_northings_in_float32_warn_and_the_remedy_works(estimator):
    with jax.enable_x64(False):
        with pytest.warns(est.TroubleWarning, match=r"float32 cannot resolve y\['gps'\].*origin"):
            trouble = estimator(*survey(NORTHING)).trouble
        shifted = estimator(*survey(0.0))
    assert trouble.rounded["y['gps']"] == 0
    assert abs(np.reshape(shifted.mean, (-1, 2))[-1, 1] - 1.8) < 0.15


def test_rounding_is_compared_with_the_noise_and_not_with_a_size():
    with jax.enable_x64(False):
        assert not est.filter(*survey(NORTHING, std=50.0, rate=0.1)).trouble
        assert warned("cannot resolve", est.filter, *survey(100.0, std=1e-6)).found


def test_steps_too_small_for_the_state_warn_although_the_fixes_are_coarse():
    case = survey(NORTHING, std=2.0, every=20, rate=20)
    exact = est.filter(*case)
    with jax.enable_x64(False):
        for estimator in (est.filter, lambda *args: smoothed(*args, throw=False)):
            rounded = quietly(estimator, *case).trouble.rounded
            assert [name for name, row in rounded.items() if row >= 0] == ["x[0]"]
        speed = float(quietly(est.filter, *case).mean[-1, 1])
    assert abs(speed - exact.mean[-1, 1]) > 2 * np.sqrt(exact.cov[-1, 1, 1])


def test_float32_measurements_warn_where_jax_has_float64():
    model, data = survey(NORTHING, dtype=np.float32)
    assert not est.filter(*survey(NORTHING)).trouble
    with pytest.warns(est.TroubleWarning, match=r"cannot resolve y\['gps'\]"):
        assert est.filter(model, data).trouble.rounded["y['gps']"] == 0
    assert warned(r"cannot resolve y\['gps'\]:", streamed, model, data).found


class Baseline(est.Model):
    """A small state, and large inputs of which only differences count."""

    def initial(self):
        return SE2.identity(), est.Gaussian(0.05)

    def transition(self, x, u, dt):
        return x @ SE2.from_xy_theta(u["to"] - u["from"], 0.0, 0.0), est.Gaussian(1e-3)

    def observe(self, x, u):
        return {"gap": (x.translation()[0] + (u["rover"] - u["base"]), est.Gaussian(0.02))}


def test_inputs_that_float32_cannot_resolve_warn_in_the_move_and_in_a_sensor():
    def data(move, sensor):
        u = {"from": move, "to": move, "base": sensor, "rover": sensor}
        return est.Data(T, {"gap": 0.02 * noise()}, {k: np.full(ROWS, v) for k, v in u.items()})

    with jax.enable_x64(False):
        assert not est.filter(Baseline(), data(100.0, 100.0)).trouble
        for case in (data(NORTHING, 1.0), data(1.0, NORTHING)):
            warned("cannot resolve the inputs u:", est.filter, Baseline(), case)


def offset(p, sample):
    return sample - p


def test_least_squares_warns_of_northings():
    def fit(origin):
        samples, cost = origin + 0.02 * noise(), est.Gaussian(0.02)
        return est.least_squares(offset, origin, samples, cost=cost, method=SOLVER)

    with jax.enable_x64(False):
        assert not fit(100.0).trouble
        warned("cannot resolve the data, x:", fit, NORTHING)


class Settling(est.Model):
    """Noise-free parts, whose variances go to zero or never change."""

    def initial(self):
        return jnp.array([9.0, 1e4, 0.0, 5.0]), est.Gaussian(jnp.array([1.0, 0.01, 0.0, 1.0]))

    def transition(self, x, u, dt):
        return jnp.array([0.9 * x[0] + 1, x[1], x[2] + dt, x[3]]), est.Gaussian(0.0)

    def observe(self, x, u):
        return {"level": (x[0], est.StudentT(0.1)), "pin": est.Constraint(x[3] - 5)}


def test_exact_states_and_wild_outliers_are_no_trouble_in_float32():
    y = np.where(T == 100, 1e12, 10 + 0.1 * noise())
    with jax.enable_x64(False):
        assert not est.filter(Settling(), est.Data(T, {"level": y})).trouble


# An integer state


class Counting(est.Model):
    start: object
    rounds: bool = False

    def initial(self):
        return {"count": self.start, "level": 0.0}, est.Gaussian(1.0)

    def transition(self, x, u, dt):
        count = x["count"].astype(int) if self.rounds else x["count"]
        return x | {"count": count}, est.Gaussian(0.1)

    def observe(self, x, u):
        return {"sum": (x["count"] + x["level"], est.Gaussian(1.0))}


SUMS = est.Data(T[:3], {"sum": np.ones(3)})


@pytest.mark.parametrize(
    ("estimator", "model"),
    [
        (est.filter, Counting(np.array(2))),
        (est.filter, Counting(0.0, rounds=True)),
        (streamed, Counting(np.array(True))),
    ],
)
def test_an_integer_state_is_named(estimator, model):
    assert warned("integers or booleans in count,", estimator, model, SUMS).integer == {"count": 0}


def test_a_plain_zero_is_only_a_number():
    np.testing.assert_array_equal(*(est.filter(Counting(x), SUMS).mean["count"] for x in (0, 0.0)))
    with pytest.warns(est.TroubleWarning, match="in count,"):
        est.simulate(Counting(np.array(2)), jax.random.key(0), SUMS.t)
