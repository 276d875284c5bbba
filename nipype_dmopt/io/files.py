"""Opening and replacing files safely."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import ExitCode, InputError
from ..limits import check_limit
from .held import InMemory

FilePath = str | Path
_SAMPLE_BYTES = 1 << 18


def require_file(path: FilePath, limit: str | None = None, *, may_be_empty: bool = False) -> Path:
    """The path of a readable file; otherwise a refusal that says what is wrong with it."""
    path = Path(path)
    if os.path.islink(path) and not os.path.exists(path):
        raise InputError(
            f"{path} is a dangling link to {os.readlink(path)}. "
            "If it belongs to a DataLad dataset, run 'datalad get' on it.",
            ExitCode.MISSING_INPUT,
        )
    if not os.path.isfile(path):
        cause = "is not a regular file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.", ExitCode.MISSING_INPUT)
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.", ExitCode.MISSING_INPUT)
    size = path.stat().st_size
    if not size and not may_be_empty:
        raise InputError(f"{path} is an empty file. Copy or download it again.")
    if limit:
        check_limit(limit, size, path)
    return path


def decode(
    path: FilePath, limit: str = "bytes in a table", *, may_be_empty: bool = False
) -> tuple[str, str]:
    """The text, with plain line endings, and its encoding: a UTF, or else a guess."""
    if isinstance(path, InMemory):
        return path.content, "utf-8"
    raw = require_file(path, limit, may_be_empty=may_be_empty).read_bytes()
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError(f"{path} is not a text file. Save it as tab-separated text in UTF-8.")


def read_text(
    path: FilePath, limit: str = "bytes in a table", *, may_be_empty: bool = False
) -> str:
    return decode(path, limit, may_be_empty=may_be_empty)[0]


def _encodings(raw: bytes) -> list[str]:
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return ["utf-32"]
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return ["utf-16"]
    if b"\0" in raw[:2]:
        return ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    return [
        "utf-8",
        *(["cp932", "cp1252"] if _is_japanese(raw) else ["cp1252", "cp932"]),
        "latin-1",
    ]


def _is_japanese(raw: bytes) -> bool:
    """An accented letter and the one after it can pass for one kanji, but only inside a word."""
    if raw.isascii():
        return False
    text = raw[:_SAMPLE_BYTES].decode("cp932", "replace")
    words = re.findall("[A-Za-z\u3000-\u9fff]*[^\0-\x7f][A-Za-z\u3000-\u9fff]*", text)
    return any(re.search("^[\u3000-\u9fff]$|[\u3000-\u9fff]{2}", word) for word in words)


def write_whole(path: Path, content: str | bytes) -> Path:
    """Write a file that appears whole or not at all, also when other processes write it too."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(
            content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
        )
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    return path


def stem_of(path: FilePath) -> str:
    """A file's name without its extensions of image or table."""
    name = Path(path).name.removesuffix(".gz").removesuffix(".bz2")
    name = os.path.splitext(name)[0]
    return re.sub(r"\.([dp]tseries|[dp]scalar|dlabel|func|label)$", "", name)


@contextmanager
def scratch_in(folder: Path | None) -> Iterator[Path | None]:
    """A temporary folder; or none, for work that is to stay in memory."""
    with TemporaryDirectory(dir=folder) if folder else nullcontext() as scratch:
        yield Path(scratch) if scratch else None


def sidecar_of(path: FilePath) -> Path:
    """Where the JSON sidecar of a file belongs."""
    return Path(path).with_name(stem_of(path) + ".json")


def stamp(path: FilePath) -> list[int] | None:
    """What tells a cache that a file has changed. A copy can keep its mtime, but not its ctime."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def fingerprint(paths: Sequence[FilePath]) -> str:
    """What tells a run by its whole content, also after it was moved."""
    digest = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return f"sha256:{digest.hexdigest()[:32]}"


def sampled_fingerprint(path: FilePath) -> str:
    """What older shapes know a run by: its size, start, middle and end. Two runs can share it."""
    size, digest = os.path.getsize(path), hashlib.sha256()
    with open(path, "rb") as file:
        for place in (0, size // 2, max(size - _SAMPLE_BYTES, 0)):
            digest.update(os.pread(file.fileno(), _SAMPLE_BYTES, place))
    return f"{size}:{digest.hexdigest()[:20]}"
