"""The work folder: locked while in use, and removed afterwards unless the user named it."""

import errno
import fcntl
import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...io.publish import check_writable
from ..console import say

_LOCK_FILE = "dmopt.lock"


def _temporary_prefix() -> str:
    """How the names of this machine's temporary work folders start."""
    # Locks may not reach across machines, so each machine clears away only its own folders.
    host_checksum = zlib.crc32(socket.gethostname().encode())
    return f".dmopt-work-{host_checksum:08x}-"


def _clear_abandoned(parent: Path) -> None:
    """Remove the temporary folders of commands that were killed."""
    for lock_path in parent.glob(f"{_temporary_prefix()}*/{_LOCK_FILE}"):
        with suppress(OSError), open(lock_path, "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises if the folder is in use
            if file.read(1):  # written once the lock was held, so this is not a folder just made
                shutil.rmtree(lock_path.parent, ignore_errors=True)


def _lock_analysis(descriptor: int, name: str) -> None:
    """Hold the one byte that stands for an analysis, so that others may share the folder."""
    offset = zlib.crc32(name.encode()) // 2  # halved, it fits a signed 32-bit number
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):  # otherwise the file system has no locks
            say("Waiting for another dmopt that uses this work folder.", error=True)
            fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, offset)


def _lacks_matplotlib_cache() -> bool:
    """Whether matplotlib has nowhere to keep its cache."""
    if "MPLCONFIGDIR" in os.environ:
        return False
    return not os.access(os.path.expanduser("~"), os.W_OK)


@contextmanager
def _matplotlib_cache_in(folder: Path) -> Iterator[None]:
    """Keep matplotlib's cache in `folder` if there is no home to write to.

    Otherwise its workers would each leave a cache behind.
    """
    needs_cache = _lacks_matplotlib_cache()
    if needs_cache:
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
    try:
        yield
    finally:
        if needs_cache:
            del os.environ["MPLCONFIGDIR"]


def ensure_temporary_folder(out: Path | None) -> None:
    """On a read-only file system, keep temporary files in the output folder."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        if out:
            out.mkdir(parents=True, exist_ok=True)
            tempfile.tempdir = str(out)


def _make_work_folder(work_dir: Path | None, parent: Path) -> Path:
    """Make `work_dir`, or else a new temporary folder under `parent`; returns its real path."""
    if work_dir:
        check_writable(work_dir)
        work_dir.mkdir(parents=True, exist_ok=True)
        return work_dir.resolve()
    check_writable(parent)
    parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned(parent)
    folder = tempfile.mkdtemp(prefix=_temporary_prefix(), dir=parent)
    return Path(folder).resolve()


@contextmanager
def workspace(
    work_dir: Path | None = None, names: Iterable[str] = ("work",), parent: Path | None = None
) -> Iterator[Path]:
    """Yield a work folder, locked so that no other command runs the workflows of these `names`.

    It is `work_dir` if that is given, and otherwise a temporary folder under `parent`.
    """
    parent = parent or Path(tempfile.gettempdir())
    folder = _make_work_folder(work_dir, parent)
    try:
        with open(folder / _LOCK_FILE, "wb", buffering=0) as file:
            for name in sorted(names):  # in one order, or two commands could wait for each other
                _lock_analysis(file.fileno(), name)
            file.write(b"\n")
            with _matplotlib_cache_in(folder):
                yield folder
    finally:
        if work_dir is None:
            shutil.rmtree(folder, ignore_errors=True)


def is_temporary(folder: Path) -> bool:
    """Whether a work folder is one that `workspace` made, and not one that the user named."""
    return os.path.basename(folder).startswith(_temporary_prefix())
