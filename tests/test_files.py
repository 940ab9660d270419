"""A save that fails leaves the earlier file, and one that succeeds acts as a plain write does."""

import errno
import gzip
import io
import os
import signal
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest

import spatialendog as se
from spatialendog import files
from spatialendog.files import write_file
from tests.support.models import clean

resource = pytest.importorskip("resource", reason="these tests use POSIX's limits and permissions")
EARLIER = b"the earlier file " * 20
NOBODY = 65534
SAVERS = {
    "fit.pickle": lambda res, path: res.save(path),
    "small.pickle": lambda res, path: res.save(path, remove_data=True),
    "impacts.pickle": lambda res, path: res.impacts().total.save(path, remove_data=True),
    "ratio.pickle": lambda res, path: res.delta_method("x / rho").save(path),
} | {
    f"table.{suffix}": lambda res, path: se.summary_col([res, res]).save(path)
    for suffix in ("tex", "docx", "html", "md", "csv", "txt")
}


@contextmanager
def full_disk():
    """No file can be written beyond its hundredth byte."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@contextmanager
def ordinary_user():
    """Permissions do not bind root, who runs the tests in a container."""
    user = os.geteuid()
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.fixture
def path(tmp_path, monkeypatch):
    """An earlier file, alone in the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("earlier").write_bytes(EARLIER)
    return Path("earlier")


def contents(folder="."):
    return {each.name: each.read_bytes() for each in Path(folder).iterdir()}


@pytest.mark.parametrize("name", SAVERS)
def test_a_full_disk_costs_neither_the_file_nor_the_data(name, tmp_path):
    res = clean("SAR")
    SAVERS[name](res, tmp_path / name)
    saved = contents(tmp_path)
    for target in (tmp_path / name, tmp_path / f"new-{name}"):
        with full_disk(), pytest.raises(OSError, match="too large") as failure:
            SAVERS[name](res, target)
        assert failure.value.filename == str(target)
        assert contents(tmp_path) == saved
    assert len(res.resid) == len(res.predict()) == len(res.model.data.endog) == res.nobs


def test_derived_estimates_load_again(path):
    total = clean("SAR").impacts().total
    total.save(path, remove_data=True)
    assert type(total).load(path).summary_frame().equals(total.summary_frame())


@pytest.mark.parametrize("step", ["fstat", "fsync", "replace"])
def test_ctrl_c_leaves_only_the_earlier_file(step, path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files.os, step, interrupt)
        write_file(path, b"new")
    assert contents() == {"earlier": EARLIER}


def test_permissions_and_owner_stay_and_a_new_file_follows_the_umask(path):
    path.chmod(0o664)
    if os.geteuid() == 0:
        os.chown(path, NOBODY, NOBODY)
    os.utime(path, (0, 0))
    before = path.stat()
    umask = os.umask(0o027)
    try:
        write_file(path, b"new")
        write_file("fresh", b"new")
    finally:
        os.umask(umask)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, *before[4:6])
    assert after.st_mtime > 0  # or make and latexmk would miss the change
    assert stat.S_IMODE(os.stat("fresh").st_mode) == 0o640
    assert contents() == {"earlier": b"new", "fresh": b"new"}


def test_a_read_only_file_is_refused(path):
    Path().chmod(0o777)
    if os.geteuid() == 0:
        os.chown(path, NOBODY, -1)
    path.chmod(0o444)
    with ordinary_user(), pytest.raises(PermissionError, match="'earlier'"):
        write_file(path, b"new")
    assert contents() == {"earlier": EARLIER}


@pytest.mark.parametrize("folder_mode", [0o555, 0o777], ids=["read-only folder", "shared folder"])
def test_a_file_that_cannot_be_replaced_is_written_over(folder_mode, path):
    path.chmod(0o666)
    Path().chmod(folder_mode)
    owner = path.stat().st_uid
    with ordinary_user():
        with full_disk(), pytest.raises(OSError, match="too large"):
            write_file(path, b"x" * 1000)
        assert path.read_bytes() == EARLIER
        write_file(path, b"new")
    Path().chmod(0o700)
    assert contents() == {"earlier": b"new"}
    assert path.stat().st_uid == owner


def test_symbolic_links_are_followed(path):
    Path("paper").mkdir()
    Path("paper/link").symlink_to("../earlier")
    Path("second").symlink_to("paper/link")
    Path("dangling").symlink_to("paper/missing")
    with full_disk(), pytest.raises(OSError, match="'second'"):
        write_file("second", b"x" * 1000)
    assert path.read_bytes() == EARLIER
    write_file("second", b"new")
    write_file("dangling", b"made")
    assert all(map(os.path.islink, ["second", "paper/link", "dangling"]))
    assert contents("paper") == {"link": b"new", "missing": b"made"}


def test_hard_links_stay_one_file(path):
    os.link(path, "twin")
    with full_disk(), pytest.raises(OSError, match="too large"):
        write_file(path, b"x" * 1000)
    assert contents() == {"earlier": EARLIER, "twin": EARLIER}
    write_file(path, b"new")
    assert contents() == {"earlier": b"new", "twin": b"new"}


def test_pipes_and_redirected_output_are_written_to(path):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write_file("pipe", b"new")
        assert pipe.read() == b"new"
    with path.open("r+b") as output:  # as /dev/stdout is under `python fit.py > earlier`
        Path("stdout").symlink_to(f"/dev/fd/{output.fileno()}")
        write_file("stdout", b"new")
        assert output.read() == b"new"


def test_the_longest_name(path):
    name = "n" * os.pathconf(".", "PC_NAME_MAX")
    for content in (b"first", b"second"):
        write_file(name, content)
        assert Path(name).read_bytes() == content


@pytest.mark.parametrize(
    "name, code",
    [
        ("missing/fit", errno.ENOENT),
        ("earlier/fit", errno.ENOTDIR),
        (".", errno.EISDIR),
        ("loop", errno.ELOOP),
    ],
)
def test_errors_are_those_of_a_plain_write(name, code, path):
    Path("loop").symlink_to("loop")
    with pytest.raises(OSError) as plain:
        Path(name).write_bytes(b"new")
    with pytest.raises(type(plain.value)) as ours:
        write_file(name, b"new")
    assert (ours.value.errno, str(ours.value)) == (code, str(plain.value))


class RemotePath:
    """Like a cloud store's path, it has a local name that is not where it writes."""

    def __fspath__(self):
        return "cache"

    def open(self, mode, encoding=None):
        return open("remote", mode)


def test_open_files_and_paths_that_open_themselves(path):
    res = clean("SAR")
    memory = io.BytesIO()
    res.save(memory)
    res.save(RemotePath())
    with gzip.open("fit.gz", "wb") as file:
        res.save(file)
        assert not file.closed
    assert set(contents()) == {"earlier", "remote", "fit.gz"}
    with gzip.open("fit.gz") as file:
        for source in (io.BytesIO(memory.getvalue()), file, RemotePath()):
            assert se.load(source).params.equals(res.params)
