"""`tune` on losses whose optimum is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import estimation as est
from estimation.learning import objective

START = {"slope": 1.0, "offset": 0.0}


def line(params, example):
    x, y = example
    return (params["slope"] * x + params["offset"] - y) ** 2


def lines(lengths, slope=3.0, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    xs = [rng.uniform(-1, 2, n) for n in lengths]
    return [(x, slope * x + 2 + noise * rng.normal(size=len(x))) for x in xs]


def least_squares(examples):
    """Each recording counts equally, whatever its length."""
    x, y = map(np.concatenate, zip(*examples, strict=True))
    weights = np.concatenate([np.full(len(x), len(x) ** -0.5) for x, _ in examples])
    return np.polyfit(x, y, 1, w=weights)


def found(result):
    return [result.params["slope"], result.params["offset"]]


EXAMPLES = lines([5, 30, 12])


@pytest.mark.parametrize("examples", [EXAMPLES, lines(range(3, 22))], ids=["3", "two batches"])
def test_unequal_lengths_give_the_weighted_least_squares_line(examples):
    result = est.tune(START, line, examples)
    np.testing.assert_allclose(found(result), least_squares(examples), rtol=1e-5)
    assert result.stop == "converged"
    assert result.loss == pytest.approx(np.mean([line(result.params, e).mean() for e in examples]))
    assert type(result.params["slope"]) is float


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_default_does_not_depend_on_the_units_of_the_loss(unit):
    def scaled(params, example):
        return unit * line(params, example)

    result = est.tune(START, scaled, EXAMPLES)
    np.testing.assert_allclose(found(result), least_squares(EXAMPLES), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"optimizer": optax.lbfgs()}, {"optimizer": optax.sgd(0.2)}, {"batch_size": 2}],
    ids=["lbfgs", "sgd", "minibatches"],
)
def test_other_optimisers_reach_the_optimum(options):
    result = est.tune(START, line, EXAMPLES, patience=None, tolerance=1e-9, **options)
    np.testing.assert_allclose(found(result), least_squares(EXAMPLES), rtol=0.02)


def test_a_line_search_does_not_trace_the_loss_again():
    traces = []

    def counted(params, example):
        traces.append(1)
        return line(params, example)

    est.tune(START, counted, EXAMPLES, validation=lines([7]))
    est.tune({"slope": -4.0, "offset": 9.0}, counted, EXAMPLES)
    assert len(traces) == 1


def test_early_stopping_returns_the_best_epoch_on_validation():
    held_out = lines([20, 9], slope=2.0, seed=1)
    result = est.tune(
        START, line, EXAMPLES, validation=held_out, optimizer=optax.sgd(0.05), patience=4
    )
    assert result.stop == "patience"
    assert 0 < result.best_epoch == result.validation_losses.argmin() == len(result.losses) - 5
    expected = np.mean([line(result.params, example).mean() for example in held_out])
    assert result.validation_loss == pytest.approx(expected)
    assert result.losses[-1] < result.loss
    np.testing.assert_array_equal(
        result.plot().axes[0].lines[1].get_ydata(), result.validation_losses
    )


def test_a_bound_holds_against_the_loss_and_a_fixed_field_stays():
    result = est.tune(START | {"offset": 2.0}, line, EXAMPLES, free={"slope": (0.5, 2.0)})
    assert 1.99 < result.params["slope"] <= 2
    assert result.params["offset"] == 2
    assert list(result.values) == ["slope"]


def test_a_loss_that_reads_the_padding_draws_a_warning():
    with pytest.warns(UserWarning, match="recording 0 depends on its padding"):
        est.tune(START, lambda *args: line(*args).mean(), EXAMPLES, epochs=0)


def test_booleans_are_padded_with_false():
    masked = [(*example, np.ones(len(example[0]), bool)) for example in EXAMPLES]
    result = est.tune(START, lambda p, e: line(p, e[:2]).mean(where=e[2]), masked)
    np.testing.assert_allclose(found(result), least_squares(EXAMPLES), rtol=1e-5)


def test_a_start_that_is_not_finite_names_the_recording_or_the_field():
    broken = [*EXAMPLES[:2], (EXAMPLES[2][0], np.full(12, np.nan))]
    with pytest.raises(est.EstimationError, match=r"not finite .* for recording 2:"):
        est.tune(START, line, broken)
    with pytest.raises(est.EstimationError, match="for validation recording 0:"):
        est.tune(START, line, EXAMPLES, validation=broken[2:])
    with pytest.raises(est.EstimationError, match=r"gradient by \['offset'\]"):
        est.tune(START, lambda p, e: line(p, e) + jnp.sqrt(p["offset"]), EXAMPLES)


def walled(params, example):
    return line(params, example) + jnp.where(params["slope"] > example[0][0] + 2.5, jnp.nan, 0)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.2)], ids=["default", "sgd"])
def test_descends_to_a_region_of_nan_and_does_not_call_that_convergence(optimizer):
    x = np.linspace(0, 2, 9)
    with pytest.warns(UserWarning, match="not finite along the next step"):
        result = est.tune(START, walled, [(x, 3 * x + 2)], optimizer=optimizer)
    assert 2.49 < result.params["slope"] <= 2.5
    assert result.stop == "not_finite"


def test_a_wall_of_nan_at_the_start_is_reported():
    x = np.linspace(0, 2, 9)
    with pytest.warns(UserWarning, match="not finite along the next step"):
        result = est.tune(START | {"slope": 2.5}, walled, [(x, 3 * x)], optimizer=optax.sgd(0.2))
    assert (result.stop, result.params["slope"]) == ("not_finite", 2.5)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    calls, real = iter(range(100)), objective._losses

    def interrupted(*args):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return real(*args)

    monkeypatch.setattr(objective, "_losses", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = est.tune(START, line, EXAMPLES)
    assert result.stop == "interrupted"
    assert result.loss < result.losses[0]


def test_a_field_without_a_gradient_is_named():
    with pytest.warns(UserWarning, match=r"no gradient by \['unused'\]"):
        est.tune(START | {"unused": 1.0}, line, EXAMPLES, epochs=0)


def test_float32_converges():
    with jax.enable_x64(False):
        result = est.tune(START, line, EXAMPLES)
    np.testing.assert_allclose(found(result), least_squares(EXAMPLES), rtol=2e-3)


def test_the_progress_bar_shows_the_loss(capsys):
    result = est.tune(START, line, EXAMPLES, epochs=2, progress=True)
    output = capsys.readouterr()
    assert "2/2" in output.err
    assert f"loss {result.losses[-1]:.6g}" in output.err
    assert not output.out


@pytest.mark.parametrize(
    ("examples", "options", "message"),
    [
        ([], {}, "examples is empty"),
        ({"x": 1}, {}, "must be a list"),
        ([EXAMPLES[0], (np.ones((4, 2)), np.ones(4))], {}, r"recording 1 has .*\(2,\)"),
        (EXAMPLES, {"epochs": 1.5}, "epochs must be an integer"),
        (EXAMPLES, {"batch_size": 0}, "batch_size must be"),
        (EXAMPLES, {"optimizer": optax.adam}, r"optax.adam\(0.1\)"),
        (EXAMPLES, {"free": ["slop"]}, "did you mean 'slope'"),
    ],
)
def test_mistakes_are_named(examples, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        est.tune(START, line, examples, **options)


def test_a_loss_of_another_length_is_refused():
    with pytest.raises(ValueError, match="each of the 30 rows"):
        est.tune(START, lambda *args: line(*args)[1:], EXAMPLES)
