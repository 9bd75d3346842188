"""What the benchmarks share."""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time

import jax


def is_small(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="a quick run that only checks the code"
    )
    return parser.parse_args().small


def seconds(function, *args):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def first_and_warm(function, *args, repeats=7):
    """The time of the first call, the median time of later ones, and the result."""
    first, result = seconds(function, *args)
    return first, sorted(seconds(function, *args)[0] for _ in range(repeats))[repeats // 2], result


def _with_peak(function, *args):
    result, unit = function(*args), 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_own_process(function, *args, really=True):
    """The result, and the process's peak memory in MB, which includes JAX and the compiler."""
    if not really:
        return _with_peak(function, *args)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()
