"""What the commands print, and where their tracebacks go."""

import os
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import folded

if TYPE_CHECKING:
    from ..io.stored.runs import Run

_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # all but the newline


def say(text: str = "", *, error: bool = False) -> None:
    """Print text that may hold a user's names, which must not steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    harmless = _CONTROL_CHARACTER.sub("?", text)
    printable = harmless.encode(encoding, "backslashreplace").decode(encoding)
    print(printable, file=stream, flush=True)


class Warner:
    """Prints each warning once, and those that differ only in files and numbers as one."""

    def __init__(self) -> None:
        self._printed_notes: set[str] = set()

    def __call__(self, notes: Iterable[str], prefix: str = "") -> None:
        self.with_prefixes((prefix, note) for note in notes)

    def with_prefixes(self, prefixed_notes: Iterable[tuple[str, str]]) -> None:
        """Print warnings that each come with what precedes them, such as their analysis."""
        new_notes = []
        texts = []
        for prefix, note in prefixed_notes:
            if note not in self._printed_notes:
                new_notes.append(note)
                texts.append(prefix + note)
        # Only now, so that a note that several analyses share is counted for each of them.
        self._printed_notes.update(new_notes)
        for text in folded(texts):
            say(f"warning: {text}", error=True)


@contextmanager
def library_warnings() -> Iterator[None]:
    """Show libraries' warnings to users as our own, unless Python's -W says otherwise.

    Those meant for programmers are hidden: deprecations, and arithmetic on voxels that hold NaN.
    """
    warn = Warner()

    def show_on_one_line(message: Warning | str, *_: object, **__: object) -> None:
        words = str(message).split()
        warn([" ".join(words)])

    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings(
                "ignore", module=r"matplotlib|nipype(\.|$)|nipype_dmopt\.report"
            )
            warnings.showwarning = show_on_one_line
        yield


class ThrottledProgress:
    """Says how far a long step is, at most once in so many `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._last_printed = time.monotonic()

    def __call__(self, activity: str, share: float) -> None:
        if time.monotonic() - self._last_printed > self._seconds:
            self._last_printed = time.monotonic()
            say(f"{activity}: {share:.0%}", error=True)


def _cell_text(value: object) -> str:
    """A table's cell. A float has three digits, or all its whole ones where it has more."""
    if isinstance(value, float):
        if abs(value) < 1000:
            return f"{value:.3g}"
        return f"{value:.0f}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None:
        return "-"
    return str(value)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, with its first column aligned left and the others right."""
    lines = [list(header)]
    for row in rows:
        lines.append([_cell_text(value) for value in row])
    widths = []
    for column in zip(*lines, strict=True):
        widths.append(max(len(cell) for cell in column))
    for line in lines:
        cells = [line[0].ljust(widths[0])]
        for cell, width in zip(line[1:], widths[1:], strict=True):
            cells.append(cell.rjust(width))
        say("  " + "  ".join(cells))


def log_failure(error: BaseException | None, details: str = "", folder: Path | None = None) -> str:
    """Keep a traceback in a log that outlives the command; returns the sentence that says where.

    The log goes to the first that can be written of `folder`, the user's folder of state and the
    temporary folder. If none can, the sentence is empty.
    """
    text = details
    if error:
        text += "".join(traceback.format_exception(error))
    state_home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    temporary_folder = tempfile.tempdir or os.environ.get("TMPDIR", "/tmp")
    log_folders = [Path(state_home, "dmopt"), Path(temporary_folder)]
    if folder:
        log_folders.insert(0, folder)
    for log_folder in log_folders:
        with suppress(OSError):
            log_folder.mkdir(parents=True, exist_ok=True)
            handle, path = tempfile.mkstemp(suffix=".log", prefix="dmopt-", dir=log_folder)
            with open(handle, "w", errors="backslashreplace") as file:
                file.write(text)
            return f" Details are in {path}."
    return ""


def show_clocks(runs: Iterable["Run"]) -> None:
    """Say which TR and sampling time are used, and why: once for all runs that agree."""
    lines = []
    for run in runs:
        for facts in run.settings.runs:
            lines.append(
                f"TR: {facts.tr:g} s, from {facts.tr_source}. The first volume is sampled at "
                f"{facts.start_time:g} s: {facts.start_time_source}."
            )
    for line in dict.fromkeys(lines):
        say(line)


def show_clocks_and_notes(runs: Sequence["Run"], warn: Warner) -> None:
    """Say what the checks of some runs found: their timing, and then their warnings."""
    show_clocks(runs)
    notes: list[str] = []
    for run in runs:
        notes.extend(run.notes)
    warn(notes)
