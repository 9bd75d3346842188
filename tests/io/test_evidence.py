"""Units and signs that no header gives: read right by physics, or refused."""

import collections
import random

import numpy as np
import pytest

from estimation import io

G = 9.80665
FOLDERS = ["orientation/broad", "orientation/phone", "orientation/tstick", "pendulum/chain"]
FOLDERS += [f"platforms/{name}" for name in ("euroc", "kitti", "crazyflie", "foot", "arduimu")]
ACC_UNITS = {"m/s2": 1, "g": G, "mg": G / 1e3, "ft/s2": 0.3048, "counts": G / 4096}
GYR_UNITS = {"rad/s": 1, "deg/s": np.pi / 180, "mdps": np.pi / 180e3, "counts": np.pi / 180 / 65.5}


def excerpt(trial, rng):
    """Two to twenty seconds. Half of them come from the start, where most sensors rest."""
    stride = max(1, round(trial["rate"] / rng.choice([25, 50, 100])))
    size = min(len(trial["t"]), round(rng.choice([2, 5, 20]) * trial["rate"]))
    start = rng.choice([0, rng.randrange(len(trial["t"]) - size + 1)])
    return (trial[key][start : start + size : stride].astype(float) for key in ("t", "gyr", "acc"))


def disguise(t, gyr, acc, rng):
    """Columns in a random layout, their rounding, and whether the values could settle the rest."""
    columns, steps = {}, {}

    def add(name, values, unit, sizes, is_labelled):
        steps[sizes is ACC_UNITS] = sizes[unit] if unit == "counts" else 0
        stored = np.round(values / sizes[unit]) if unit == "counts" else values / sizes[unit]
        order = rng.sample("xyz", 3)
        label = f" ({unit})" if is_labelled else ""
        if "{}" in name:
            headers = [name.format(axis) + label for axis in order]
        else:
            headers = [f"{name} ({','.join(order)})_{place}{label}" for place in range(3)]
        columns.update(zip(headers, (stored[:, "xyz".index(a)] for a in order), strict=True))

    usual = ["m/s2", "g"] * 3, ["rad/s", "deg/s"] * 3
    acc_unit, gyr_unit = rng.choice([*usual[0], *ACC_UNITS]), rng.choice([*usual[1], *GYR_UNITS])
    is_labelled = rng.random() < 0.2
    gravity = G * acc.mean(axis=0) / np.linalg.norm(acc.mean(axis=0)) + 0 * acc
    layout = rng.choice(["plain", "plain", "plain", "ordered", "apart", "Apple", "Apple, apart"])
    sign = -1 if "Apple" in layout else 1
    for name, values in {
        "plain": {rng.choice(["acc_{}", "a{}", "Accelerometer {}"]): acc},
        "ordered": {"accel": acc},
        "apart": {"linear_acc_{}": acc - gravity, "gravity_{}": gravity},
        "Apple": {"accelerometerAcceleration.{}": acc},
        "Apple, apart": {"userAcceleration.{}": acc - gravity, "gravity.{}": gravity},
    }[layout].items():
        add(name, sign * values, acc_unit, ACC_UNITS, is_labelled)
    gyr_unit = "rad/s" if "Apple" in layout else gyr_unit
    add("gyro" if layout == "ordered" else "gyr_{}", gyr, gyr_unit, GYR_UNITS, is_labelled)
    per_second, origin = rng.choice([(1, 0), (1e3, 0), (1e6, 7), (1, 1.7e9), (1e3, 1.7e9)])
    is_signed = {"apart": acc_unit == "m/s2", "plain": True, "ordered": True}.get(
        layout, acc_unit == "g"
    )
    is_fair = is_signed and acc_unit in usual[0] and gyr_unit in usual[1]
    return {"time": (t + origin) * per_second} | columns, 2 * max(steps.values()), is_fair


def test_real_recordings_in_disguise_are_read_right_or_refused(shared_data, tmp_path):
    rng, outcomes = random.Random(0), collections.Counter()
    for folder in FOLDERS:
        trial = dict(np.load(rng.choice(sorted((shared_data / folder).glob("*.npz")))))
        for _ in range(12):
            t, gyr, acc = excerpt(trial, rng)
            columns, step, is_fair = disguise(t, gyr, acc, rng)
            rows, header = np.column_stack(list(columns.values())), "\t".join(columns)
            np.savetxt(tmp_path / "a.tsv", rows, "%.16g", "\t", header=header, comments="")
            try:
                recording = io.read(tmp_path / "a.tsv", need=("gyr", "acc"))
            except ValueError as error:
                assert "-unit" in str(error), (folder, header)
                outcomes["refused"] += is_fair
                continue
            outcomes["read"] += is_fair
            for found, right in (
                (recording.t - recording.t[0], t - t[0]),
                (recording.gyr, gyr),
                (recording.acc, acc),
            ):
                np.testing.assert_allclose(found, right, atol=1e-5 + step, err_msg=folder + header)
    assert outcomes["read"] > 0.9 * outcomes.total() > 30


def resting(gyr_noise, bias=0.0, acc_noise=0.02, rows=500):
    rng = np.random.default_rng(0)
    gyr = rng.normal(bias, gyr_noise, (rows, 3))
    return {
        "t": np.arange(rows) / 100,
        "gyr": gyr,
        "acc": rng.normal([0, 2, 9.6], acc_noise, gyr.shape),
    }


@pytest.mark.parametrize(
    ("noise", "bias", "unit"),
    [
        (0.002, 0.01, "rad/s"),
        (0.01, 0.0, "rad/s"),
        (0.002, 0.09, "rad/s"),
        (0.1, 0.0, "deg/s"),
        (0.05, 0.6, "deg/s"),
    ],
)
def test_a_resting_gyroscope_is_known_by_its_noise(noise, bias, unit):
    assert io.read(resting(noise, bias)).units["gyr"] == unit


@pytest.mark.parametrize(("noise", "bias"), [(0.012, 0.0), (0.004, 0.6)])
def test_a_resting_gyroscope_that_fits_neither_unit_well_is_refused(noise, bias):
    data = resting(noise, bias, acc_noise=0.03)
    data["acc"] /= G
    with pytest.raises(ValueError, match="--gyr-unit"):
        io.read(data)
    assert io.read(data, check=False).units["gyr"] == "raw"
    assert "--gyr-unit" in " ".join(io.read(data, need=["acc"]).assumptions)


@pytest.mark.parametrize(("count", "unit"), [(1 / 131, "deg/s"), (np.radians(0.07), "rad/s")])
def test_the_steps_of_a_sensor_give_its_unit(count, unit):
    data = resting(1.6)
    data["gyr"] = np.round(data["gyr"]) * count - 0.00123
    assert io.read(data).units["gyr"] == unit


@pytest.mark.parametrize("witness", ["mag", "quat"])
def test_turning_about_the_vertical_needs_a_witness(witness):
    t, zero = np.arange(1000) / 100, np.zeros(1000)
    yaw = np.radians(20) * np.sin(t)
    data = {"t": t, "gyr": np.c_[zero, zero, 20 * np.cos(t)], "acc": np.c_[zero, zero, zero + G]}
    with pytest.raises(ValueError, match="--gyr-unit"):
        io.read(data)
    data[witness] = {
        "mag": np.c_[20 * np.sin(yaw), 20 * np.cos(yaw), zero - 40],
        "quat": np.c_[np.cos(yaw / 2), zero, zero, np.sin(yaw / 2)],
    }[witness]
    assert io.read(data).units["gyr"] == "deg/s"


def test_a_numbered_quaternion_is_ordered_by_gravity(motion):
    data = {"t": motion.t, "acc": motion.acc, "quat": motion.quat[:, [1, 2, 3, 0]]}
    np.testing.assert_allclose(np.abs(np.sum(io.read(data).quat * motion.quat, axis=1)), 1)


@pytest.mark.parametrize(
    "header",
    ["t,acceleration_*,gravity_*", "t,lin_acc_*,grav_*", "t,acc_no_gravity_*,gravity_*"],
)
def test_gravity_in_columns_of_its_own_is_added(motion, csv_lines, save, header):
    free = 0.5 * np.sin(np.outer(motion.t, [5.0, 7.0, 9.0]))
    gravity = G * motion.acc / np.linalg.norm(motion.acc, axis=1, keepdims=True)
    recording = io.read(save(csv_lines(header, motion.t, free, gravity)), need=["acc"])
    np.testing.assert_allclose(recording.acc, free + gravity, atol=1e-5)
    whole = io.read(save(csv_lines("t,acc_*,gravity_*", motion.t, motion.acc, gravity)))
    np.testing.assert_allclose(whole.acc, motion.acc, atol=1e-5)


@pytest.mark.parametrize("other", ["acc_without_g_*", "acceleration_*"])
def test_acceleration_with_gravity_is_not_gravity(motion, csv_lines, save, other):
    lines = csv_lines(f"t,{other},acc_with_gravity_*", motion.t, motion.gyr, motion.acc)
    np.testing.assert_allclose(io.read(save(lines)).acc, motion.acc, atol=1e-5)


def test_zeros_are_not_a_gyroscope(motion, csv_lines, save):
    zeros = 0 * motion.gyr
    lines = csv_lines("t,gyr_cal_*,acc_*,gyr_raw_*", motion.t, zeros, motion.acc, motion.gyr)
    motion.assert_read(io.read(save(lines)))
    path = save(csv_lines("t,gyr_*,acc_*", motion.t, zeros, motion.acc))
    assert io.read(path).gyr is None
    with pytest.raises(ValueError, match=r"no gyroscope.*only zeros"):
        io.read(path, need=["gyr"])


@pytest.mark.parametrize("unset", [np.nan, 0.0])
def test_a_complete_clock_wins_over_one_that_starts_late(motion, csv_lines, save, unset):
    late = np.where(motion.t < 0.1, unset, 3e5 + motion.t)
    header = "Time (s),Uptime (ms),acc_*,gyr_*"
    motion.assert_read(
        io.read(save(csv_lines(header, late, motion.t * 1e3, motion.acc, motion.gyr)))
    )


def test_three_bare_columns_are_the_sensor_that_is_needed(motion, csv_lines, save):
    path = save(csv_lines("", motion.mag)[1:])
    np.testing.assert_allclose(io.read(path, need=["mag"], timed=False).mag, motion.mag, atol=1e-6)
    with pytest.raises(ValueError, match="--column"):
        io.read(path, timed=False)
