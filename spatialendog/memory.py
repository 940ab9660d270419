"""The memory that this process may still use, and the refusal of jobs that need more."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spatialendog import options
from spatialendog.exceptions import OutOfMemoryError

SMALL_BYTES = 2**26  #: a job that needs less is started without asking the system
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
    found = [Allowance(float("inf"), "", "")]
    for limits in (_machine, _resource_limits, _control_groups):
        try:
            found.extend(limits())
        except (OSError, ValueError):  # a limit that cannot be read must not stop a fit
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
        raise OutOfMemoryError(
            f"{what} would need about {in_words(n_bytes)} of memory, and only "
            f"{in_words(allowance.bytes)} is available {allowance.limit}. {remedy} "
            f"To run the job as it is, {allowance.remedy}."
        )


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
    remedy = (
        "close other programs or use a larger machine; if that figure is wrong, set "
        "spatialendog.options.memory_bytes"
    )
    yield Allowance(free, "on this machine", remedy)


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
