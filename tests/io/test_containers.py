import zipfile

import numpy as np
import pytest
import scipy.io

from estimation import io


@pytest.fixture
def frame(motion):
    pandas = pytest.importorskip("pandas")
    index = pandas.Timestamp("2024-01-01", tz="UTC") + pandas.to_timedelta(motion.t, "s")
    names = [f"{kind}_{axis}" for kind in ("acc", "gyr") for axis in "xyz"]
    return pandas.DataFrame(np.c_[motion.acc, motion.gyr], index, names)


def test_arrays_and_data_frames(motion, frame):
    arrays = {"t": motion.t, "acc": motion.acc, "gyr": motion.gyr, "pos": motion.mag}
    recording = io.read(arrays)
    motion.assert_read(recording)
    np.testing.assert_array_equal(recording["pos"], motion.mag)
    motion.assert_read(io.read(frame))
    motion.assert_read(io.read(frame.to_numpy(), rate=50, columns={"acc": "1,2,3", "gyr": "4,5,6"}))


def test_reading_leaves_the_callers_arrays_alone(motion):
    acc = motion.acc / 9.80665
    io.read({"t": motion.t, "acc": acc})
    np.testing.assert_array_equal(acc, motion.acc / 9.80665)


def test_arrays_of_different_lengths_are_not_paired(motion):
    with pytest.raises(ValueError, match=r"249 rows.*250"):
        io.read({"t": motion.t, "gyr": motion.gyr, "acc": motion.acc[1:]})


def test_a_pickle_in_an_archive_is_never_loaded(motion, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "a.npz", fs=50, acc=motion.acc, gyr=motion.gyr, notes=np.array([Trap()]))
    recording = io.read(tmp_path / "a.npz")
    motion.assert_read(recording)
    assert "pickle" in recording.assumptions[0]
    assert not (tmp_path / "ran").exists()


def test_matlab_struct_with_samples_in_columns(motion, tmp_path):
    content = {"imu": {"time": motion.t, "acc": motion.acc.T, "gyr": motion.gyr.T}}
    scipy.io.savemat(tmp_path / "a.mat", content)
    motion.assert_read(io.read(tmp_path / "a.mat"))


def test_hdf5_with_a_group_for_each_sensor(motion, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        for name, per_second in (("XI-1", 2e6), ("XI-2", 1e6)):
            group = file.create_group(f"Sensors/{name}")
            group["Time"] = (1.6e15 + np.round(motion.t * per_second)).astype(np.uint64)
            group["Accelerometer"], group["Gyroscope"] = motion.acc, np.degrees(motion.gyr)
            group["Gyroscope"].attrs["units"] = "deg/s"
    motion.assert_read(io.read(tmp_path / "a.h5", sensor="XI-2"))


def test_parquet(motion, frame, tmp_path):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "a.parquet")
    motion.assert_read(io.read(tmp_path / "a.parquet"))


def test_workbook_with_a_sheet_for_each_quantity(motion, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, unit, values in (
        ("Accelerometer", "m/s²", motion.acc),
        ("Gyro", "rad/s", motion.gyr),
    ):
        sheet = book.create_sheet(title)
        top = [["Trial 1"], [], ["Time", "X", "Y", "Z"], ["s", unit, unit, unit]]
        for row in top + np.c_[motion.t, values].tolist():
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    motion.assert_read(io.read(tmp_path / "a.xlsx"))
    assert io.read_table(tmp_path / "a.xlsx", part="Gyro").units["X"] == "rad/s"


def test_zip_archive(motion, csv_lines, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, values in (("Accelerometer", motion.acc), ("Gyroscope", motion.gyr)):
            archive.writestr(f"{name}.csv", "\n".join(csv_lines("t,*", motion.t, values)))
        archive.writestr("meta/device.csv", "property,value\nmodel,phone\n")
    motion.assert_read(io.read(tmp_path / "a.zip"))


IMU = "sensor_msgs/msg/Imu"
STEPS = np.arange(250) * 20_000_000


def write_bag(folder, version, topics, stamps):
    """`topics` holds each one's gyroscope and accelerometer; `stamps` are in nanoseconds."""
    typesys = pytest.importorskip("rosbags.typesys")
    from rosbags import rosbag1, rosbag2

    store = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if version == 1 else "LATEST"])
    path = folder / ("a.bag" if version == 1 else "a")
    serialize = store.serialize_ros1 if version == 1 else store.serialize_cdr
    types, unknown = store.types, np.r_[-1.0, np.zeros(8)]
    vector, counter = types["geometry_msgs/msg/Vector3"], {"seq": 0} if version == 1 else {}
    with rosbag1.Writer(path) if version == 1 else rosbag2.Writer(path, version=8) as bag:
        for name, signals in topics.items():
            topic = bag.add_connection(name, IMU, typestore=store)
            for k, (gyr, acc) in enumerate(zip(*signals, strict=True)):
                stamp = types["builtin_interfaces/msg/Time"](*divmod(int(stamps[k]), 10**9))
                header = types["std_msgs/msg/Header"](stamp=stamp, frame_id="imu", **counter)
                quat = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
                parts = (quat, unknown, vector(*gyr), 0 * unknown, vector(*acc), 0 * unknown)
                bag.write(topic, 10**12 + int(STEPS[k]), serialize(types[IMU](header, *parts), IMU))
    return path


@pytest.mark.parametrize("names", [("/camera/gyro/sample", "/camera/accel/sample"), ("/a", "/b")])
def test_two_topics_that_each_hold_half_are_joined(motion, tmp_path, names):
    halves = (motion.gyr, 0 * motion.acc), (0 * motion.gyr, motion.acc)
    path = write_bag(tmp_path, 1, dict(zip(names, halves, strict=True)), 10**11 + STEPS)
    motion.assert_read(io.read(path, need=("gyr", "acc")))


@pytest.mark.parametrize("start", [0, 500 * 10**9])
def test_a_bag_whose_first_stamp_is_zero(motion, tmp_path, start):
    stamps = np.r_[0, start + STEPS[1:]]
    motion.assert_read(io.read(write_bag(tmp_path, 1, {"/imu": (motion.gyr, motion.acc)}, stamps)))


@pytest.mark.parametrize("version", [1, 2])
def test_ros_bags(motion, tmp_path, version):
    path = write_bag(tmp_path, version, {"/imu/data": (motion.gyr, motion.acc)}, 10**11 + STEPS)
    recording = io.read(path)
    motion.assert_read(recording)
    assert recording.quat is None
    assert io.bag_topics(path) == {"/imu/data": IMU}
    with pytest.raises(ValueError, match="no topic /odom; it has /imu/data"):
        next(io.read_bag(path, topics=["/odom"]))


@pytest.mark.parametrize(
    ("name", "start", "way"),
    [
        ("a.cwa", b"MD", "Axivity.*OmGui"),
        ("a.mtb", b"\xfa\xff", "Xsens.*MT Manager"),
        ("00000001.BIN", b"\xa3\x95\x80", "ArduPilot.*Mission Planner"),
        ("LOG00001.TXT", b"H Product:Blackbox flight data", "blackbox_decode"),
    ],
)
def test_other_binary_formats_are_refused_by_name(tmp_path, name, start, way):
    (tmp_path / name).write_bytes(start + bytes(range(200)))
    with pytest.raises(ValueError, match=way):
        io.read(tmp_path / name)


def test_a_timetable_in_a_new_matlab_file_is_refused_by_name(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["Acceleration"] = np.array([[3707764736, 2, 1, 1, 1, 1]], np.uint32)
        file["#refs#/a"], file["#subsystem#/MCOS"] = np.ones((3, 99)), np.zeros(9)
    with pytest.raises(ValueError, match="writetimetable"):
        io.read(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.mat", b"MATLAB 5"),
        ("a.h5", b"\x89HDF"),
        ("a.parquet", b"PAR1"),
        ("a.bag", b"#ROS"),
        ("a.ulg", b"ULog\x01"),
    ],
)
def test_damaged_containers(tmp_path, name, start):
    (tmp_path / name).write_bytes(start + bytes(range(200)))
    with pytest.raises((ValueError, RuntimeError), match=r"not a readable|pip install"):
        io.read(tmp_path / name)
