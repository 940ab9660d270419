"""Records the warnings of each thread apart, and restores the filters when the last is done."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_records: dict[int, list[set[str]]] = {}
_catching = ExitStack()


@contextmanager
def recorded_warnings() -> Iterator[set[str]]:
    """The names of the classes of this thread's warnings, which are not shown.

    ``catch_warnings`` alone would not do: threads that leave it in another order than they
    entered restore each other's filters.
    """
    thread = threading.get_ident()
    names: set[str] = set()
    with _lock:
        if not _records:
            _catch()
        _records.setdefault(thread, []).append(names)
    try:
        yield names
    finally:
        with _lock:
            _records[thread].pop()
            if not _records[thread]:
                del _records[thread]
            if not _records:
                _catching.close()


def _catch() -> None:
    _catching.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always")
    show = warnings.showwarning

    def record(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if own := _records.get(threading.get_ident()):
            own[-1].add(category.__name__)
        else:
            show(message, category, *where, **more)

    warnings.showwarning = record
