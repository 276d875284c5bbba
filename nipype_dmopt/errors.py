"""The one error that users see, and the exit codes of the BIDS execution spec."""

import errno
import os
import re
import resource
import tempfile
from collections.abc import Iterable
from enum import IntEnum

# A word that names a file: a path, a BIDS name, or a name with a known extension.
_FILE = r"(?<!\S)(?:\S*/\S+/\S+|sub-\S+|\S+\.(?:nii|gii|tsv|csv|txt|1D|mat)\S*)"
# A quoted name, which is the only group; or a file; or a number.
_NAME_FILE_OR_NUMBER = rf"('[^' ]*')|{_FILE}|\d[\d.,]*"
_MOST_FILES_NAMED = 3  # in a folded warning, to keep it short
_NO_MEMORY = "Cannot allocate memory|failed to map segment|Memory allocation"
_NO_PROCESS = "can't start new thread|Resource temporarily unavailable"
NO_SPACE = tuple(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))
LEFT_OUT = "Left out"  # starts each warning about a run that an analysis goes without


class ExitCode(IntEnum):
    """Why a command stopped."""

    FAILED = 1
    USAGE = 2
    INVALID_DATASET = 16
    UNKNOWN_LEVEL = 17
    NOTHING_MATCHED = 18
    BAD_DATA = 65
    MISSING_INPUT = 66
    CANNOT_WRITE = 73
    INTERRUPTED = 130


class InputError(ValueError):
    """A refusal whose message names the cause and the remedy."""

    def __init__(self, message: str, code: int = ExitCode.BAD_DATA) -> None:
        super().__init__(message)
        self.code = int(code)


class TooFewVolumes(InputError):
    """A run is too short for its model, even with nothing censored."""


class UnusableRun(InputError):
    """Too little is left of a run, which need not stop the subject's others."""

    reason = "censoring leaves unusable"


class StoppedEarly(UnusableRun):
    """A run is unusable because its scan was stopped early."""

    reason = "was stopped early"


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message.

    >>> listing(["a", "go left", "c"], most=2)
    "'a', 'go left' and 1 more"
    """
    quoted = [repr(str(name)) for name in names]
    text = ", ".join(quoted[:most]) or "none"
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """A count and its noun, for a message. The usual plural adds an s.

    >>> counted(1, "run"), counted(1200, "voxel"), counted(0, "analysis", "analyses")
    ('1 run', '1,200 voxels', '0 analyses')
    """
    if count == 1:
        return f"{count:,} {singular}"
    plural = plural or f"{singular}s"
    return f"{count:,} {plural}"


def _without_files_and_numbers(note: str) -> str:
    """A warning's wording. Quoted names stay, even where they hold digits."""
    return re.sub(_NAME_FILE_OR_NUMBER, lambda match: match[1] or "", note)


def _other_files(first_note: str, other_notes: list[str]) -> list[str]:
    """From each of the other warnings, the first file that `first_note` does not name."""
    named_already = re.findall(_FILE, first_note)
    names = []
    for note in other_notes:
        for path in re.findall(_FILE, note):
            if path not in named_already:
                names.append(os.path.basename(path.rstrip(":,.")))
                break
    return list(dict.fromkeys(names))


def folded(notes: Iterable[str]) -> list[str]:
    """Warnings, of which those that differ only in files and numbers are one, with a count.

    >>> folded(["sub-1_bold.nii has 3 gaps.", "Other.", "sub-2_bold.nii has 12 gaps."])
    ["sub-1_bold.nii has 3 gaps. The like holds for 1 more: 'sub-2_bold.nii'.", 'Other.']
    """
    notes_by_wording: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        wording = _without_files_and_numbers(note)
        notes_by_wording.setdefault(wording, []).append(note)
    texts = []
    for first_note, *other_notes in notes_by_wording.values():
        text = first_note
        if other_notes:
            text += f" The like holds for {len(other_notes)} more"
            files = _other_files(first_note, other_notes)
            if files:
                text += f": {listing(files, _MOST_FILES_NAMED)}"
            text += "."
        texts.append(text)
    return texts


def _memory_caps() -> list[str]:
    """The limits that `ulimit` or a scheduler has set on this process's memory, in words."""
    ulimit_flags = {resource.RLIMIT_AS: "-v", resource.RLIMIT_DATA: "-d"}
    caps = []
    for kind, flag in ulimit_flags.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit > 0:
            caps.append(f"{soft_limit / 2**30:.2g} GB (ulimit {flag})")
    return caps


def shortage(error: BaseException | str) -> str | None:
    """If memory or processes ran out, the message for that. Each shows in several guises."""
    caps = " and ".join(_memory_caps())
    cap_advice = ""
    if caps:
        cap_advice = f" Memory is capped at {caps}; raise that if you can."
    if isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error)):
        return f"Out of memory. Lower --nprocs, or pass --mem to fit from disk.{cap_advice}"
    if re.search(_NO_PROCESS, str(error)):
        return (
            "No more threads or processes could be started. Pass --nprocs 1, or raise the cap on "
            f"processes (ulimit -u, or a container's limit of pids).{cap_advice}"
        )
    return None


def _no_space_message(error: OSError) -> str:
    """Say which folder is full, and how to choose another."""
    temporary_folder = tempfile.gettempdir()
    default_work_prefix = os.path.join(temporary_folder, ".dmopt-work")
    path = os.fspath(error.filename or "")
    if not path:
        cause = "or the output folder is full"
    elif path.startswith(default_work_prefix):
        cause = "is full"
    else:
        return f"{error.strerror}: {path}. Free some space there, or choose another folder."
    return (
        f"{error.strerror}. The work folder {cause}. Unless --work-dir is given, it lies under "
        f"TMPDIR, which is {temporary_folder}. Choose a larger one by either."
    )


def explain(error: BaseException) -> tuple[str, int]:
    """The one message and the exit code for any error."""
    if isinstance(error, InputError):
        return str(error), error.code
    if message := shortage(error):
        return message, ExitCode.FAILED
    if isinstance(error, OSError) and error.strerror in NO_SPACE:
        return _no_space_message(error), ExitCode.CANNOT_WRITE
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror
        if error.filename:
            cause = f"{cause}: {error.filename}"
        remedy = "Check the space and permissions of the output and work folders, and run again."
        return f"{cause}. {remedy}", ExitCode.CANNOT_WRITE
    return f"Unexpected {type(error).__name__}: {error}. Please report this.", ExitCode.FAILED
