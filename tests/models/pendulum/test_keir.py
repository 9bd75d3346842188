import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from estimation.models import pendulum
from estimation.models.pendulum import keir
from estimation.models.pendulum.papers import quartic

T = np.arange(401) / 100


@pytest.fixture(scope="module")
def head():
    return pendulum.simulate(T, pendulum.head_motion)


def mean_error(angle, truth):
    return np.degrees(np.abs(angle - truth))[100 : len(angle)].mean()


@pytest.mark.parametrize("hanging", [False, True])
def test_static_tilt_is_exact_at_rest(swing, hanging):
    still = swing(0, centre=130, hanging=hanging, noise=0)
    np.testing.assert_allclose(keir.static_tilt(still.acc, hanging=hanging), still.angle)


def test_fourier_solves_small_periodic_swings(swing):
    small = swing(2, 1.5, centre=1, noise=0, t=T[:-1])
    assert small.error(keir.fourier(small.t, small.acc)) < 0.001


def test_chapter_4(head, swing):
    noise = pendulum.keir_noise(T, head.acc)
    shifted = pendulum.simulate(T, lambda t: pendulum.head_motion(t) + np.pi / 4)
    for method, clean, tilted in [
        (keir.single_section, 0.001, 0.085),
        (keir.piecewise, 0.005, 0.03),
    ]:
        assert mean_error(method(T, head.acc), head.angle) < clean
        assert tilted / 2 < mean_error(method(T, shifted.acc + noise), shifted.angle) < 2 * tilted
    assert 0.17 / 2 < mean_error(keir.piecewise(T, head.acc + noise), head.angle) < 2 * 0.17
    # His closed form divides by cos θ here.
    level = swing(15, 0.5, centre=90, noise=0, t=T)
    assert level.error(keir.piecewise(T, level.acc, start=1.5)) < 0.05


def test_generalised_under_grad_and_vmap(head, swing):
    def score(radius, acc):
        return keir.generalised(T, acc, radius=radius)[100:].mean()

    fast = swing(10, 3, noise=0, t=T)
    acc = np.stack([head.acc + pendulum.keir_noise(T, head.acc), fast.acc])
    assert mean_error(keir.generalised(T, acc[0]), head.angle) < 0.2
    assert fast.error(keir.generalised(T, acc[1])) < 0.2  # lines between readings cut the peaks
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(0.3, acc)
    np.testing.assert_allclose(values, [score(0.3, x) for x in acc], atol=1e-9)
    differences = [(score(0.3 + 1e-6, x) - score(0.3 - 1e-6, x)) / 2e-6 for x in acc]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


def test_extended_allows_for_the_pivot():
    moved = pendulum.simulate(
        T, pendulum.head_motion, pivot=lambda t: np.array([0.07, 0.02]) * jax.numpy.sin(5 * t)
    )
    assert mean_error(keir.extended(T, moved.acc, moved.pivot_acc), moved.angle) < 0.03
    assert mean_error(keir.generalised(T, moved.acc), moved.angle) > 1


def test_global_search_matches_many_local_ones():
    rng, search = np.random.default_rng(0), jax.jit(quartic.global_minimum)
    for _ in range(10):
        forms = rng.normal(size=(3, 3, 3))
        forms += forms.swapaxes(1, 2)

        def cost(point, forms=forms):
            return np.sum((forms @ [*point, 1] @ [*point, 1]) ** 2)

        lowest = min(minimize(cost, start).fun for start in 2 * rng.normal(size=(12, 2)))
        assert cost(np.array(search(forms, np.zeros(2)))) <= lowest + 1e-8


def test_unusable_input_is_named(head):
    with pytest.raises(ValueError, match="evenly spaced"):
        keir.piecewise(T**2, head.acc)
    with pytest.raises(ValueError, match="has gaps"):
        keir.generalised(T, np.where(T[:, None] == 1, np.nan, head.acc))
    with pytest.raises(ValueError, match="more than 30 time stamps"):
        keir.piecewise(T[:20], head.acc[:20])
