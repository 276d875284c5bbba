"""Share work that threads cannot speed up, such as drawing, among forked processes."""

import multiprocessing
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_PROCESSES = 4  # each takes memory, and the work is seconds
_FEWEST_ITEMS = 3  # for each process, or starting it would not pay


def in_forks(
    work: Callable[[T], R], items: Sequence[T], cores: int, *, fewest_items: int = _FEWEST_ITEMS
) -> list[R]:
    """The result of `work` on every item. This process does its share, and that of any that fails.

    Only the results are pickled. Forking is safe on Linux alone, so elsewhere one core does all.
    """
    may_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    count = max(min(cores, _MOST_PROCESSES, len(items) // fewest_items) * may_fork, 1)

    def share(first: int) -> dict[int, R]:
        return {index: work(items[index]) for index in range(first, len(items), count)}

    def send(first: int, receiver: Connection, sender: Connection) -> None:
        receiver.close()  # or it would wait for ever for a parent that was killed
        with suppress(Exception, KeyboardInterrupt):  # the parent says what went wrong
            sender.send(share(first))

    started = []
    for first in range(1, count):
        with suppress(OSError):  # no more processes are allowed
            receiver, sender = multiprocessing.Pipe(duplex=False)
            child = multiprocessing.get_context("fork").Process(
                target=send, args=(first, receiver, sender), daemon=True
            )
            with sender:
                child.start()
            started.append((child, receiver))
    done = share(0)
    for child, receiver in started:
        with receiver, suppress(EOFError, OSError):
            done |= receiver.recv()
        child.join()
    return [done[index] if index in done else work(item) for index, item in enumerate(items)]
