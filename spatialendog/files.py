"""Writing a file so that a failure, or Ctrl-C, leaves the earlier one as it was."""

import errno
import os
import re
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from statsmodels.iolib.openfile import get_file_obj

_DESCRIPTOR_FOLDERS = re.compile(r"/dev/fd|/proc/.+/fd")


def write_file(destination: Any, content: bytes | memoryview) -> None:
    """Write ``content`` whole, or leave the destination as it was.

    Parameters
    ----------
    destination : str, path or file
        A path on disk is written beside and then replaced. Open files, devices, pipes and paths
        that open themselves, such as those of an archive, are written to as they are.
    content : bytes
    """
    if not _is_on_disk(destination):
        with get_file_obj(destination, "wb") as file:
            file.write(content)
        return
    path = Path(os.fsdecode(destination))
    try:
        _write_path(path, content)
    except OSError as error:
        if error.errno is None:
            raise
        # The temporary file's name would mean nothing to the user.
        raise OSError(error.errno, error.strerror, str(path)) from None


def _is_on_disk(destination: Any) -> bool:
    """Whether this is a plain path. Those of cloud stores bring an ``open`` of their own."""
    opener = getattr(type(destination), "open", Path.open)
    return isinstance(destination, str | bytes | os.PathLike) and opener is Path.open


def _write_path(path: Path, content: bytes | memoryview) -> None:
    try:
        earlier = path.stat()
    except FileNotFoundError:
        earlier = None
    target = _follow_links(path)
    if target is None or (earlier is not None and not stat.S_ISREG(earlier.st_mode)):
        path.write_bytes(content)
    elif earlier is None:
        _replace(target, content, None)
    elif earlier.st_nlink > 1:  # a new file would leave its other names with the old content
        _overwrite(target, content)
    else:
        os.close(os.open(target, os.O_WRONLY))  # replacing would not notice a read-only file
        try:
            _replace(target, content, earlier)
        except OSError as error:
            # The folder is read-only, the file is another user's, or it is mounted by itself.
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY):
                raise
            _overwrite(target, content)


def _follow_links(path: Path) -> Path | None:
    """The file that symbolic links lead to; None if it is an open one, as /dev/stdout is."""
    while not _DESCRIPTOR_FOLDERS.fullmatch(os.path.realpath(path.parent)):
        if not path.is_symlink():
            return path
        path = path.parent / path.readlink()
    return None


def _replace(target: Path, content: bytes | memoryview, earlier: os.stat_result | None) -> None:
    """Write a new file in the target's folder, and then give it the target's name."""
    # The target's own name may already be as long as a name can be.
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    mode = 0o666 if earlier is None else stat.S_IMODE(earlier.st_mode)
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if earlier is not None:
                created = os.fstat(file.fileno())
                if (created.st_uid, created.st_gid) != (earlier.st_uid, earlier.st_gid):
                    os.chown(temporary, earlier.st_uid, earlier.st_gid)
                with suppress(OSError):  # some file systems have no permissions
                    shutil.copystat(target, temporary)
            file.write(content)
            file.flush()
            _sync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def _sync(descriptor: int) -> None:
    """Wait for the disk. A network drive may report only now that it is full."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def _overwrite(target: Path, content: bytes | memoryview) -> None:
    """Write over a file that cannot be replaced, and put its bytes back after a failure."""
    earlier = target.read_bytes()
    try:
        _write_in_place(target, content)
    except BaseException:
        with suppress(OSError):
            _write_in_place(target, earlier)
        raise


def _write_in_place(target: Path, content: bytes | memoryview) -> None:
    # Cutting the file last keeps its space on the disk, which putting it back would need.
    with target.open("r+b") as file:
        file.write(content)
        file.truncate()
