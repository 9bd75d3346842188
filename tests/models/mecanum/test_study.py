import estimation as est
from estimation.models.mecanum.study import slip


def test_student_t_survives_slip_and_costs_little_without_it():
    trials = est.monte_carlo(slip(duration=14.0), 48)

    def error(estimator, excess):
        return trials.mean("final_error", estimator, {"excess": excess}).value

    assert not trials.status.any()
    assert error("Student-t filter", 1.0) < error("odometry", 1.0) / 5
    assert error("Student-t filter", 1.0) < error("Gaussian filter", 1.0) / 2
    assert error("Student-t filter", 0.0) < 1.1 * error("Gaussian filter", 0.0)
    assert 0.4 < trials.mean("nees", "Student-t filter", {"excess": 1.0}).value < 2
