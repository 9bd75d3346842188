import estimation as est
from estimation.models.calibration.study import study


def test_student_t_ignores_a_bad_pose_and_costs_little_without_one():
    trials = est.monte_carlo(study(), 4)

    def mean(metric, estimator, disturbance):
        return trials.mean(metric, estimator, {"poses": 24, "disturbance": disturbance}).value

    assert not trials.status.any()
    for metric in ("acc_gain_rmse", "gyr_gain_rmse"):
        assert mean(metric, "Student-t", 0.3) < mean(metric, "Gaussian", 0.3) / 3
        assert mean(metric, "Student-t", 0.0) < 1.3 * mean(metric, "Gaussian", 0.0) < 0.05
    assert mean("coverage", "Student-t", 0.0) > 0.8
