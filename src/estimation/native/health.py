"""Whether the compiled loop works on this system, and the one warning if it does not.

It rests on LLVM, on XLA's C interface and on internals of JAX. This module imports none of them,
so that it can report on any.
"""

import concurrent.futures
import os
import threading
import warnings

VARIABLE = "ESTIMATION_NATIVE"
_OFF = ("0", "false", "no", "off")

_lock = threading.RLock()
_this_thread = threading.local()
_tested = _warned = False
_failure = ""


class FallbackWarning(RuntimeWarning):
    """A loop that should be compiled runs in `lax.scan`: slower, with the same results."""


def is_testing() -> bool:
    return getattr(_this_thread, "testing", False)


def obstacle() -> str:
    """Why no loop can be compiled, or "" if they can. The first call runs the self-test."""
    global _tested
    if (setting := os.environ.get(VARIABLE, "")).strip().lower() in _OFF:
        return f"{VARIABLE} is {setting}"
    if not (_tested or is_testing()):
        with _lock:
            if not _tested:
                error = _self_test_error()
                try:
                    if error:
                        turn_off(error, "its self-test failed")
                finally:
                    _tested = True
    return _failure


def _self_test_error() -> BaseException | None:
    def run() -> None:
        _this_thread.testing = True
        from .selftest import self_test

        self_test()

    # A new thread is outside whatever the caller is tracing, and outside its settings.
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(run).exception()
    except RuntimeError as error:
        return error


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def turn_off(error: BaseException, what: str) -> None:
    """Leave every later loop to `lax.scan`."""
    global _failure
    if is_testing():
        raise error
    _failure = _failure or f"{what} ({describe(error)})"
    warn(error, what)


def warn(error: BaseException, what: str) -> None:
    """Only the first failure of a process is told."""
    global _warned
    if is_testing():
        raise error
    if not _warned:
        _warned = True
        warnings.warn(
            f"estimation's compiled loop gives way to lax.scan, since {what} ({describe(error)}). "
            f"Results are the same, but slower. {VARIABLE}=0 chooses that without a warning",
            FallbackWarning,
            stacklevel=2,
        )
