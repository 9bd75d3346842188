import numpy as np
import pandas
import pytest

import estimation as est


def test_stamps_keep_their_digits():
    nanoseconds = 1_700_000_000 * 10**9 + np.array([0, 1_000_001, 2_000_003])
    steps = [0, 1.000001e-3, 1.000002e-3]
    np.testing.assert_allclose(est.Data(nanoseconds, {}, time_unit=1e-9).dt, steps, rtol=1e-12)
    np.testing.assert_allclose(
        est.Data(nanoseconds.astype("datetime64[ns]"), {}).dt, steps, rtol=1e-12
    )


def test_dates_with_a_time_zone_count_real_seconds():
    across_the_change = pandas.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Rome")
    np.testing.assert_array_equal(est.Data(across_the_change, {}).dt, [0, 3600, 3600])


def test_stamps_that_float32_has_merged_are_refused():
    with pytest.raises(ValueError, match="float32, which rounds these stamps to steps of 128"):
        est.Data((1.7e9 + np.arange(100) / 10).astype(np.float32), {})
    assert est.Data(np.arange(100_000, dtype=np.float32) / 100, {}).dt[1:].min() > 0.009


def test_fixes_on_another_clock_join_fast_inputs_in_one_call():
    imu_t, fix_t = np.arange(300) / 100, np.array([0.5034, 1.5034, 2.0, 3.2])
    rates = np.random.default_rng(0).normal(size=300)
    data = est.Data.from_streams({"gps": (fix_t, [1.0, 2.0, 3.0, 4.0])}, u=(imu_t, rates))
    measured = ~np.isnan(data.y["gps"])
    np.testing.assert_array_equal(data.t[measured], fix_t)
    np.testing.assert_array_equal(data.y["gps"][measured], [1, 2, 3, 4])
    # Splitting an input's interval must not change its integral.
    integral = np.cumsum(data.u * data.dt)[np.isin(data.t, imu_t)]
    np.testing.assert_allclose(integral, np.cumsum(rates * np.diff(imu_t, prepend=0)), atol=1e-12)


def test_a_repeated_stamp_loses_no_measurement():
    data = est.Data.from_streams({"a": ([0, 1, 1], [1.0, 2.0, 3.0]), "b": ([1, 2], [4.0, 5.0])})
    np.testing.assert_array_equal(data.t, [0, 1, 1, 2])
    np.testing.assert_array_equal(data.y["a"], [1, 2, 3, np.nan])
    np.testing.assert_array_equal(data.y["b"], [np.nan, 4, np.nan, 5])


@pytest.mark.parametrize("combine", [est.Data.stack, est.Data.join])
def test_split_undoes_combining(combine):
    recordings = [est.Data(np.arange(n), {"a": np.arange(n) + 10.0 * n}) for n in (3, 5)]
    both = combine(recordings)
    for piece, recording in zip(both.split(both.y["a"]), recordings, strict=True):
        np.testing.assert_array_equal(piece, recording.y["a"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: est.Data([0, 2, 1], {}), "backward in t at row 2"),
        (lambda: est.Data([0, np.nan], {}), "not finite at row 1"),
        (lambda: est.Data([], {}), "at least one"),
        (lambda: est.Data([0, 1], {"gps": np.zeros(3)}), r"y\['gps'\] has shape \(3,\)"),
        (lambda: est.Data([0, 1], {}, u={"rate": 1.0}), r"u\['rate'\] has shape \(\)"),
        (lambda: est.Data([0, 1], np.zeros(2)), "sensor names"),
        (
            lambda: est.Data.stack([est.Data([0], {n: [1.0]}) for n in "ab"]),
            "recording 1 has other",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
