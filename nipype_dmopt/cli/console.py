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
    from ..io.stored.provenance import Settings

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str = "", *, error: bool = False) -> None:
    """Print text that may hold a user's names, which must not steer the terminal."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(
        _CONTROL.sub("?", text).encode(encoding, "backslashreplace").decode(encoding),
        file=stream,
        flush=True,
    )


class Warner:
    """Prints each warning once, and those that differ only in their file as one."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def __call__(self, notes: Iterable[str], where: str = "") -> None:
        self.each((where, note) for note in notes)

    def each(self, placed: Iterable[tuple[str, str]]) -> None:
        """Each warning comes with what precedes it, such as its analysis."""
        new = [(where, note) for where, note in placed if note not in self.said]
        self.said.update(note for _, note in new)
        for text in folded([where + note for where, note in new]):
            say(f"warning: {text}", error=True)


@contextmanager
def library_warnings() -> Iterator[None]:
    """Show libraries' warnings to users as our own, unless Python's -W says otherwise.

    Those meant for programmers are hidden: deprecations, and arithmetic on voxels that hold NaN.
    """
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings(
                "ignore", module=r"matplotlib|nipype(\.|$)|nipype_dmopt\.report"
            )
            warn = Warner()
            warnings.showwarning = lambda message, *_, **__: warn([" ".join(str(message).split())])
        yield


class NowAndThen:
    """Says how far a long step is, at most once in so many `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._said = seconds, time.monotonic()

    def __call__(self, doing: str, share: float) -> None:
        if time.monotonic() - self._said > self._seconds:
            self._said = time.monotonic()
            say(f"{doing}: {share:.0%}", error=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else str(value)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        say("  ".join(["", name.ljust(first), *map(str.rjust, cells, others)]))


def log_failure(error: BaseException | None, details: str = "", folder: Path | None = None) -> str:
    """Keep a traceback in a log that outlives the command; returns the sentence that says where."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    text = details + "".join(traceback.format_exception(error) if error else ())
    for place in filter(
        None,
        (folder, Path(state, "dmopt"), Path(tempfile.tempdir or os.environ.get("TMPDIR", "/tmp"))),
    ):
        with suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            handle, path = tempfile.mkstemp(".log", "dmopt-", place)
            with open(handle, "w", errors="backslashreplace") as file:
                file.write(text)
            return f" Details are in {path}."
    return ""


def show_clocks(every: Iterable["Settings"]) -> None:
    """Say which TR and sampling time are used, and why."""
    lines = (
        f"TR: {facts.tr:g} s, from {facts.tr_source}. "
        f"The first volume is sampled at {facts.start_time:g} s: {facts.start_time_source}."
        for settings in every
        for facts in settings.runs
    )
    for line in dict.fromkeys(lines):
        say(line)
