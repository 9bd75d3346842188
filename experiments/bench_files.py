"""Simulated nine-axis CSV at 200 Hz: `estimation orient` end to end, and io beside pandas."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

from estimation import io
from estimation.models import orientation

RATE = 200


def swinging(t):
    """A motion that repeats every minute, so that copies join up."""
    return 0.8 * np.sin(2 * np.pi * t[:, None] * np.array([7, 11, 19]) / 60)


def write_minutes(file, minutes):
    """A minute at a time: a child's peak memory starts from this process's."""
    one = orientation.simulate(np.arange(60 * RATE) / RATE, rotation=swinging)
    readings = np.hstack([one.gyr, one.acc, one.mag])
    rows = [",".join(f"{value:.7g}" for value in row) for row in readings]
    names = [f"{sensor}_{axis}" for sensor in ("gyr", "acc", "mag") for axis in "xyz"]
    with file.open("w", encoding="utf-8") as out:
        out.write(",".join(["t", *names]) + "\n")
        for minute in range(minutes):
            stamps = (60 * minute + one.t).tolist()
            out.writelines(f"{t:.3f},{row}\n" for t, row in zip(stamps, rows, strict=True))
    return file


def orient(file, label):
    """Seconds and gigabytes from CSV to smoothed CSV. Each file starts with an empty cache."""
    out, cache = file.with_name("out.csv"), file.with_suffix(".cache")
    command = [sys.executable, "-m", "estimation.cli", "orient", file, "--out", out]
    environment = os.environ | {"ESTIMATION_CACHE": str(cache)}
    start = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as child:
        messages = child.stderr.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(messages)
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(f"{label:40}{wall:7.1f} s ({cpu:.1f} s of CPU){gigabytes:7.2f} GB", flush=True)
    return np.array([wall, gigabytes])


def end_to_end(folder, ten_hours):
    minute = write_minutes(folder / "minute.csv", 1)
    orient(minute, "one minute, cold (target 20 s)")
    orient(minute, "one minute, again (target 4 s)")
    hour = write_minutes(folder / "hour.csv", 60)
    one = orient(hour, "one hour, cold (target 30 s, 2 GB)")
    orient(hour, "one hour, again")
    if ten_hours:
        ten = orient(write_minutes(folder / "ten.csv", 600), "ten hours, cold")
        print("that is {:.1f} times the time and {:.1f} the memory (target 12)".format(*ten / one))


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def beside_pandas(folder, rows):
    noise = np.random.default_rng(0).normal(0, 0.01, (3, rows, 3))
    gravity, field = np.array([0, 0, 9.81]), np.array([0, 20, -40])
    columns = {"t": np.arange(rows) / RATE, "acc": noise[0] + gravity, "gyr": noise[1]}
    columns["mag"] = noise[2] + field
    frame = pandas.DataFrame(np.column_stack(list(columns.values())))
    path, other = folder / "imu.csv", folder / "pandas.csv"
    pairs = {
        "write": (
            lambda: io.write_table(path, columns),
            lambda: frame.to_csv(other, index=False, float_format="%.10g"),
        ),
        "read": (lambda: io.read(path), lambda: pandas.read_csv(path)),
    }
    print(f"{rows:,} rows of 10 columns, CPU seconds")
    for name, pair in pairs.items():
        ours, peer = map(cpu_seconds, pair)
        print(f"{name:6} estimation {ours:6.2f}   pandas {peer:6.2f}   ratio {ours / peer:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only read and write, one minute")
    parser.add_argument("--ten-hours", action="store_true", help="add a file of 7.2 million rows")
    args = parser.parse_args()
    print("Simulated data.")
    with tempfile.TemporaryDirectory() as folder:
        if not args.small:
            end_to_end(Path(folder), args.ten_hours)
        beside_pandas(Path(folder), RATE * (60 if args.small else 3600))


if __name__ == "__main__":
    main()
