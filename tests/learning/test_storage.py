from pathlib import Path

import jax
import numpy as np
import pytest
from jaxlie import SO3

import estimation as est
from reference import Cart

SAMPLE = Path(__file__).parents[1] / "samples" / "parameters-v1.toml"
CART = Cart(np.ones(2), est.StudentT(1.0))


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_version_1_loads_and_survives_a_round_trip(tmp_path, suffix):
    first = est.learning.Tuned.load(SAMPLE, CART)
    for result in (first, est.learning.Tuned.load(first.save(tmp_path / f"a{suffix}"), CART)):
        assert result.params.drive.tolist() == [0, 0.52]
        assert (result.params.gps.dof, result.values["gps.scale"]) == (3.9, 1.98)
        assert (result.loss, result.validation_loss, result.stop) == (2.65, 2.44, "epochs")


def test_any_pytree_keeps_every_digit_and_type(tmp_path):
    def params(x):
        turn = SO3(np.array([np.cos(x), np.sin(x), 0, 0]))
        method = est.Particle(key=np.array([0, int(10 * x)], np.uint32))
        return {"turn": turn, "more": (x, int(9 * x), x > 1, np.float32(x) * np.eye(2, dtype="f4")),
                "method": method, "name": "a"}  # fmt: skip

    path = est.learning.save_params(tmp_path / "p.toml", params(np.pi))
    loaded = est.learning.load_params(path, params(0.1))
    for got, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(params(np.pi)), strict=True):
        np.testing.assert_array_equal(got, wanted, strict=True)
        assert type(got) is type(wanted)
    with pytest.raises(ValueError, match="load_params reads the parameters alone"):
        est.learning.Tuned.load(path, params(0.1))


def typed(tmp_path, line, version=1):
    path = tmp_path / "typed.toml"
    path.write_text(f'format = "estimation.parameters"\nversion = {version}\n[params]\n{line}\n')
    return path


def test_a_typed_file_may_use_plain_keys_and_leave_fields_out(tmp_path):
    model = est.learning.load_params(typed(tmp_path, "gps.scale = 3"), CART)
    assert (model.gps.scale, model.gps.scale.dtype, model.gps.dof) == (3, float, 4)


@pytest.mark.parametrize(
    ("line", "version", "message"),
    [
        ("gps.scal = 3", 1, "did you mean 'gps.scale'"),
        ("gps.scale = -3", 1, "gps: .* negative"),
        ("gps.dof = 0", 1, "dof must be one positive"),
        ("drive = [1, 2, 3]", 1, r"needs shape \(2,\)"),
        ("drive = [1, [2]]", 1, "must hold values such as"),
        ('prior = "3"', 1, "must hold values such as"),
        ("prior = nan", 1, "is NaN"),
        ("prior = 3", 3, "upgrade"),
    ],
)
def test_mistakes_in_a_file_are_named(tmp_path, line, version, message):
    with pytest.raises(ValueError, match=f"typed.toml.*{message}"):
        est.learning.load_params(typed(tmp_path, line, version), CART)
