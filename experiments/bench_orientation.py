"""Warm time per sample beside VQF's C++, on a simulated recording; and long files end to end."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import vqf

from estimation import io
from estimation.models import orientation


def fastest(functions, repeats):
    """Each function's first and best wall time. They take turns, so load hits all alike."""
    times = np.empty((repeats + 1, len(functions)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index[1]]()
        times[index] = time.perf_counter() - start
    return times[0], times[1:].min(axis=0)


def beside_vqf(seconds, rate, modes, repeats):
    one = orientation.simulate(np.arange(int(seconds * rate)) / rate)
    arrays = [np.ascontiguousarray(x) for x in (one.gyr, one.acc, one.mag)]
    peers = {
        True: lambda: vqf.VQF(1 / rate).updateBatch(*arrays),
        False: lambda: vqf.offlineVQF(*arrays, 1 / rate),
    }
    for causal in modes:
        functions = [lambda c=causal: orientation.estimate(one.t, *arrays, c), peers[causal]]
        first, (ours, theirs) = fastest(functions, repeats)
        print(
            f"{'filter' if causal else 'smoother':9}{rate:4} Hz: {ours / len(one.t) * 1e9:5.0f} ns a "
            f"sample, VQF {theirs / len(one.t) * 1e9:5.0f}, ratio {ours / theirs:.2f} (target 2); "
            f"first call {first[0]:.1f} s"
        )


def end_to_end(folder, label, minutes, runs):
    """`estimation orient` on a CSV at 200 Hz, starting with an empty cache."""
    piece = orientation.simulate(np.arange(12000) / 200, rotation=swinging)
    columns = {name: np.tile(getattr(piece, name), (minutes, 1)) for name in ("gyr", "acc", "mag")}
    file = folder / f"{minutes}.csv"
    io.write_table(file, {"t": np.arange(12000 * minutes) / 200, **columns}, digits=7)
    command = [sys.executable, "-m", "estimation.cli", "orient", file, "--out", folder / "q.csv"]
    environment = os.environ | {"ESTIMATION_CACHE": str(folder / f"cache{minutes}")}
    for run in runs:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=environment)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
        print(f"{label}, {run}: {time.perf_counter() - start:.1f} s, peak so far {gigabytes:.2f} GB")


def swinging(t):
    """A motion that repeats every minute, so that copies join up."""
    return 0.8 * np.sin(2 * np.pi * t[:, None] * np.array([7, 11, 19]) / 60)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="the filter alone, on 50 s")
    parser.add_argument("--ten-hours", action="store_true", help="add a file of 7.2 million rows")
    args = parser.parse_args()
    print("Simulated data, float64; the whole call, with input checks and all outputs.")
    if args.small:
        beside_vqf(50, 286, [True], 3)
        return
    for rate in (286, 100):
        beside_vqf(200, rate, [True, False], 10)
    with tempfile.TemporaryDirectory() as folder:
        end_to_end(Path(folder), "one minute", 1, ["cold (target 20 s)", "again (target 4 s)"])
        end_to_end(Path(folder), "one hour", 60, ["cold (target 30 s, 2 GB)", "again"])
        if args.ten_hours:
            end_to_end(Path(folder), "ten hours", 600, ["cold (target 12 times one hour)"])


if __name__ == "__main__":
    main()
