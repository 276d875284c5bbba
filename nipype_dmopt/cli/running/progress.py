"""Show how far a command has got."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from ...interfaces.base import ProgressLogger
from ..console import say

NodeCallback = Callable[[Any, str], None]  # takes a node, and a status such as "start" or "end"
_QUIET_SECONDS = 10.0  # after which the progress of a long step is shown


class ProgressHandler(logging.Handler):
    """Prints progress from the log, a tenth at a time.

    Two kinds of record come from `interfaces/base.py`. One with `progress` is a step's own report.
    One with `finished` names a step that is done for one more of the `n_items` runs or subjects.
    """

    def __init__(self, n_items: int) -> None:
        super().__init__()
        self._n_items = n_items
        self._n_finished = Counter[str]()
        self._start_time = monotonic()
        self._log_tenths = ProgressLogger()

    def count_finished(self, activity: str) -> None:
        """Note that a step is done for one more run or subject."""
        self._n_finished[activity] += 1
        if monotonic() - self._start_time > _QUIET_SECONDS:
            share = min(self._n_finished[activity] / self._n_items, 1)
            self._log_tenths(activity, share)

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "progress"):
            say(record.getMessage(), error=True)
        elif hasattr(record, "finished"):
            self.count_finished(record.finished)


def _is_part(node: Any) -> bool:
    """Whether this is one item of a MapNode, which Nipype names as in `_fit0`."""
    return node.name.startswith("_")


@contextmanager
def progress_bar(n_nodes: int, handler: ProgressHandler) -> Iterator[NodeCallback]:
    """Show a bar, on a terminal. Yields what Nipype calls as a node or a part starts and ends."""

    def count_part(node: Any, status: str) -> None:
        """Count a part that has ended, since from another process it could not log to this one."""
        if status == "end" and _is_part(node) and node.interface.progress_label:
            handler.count_finished(node.interface.progress_label)

    if not sys.stderr.isatty():
        yield count_part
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
        task = bar.add_task("starting", total=n_nodes)

        def update_bar(node: Any, status: str) -> None:
            count_part(node, status)
            bar_steps = 0
            if status == "end" and not _is_part(node):
                bar_steps = 1
            bar.update(task, description=node.name.strip("_0123456789"), advance=bar_steps)

        yield update_bar
