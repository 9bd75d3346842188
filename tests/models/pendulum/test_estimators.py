import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import estimation as est
from estimation.cli.main import main
from estimation.models import pendulum
from estimation.models.calibration import SensorModel
from estimation.models.pendulum import prepare
from shortfalls import short

BOTH = pytest.mark.parametrize("causal", [True, False])
T = np.arange(401) / 100


def second_derivative(position, t, step=1e-4):
    return (position(t + step) - 2 * position(t) + position(t - step)) / step**2


@pytest.mark.parametrize(("causal", "limit"), [(True, 0.15), (False, 0.05)])
def test_keirs_signals_at_mean_noise(swing, causal, limit):
    sines = [swing(10, f, phase=0, noise=0, t=T) for f in (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3)]
    for truth in [pendulum.simulate(T, pendulum.head_motion), *sines]:
        result = pendulum.estimate(T, truth.acc + pendulum.keir_noise(T, truth.acc), causal=causal)
        assert np.degrees(np.abs(result.angle - truth.angle))[100:].mean() <= limit


@BOTH
def test_uncertainty_covers_the_errors(swing, causal):
    inside = []
    for seed in range(20):
        truth = swing(10 + seed, 0.4 + 0.1 * seed, seed=seed, noise=0.05)
        found = pendulum.estimate(truth.t, truth.acc, causal=causal)
        scaled = (
            (found.angle - truth.angle) / found.angle_std,
            (found.rate - truth.rate) / found.rate_std,
        )
        inside.append(np.abs(scaled)[:, 100:] < 1.96)
    assert np.all(np.mean(inside, axis=(0, 2)) > 0.85)
    assert np.all(np.mean(inside, axis=(0, 2)) < 0.999)


@BOTH
@pytest.mark.parametrize("options", [{"centre": 90}, {"centre": -140}, {"spin": 5}, {"spin": -8}])
def test_any_angle_and_full_turns(swing, causal, options):
    truth = swing(20, 0.7, **options)
    assert truth.error(pendulum.estimate(truth.t, truth.acc, causal=causal).angle) < 0.3


@BOTH
def test_perfect_rest_and_a_first_row_of_zeros(swing, causal):
    still, moving = swing(0, noise=0), swing()
    assert np.abs(pendulum.estimate(still.t, still.acc, causal=causal).angle).max() < 1e-3
    moving.acc[0] = 0
    assert moving.error(pendulum.estimate(moving.t, moving.acc, causal=causal).angle) < 0.2


@pytest.fixture(scope="module")
def knocked(swing):
    """The truth, and for each value of `causal` the result."""
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(0.005, 0.015, 500))
    truth = swing(t=t)
    truth.acc[rng.random(500) < 0.02] += [30, -15]
    truth.acc[rng.random((500, 2)) < 0.1] = np.nan
    truth.acc[150:190] = np.nan
    return truth, {c: pendulum.estimate(t + 1.7e9, truth.acc, causal=c) for c in (True, False)}


@BOTH
def test_knocks_jitter_and_gaps(knocked, causal):
    truth, results = knocked
    assert truth.error(results[causal].angle, after=3) < 0.25
    assert results[causal].angle_std[170] > 2 * np.median(results[causal].angle_std)


@pytest.mark.parametrize("causal", [True, pytest.param(False, marks=short("it grows 4.2 times"))])
def test_the_deviation_grows_fivefold_in_a_gap(knocked, causal):
    deviation = knocked[1][causal].angle_std
    assert deviation[170] > 5 * np.median(deviation)


def test_causal_rows_ignore_the_future_and_the_global_flag(swing):
    truth = swing(t=np.arange(1200) / 100)
    whole = pendulum.estimate(truth.t, truth.acc, causal=True)
    with jax.enable_x64(False):
        part = pendulum.estimate(truth.t[:777], truth.acc[:777], causal=True)
    np.testing.assert_array_equal(part.angle, whole.angle[:777])


def test_stream_gives_the_batch_and_survives_a_refused_sample_and_a_save(swing, tmp_path):
    truth, stream, rows = swing(spin=3, t=np.arange(150) / 100), pendulum.Stream(), []
    for index, (t, acc) in enumerate(zip(truth.t, truth.acc, strict=True)):
        if index == 40:
            with pytest.raises(ValueError, match="backward"):
                stream.step(0.1, acc)
        if index == 90:
            stream.save(tmp_path / "state.json")
            stream = pendulum.Stream().load(tmp_path / "state.json")
        rows.append(stream.step(t, acc))
    batch = pendulum.estimate(truth.t, truth.acc, causal=True)
    np.testing.assert_allclose([row.angle for row in rows], batch.angle, atol=1e-9)
    np.testing.assert_allclose([row.rate_std for row in rows], batch.rate_std, rtol=1e-6)


def test_a_state_that_the_first_release_saved_goes_on(swing):
    truth, model = swing(t=np.arange(40) / 100), pendulum.Pendulum(start=0.3)
    y = {"tangential": truth.acc[:, 0], "radial": truth.acc[:, 1]}
    stream = est.Stream(model).load(Path(__file__).parents[2] / "samples/stream_v1_pendulum.json")
    angles = [stream.step(truth.t[i], est.arrays.take(y, i)).mean.angle for i in range(20, 40)]
    batch = est.filter(model, est.Data(truth.t, y), watch=False)
    np.testing.assert_allclose(angles, batch.mean.angle[20:], atol=1e-9)


@BOTH
def test_readings_that_a_logger_repeats_count_once(swing, causal):
    truth, fresh = swing(15, 0.7), np.arange(501) // 3 * 3
    sparse = np.where((fresh == np.arange(501))[:, None], truth.acc, np.nan)
    held, once = (pendulum.estimate(truth.t, x, causal=causal) for x in (truth.acc[fresh], sparse))
    np.testing.assert_array_equal(held.angle, once.angle)
    np.testing.assert_array_equal(held.angle_std, once.angle_std)
    assert truth.error(held.angle) < 0.3


@pytest.mark.parametrize("causal", [pytest.param(True, marks=short("76 % are covered")), False])
def test_the_deviation_covers_a_force_that_the_model_lacks(swing, causal):
    truth = swing(15, 0.6)
    truth.acc[:] += 0.2 * np.c_[np.sin(5 * truth.t), np.cos(7 * truth.t)]
    result = pendulum.estimate(truth.t, truth.acc, causal=causal)
    assert np.mean((np.abs(result.angle - truth.angle) < 3 * result.angle_std)[100:]) > 0.9


def test_under_a_trace_a_wrong_unit_is_a_status(swing):
    t, _, _, acc = swing()
    check = jax.jit(jax.vmap(lambda acc: prepare.planar(t, acc, None, None, 9.81)[1].code))
    codes = check(np.stack([acc, acc / 9.81, 100 * acc]))
    assert codes.tolist() == [est.Cause.OK, est.Cause.IMPLAUSIBLE, est.Cause.IMPLAUSIBLE]


def test_stream_warns_of_readings_in_g():
    stream = pendulum.Stream()
    with pytest.warns(RuntimeWarning, match="in g"):
        for index in range(200):
            stream.step(index / 100, [0.0, -1.0])


@pytest.fixture(scope="module")
def filtered(swing):
    truth = swing()
    return truth, pendulum.estimate(truth.t, truth.acc, causal=True)


@pytest.mark.parametrize("steps", [1, 10])
def test_a_predictions_deviation_covers_its_errors(filtered, steps):
    truth, result = filtered
    ahead = result.predict(steps / 100)
    errors = np.abs(ahead.angle[100:-steps] - truth.angle[100 + steps :])
    assert np.mean(errors < 2 * ahead.angle_std[100:-steps]) > 0.85


@pytest.mark.parametrize("steps", [1, 10])
def test_prediction_beats_holding_the_angle(filtered, steps):
    truth, result = filtered
    ahead, later = result.predict(steps / 100), truth.angle[100 + steps :]
    errors = np.abs(ahead.angle[100:-steps] - later)
    assert errors.mean() < 0.2 * np.abs(result.angle[100:-steps] - later).mean()
    assert np.mean(errors < 2 * ahead.angle_std[100:-steps]) > 0.75
    assert np.all(ahead.angle_std[100:].mean() > result.angle_std[100:].mean())


@pytest.mark.parametrize("radius", [0.1, 0.3, 1.2])
def test_unknown_radius(swing, radius):
    truth = swing(15, 1.3, radius=radius)
    result = pendulum.estimate(truth.t, truth.acc, radius=None)
    assert result.radius == pytest.approx(radius, rel=0.08)
    assert truth.error(result.angle) < 0.5


@pytest.mark.filterwarnings("ignore::estimation.UndeterminedWarning")
@pytest.mark.parametrize("hanging", [False, True])
def test_the_radius_from_a_steady_sine_is_right_or_undetermined(swing, hanging):
    determined = 0
    for amplitude, frequency in itertools.product([5, 10, 20], [0.8, 1.0, 1.25, 1.8]):
        truth = swing(amplitude, frequency, hanging=hanging, t=np.arange(1000) / 100)
        result = pendulum.estimate(truth.t, truth.acc, None, hanging, causal=True)
        assert result.undetermined or result.radius == pytest.approx(0.3, rel=0.1)
        determined += not result.undetermined
    assert determined >= 4


@pytest.fixture(scope="module")
def askew(swing):
    truth, (cos, sin) = swing(40, 0.8, t=np.arange(1000) / 100), (np.cos(2), np.sin(2))
    acc = truth.acc @ [[cos, -sin], [sin, cos]] + [0.15, -0.2]
    return truth, pendulum.estimate(truth.t, acc, causal=True, mounting=None, bias=None)


def test_unknown_mounting_and_bias(askew):
    truth, result = askew
    assert result.mounting == pytest.approx(2, abs=0.02)
    np.testing.assert_allclose(result.bias, [0.15, -0.2], atol=0.1)
    assert truth.error(result.angle, after=5) < 2  # the manual's limit for the two together


@short("the radial bias is 0.094 m/s² off")
def test_a_bias_is_found_closely_beside_an_unknown_mounting(askew):
    np.testing.assert_allclose(askew[1].bias, [0.15, -0.2], atol=0.08)


@short("the mean error is 1.56°")
def test_the_angle_is_close_with_an_unknown_mounting_and_bias(askew):
    truth, result = askew
    assert truth.error(result.angle, after=5) < 0.7


def test_rest_reveals_nothing_and_says_so(swing):
    t, _, _, acc = swing(0)
    with pytest.warns(est.UndeterminedWarning, match="does not reveal the radius"):
        result = pendulum.estimate(t, acc, radius=None)
    assert np.abs(result.angle).max() < 0.003
    assert "cannot determine the radius" in result.status.message
    with pytest.warns(est.UndeterminedWarning):
        result = pendulum.estimate(t, acc, causal=True, mounting=None, bias=None)
    assert result.undetermined == ("mounting", "bias")


def test_gyro_with_a_bias_and_a_robust_cost(swing):
    truth, cost = swing(3, 1.3, noise=0.1), est.StudentT(1.0)
    gyr = truth.rate + np.radians(5) + 0.003 * np.random.default_rng(2).normal(size=501)
    result = pendulum.estimate(truth.t, truth.acc, causal=True, gyr=gyr, cost=cost)
    alone = pendulum.estimate(truth.t, truth.acc, causal=True)
    assert truth.error(result.angle, after=2) < 0.3 * truth.error(alone.angle, after=2)
    assert np.degrees(result.params["gyro_bias"]) == pytest.approx(5, abs=0.2)
    assert isinstance(result.model.radial, est.StudentT)
    with pytest.warns(RuntimeWarning, match="gyr disagrees"):
        pendulum.estimate(truth.t, truth.acc, causal=True, gyr=-gyr, cost=cost)


@BOTH
def test_moving_pivot_at_the_noise_of_table_6_1(causal):
    t, sensor = np.arange(501) / 100, SensorModel(noise_density=[0.0114, 0.0038])
    moving = {
        "angle": lambda t: 0.26 * jnp.sin(4 * t),
        "pivot": lambda t: jnp.array([0.075, 0.01]) * jnp.sin(5 * t),
    }
    truth = pendulum.simulate(t, **moving)
    acc = sensor.measure(truth.acc, t=t, key=np.random.default_rng(0))
    result = pendulum.estimate(t, acc, causal=causal, pivot_acc=truth.pivot_acc)
    assert np.degrees(np.abs(result.angle - truth.angle))[100:].mean() < 0.36


def test_nested_links():
    angles = [lambda t: 0.3 * np.sin(4 * t), lambda t: 0.2 + 0.4 * np.sin(6 * t + 1)]

    def read(link, reach):
        def position(t):
            return sum(r * np.exp(1j * angle(t)) for r, angle in zip(reach, angles, strict=False))

        # Up is the real axis, so the link's own frame has outward + i tangential.
        force = (second_derivative(position, T) + 9.81) * np.exp(-1j * angles[link](T))
        return np.c_[force.imag, -force.real] + 0.02 * np.random.default_rng(link).normal(
            size=(401, 2)
        )

    links = pendulum.estimate_chain(T, [read(0, [0.3]), read(1, [0.5, 0.2])], [0.3, 0.2], [0.5])
    for link, angle in zip(links, angles, strict=True):
        assert np.degrees(np.abs(link.angle - angle(T)))[50:-50].mean() < 0.1


def test_roll_and_pitch():
    def angles(t):
        return np.c_[0.3 * np.sin(5 * t), 0.2 + 0.4 * np.cos(3 * t)]

    def turn(t):
        return Rotation.from_euler("xy", angles(t))

    force = second_derivative(lambda t: turn(t).apply([0, 0, 0.3]), T) + np.array([0, 0, 9.81])
    acc = turn(T).inv().apply(force) + 0.02 * np.random.default_rng(0).normal(size=(401, 3))
    result = pendulum.estimate_spherical(T, acc)
    assert np.degrees(np.abs(result.angle - angles(T)))[50:-50].mean() < 0.06


def test_a_wrong_radius_draws_a_warning(swing):
    truth = swing(30, 1.5)
    with pytest.warns(RuntimeWarning, match="the model misses"):
        pendulum.estimate(truth.t, truth.acc, radius=1.5, causal=True)


def test_mistakes_are_named(swing):
    t, _, rate, acc = swing()
    for message, arguments in {
        "seems to be in g": {"acc": acc / 9.81},
        "gravity seems to have been removed": {"acc": swing(0).acc + np.array([0, 9.81])},
        "mg or raw": {"acc": acc * 100},
        r"needs \(501, 2\)": {"acc": acc.T},
        "deg/s": {"gyr": np.degrees(rate)},
        "give seconds": {"t": 1000 * t},
        "radius must be": {"radius": -1},
        "pivot_acc must read": {"pivot_acc": 0 * acc},
    }.items():
        with pytest.raises(ValueError, match=message):
            pendulum.estimate(**{"t": t, "acc": acc} | arguments)


@pytest.fixture(scope="module")
def study_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    config = Path(__file__).parents[3] / "configs/montecarlo/pendulum.toml"
    with pytest.raises(SystemExit, match="0"):
        main(["montecarlo", str(config), "--trials", "1000", "--out", str(folder)])
    return folder


@pytest.mark.parametrize(
    "estimator", ["smoother", pytest.param("filter", marks=short("2 of 1,000 runs are lost"))]
)
def test_no_run_of_the_shipped_study_is_lost(study_folder, estimator):
    assert est.evaluation.Trials.load(study_folder).mean("lost", estimator).value == 0


def test_shipped_study(study_folder):
    trials = est.evaluation.Trials.load(study_folder)
    errors = [
        trials.mean("mean_error", name).value
        for name in ("smoother", "filter", "Keir Fourier", "static tilt")
    ]
    assert errors == sorted(errors)
    assert trials.values("seconds_astray", "smoother").max() == 0
    # The filter may take a wrong turn where the readings allow two, but must come back.
    assert trials.values("seconds_astray", "filter").max() < 1.5
    assert trials.mean("lost", "filter").value < 0.005
    assert (study_folder / "report.html").is_file()
