"""Read and write an hour of simulated nine-axis CSV at 200 Hz, beside pandas."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

from estimation import io


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="one minute instead of an hour")
    rows = 200 * (60 if parser.parse_args().small else 3600)
    noise = np.random.default_rng(0).normal(0, 0.01, (3, rows, 3))
    gravity, field = np.array([0, 0, 9.81]), np.array([0, 20, -40])
    columns = {"t": np.arange(rows) / 200, "acc": noise[0] + gravity, "gyr": noise[1]}
    columns["mag"] = noise[2] + field
    frame = pandas.DataFrame(np.column_stack(list(columns.values())))
    with tempfile.TemporaryDirectory() as folder:
        path, other = Path(folder, "imu.csv"), Path(folder, "pandas.csv")
        pairs = {
            "write": (
                lambda: io.write_table(path, columns),
                lambda: frame.to_csv(other, index=False, float_format="%.10g"),
            ),
            "read": (lambda: io.read(path), lambda: pandas.read_csv(path)),
        }
        print(f"simulated, {rows:,} rows of 10 columns, CPU seconds")
        for name, pair in pairs.items():
            ours, peer = map(cpu_seconds, pair)
            print(f"{name:6} estimation {ours:6.2f}   pandas {peer:6.2f}   ratio {ours / peer:.2f}")


if __name__ == "__main__":
    main()
