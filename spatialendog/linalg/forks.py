"""Libraries with a pool of threads, in a forked process.

A fork copies the record of the pool but not the threads, so that the child would wait for them for
ever. The pool cannot be restarted. For ``within``, a second copy of the compiled module has a pool
of its own, and gives the same numbers. A query in polars belongs to the user's copy.
"""

import importlib
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType

from spatialendog.exceptions import SpatialEndogError, SpatialEndogWarning, warn

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags that Linux keeps for a process


def _start_method() -> str | None:
    """How ``multiprocessing`` started this process, if it did."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return None
    return multiprocessing.get_start_method(allow_none=True)


def _may_be_forked() -> bool:
    """Whether this process may have begun as a fork, before this package could take note."""
    if _start_method() in ("fork", "forkserver"):
        return True
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


def _imported() -> set[str]:
    return {name for name in ("within", "polars") if name in sys.modules}


#: The libraries whose pools may be a parent's.
_inherited = _imported() if _imported() and _may_be_forked() else set()
_copy: ModuleType | None = None


def _after_fork() -> None:
    global _inherited, _copy
    _inherited = _imported()
    _copy = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def usable_within() -> ModuleType:
    """A module with within's ``Solver`` and ``LsmrOptions``, whose threads are this process's."""
    global _copy
    within = importlib.import_module("within")
    if "within" not in _inherited:
        return within
    if _copy is None:
        try:
            _copy = _load_again(sys.modules[within.Solver.__module__])
        except (OSError, ImportError) as error:
            raise SpatialEndogError(
                "Two factors with thousands of levels are absorbed by the package within, whose "
                'threads do not survive the start method "fork", and it could not be loaded afresh '
                f'({error}). Start the workers with multiprocessing.get_context("spawn"), or with '
                "joblib's default backend."
            ) from error
    return _copy


def warn_of_polars_query() -> None:
    """Call before running a query. Whether the parent started polars' threads cannot be known."""
    if "polars" in _inherited and _start_method() != "forkserver":
        warn(
            'This process began by the start method "fork", so a polars query will hang here if '
            "the parent ran one. Pass a collected frame and no polars expression, or start the "
            'workers with multiprocessing.get_context("spawn").',
            SpatialEndogWarning,
        )


def _load_again(compiled: ModuleType) -> ModuleType:
    # The system loads each file once, so the second copy needs a file of its own.
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copy(str(compiled.__file__), folder)
        name = f"_forked_{os.getpid()}.{compiled.__name__}"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
