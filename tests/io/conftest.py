from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@pytest.fixture(scope="session")
def motion():
    """Five seconds of tumbling at 50 Hz, with rates from finite differences of the attitude."""
    t = np.arange(250) / 50

    def attitude(t):
        return Rotation.from_rotvec(np.sin(np.outer(t, [1.1, 1.7, 0.7]) + 0.3) * [1.5, 1.2, 2.0])

    gyr = (attitude(t - 1e-5).inv() * attitude(t + 1e-5)).as_rotvec() / 2e-5
    acc = attitude(t).inv().apply(np.sin(np.outer(t, [5.0, 7.0, 9.0])) * 0.5 + [0, 0, 9.81])
    mag = attitude(t).inv().apply([0, 20.0, -40.0])
    quat = attitude(t).as_quat()[:, [3, 0, 1, 2]]

    def assert_read(recording, rows=slice(None)):
        np.testing.assert_allclose(recording.t - recording.t[0], t[rows] - t[rows][0], atol=1e-6)
        np.testing.assert_allclose(recording.acc, acc[rows], atol=1e-5)
        np.testing.assert_allclose(recording.gyr, gyr[rows], atol=1e-5)

    return SimpleNamespace(t=t, gyr=gyr, acc=acc, mag=mag, quat=quat, assert_read=assert_read)


@pytest.fixture(scope="session")
def csv_lines():
    """Lines of CSV under a header in which * stands for the three axes."""

    def lines(header, *columns):
        names = [
            ",".join(name.replace("*", axis) for axis in "xyz") if "*" in name else name
            for name in header.split(",")
        ]
        blocks = [np.asarray(column).reshape(len(column), -1).tolist() for column in columns]
        rows = (
            ",".join(f"{c:.7f}" if isinstance(c, float) else str(c) for part in row for c in part)
            for row in zip(*blocks, strict=True)
        )
        return [",".join(names), *rows]

    return lines


@pytest.fixture
def save(tmp_path):
    def write(lines, name="imu.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write


@pytest.fixture
def plain(motion, csv_lines):
    return csv_lines("t_s,acc_*_m_s2,gyr_*_rad_s", motion.t, motion.acc, motion.gyr)
