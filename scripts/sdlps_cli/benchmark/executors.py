"""Where cells run: in local processes, or on a Dask cluster."""

import signal
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

from sdlps_cli.benchmark.work import Work, read_files, run_cell, write_files
from sdlps_gym import InputError

Finished = Generator[tuple[Any, Any], None, None]
"""Each cell with its outcome, as it ends. Closing this stops those that still run."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky replaces a worker that grows by this many bytes; loading torch exceeds its default.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "3e9"}
_IDLE_SECONDS = 30  # after which the workers of a killed run leave
_CONNECT_SECONDS = 15
_DIED = "its worker process died"


def run_locally(cells: Sequence[Work], workers: int | None) -> Finished:
    """Run the cells in worker processes, one on each core by default."""
    import loky

    waiting = deque(cells)
    while waiting:
        suspects = yield from _run_pool(waiting, min(workers or loky.cpu_count(), len(waiting)))
        # One death breaks the whole pool. Run alone, only the guilty cell dies again.
        for cell in suspects:
            if (yield from _run_pool(deque([cell]), 1)):
                yield cell, cell.failure(_DIED)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C reaches every process, and is for this one to answer.

    A worker that starts in here inherits the block, which covers it until its initializer runs.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run_pool(waiting: deque[Work], workers: int) -> Any:
    """Yield outcomes until the cells run out or a worker dies; return the cells then running."""
    import loky

    pool = loky.ProcessPoolExecutor(
        workers,
        timeout=_IDLE_SECONDS,
        env=_ENVIRONMENT,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )
    running: dict[Any, Work] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                with _interrupts_deferred():
                    future = pool.submit(run_cell, waiting[0])
                    running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcome, _ = future.result()
                yield running.pop(future), outcome
    except BrokenExecutor:
        return list(running.values())
    finally:
        pool.shutdown(kill_workers=bool(running))
    return []


def run_on_cluster(cells: Sequence[Work], address: str) -> Finished:
    """Run the cells through a Dask scheduler. Run folders travel with their cells, both ways."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--scheduler: needs Dask; install the package's cluster extra") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: cannot reach {address}: {error}") from None
    with client:
        running = {}
        for cell in cells:
            sent = cell
            if cell.run_folder:
                sent = replace(cell, run_folder=None, files=read_files(cell.run_folder))
            task = partial(run_cell, sent, send_back=bool(cell.run_folder))
            running[client.submit(task, key=f"cell-{uuid4().hex}")] = cell
        for future in as_completed(list(running)):
            cell = running.pop(future)
            try:
                outcome, files = future.result()
            except Exception as error:
                outcome, files = cell.failure(f"{type(error).__name__}: {error}"), {}
            if cell.run_folder:
                write_files(cell.run_folder, files)
            yield cell, outcome
