import dataclasses

import jax
import numpy as np

import estimation as est
from estimation.models.calibration.starts import decided
from estimation.models.calibration.study import study, task


def test_student_t_ignores_a_bad_pose_and_costs_little_without_one():
    # One by one, the trials share the other tests' compiled fits.
    trials = est.monte_carlo(dataclasses.replace(study(), vectorised=False), 4)

    def mean(metric, estimator, disturbance):
        return trials.mean(metric, estimator, {"poses": 24, "disturbance": disturbance}).value

    assert not trials.status.any()
    for metric in ("acc_gain_rmse", "gyr_gain_rmse"):
        assert mean(metric, "Student-t", 0.3) < mean(metric, "Gaussian", 0.3) / 3
        assert mean(metric, "Student-t", 0.0) < 1.3 * mean(metric, "Gaussian", 0.0) < 0.05
    assert mean("coverage", "Student-t", 0.0) > 0.8


def test_the_whole_fit_can_be_traced():
    tuning = task(sessions=1, poses=12)
    assert study().vectorised
    assert jax.eval_shape(tuning.loss, tuning.params, tuning.examples[0]).shape == ()


def test_a_start_on_the_host_works_where_only_the_calling_thread_has_float64():
    def halved(values):
        if values.min() < 0:
            raise ValueError
        return values / 2

    jax.config.update("jax_enable_x64", False)
    try:
        with est.arrays.float64():
            run = jax.jit(jax.vmap(lambda values: decided(halved, np.zeros(1), values)))
            found, status = jax.device_get(run(np.array([[3.0], [-1.0]])))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, np.array([[1.5], [np.nan]]), strict=True)
    assert status.code.tolist() == [est.Cause.OK, est.Cause.IMPLAUSIBLE]
