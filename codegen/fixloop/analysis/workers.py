"""Spreads work over processes that end with the one that started them, however that ends."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import TypeVar

from joblib import Parallel, delayed

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_POLL = 0.1  # s between a worker's looks at its parent


def parallel_map(
    work: Callable[[Item], Answer], items: Iterable[Item], jobs: int
) -> Iterator[Answer]:
    """`work` of each item, in order, on `jobs` processes. One job runs in this process."""
    tasks = (delayed(work)(item) for item in items)
    if jobs == 1 or sys.platform == "win32":  # Windows does not tell that a parent has gone
        answers = Parallel(jobs, return_as="generator")(tasks)
    else:
        watch = {"initializer": _end_with, "initargs": (os.getpid(),)}
        with _terminal_signals_blocked():
            answers = Parallel(jobs, backend="loky", return_as="generator", **watch)(tasks)
    # joblib warns if its generator is closed early, as by an interrupt between two answers.
    try:
        for answer in answers:  # noqa: UP028, since `yield from` would close it with the warning
            yield answer
    finally:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            answers.close()


def _end_with(parent: int) -> None:
    """Runs in each worker. An orphan is given another parent, which is how it can tell."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """Workers started inside inherit the mask, so Ctrl-C and a hang-up reach only their parent."""
    signals = {signal.SIGINT, signal.SIGHUP}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        resource_tracker.ensure_running()  # the pool needs it, and starting it unblocks SIGINT
        signal.pthread_sigmask(signal.SIG_BLOCK, signals)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
