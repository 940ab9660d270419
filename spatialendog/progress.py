"""Progress bars, which appear only when asked for or when a job is predicted to be long."""

import threading
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
LONG_SECONDS = 5.0  #: numerical work that is predicted to take longer shows a bar


@cache
def bar_class() -> Any:
    """tqdm's bar, without the process lock that would fix multiprocessing's start method."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def steps_of_long_job(steps: Sequence[T], seconds: float, label: str) -> Iterable[T]:
    """``steps``, behind a bar if they are predicted to take long."""
    if seconds <= LONG_SECONDS:
        return steps
    return bar_class()(steps, desc=f"{label} (about {seconds:,.0f} s)", unit="step", leave=False)
