"""The ``within`` package, in a form that also works in a forked process.

A fork copies the record of within's pool of threads but not the threads, so that the child would
wait for them for ever. The pool cannot be restarted. A second copy of the compiled module has a
pool of its own, and gives the same numbers.
"""

import importlib
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType

from spatialendog.exceptions import SpatialEndogError

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags that Linux keeps for a process


def _may_be_forked() -> bool:
    """Whether this process may have begun as a fork, before this package could take note."""
    multiprocessing = sys.modules.get("multiprocessing")
    if hasattr(os, "fork") and multiprocessing and multiprocessing.parent_process():
        return True
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return False


_inherited = "within" in sys.modules and _may_be_forked()
_copy: ModuleType | None = None


def _after_fork() -> None:
    global _inherited, _copy
    _inherited = "within" in sys.modules
    _copy = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def usable_within() -> ModuleType:
    """A module with within's ``Solver`` and ``LsmrOptions``, whose threads are this process's."""
    global _copy
    within = importlib.import_module("within")
    if not _inherited:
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
