"""Opening and replacing files safely."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import ExitCode, InputError
from ..limits import check_limit
from .held import InMemory

FilePath = str | Path

# A round choice. Sampled fingerprints in users' files depend on it, so it cannot change.
_SAMPLE_BYTES = 1 << 18
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
# U+3000 to U+9FFF has Japanese punctuation, kana and kanji.
_WORD_BEYOND_ASCII = "[A-Za-z\u3000-\u9fff]*[^\0-\x7f][A-Za-z\u3000-\u9fff]*"
_JAPANESE_WORD = "^[\u3000-\u9fff]$|[\u3000-\u9fff]{2}"  # one character alone, or two in a row


def require_file(path: FilePath, limit: str | None = None, *, may_be_empty: bool = False) -> Path:
    """The path of a readable file; otherwise a refusal that says what is wrong with it.

    `limit` names any entry of `LIMITS` that the file's size must keep to.
    """
    path = Path(path)
    if os.path.islink(path) and not os.path.exists(path):
        raise InputError(
            f"{path} is a dangling link to {os.readlink(path)}. "
            "If it belongs to a DataLad dataset, run 'datalad get' on it.",
            ExitCode.MISSING_INPUT,
        )
    if not os.path.isfile(path):
        cause = "does not exist"
        if os.path.exists(path):
            cause = "is not a regular file"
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
    """A file's text, with plain line endings, and its encoding: a UTF, or else a guess."""
    if isinstance(path, InMemory):
        return path.content, "utf-8"
    raw = require_file(path, limit, may_be_empty=may_be_empty).read_bytes()
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:  # a binary file, or the wrong encoding
            continue
        text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
        for line_ending in ("\r\r\n", "\r\n", "\r"):
            text = text.replace(line_ending, "\n")
        return text, encoding
    raise InputError(f"{path} is not a text file. Save it as tab-separated text in UTF-8.")


def read_text(
    path: FilePath, limit: str = "bytes in a table", *, may_be_empty: bool = False
) -> str:
    """A file's text, with plain line endings, in whatever encoding it was saved."""
    text, _ = decode(path, limit, may_be_empty=may_be_empty)
    return text


def _likely_encodings(raw: bytes) -> list[str]:
    """The encodings to try on a file's bytes, in order."""
    # Byte order marks. One of UTF-32's starts like one of UTF-16's, so they come first.
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return ["utf-32"]
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return ["utf-16"]
    # Without a mark, UTF-16 shows by the zero byte of a first character that is ASCII.
    if raw[:1] == b"\0":
        return ["utf-16-be"]
    if raw[1:2] == b"\0":
        return ["utf-16-le"]
    # cp932 is Windows's Japanese and cp1252 its Western European. latin-1 decodes any bytes.
    if _is_japanese(raw):
        return ["utf-8", "cp932", "cp1252", "latin-1"]
    return ["utf-8", "cp1252", "cp932", "latin-1"]


def _is_japanese(raw: bytes) -> bool:
    """Whether the start of a file reads as Japanese in cp932.

    An accented letter and the one after it can pass for one kanji, but only inside a word.
    """
    if raw.isascii():
        return False
    text = raw[:_SAMPLE_BYTES].decode("cp932", "replace")
    words = re.findall(_WORD_BEYOND_ASCII, text)
    return any(re.search(_JAPANESE_WORD, word) for word in words)


def write_whole(path: Path, content: str | bytes) -> Path:
    """Write a file that appears whole or not at all, also when other processes write it too."""
    if isinstance(content, str):
        content = content.encode("utf-8", "backslashreplace")
    partial_path = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial_path.write_bytes(content)
        partial_path.replace(path)
    except BaseException:
        partial_path.unlink(missing_ok=True)
        raise
    return path


def stem_of(path: FilePath) -> str:
    """A file's name without its extensions of image or table."""
    name = Path(path).name.removesuffix(".gz").removesuffix(".bz2")
    stem, _ = os.path.splitext(name)
    return re.sub(r"\.([dp]tseries|[dp]scalar|dlabel|func|label)$", "", stem)


@contextmanager
def scratch_in(folder: Path | None) -> Iterator[Path | None]:
    """A temporary folder inside `folder`; or None without one, for work that stays in memory."""
    if not folder:
        yield None
        return
    with TemporaryDirectory(dir=folder) as scratch:
        yield Path(scratch)


def sidecar_of(path: FilePath) -> Path:
    """Where the JSON sidecar of a file belongs."""
    return Path(path).with_name(stem_of(path) + ".json")


def stamp(path: FilePath) -> list[int] | None:
    """A file's size and times, which tell a cache that it has changed; None if it is not there.

    A copy can keep its mtime, but not its ctime.
    """
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def fingerprint(paths: Sequence[FilePath]) -> str:
    """A hash of the whole content of a run's files, which tells it also after it was moved."""
    digest = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as file:
            file_digest = hashlib.file_digest(file, "sha256")
        digest.update(file_digest.digest())
    return f"sha256:{digest.hexdigest()[:32]}"


def sampled_fingerprint(path: FilePath) -> str:
    """A file's size, with a hash of its start, middle and end.

    Older shape.json files name their runs by this, and caches use it beside a `stamp`. Two files
    can share it.
    """
    size = os.path.getsize(path)
    last_offset = max(size - _SAMPLE_BYTES, 0)
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        for offset in (0, size // 2, last_offset):
            digest.update(os.pread(file.fileno(), _SAMPLE_BYTES, offset))
    return f"{size}:{digest.hexdigest()[:20]}"
