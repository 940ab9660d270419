"""The memory that this process may still use, and the refusal of jobs that need more."""

import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from spatialendog import options
from spatialendog.exceptions import OutOfMemoryError

F = TypeVar("F", bound=Callable[..., Any])
SMALL_BYTES = 2**26  #: a job that needs less is started without asking the system
_MACHINE = ("on this machine", "close other programs or use a larger machine")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class Allowance(NamedTuple):
    """The bytes that one limit leaves, the limit's name, and how a user lifts it."""

    bytes: float
    limit: str
    remedy: str


def available_bytes() -> float:
    """How much more memory this process may use: the least that any limit on it leaves."""
    return tightest().bytes


def tightest() -> Allowance:
    """The limit that binds."""
    if options.memory_bytes is not None:
        return Allowance(
            options.memory_bytes, "under spatialendog.options.memory_bytes", "raise it"
        )
    return _tightest_of_system()


def _tightest_of_system() -> Allowance:
    found = [Allowance(float("inf"), *_MACHINE)]
    for limits in (_machine, _resource_limits, _control_groups):
        try:
            found.extend(limits())
        except Exception:  # a limit that cannot be read must not stop a fit
            continue
    least = min(found)
    return least._replace(bytes=max(least.bytes, 0))


def has_memory(n_bytes: float) -> bool:
    """Whether the process can take this much more."""
    return n_bytes <= SMALL_BYTES or n_bytes <= available_bytes()


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a job, before it starts, if the process cannot have the memory for it.

    Parameters
    ----------
    n_bytes : float
        What the job takes at its peak, beyond the memory that is already in use.
    what : str
        The job, as the subject of a sentence: "The eigendecomposition".
    remedy : str
        Whole sentences that say how to need less.
    """
    if n_bytes <= SMALL_BYTES:
        return
    allowance = tightest()
    if n_bytes > allowance.bytes:
        override = " If more is really available, set spatialendog.options.memory_bytes."
        raise OutOfMemoryError(
            f"{what} would need about {in_words(n_bytes)} of memory, and only "
            f"{in_words(allowance.bytes)} is available {allowance.limit}. {remedy} "
            f"To run the job as it is, {allowance.remedy}."
            + (override if allowance.limit == _MACHINE[0] else "")
        )


def check_array(rows: int, columns: int, what: str, remedy: str, *, copies: float) -> None:
    """Refuse a float array that exceeds the size limit, or whose job would exceed the memory.

    ``copies`` is the peak of that job, in arrays of this shape. Give the least that was measured,
    so that nothing is refused that would fit.
    """
    options.check_size(rows, columns, what, remedy)
    job = f"{what}, with {rows:,} rows and {columns:,} columns,"
    check_memory(8.0 * rows * columns * copies, job, remedy)


def explains_memory(function: F) -> F:
    """Give a ``MemoryError`` that no check foresaw the limit that binds, and a remedy."""

    @functools.wraps(function)
    def explained(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            allowance = _tightest_of_system()
            detail = f" ({error})" if str(error) else ""
            call = (
                "The constructor" if function.__name__ == "__init__" else f"{function.__name__}()"
            )
            raise OutOfMemoryError(
                f"{call} ran out of the memory that is available {allowance.limit}{detail}. Use "
                "fewer rows, terms or links, or delete large objects. To run the job as it is, "
                f"{allowance.remedy}."
            ) from error

    return cast(F, explained)


def in_words(n_bytes: float) -> str:
    """A size for a message."""
    if n_bytes < 2**30:
        return f"{n_bytes / 2**20:,.0f} MiB"
    return f"{n_bytes / 2**30:,.1f} GiB"


def _machine() -> Iterator[Allowance]:
    import psutil

    memory = psutil.virtual_memory()
    if sys.platform == "darwin":
        # macOS compresses other programs and grows its swap on demand, so it can give far more.
        free = memory.total - psutil.Process().memory_info().rss
    else:
        # Idle programs can move to swap, but a job that is larger than the memory would crawl.
        free = min(memory.available + _free_swap(), memory.total)
    yield Allowance(free, *_MACHINE)


def _free_swap() -> int:
    import psutil

    try:
        return psutil.swap_memory().free
    except (OSError, RuntimeError, RuntimeWarning):  # Windows with its counters switched off
        return 0


def _resource_limits() -> Iterator[Allowance]:
    """What ``ulimit`` leaves. Windows has no such limits, and macOS does not hold to them."""
    if sys.platform in ("win32", "darwin"):
        return
    import resource

    import psutil

    for kind, use, name in (
        (resource.RLIMIT_AS, "vms", "address space (ulimit -v)"),
        (resource.RLIMIT_DATA, "data", "data (ulimit -d)"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = getattr(psutil.Process().memory_info(), use, 0)
            remedy = "start Python with a higher limit"
            yield Allowance(limit - used, f"under this process's limit on {name}", remedy)


def _control_groups() -> Iterator[Allowance]:
    """What a container or a cluster's scheduler leaves. A group's ancestors limit it too."""
    if not _MEMBERSHIP.exists():
        return
    for line in _MEMBERSHIP.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # version 2
            root = _CGROUPS
            names = ("memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
        else:
            continue
        # A container may see its own group at the root, whatever the path says.
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield from _control_group(root / folder, *names)


def _control_group(folder: Path, limit: str, usage: str, prefix: str) -> Iterator[Allowance]:
    try:
        left = int((folder / limit).read_text()) - int((folder / usage).read_text())
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return
    # The usage counts cached files, which the kernel drops when a program needs the space.
    if (folder / "memory.stat").exists():
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        left += sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    name = "under the memory limit of this container or batch job (its cgroup)"
    yield Allowance(left, name, "give the container or the job more memory")
