"""Progress bars, which appear only when asked for or when a job is long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
LONG_SECONDS = 5.0  #: numerical work that takes longer shows a bar


class _Console:
    """``sys.stderr``, which may be None, closed or full. No display is worth the loss of a fit."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> None:
        with suppress(Exception):  # a stream of the user's can fail in any way
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(Exception):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)  # tqdm asks for the encoding and the terminal's width


@cache
def bar_class() -> Any:
    """tqdm's bar, without the process lock that would fix multiprocessing's start method."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

        def __init__(self, **options: Any) -> None:
            super().__init__(file=_Console(), dynamic_ncols=True, **options)

    Bar.set_lock(threading.RLock())
    return Bar


def steps_of_long_job(steps: Sequence[T], seconds: float, label: str) -> Iterator[T]:
    """``steps``, behind a bar if they are predicted to take long, or once they have."""
    with long_job(seconds, label, len(steps)) as count:
        for number, step in enumerate(steps):
            if number:  # counted here, so that no bar opens after the last step
                count()
            yield step


@contextmanager
def long_job(
    seconds: float, label: str, total: int | None = None, delegated: bool = False
) -> Iterator[Callable[..., None]]:
    """The same for work that reports its own steps. Gives a call that counts one, or so many.

    Work that is ``delegated`` to other processes uses none of this thread's time.
    """
    clock = time.monotonic if delegated else time.thread_time
    start = clock()
    done = 0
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


def announce(seconds: float, job: str, alternative: str) -> None:
    """Tell of one long call into LAPACK, during which no bar moves and no interrupt is heard."""
    if seconds > LONG_SECONDS:
        console = _Console()
        console.write(
            f"{job} will take about {_duration(seconds)} on one core, and Ctrl-C or a notebook's "
            f"interrupt will not stop it. {alternative}\n"
        )
        console.flush()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    if seconds < 6000:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.0f} hours"


def _described(label: str, seconds: float) -> str:
    return f"{label} (about {seconds:,.0f} s)" if seconds > LONG_SECONDS else label
