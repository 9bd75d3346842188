import os
import socket
from itertools import islice

import numpy as np
import pytest

from estimation import io


def collect(lines, **options):
    messages = []
    return list(io.stream(lines, report=messages.append, **options)), messages


def test_each_sample_arrives_before_the_next_line_is_read(motion, plain):
    lines = iter(plain)
    samples = io.stream(lines)
    for row in range(3):
        sample = next(samples)
        np.testing.assert_allclose(sample.acc, motion.acc[row], atol=1e-6)
        assert sample.t == pytest.approx(motion.t[row])
    assert next(lines) == plain[4]


@pytest.mark.parametrize("row", [1, 2, 100])
@pytest.mark.parametrize("bad", ["garbage", "0.5,1,2", "x,1,2,3,4,5,6", "0,1,2,x,4,5,6", "1," * 9])
def test_a_malformed_line_is_reported_and_skipped(motion, plain, row, bad):
    plain.insert(row, bad)
    samples, messages = collect(plain)
    np.testing.assert_allclose([sample.gyr for sample in samples], motion.gyr, atol=1e-6)
    assert len(messages) == 1 and messages[0].startswith(f"skipped line {row + 1}:")


@pytest.mark.parametrize("stamp", ["9e6", "0.1", "nan"])
def test_one_wild_stamp_does_not_end_the_stream(motion, plain, stamp):
    plain.insert(100, f"{stamp},0,0,9.8,0,0,0")
    samples, messages = collect(plain)
    np.testing.assert_allclose([sample.t for sample in samples], motion.t)
    assert len(messages) == 1


def test_a_restarted_clock_goes_on(plain):
    samples, messages = collect(plain + plain[1:], check=False)
    assert len(samples) == 499 and samples[-1].t == pytest.approx(9.98)
    assert "started again" in messages[-1]


def test_units_wraps_and_headerless_rows(motion, csv_lines):
    stamps = (np.round(motion.t * 1e3) + 64_000) % 65536
    lines = csv_lines("", stamps, motion.acc / 9.80665, np.degrees(motion.gyr))[1:]
    columns = {"t": 1, "acc": "2,3,4", "gyr": "5,6,7"}
    samples, _ = collect(lines, columns=columns, gyr_unit="deg/s")
    np.testing.assert_allclose([sample.t for sample in samples], motion.t + 64)
    np.testing.assert_allclose([sample.acc for sample in samples], motion.acc, atol=1e-5)
    with pytest.raises(ValueError, match="probably in deg/s"):
        collect(lines, columns=columns)


def test_a_stream_without_stamps_asks_for_the_rate(motion, csv_lines):
    lines = csv_lines("acc_*", motion.acc)
    with pytest.raises(ValueError, match="--rate"):
        collect(lines)
    assert collect(lines, rate=50)[0][-1].t == pytest.approx(motion.t[-1])


def test_udp_listens_on_loopback(motion, plain):
    def send_when_listening(message):
        assert message.startswith("listening on udp:127.0.0.1:")
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for packet in (plain[0], plain[1], "\n".join(plain[2:4])):
                sender.sendto(packet.encode(), ("127.0.0.1", int(message.rpartition(":")[2])))

    samples = io.stream("udp:0", report=send_when_listening)
    np.testing.assert_allclose([s.acc for s in islice(samples, 3)], motion.acc[:3], atol=1e-6)
    samples.close()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_serial_port_joined_in_the_middle_of_a_row(motion, plain, monkeypatch):
    serial = pytest.importorskip("serial")
    device, port = os.openpty()
    open_port = serial.Serial

    def open_then_send(name, baud):
        opened = open_port(name, baud, timeout=5)
        os.write(device, "\r\n".join([plain[1][12:], *plain[2:4], ""]).encode())
        return opened

    monkeypatch.setattr(serial, "Serial", open_then_send)
    source = f"serial:{os.ttyname(port)}?baud=9600"
    samples = io.stream(source, columns={"t": 1, "acc": "2,3,4"}, report=lambda _: None)
    np.testing.assert_allclose([s.acc for s in islice(samples, 2)], motion.acc[1:3], atol=1e-6)
    samples.close()
    os.close(device)
    os.close(port)


@pytest.mark.parametrize(
    ("header", "scales", "advice", "options"),
    [
        ("tock,acc_*,gyr_*", (1, 1, 1), "--column t=", {"columns": {"t": "tock"}}),
        ("time,acc_*,gyr_*", (50, 1, 1), "--rate HZ", {"rate": 50}),
        ("time,acc_*,gyr_*", (50, 1, 1), "--time-unit", {"time_unit": 0.02}),
        ("time (s),acc_*,gyr_*", (1e3, 1, 1), "in ms.*--time-unit", {"time_unit": "ms"}),
        ("t,acc_*,gyr_*", (1, 1e3 / 9.80665, 1), "in mg.*--acc-unit", {"acc_unit": "mg"}),
        ("t,acc_*_g,gyr_*", (1, 1, 1), "already.*--acc-unit", {"acc_unit": "m/s2"}),
        ("t,acc_* (raw),gyr_*", (1, 4096 / 9.80665, 1), "g/4096", {"acc_unit": "g/4096"}),
        ("t,acc_including_gravity_*,gyr_*", (1, -1, 1), "=-m/s2", {"acc_unit": "-m/s2"}),
        ("t,acc_*,gyr_*", (1, 1, 180 / np.pi), "in deg/s.*--gyr-unit", {"gyr_unit": "deg/s"}),
        ("t,acc_*,gyr_*_dps", (1, 1, 1), "in rad/s.*--gyr-unit", {"gyr_unit": "rad/s"}),
        ("t,acc_*,gyr_* (spins)", (1, 1, 1), "--gyr-unit", {"gyr_unit": "rad/s"}),
        ("t,acc_*,r*", (1, 1, 1), "--column gyr=", {"columns": {"gyr": "rx,ry,rz"}}),
    ],
)
def test_a_refusals_advice_works(motion, csv_lines, header, scales, advice, options):
    columns = motion.t, motion.acc, motion.gyr
    lines = csv_lines(header, *(c * scale for c, scale in zip(columns, scales, strict=True)))
    with pytest.raises(ValueError, match=advice):
        collect(lines, need=["acc", "gyr"])
    samples, _ = collect(lines, need=["acc", "gyr"], **options)
    np.testing.assert_allclose([[s.t, *s.acc, *s.gyr] for s in samples], np.c_[columns], atol=1e-5)
