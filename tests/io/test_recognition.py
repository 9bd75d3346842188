import numpy as np
import pytest

from estimation import io

G = 9.80665
SI = "acc_*_m_s2,gyr_*_rad_s"


@pytest.mark.parametrize(
    ("header", "per_second", "in_si"),
    [
        ("Time(s),Acc*(g),As*(°/s)", 1, False),
        ("millis,a*,g*", 1e3, False),
        ("TIMEUS,ACC*,GYRO*", 1e6, True),
        ("T_ms,a_* / g,omega_* in deg/s", 1e3, False),
        ("Zeit (s),Beschleunigung * (m/s²),Gyroskop * (rad/s)", 1, True),
        ("sec,Linear Acceleration *,Angular Rate *", 1, True),
        ("epoc (ms),Acceleration*(G),gyroRotation*(d/s)", 1e3, False),
        (
            "time (us),accSmooth[0] (g),accSmooth[1] (g),accSmooth[2] (g),gyro (*) [deg/s]",
            1e6,
            False,
        ),
        ("时间(s),*轴加速度,角速度*(°/s)", 1, False),
        ("Время (мс),Ускорение * (м/с²),Гироскоп * (рад/с)", 1e3, True),
        ("Time since start in ms,Ac*,Roll Rate (˚/s),Pitch Rate (˚/s),Yaw Rate (˚/s)", 1e3, False),
        ("Time (0.1 s),Acc * (m/sÂ²),Gyr * (rad/s)", 10, True),
        ("Aika (ms),Acc * (g),Gyr * (Â°/s)", 1e3, False),
        ("X_Value,Acc *,Gyro *", 1, True),
        ("timestamp,alpha_*,omega_*", 1e9, True),
        ("timestamp,acc1,acc2,acc3,gyro_rad[0],gyro_rad[1],gyro_rad[2]", 1e6, True),
    ],
)
def test_headers_without_a_vendor_description(motion, csv_lines, save, header, per_second, in_si):
    acc, gyr = (motion.acc, motion.gyr) if in_si else (motion.acc / G, np.degrees(motion.gyr))
    motion.assert_read(io.read(save(csv_lines(header, motion.t * per_second, acc, gyr))))


def test_every_guess_is_stated_and_labelled_files_need_none(motion, csv_lines, plain, save):
    assert io.read(save(plain)).assumptions == ()
    lines = csv_lines("time,a*,g*", motion.t * 1e3, motion.acc / G, np.degrees(motion.gyr))
    time, acc, gyr = io.read(save(lines)).assumptions
    assert "assumed ms" in time and "--time-unit" in time
    assert "assumed g" in acc and "--acc-unit" in acc
    assert "assumed deg/s" in gyr and "--gyr-unit" in gyr


def test_two_header_rows(motion, plain, save):
    top = ["Time (s),Accelerometer (m/s2),,,Gyroscope (rad/s),,", ",X,Y,Z,X,Y,Z"]
    motion.assert_read(io.read(save(top + plain[1:])))


def test_columns_by_number_with_signs(motion, plain, save):
    path = save(plain[1:])
    with pytest.raises(ValueError, match=r"no header.*--column"):
        io.read(path)
    motion.assert_read(io.read(path, columns={"t": 1, "acc": [2, 3, 4], "gyr": "5,6,7"}))
    turned = io.read(path, columns={"t": 1, "acc": "3,-2,0"}, check=False)
    np.testing.assert_allclose(turned.acc, motion.acc[:, [1, 0, 2]] * [1, -1, 0], atol=1e-6)


def test_a_missing_axis_is_named(plain, save):
    path = save([line.rpartition(",")[0] for line in plain])
    with pytest.raises(ValueError, match=r"no gyroscope.*no z axis"):
        io.read(path, need=["gyr"])


def test_calibrated_columns_win_and_raw_ones_can_be_chosen(motion, csv_lines, save):
    lines = csv_lines(
        "t,acc_raw_*,acc_cal_*,gyr_*", motion.t, motion.acc + 1, motion.acc, motion.gyr
    )
    motion.assert_read(io.read(save(lines)))
    raw = io.read(save(lines), columns={"acc": "acc_raw"})
    np.testing.assert_allclose(raw.acc, motion.acc + 1, atol=1e-6)


def test_sensors_side_by_side(motion, csv_lines, save):
    header = "t,thigh_acc_*,thigh_gyr_*,shank_acc_*,shank_gyr_*"
    path = save(csv_lines(header, motion.t, -motion.acc, motion.gyr, motion.acc, motion.gyr))
    motion.assert_read(io.read(path, sensor="Shank"))
    assert "read thigh (--sensor" in io.read(path).assumptions[0]
    with pytest.raises(ValueError, match="--sensor takes thigh, shank"):
        io.read(path, sensor="foot")


def test_sensors_in_alternate_rows(motion, csv_lines, save):
    acc = np.stack([-motion.acc, motion.acc], axis=1).reshape(-1, 3)
    lines = csv_lines(
        f"t,sensor_id,{SI}", motion.t.repeat(2), [4, 7] * 250, acc, motion.gyr.repeat(2, 0)
    )
    sensors = io.read_sensors(save(lines))
    assert list(sensors) == ["4", "7"]
    motion.assert_read(sensors["7"])


def test_a_clock_for_each_sensor(motion, csv_lines, save):
    ramp = np.outer(motion.t + 0.01, [0.1, 0, 0]) + np.array([0, 0, G])
    lines = csv_lines(
        "acc_time_s,acc_*,gyro_time_s,gyr_*", motion.t + 0.01, ramp, motion.t, 0 * ramp
    )
    np.testing.assert_allclose(io.read(save(lines)).acc[1:, 0], 0.1 * motion.t[1:], atol=1e-6)


def test_a_folder_at_different_rates(motion, csv_lines, save):
    t, slow = motion.t, np.delete(motion.t[::5], range(20, 30))
    save(csv_lines("Time (s),* (rad/s)", t, motion.gyr), "run/Gyroscope.csv")
    save(csv_lines("Time (ms),* (g)", t * 1e3, motion.acc / G), "run/Accelerometer.csv")
    path = save(csv_lines("t,* (nT)", slow, np.outer(slow, [1e3, 0, 0])), "run/Magnetometer.csv")
    recording = io.read(path.parent)
    motion.assert_read(recording)
    np.testing.assert_allclose(recording.mag[:95, 0], t[:95], atol=1e-6)
    assert np.isnan(recording.mag[105:140]).all()


def test_a_folder_of_separate_trials_asks_which(motion, plain, save):
    save(plain, "run/trial1.csv")
    folder = save(plain, "run/trial2.csv").parent
    with pytest.raises(ValueError, match=r"trial1, trial2.*--sensor"):
        io.read(folder)
    motion.assert_read(io.read(folder, sensor="trial2"))


def test_no_rate_is_ever_assumed(motion, csv_lines, save):
    lines = csv_lines(SI, motion.acc, motion.gyr)
    with pytest.raises(ValueError, match="--rate"):
        io.read(save(lines))
    with pytest.raises(ValueError, match="--rate"):
        io.read(save(csv_lines(f"time,{SI}", range(250), motion.acc, motion.gyr)))
    motion.assert_read(io.read(save(lines), rate=50))
    motion.assert_read(io.read(save(["# Sampling frequency [Hz]: 50", *lines])))
    assert np.isnan(io.read(save(lines), timed=False).t).all()
    with pytest.raises(ValueError, match="--rate"):
        io.read(save(["# Filter cutoff frequency: 20 Hz", *lines]))


def test_a_wrapping_counter_shows_lost_packets(motion, csv_lines, save):
    rows = np.delete(np.arange(250), [50, 51, 52])
    lines = csv_lines(f"Counter,{SI}", (rows + 65500) % 65536, motion.acc[rows], motion.gyr[rows])
    motion.assert_read(io.read(save(lines), rate=50), rows)


def test_late_and_repeated_rows(motion, plain, save):
    plain[10], plain[12] = plain[12], plain[10]
    plain.insert(50, plain[50])
    recording = io.read(save(plain))
    motion.assert_read(recording)
    assert len(recording.assumptions) == 2
    np.testing.assert_array_equal(recording["t_s"], recording.t)


def test_stamps_in_bursts_are_spread(motion, csv_lines, save):
    bursts = motion.t[::5].repeat(5)
    motion.assert_read(io.read(save(csv_lines(f"t,{SI}", bursts, motion.acc, motion.gyr))))


def test_time_of_day_across_midnight(motion, csv_lines, save):
    stamps = [
        f"01/02/2024 11:59:{t + 58:06.3f} PM" if t < 2 else f"02/02/2024 12:00:{t - 2:06.3f} AM"
        for t in motion.t
    ]
    motion.assert_read(io.read(save(csv_lines(f"Time,{SI}", stamps, motion.acc, motion.gyr))))


def test_a_clock_that_restarts_is_refused(plain, save):
    with pytest.raises(ValueError, match=r"goes back by 4\.98 s at data row 251"):
        io.read(save(plain + plain[1:]))


@pytest.mark.parametrize(
    ("acc_scale", "gyr_scale", "likely"),
    [
        (1 / G, 1, "probably in g"),
        (1000 / G, 1, "probably in mg"),
        (G, 1, "in m/s² already"),
        (1, 180 / np.pi, "probably in deg/s"),
        (1, np.pi / 180, "rad/s, not deg/s"),
    ],
)
def test_wrong_units_are_named(motion, csv_lines, save, acc_scale, gyr_scale, likely):
    acc, gyr = motion.acc * acc_scale, motion.gyr * gyr_scale
    with pytest.raises(ValueError, match=likely):
        io.check_imu(motion.t, gyr=gyr, acc=acc)
    path = save(csv_lines(f"t,{SI}", motion.t, acc, gyr))
    with pytest.raises(ValueError, match=f"{likely}.*-unit"):
        io.read(path)
    assert likely in " ".join(io.read(path, check=False).assumptions)
    motion.assert_read(io.read(path, acc_unit=1 / acc_scale, gyr_unit=1 / gyr_scale))


def test_slow_motion_in_degrees_is_caught(motion):
    t = np.arange(2000) / 100
    angle = 0.3 * np.sin(t)
    acc = G * np.c_[0 * t, np.sin(angle), np.cos(angle)]
    with pytest.raises(ValueError, match="deg/s"):
        io.check_imu(t, gyr=np.degrees(np.outer(0.3 * np.cos(t), [1, 0, 0])), acc=acc)


def test_milliseconds_given_as_seconds_are_caught(motion):
    with pytest.raises(ValueError, match="probably in ms"):
        io.check_imu(motion.t * 1e3, gyr=motion.gyr, acc=motion.acc)


def test_removed_gravity_is_named(motion, csv_lines, save):
    free = np.sin(np.outer(motion.t, [5.0, 7.0, 9.0]))
    path = save(csv_lines("t,acc_*,gyr_*", motion.t, free, motion.gyr))
    assert io.read(path).gravity_removed
    with pytest.raises(ValueError, match="gravity seems to have been removed"):
        io.read(path, need=["acc"])


def test_counts_need_a_scale(motion, csv_lines, save):
    counts = np.round(motion.acc * 1670).astype(int)
    path = save(csv_lines("t,acc_*", motion.t, counts))
    with pytest.raises(ValueError, match=r"raw counts.*--acc-unit"):
        io.read(path)
    np.testing.assert_array_equal(io.read(path, acc_unit="raw").acc, counts)
    np.testing.assert_allclose(io.read(path, acc_unit=1 / 1670).acc, motion.acc, atol=1e-3)


def unusual_but_right():
    t = np.arange(2000) / 100
    zero, up = np.zeros((2000, 3)), np.tile([0, 0, G], (2000, 1))
    yield "perfect rest", t, zero, up
    yield "gyro bias", t, zero + np.radians(5), up
    yield "turntable", t, zero + np.array([0, 0, 3]), up + np.array([4, 0, 0])
    yield "car", t, zero, up + np.outer(t < 10, [2, 0, 0])
    swing, rate = 0.6 * np.sin(5 * t), 3 * np.cos(5 * t)
    radial = G * np.cos(swing) + rate**2 * G / 25
    yield "hanging pendulum", t, np.outer(rate, [1, 0, 0]), np.outer(radial, [0, 0, 1])
    spin = np.radians(600) * t
    yield "clipped", t, zero + np.radians([250, 0, 0]), G * np.c_[0 * t, np.sin(spin), np.cos(spin)]
    yield "one row", t[:1], zero[:1], up[:1]
    yield "nothing measured", t, zero + np.nan, up + np.nan


@pytest.mark.parametrize("case", list(unusual_but_right()), ids=lambda case: case[0])
def test_unusual_motion_is_not_refused(case):
    _, t, gyr, acc = case
    assert io.check_imu(t, gyr=gyr, acc=acc) is None
