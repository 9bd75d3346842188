"""How the smoother's time and memory grow with the length, on the simulated SE(2) drive."""

from bench_gtsam import Robot, drive
from timing import first_and_warm, in_own_process, is_small

import estimation as est


def measure(length):
    _, warm, result = first_and_warm(est.smooth, Robot(), drive(length), repeats=3)
    return warm, int(result.iterations)


def main():
    small = is_small(__doc__)
    lengths, rows = (300,) if small else (1_000, 100_000, 1_000_000), []
    print("Simulated.")
    for length in lengths:
        (warm, iterations), peak = in_own_process(measure, length, really=not small)
        rows.append((warm, peak))
        print(f"{length:>9,} steps: {warm:.3f} s warm, peak {peak:.0f} MB, {iterations} iterations")
    if len(rows) == 3:
        (_, base), (time, memory), (long_time, long_memory) = rows
        print(
            f"Ten times the steps: time {long_time / time:.1f}x, peak memory "
            f"{long_memory / memory:.1f}x (targets: at most 12x); {base:.0f} MB of it is fixed"
        )


if __name__ == "__main__":
    main()
