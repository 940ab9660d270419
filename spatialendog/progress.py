"""Progress bars, which appear only when asked for or when a job is long."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
LONG_SECONDS = 5.0  #: numerical work that takes longer shows a bar


@cache
def bar_class() -> Any:
    """tqdm's bar, without the process lock that would fix multiprocessing's start method."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def steps_of_long_job(steps: Sequence[T], seconds: float, label: str) -> Iterator[T]:
    """``steps``, behind a bar if they are predicted to take long, or once they have."""
    start, done = time.thread_time(), 0
    while seconds <= LONG_SECONDS and time.thread_time() - start <= LONG_SECONDS:
        if done == len(steps):
            return
        yield steps[done]
        done += 1
    if done < len(steps):
        options = {"total": len(steps), "initial": done, "unit": "step", "leave": False}
        yield from bar_class()(steps[done:], desc=_described(label, seconds), **options)


@contextmanager
def long_job(
    seconds: float, label: str, total: int | None = None, delegated: bool = False
) -> Iterator[Callable[..., None]]:
    """The same for work that reports its own steps. Gives a call that counts one, or so many.

    Work that is ``delegated`` to other processes uses none of this thread's time.
    """
    clock = time.monotonic if delegated else time.thread_time
    start, done = clock(), 0
    bars: list[Any] = []

    def count(steps: int = 1) -> None:
        nonlocal done
        done += steps
        if bars:
            bars[0].update(steps)
        elif max(seconds, clock() - start) > LONG_SECONDS:
            options = {"total": total, "initial": done, "unit": "step", "leave": False}
            bars.append(bar_class()(desc=_described(label, seconds), **options))

    try:
        count(0)
        yield count
    finally:
        for bar in bars:
            bar.close()


def _described(label: str, seconds: float) -> str:
    return f"{label} (about {seconds:,.0f} s)" if seconds > LONG_SECONDS else label
