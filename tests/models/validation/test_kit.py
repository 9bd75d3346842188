import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation.models import validation


def wxyz(rotation):
    return rotation.as_quat(scalar_first=True)


def test_errors_split_into_heading_and_inclination():
    reference = Rotation.random(20, rng=0)
    estimate = Rotation.from_euler("xz", [0.2, 0.5]) * reference
    errors = validation.orientation_errors(-3 * wxyz(estimate), wxyz(reference))
    np.testing.assert_allclose(errors.heading, 0.5)
    np.testing.assert_allclose(errors.inclination, 0.2)
    np.testing.assert_allclose(errors.total, (estimate * reference.inv()).magnitude())


def test_tiny_errors_keep_their_digits_and_missing_rows_stay_missing():
    estimate = [[1, 5e-11, 0, 0], [0, 0, 0, 0], [np.nan] * 4]
    errors = validation.orientation_errors(estimate, [1, 0, 0, 0])
    np.testing.assert_allclose(errors.total, [1e-10, np.nan, np.nan])


def test_summary():
    errors = np.r_[-np.arange(101.0), np.nan, 1e6]
    summary = validation.summarize(errors, where=errors != 1e6)
    assert summary == pytest.approx((np.sqrt(3350), 50, 50, 50, 95, 100, 101))
    with pytest.raises(ValueError, match="every sample is missing"):
        validation.summarize([np.nan])


def test_pairwise_errors_cover_every_pair():
    turns = {
        n: wxyz(Rotation.from_euler("z", a)) for n, a in zip("abc", [0, 0.1, 0.4], strict=True)
    }
    totals = {pair: e.total for pair, e in validation.pairwise_errors(turns).items()}
    assert totals == pytest.approx({("a", "b"): 0.1, ("a", "c"): 0.4, ("b", "c"): 0.3})


@pytest.mark.parametrize("seed", range(5))
def test_both_frames_are_found_despite_signs_and_outliers(seed):
    rng = np.random.default_rng(seed)
    (earth, body), ours = Rotation.random(2, rng=rng), Rotation.random(400, rng=rng)
    theirs = wxyz(earth * ours * Rotation.from_rotvec(rng.normal(0, 0.01, (400, 3))) * body.inv())
    theirs[:60], theirs[70] = wxyz(Rotation.random(60, rng=rng)), np.nan
    found = validation.align_frames(wxyz(ours), theirs * rng.choice([-1, 1], (400, 1)))
    errors = validation.orientation_errors([found.earth, found.body], [wxyz(earth), wxyz(body)])
    assert found.determined
    assert errors.total.max() < 0.004


def test_one_axis_of_motion_leaves_the_frames_open_but_still_fits():
    ours = Rotation.from_rotvec(np.outer(np.linspace(0, 9, 100), [0, 0.6, 0.8]))
    theirs = wxyz(Rotation.from_euler("xyz", [1, 2, 3]) * ours)
    found = validation.align_frames(wxyz(ours), theirs)
    assert not found.determined
    np.testing.assert_allclose(found.body, [1, 0, 0, 0], atol=1e-9)
    assert validation.orientation_errors(found.to_reference(wxyz(ours)), theirs).total.max() < 1e-9


def test_heading_alignment_leaves_the_tilt_error():
    ours = Rotation.random(50, rng=0)
    theirs = wxyz(Rotation.from_euler("xz", [0.1, 2.5]) * ours)
    found = validation.align_frames(wxyz(ours), theirs, frames="heading")
    errors = validation.orientation_errors(wxyz(ours), found.to_estimate(theirs))
    np.testing.assert_allclose(errors.total, 0.1)
