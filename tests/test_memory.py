"""The memory that the process may use, and the refusal of jobs that need more."""

import mmap
import sys
from types import SimpleNamespace

import psutil
import pytest

import spatialendog as se
from spatialendog import memory
from spatialendog.exceptions import TooLargeError

GIB = 2**30
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """64 GiB, of which 40 are available, with no swap. Gives a call that writes cgroup files."""
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GIB, available=40 * GIB)
    )
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    monkeypatch.setattr(memory, "_resource_limits", list)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="linux"))

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("platform", "swap", "expected"),
    [("linux", 0, 40), ("win32", 8, 48), ("linux", 100, 64), ("darwin", 0, 63)],
)
def test_the_machines_memory(machine, monkeypatch, platform, swap, expected):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GIB))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=swap * GIB))
    memory.sys.platform = platform
    assert memory.available_bytes() == expected * GIB


CGROUPS = {
    "version 2, limited by an ancestor": {
        "membership": "0::/job/step",
        "job/step/memory.max": "max",
        "job/step/memory.current": GIB,
        "job/memory.max": 8 * GIB,
        "job/memory.current": 7 * GIB,
        "job/memory.stat": f"anon {5 * GIB}\nactive_file {GIB}\ninactive_file {GIB}",
    },
    "version 1, in a container that sees its group at the root": {
        "membership": "5:cpu:/other\n4:memory:/docker/abc\n0::/",
        "memory/memory.limit_in_bytes": 4 * GIB,
        "memory/memory.usage_in_bytes": 2 * GIB,
        "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
    },
}


@pytest.mark.parametrize("files", CGROUPS.values(), ids=CGROUPS)
def test_a_cgroup_leaves_its_limit_less_what_cannot_be_dropped(machine, files):
    machine(files)
    assert memory.available_bytes() == 3 * GIB
    memory.check_memory(3 * GIB, "The job", "Do less.")
    words = r"The job would need about 3\.5 GiB .* only 3\.0 GiB .* container .* Do less\."
    with pytest.raises(TooLargeError, match=words) as caught:
        memory.check_memory(3.5 * GIB, "The job", "Do less.")
    assert isinstance(caught.value, MemoryError)


def test_a_limit_that_cannot_be_read_is_passed_over(machine):
    machine({"membership": "nonsense"})
    assert memory.available_bytes() == 40 * GIB


@linux_only
@pytest.mark.parametrize(("kind", "field", "flag"), [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_ulimit_leaves_what_can_really_be_allocated(monkeypatch, kind, field, flag):
    import resource

    monkeypatch.setattr(memory, "_machine", list)
    monkeypatch.setattr(memory, "_control_groups", list)
    kind = getattr(resource, f"RLIMIT_{kind}")
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (used + GIB, before[1]))
    try:
        left = int(memory.available_bytes())
        mmap.mmap(-1, left - 2**24, mmap.MAP_PRIVATE).close()
        with pytest.raises(OSError, match="allocate"):
            mmap.mmap(-1, left + 2**24, mmap.MAP_PRIVATE)
        with pytest.raises(TooLargeError, match=f"ulimit {flag}"):
            memory.check_memory(2 * GIB, "The job", "Do less.")
    finally:
        resource.setrlimit(kind, before)


def test_the_option_overrides_the_system(machine, monkeypatch):
    monkeypatch.setattr(se.options, "memory_bytes", 100 * GIB)
    assert memory.has_memory(99 * GIB)
    with pytest.raises(TooLargeError, match="options.memory_bytes"):
        memory.check_memory(101 * GIB, "The job", "Do less.")


def test_small_fits_do_not_ask_the_system(monkeypatch):
    monkeypatch.setattr(memory, "tightest", lambda: pytest.fail("asked"))
    memory.check_memory(2**20, "The job", "Do less.")
    data, w = se.datasets.columbus()
    se.ESF.from_formula("CRIME ~ INC", data, w).fit()
