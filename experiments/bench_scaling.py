"""How the smoother's time and memory grow with the length, on the simulated SE(2) drive."""

import concurrent.futures
import multiprocessing
import resource
import sys

from bench_gtsam import Robot, drive
from timing import first_and_warm, is_small

import estimation as est


def measure(length):
    """Each length has a process of its own, whose peak memory includes JAX and the compiler."""
    _, warm, result = first_and_warm(est.smooth, Robot(), drive(length), repeats=3)
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        warm,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6,
        int(result.iterations),
    )


def main():
    lengths, rows = (1_000,) if is_small(__doc__) else (1_000, 100_000, 1_000_000), []
    for length in lengths:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            rows.append(pool.submit(measure, length).result())
        print(
            "{:>9,} steps: {:.3f} s warm, peak {:.0f} MB, {} iterations".format(length, *rows[-1])
        )
    if len(rows) == 3:
        (_, base, _), (time, memory, _), (long_time, long_memory, _) = rows
        print(
            f"Simulated. Ten times the steps: time {long_time / time:.1f}x, peak memory "
            f"{long_memory / memory:.1f}x (targets: at most 12x); {base:.0f} MB of it is fixed"
        )


if __name__ == "__main__":
    main()
