import jax
import numpy as np
import pytest
from jaxlie import SO3
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import estimation as est
from estimation import inertial

NOISE = {"gyr_noise": np.array([2e-3, 1e-3, 3e-3]), "acc_noise": np.array([1e-2, 3e-2, 2e-2])}
BIAS = {"gyr_bias": np.array([0.01, -0.02, 0.03]), "acc_bias": np.array([0.1, 0.2, -0.1])}


def attitude(t):
    return Rotation.from_rotvec(np.sin(np.outer(t, [1.1, 1.9, 1.4]) + np.array([0.3, 1, 2])))


def path(t, order=0):
    pace = np.array([1.3, 0.7, 2.1])
    return pace**order * np.sin(np.outer(t, pace) + order * np.pi / 2)


def readings(t):
    """From the derivatives of a known motion, which no integrator has touched."""
    gyr = (attitude(t - 1e-5).inv() * attitude(t + 1e-5)).as_rotvec() / 2e-5
    return gyr, attitude(t).inv().apply(path(t, 2) + np.array([0, 0, inertial.GRAVITY]))


def truth(t):
    quat = attitude([t]).as_quat(scalar_first=True)[0]
    return inertial.NavState(SO3(quat), path([t], 1)[0], path([t])[0])


def minus(state, origin):
    turn = inertial.quat_multiply(inertial.quat_inverse(origin[0].wxyz), state[0].wxyz)
    return np.concatenate([inertial.quat_log(turn), *np.subtract(state[1:], origin[1:])], axis=-1)


def test_strapdown_follows_a_known_motion_to_second_order():
    @jax.jit
    def end(rows, dt):
        return jax.lax.scan(lambda x, u: (inertial.strapdown(x, *u, dt), 0), truth(0), rows)[0]

    errors = [
        np.abs(minus(end(readings((np.arange(n) + 0.5) / n), 1 / n), truth(1))).max()
        for n in (100, 200)
    ]
    assert errors[0] < 2e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_coning_does_not_drift():
    t, cone, pace = np.arange(2001) / 100, 0.1, 4 * np.pi
    around = np.c_[-np.sin(pace * t), np.cos(pace * t)]
    gyr = pace * np.c_[np.sin(cone) * around, np.full(len(t), np.cos(cone) - 1)]
    assert inertial.quat_angle(inertial.integrate_gyr(t, gyr)[-1]) < 1e-4
    steps = Rotation.from_rotvec((gyr[1:51] + gyr[:50]) / 200)
    assert 40 * np.prod(list(steps)).magnitude() > 1e-3  # the trapezoid rule alone


def test_integrals_bridge_missing_rows():
    t = np.array([0, 1, 2, 4.0])
    assert_allclose(inertial.integral(t, [0, np.nan, 4, 8]), t**2)
    quat = inertial.integrate_gyr(t, np.outer([0.1, 0.1, np.nan, 0.1], [0, 0, 1]))
    assert_allclose(inertial.quat_log(quat)[:, 2], 0.1 * t)


def test_preintegration_predicts_a_known_motion_between_any_stamps():
    t, keys = np.arange(601) / 200, np.array([0.0123, 0.013, 1.0, 2.9871])
    gyr, acc = readings(t)
    u = inertial.preintegrate(
        1.7e9 + t, gyr + BIAS["gyr_bias"], acc + BIAS["acc_bias"], 1.7e9 + keys, **NOISE, **BIAS
    )
    assert not u.cov[0].any()
    assert (np.linalg.eigvalsh(u.cov[1:]) > 0).all()
    predict = jax.jit(inertial.Preintegrated.predict)
    for k, start in enumerate([keys[0], *keys[:-1]]):
        end, noise = predict(est.arrays.take(u, k), truth(start))
        assert_allclose(minus(end, truth(keys[k])), 0, atol=1e-3)
        assert np.isfinite(noise.scale).all()


def test_bias_jacobian_against_finite_differences():
    t = np.arange(201) / 100
    u = inertial.preintegrate(t, *readings(t), [0, 0.5, 2], **NOISE)
    for i, step in enumerate(1e-6 * np.eye(6)):
        bias = {"gyr_bias": step[:3], "acc_bias": step[3:]}
        moved = inertial.preintegrate(t, *readings(t), [0, 0.5, 2], **NOISE, **bias).change
        assert_allclose(minus(moved, u.change) / 1e-6, u.bias_jacobian[..., i], atol=2e-3)
        assert_allclose(minus(u.corrected(**bias), moved), 0, atol=2e-9)


def test_mean_covariance_and_bias_correction_against_gtsam():
    gtsam = pytest.importorskip("gtsam")
    params = gtsam.PreintegrationParams.MakeSharedU(inertial.GRAVITY)
    params.setGyroscopeCovariance(np.diag(NOISE["gyr_noise"] ** 2))
    params.setAccelerometerCovariance(np.diag(NOISE["acc_noise"] ** 2))
    params.setIntegrationCovariance(np.zeros((3, 3)))
    peer = gtsam.PreintegratedImuMeasurements(params)
    # GTSAM's steps are of first order, so it gets fifty times as many.
    for gyr, acc in zip(*readings((np.arange(5000) + 0.5) / 10_000), strict=True):
        peer.integrateMeasurement(acc, gyr, 1e-4)
    t, start = np.arange(101) / 200, truth(0)
    u = est.arrays.take(inertial.preintegrate(t, *readings(t), [0, 0.5], **NOISE), 1)
    state = gtsam.NavState(gtsam.Rot3(*start[0].wxyz), start.position, start.velocity)
    for scale in (0, 1):
        bias = {name: scale * value for name, value in BIAS.items()}
        end = peer.predict(state, gtsam.imuBias.ConstantBias(bias["acc_bias"], bias["gyr_bias"]))
        quat = inertial.quat_from_matrix(end.attitude().matrix())
        ours, _ = jax.jit(inertial.Preintegrated.predict)(u, start, **bias)
        assert_allclose(minus(ours, (SO3(quat), end.velocity(), end.position())), 0, atol=3e-4)
    # Its covariance is of the rotation vector, the position and the velocity.
    change = np.eye(9)[[0, 1, 2, 6, 7, 8, 3, 4, 5]]
    change[:3, :3] = gtsam.Rot3.ExpmapDerivative(gtsam.Rot3.Logmap(peer.deltaRij()))
    whiten = np.linalg.inv(np.linalg.cholesky(u.cov)) @ change
    assert_allclose(whiten @ peer.preintMeasCov() @ whiten.T, np.eye(9), atol=2e-3)


@pytest.mark.parametrize("gap", [0.0, 0.05, 0.3, 0.8])
def test_the_covariance_covers_noise_and_what_a_gap_hides(gap):
    rng, t, keys = np.random.default_rng(0), np.arange(30_001) / 100, np.arange(301.0)
    clean = [x + np.sin(np.outer(t, [9, 11, 13])) for x in readings(t)]  # a shake of about 2 Hz
    gyr, acc = (x + 10 * s * rng.normal(size=x.shape) for x, s in zip(clean, NOISE.values()))  # noqa: B905
    gyr[np.abs(t % 1 - 0.5) < gap / 2] = np.nan
    kept = np.abs(t % 1 - 0.5) >= gap / 4
    u = inertial.preintegrate(t[kept], gyr[kept], acc[kept], keys, **NOISE)
    errors = minus(u.change, inertial.preintegrate(t, *clean, keys, **NOISE).change)[1:]
    nees = np.mean(errors * np.linalg.solve(u.cov[1:], errors[..., None])[..., 0])
    assert (0.05 if gap else 0.9) < nees < 1.1


def test_preintegration_can_be_traced():
    t = np.arange(9) / 100
    gyr, acc = readings(t)
    gyr[3] = np.nan

    def total(gyr, noise):
        u = inertial.preintegrate(t, gyr, acc, [0, 0.035, 0.08], gyr_noise=noise, acc_noise=0.1)
        return sum(x.sum() for x in jax.tree.leaves(u)), u

    slopes, u = jax.jit(jax.grad(total, (0, 1), has_aux=True))(gyr, 0.5)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), u, total(gyr, 0.5)[1])
    ahead, behind = (total(gyr + h, 0.5 + h)[0] for h in (1e-6, -1e-6))
    assert slopes[0].sum() + slopes[1] == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


def test_bad_input_to_preintegration_is_refused():
    t = np.arange(9) / 100
    good = dict(zip(("gyr", "acc"), readings(t), strict=True)) | NOISE | {"keyframes": [0, 0.05]}
    for message, change in {
        "samples only": {"keyframes": [0, 0.1]},
        "keyframes must increase": {"keyframes": [0.05, 0]},
        "gyr_noise must": {"gyr_noise": -1},
        "acc_bias has shape": {"acc_bias": [0, 0]},
        "fewer than two": {"acc": np.full((9, 3), np.nan)},
    }.items():
        with pytest.raises(ValueError, match=message):
            inertial.preintegrate(t, **good | change)


def test_rest_is_found_causally_in_blocks_and_in_raw_counts():
    rng, t = np.random.default_rng(0), np.arange(900) / 100
    moving = ((t >= 3) & (t < 6))[:, None]
    gyr = rng.normal(0.03, 0.003, (900, 3)) + moving * np.cos(5 * t)[:, None]
    acc = rng.normal([0, 0, 9.8], 0.03, (900, 3)) + moving * np.sin(5 * t)[:, None]

    still, durations = inertial.Stillness.start(), []
    for rates, forces in zip(gyr.reshape(-1, 10, 3), acc.reshape(-1, 10, 3), strict=True):
        block = inertial.Stillness(0.1, rates.mean(axis=0), forces.mean(axis=0), np.zeros(3))
        still = still.after(block, 10, *(np.linalg.norm(x.std(axis=0)) for x in (rates, forces)))
        durations.append(still.duration)
    assert_allclose([durations[29], max(durations[30:60]), durations[-1]], [3, 0.1, 3])
    assert_allclose(still.gyr, gyr[600:].mean(axis=0))

    gyr[150] = np.nan
    expected = np.r_[100:150, 151:300, 699:900].tolist()
    assert np.flatnonzero(inertial.at_rest(t, gyr, acc)).tolist() == expected
    assert np.flatnonzero(jax.jit(lambda g: inertial.at_rest(t, g, acc))(gyr)).tolist() == expected
    assert not inertial.at_rest(t + 9 * (t > 2), gyr, acc)[201:300].any()
    assert not inertial.at_rest(t, gyr + 0.2, acc).any()

    periods = inertial.still_periods(t, 900 * gyr + 32768, 400 * acc + 32768)
    assert_allclose(periods, [[0, 275], [625, 900]], atol=2)
    with pytest.raises(TypeError, match="call it first"):
        jax.eval_shape(lambda a: inertial.still_periods(t, None, a), acc)
