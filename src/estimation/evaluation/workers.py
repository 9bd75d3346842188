"""Where chunks run: in threads on this machine's devices, or on a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

from .chunks import Chunk, Outcomes, Picks, Runner
from .code_digest import is_users

Part = TypeVar("Part", Chunk, Picks)
Finished = Iterator[tuple[Part, Outcomes]]
# While one chunk is in a part that uses a single core, another fills the rest.
CHUNKS_PER_DEVICE = 2
_runners: dict[str, Runner] = {}


def _as_finished(
    chunks: Iterable[Part],
    submit: Callable[[Part], Any],
    wait: Callable,
    limit: Callable[[], int],
) -> Finished[Part]:
    """Keep a bounded number of chunks in flight. Those left when the caller stops are cancelled."""
    waiting = iter(chunks)
    running: dict[Any, Any] = {}
    try:
        while True:
            for chunk in itertools.islice(waiting, max(limit() - len(running), 0)):
                running[submit(chunk)] = chunk
            if not running:
                return
            for future in wait(list(running), return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def run_here(runner: Runner, chunks: list[Part]) -> Finished[Part]:
    if not runner.study.vectorised:
        yield from ((chunk, runner(chunk)) for chunk in chunks)
        return
    # The first chunk runs alone, so that the threads do not each compile it.
    yield from ((chunk, runner(chunk, jax.local_devices()[0])) for chunk in chunks[:1])
    devices, threads = (
        itertools.cycle(jax.local_devices()),
        CHUNKS_PER_DEVICE * jax.local_device_count(),
    )
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        yield from _as_finished(
            chunks[1:],
            lambda chunk: pool.submit(runner, chunk, next(devices)),
            concurrent.futures.wait,
            lambda: threads,
        )


def _pickled_with_users_code(runner: Runner) -> bytes:
    """Modules that are not installed travel with the study, since a worker cannot import them."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            namespace = getattr(module, "__dict__", {})
            own = namespace.get("__file__") and is_users(namespace)
            known = name in cloudpickle.list_registry_pickle_by_value()
            if own and not known and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(runner)


def _on_worker(token: str, payload: bytes, chunk: Chunk | Picks) -> Outcomes:
    """A worker keeps the latest study, and with it the compiled code."""
    import cloudpickle

    if (runner := _runners.get(token)) is None:
        _runners.clear()
        runner = _runners.setdefault(token, cloudpickle.loads(payload))
    return runner(chunk)


class Cluster:
    """Dask runs a chunk again elsewhere if its worker dies."""

    def __init__(self, client: Any, runner: Runner) -> None:
        self.client, self.token = client, uuid.uuid4().hex
        self.payload = _pickled_with_users_code(runner)

    def run(self, chunks: list[Part]) -> Finished[Part]:
        from distributed import wait

        return _as_finished(
            chunks,
            lambda chunk: self.client.submit(
                _on_worker, self.token, self.payload, chunk, pure=False
            ),
            wait,
            lambda: 2 * max(sum(self.client.nthreads().values()), 1),
        )
