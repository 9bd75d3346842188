"""Warm time per sample beside VQF's C++, on a simulated recording."""

import argparse
import time

import numpy as np
import vqf

from estimation.models import orientation


def fastest(functions, repeats):
    """Each function's first and best CPU time. They take turns, so load hits all alike."""
    times = np.empty((repeats + 1, len(functions)))
    for index in np.ndindex(times.shape):
        start = time.process_time()
        functions[index[1]]()
        times[index] = time.process_time() - start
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
        label, scale = "filter" if causal else "smoother", 1e9 / len(one.t)
        print(
            f"{label:9}{rate:4} Hz: {ours * scale:5.0f} ns a sample, VQF {theirs * scale:5.0f}, "
            f"ratio {ours / theirs:.2f} (target 2); first call {first[0]:.1f} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="the filter alone, on 50 s")
    args = parser.parse_args()
    print("Simulated data, float64; the whole call, with input checks and all outputs.")
    if args.small:
        beside_vqf(50, 286, [True], 3)
        return
    for rate in (286, 200, 100):
        beside_vqf(200, rate, [True, False], 40)


if __name__ == "__main__":
    main()
