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

_LOCK = "dmopt.lock"


def _prefix() -> str:
    # Locks may not reach across machines, so each machine clears away only its own folders.
    return f".dmopt-work-{zlib.crc32(socket.gethostname().encode()):08x}-"


def _clear_abandoned(parent: Path) -> None:
    """Remove the temporary folders of commands that were killed."""
    for lock in parent.glob(f"{_prefix()}*/{_LOCK}"):
        with suppress(OSError), open(lock, "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if file.read(1):  # written once the lock was held, so this is not a folder just made
                shutil.rmtree(lock.parent, ignore_errors=True)


def _lock(file: int, name: str) -> None:
    """Hold the one byte that stands for an analysis, so that others may share the folder."""
    offset = zlib.crc32(name.encode()) // 2
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, offset)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):  # otherwise the file system has no locks
            say("Waiting for another dmopt that uses this work folder.", error=True)
            fcntl.lockf(file, fcntl.LOCK_EX, 1, offset)


def lacks_matplotlib_cache() -> bool:
    """Whether matplotlib has nowhere to keep its cache."""
    return "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK)


@contextmanager
def _matplotlib_cache_in(folder: Path) -> Iterator[None]:
    """With no home to write to, matplotlib's workers would each leave a cache behind."""
    if homeless := lacks_matplotlib_cache():
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
    try:
        yield
    finally:
        if homeless:
            del os.environ["MPLCONFIGDIR"]


def find_room(out: Path | None) -> None:
    """On a read-only file system, keep temporary files in the output folder."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        if out:
            out.mkdir(parents=True, exist_ok=True)
            tempfile.tempdir = str(out)


@contextmanager
def workspace(
    chosen: Path | None = None, names: Iterable[str] = ("work",), parent: Path | None = None
) -> Iterator[Path]:
    """`chosen`, or a temporary folder under `parent`, locked for the analyses in `names`."""
    parent = parent or Path(tempfile.gettempdir())
    check_writable(chosen or parent)
    (chosen or parent).mkdir(parents=True, exist_ok=True)
    if chosen is None:
        _clear_abandoned(parent)
    folder = (chosen or Path(tempfile.mkdtemp(prefix=_prefix(), dir=parent))).resolve()
    try:
        with open(folder / _LOCK, "wb", buffering=0) as file:
            for name in sorted(names):
                _lock(file.fileno(), name)
            file.write(b"\n")
            with _matplotlib_cache_in(folder):
                yield folder
    finally:
        if chosen is None:
            shutil.rmtree(folder, ignore_errors=True)


def is_temporary(folder: Path) -> bool:
    return os.path.basename(folder).startswith(_prefix())
