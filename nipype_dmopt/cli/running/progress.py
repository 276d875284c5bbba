"""Show how far a command has got."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from ...interfaces.base import Tenths
from ..console import say

OnNode = Callable[[Any, str], None]
_PATIENCE = 10.0  # seconds, after which the progress of a long step is shown


class ShowProgress(logging.Handler):
    """Prints the tenths that a step logs, and those of a step that is run for `items` subjects."""

    def __init__(self, items: int) -> None:
        super().__init__()
        self._items, self._done = items, Counter[str]()
        self._began, self._tenths = monotonic(), Tenths()

    def count(self, doing: str) -> None:
        self._done[doing] += 1
        if monotonic() - self._began > _PATIENCE:
            self._tenths(doing, min(self._done[doing] / self._items, 1))

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "progress"):
            say(record.getMessage(), error=True)
        elif hasattr(record, "finished"):
            self.count(record.finished)


@contextmanager
def progress_bar(total: int, counter: ShowProgress) -> Iterator[OnNode]:
    """What Nipype is to call as each of `total` nodes, or a part of one, starts and ends."""

    def count(node: Any, status: str) -> None:
        """A part that ran in another process could not log to this one."""
        if status == "end" and node.name.startswith("_") and node.interface.doing:
            counter.count(node.interface.doing)

    if not sys.stderr.isatty():
        yield count
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description:<10}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=total)

        def update(node: Any, status: str) -> None:
            count(node, status)
            is_whole = status == "end" and not node.name.startswith("_")
            bar.update(task, description=node.name.strip("_0123456789"), advance=is_whole)

        yield update
