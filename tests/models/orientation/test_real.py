"""The default against VQF on real recordings. They were used for tuning."""

import numpy as np
import pytest
import vqf

from estimation.models import orientation, validation
from estimation.models.orientation import scores, tuning

# The manual's total and inclination errors in degrees: of the filter, then of the smoother.
MANUAL = {
    "broad": ((1.41, 0.62), (1.29, 0.38)),
    "tstick": ((0.88, 0.56), (0.62, 0.45)),
    "phone": ((4.21, 1.20), (2.80, 0.94)),
    "tumvi": ((0.66, 0.66), (0.43, 0.43)),
}


def compare(trial, causal, start=0):
    """Our total and inclination RMS, VQF's, and our coverage."""
    t, _, *readings = (
        None if x is None else np.ascontiguousarray(x[start:]) for x in trial.samples
    )
    step, six = np.diff(t).mean(), readings[2] is None
    peer = vqf.VQF(step).updateBatch(*readings) if causal else vqf.offlineVQF(*readings, step)
    result = orientation.estimate(t, *readings, causal)
    rows = np.flatnonzero(trial.scored[start:])[::10]
    truth, figures = trial.reference[start:][rows], []
    for quat in (result.quat, peer["quat6D" if six else "quat9D"]):
        errors = validation.orientation_errors(quat[rows], truth)
        kinds = (errors.inclination if six else errors.total, errors.inclination)
        figures += [validation.summarize(kind).rms for kind in kinds]
    return *figures, scores.coverage(result.quat[rows], result.cov[rows], truth)


@pytest.fixture(scope="module")
def trials(shared_data):
    return tuning.read_trials(shared_data / "orientation")


@pytest.mark.parametrize("causal", [True, False], ids=["filter", "smoother"])
@pytest.mark.parametrize(
    "sensor, ratio", [("broad", 0.75), ("tstick", 1), ("phone", 1), ("tumvi", 1)]
)
def test_it_beats_vqf(trials, sensor, ratio, causal):
    rows = [compare(trial, causal) for trial in trials if trial.name.startswith(sensor)]
    total, tilt, their_total, their_tilt, covered = np.mean(rows, axis=0)
    assert total <= ratio * their_total and tilt <= their_tilt
    assert sensor != "broad" or 0.85 <= covered <= 0.99
    assert np.all(np.degrees([total, tilt]) < 1.05 * np.array(MANUAL[sensor][not causal]))


@pytest.mark.parametrize("causal", [True, False], ids=["filter", "smoother"])
@pytest.mark.parametrize("attached", [True, False], ids=["any trial", "no attached magnet"])
def test_it_beats_vqf_from_a_start_in_motion(trials, attached, causal):
    broad = [trial for trial in trials if trial.name.startswith("broad")]
    chosen = broad[1::3] if attached else [t for t in broad if "attached" not in t.name][1::2]
    rows = [compare(trial, causal, trial.scored.argmax() + 3000) for trial in chosen]
    total, _, their_total, *_ = np.mean(rows, axis=0)
    assert total <= their_total
