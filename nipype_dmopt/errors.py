"""The one error that users see, and the exit codes of the BIDS execution spec."""

import errno
import os
import re
import resource
import tempfile
from collections.abc import Iterable
from enum import IntEnum

_FILE = r"(?<!\S)(?:\S*/\S+/\S+|sub-\S+|\S+\.(?:nii|gii|tsv|csv|txt|1D|mat)\S*)"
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
    reason = "was stopped early"


def listing(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message.

    >>> listing(["a", "go left", "c"], most=2)
    "'a', 'go left' and 1 more"
    """
    items = [repr(str(name)) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return (", ".join(items[:most]) or "none") + more


def counted(count: int, one: str, many: str | None = None) -> str:
    """
    >>> counted(1, "run"), counted(1200, "voxel"), counted(0, "analysis", "analyses")
    ('1 run', '1,200 voxels', '0 analyses')
    """
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def folded(notes: Iterable[str]) -> list[str]:
    """Warnings, of which those that differ only in files and numbers are one, with a count.

    >>> folded(["sub-1_bold.nii has 3 gaps.", "Other.", "sub-2_bold.nii has 12 gaps."])
    ["sub-1_bold.nii has 3 gaps. The like holds for 1 more: 'sub-2_bold.nii'.", 'Other.']
    """
    alike: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        pattern = re.sub(rf"('[^' ]*')|{_FILE}|\d[\d.,]*", lambda found: found[1] or "", note)
        alike.setdefault(pattern, []).append(note)
    texts = []
    for first, *others in alike.values():
        own = re.findall(_FILE, first)
        names = (next((n for n in re.findall(_FILE, o) if n not in own), "") for o in others)
        named = dict.fromkeys(os.path.basename(name.rstrip(":,.")) for name in names if name)
        more = f" The like holds for {len(others)} more" + f": {listing(named, 3)}" * bool(named)
        texts.append(first + f"{more}." * bool(others))
    return texts


def _caps() -> list[str]:
    """The limits that `ulimit` or a scheduler has set on this process's memory."""
    flags = {resource.RLIMIT_AS: "-v", resource.RLIMIT_DATA: "-d"}
    sizes = {flag: resource.getrlimit(kind)[0] for kind, flag in flags.items()}
    return [f"{size / 2**30:.2g} GB (ulimit {flag})" for flag, size in sizes.items() if size > 0]


def shortage(error: BaseException | str) -> str | None:
    """If memory or processes ran out, the message for that. Each shows in several guises."""
    caps = " and ".join(_caps())
    capped = f" Memory is capped at {caps}; raise that if you can." if caps else ""
    if isinstance(error, MemoryError) or re.search(_NO_MEMORY, str(error)):
        return f"Out of memory. Lower --nprocs, or pass --mem to fit from disk.{capped}"
    if re.search(_NO_PROCESS, str(error)):
        return (
            "No more threads or processes could be started. Pass --nprocs 1, or raise the cap on "
            f"processes (ulimit -u, or a container's limit of pids).{capped}"
        )
    return None


def _no_space(error: OSError) -> str:
    temporary, path = tempfile.gettempdir(), os.fspath(error.filename or "")
    if path and not path.startswith(os.path.join(temporary, ".dmopt-work")):
        return f"{error.strerror}: {path}. Free some space there, or choose another folder."
    cause = "is full" if path else "or the output folder is full"
    return (
        f"{error.strerror}. The work folder {cause}. Unless --work-dir is given, it lies under "
        f"TMPDIR, which is {temporary}. Choose a larger one by either."
    )


def explain(error: BaseException) -> tuple[str, int]:
    """The one message and the exit code for any error."""
    if isinstance(error, InputError):
        return str(error), error.code
    if message := shortage(error):
        return message, ExitCode.FAILED
    if isinstance(error, OSError) and error.strerror in NO_SPACE:
        return _no_space(error), ExitCode.CANNOT_WRITE
    if isinstance(error, OSError) and error.strerror:
        where = f": {error.filename}" if error.filename else ""
        remedy = "Check the space and permissions of the output and work folders, and run again."
        return f"{error.strerror}{where}. {remedy}", ExitCode.CANNOT_WRITE
    return f"Unexpected {type(error).__name__}: {error}. Please report this.", ExitCode.FAILED
