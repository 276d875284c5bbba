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


def _process_count(n_items: int, cores: int, fewest_items: int) -> int:
    """How many processes are to share the items, this one included."""
    is_daemon = multiprocessing.current_process().daemon  # a daemon may have no children
    if sys.platform != "linux" or is_daemon:
        return 1
    worthwhile = min(cores, _MOST_PROCESSES, n_items // fewest_items)
    return max(worthwhile, 1)


def in_forks(
    work: Callable[[T], R], items: Sequence[T], cores: int, *, fewest_items: int = _FEWEST_ITEMS
) -> list[R]:
    """The result of `work` on every item. This process does its share, and that of any that fails.

    Only the results are pickled. Forking is safe on Linux alone, so elsewhere one core does all.
    """
    n_processes = _process_count(len(items), cores, fewest_items)

    def do_share(process_number: int) -> dict[int, R]:
        indices = range(process_number, len(items), n_processes)
        return {index: work(items[index]) for index in indices}

    def send_share(process_number: int, receiver: Connection, sender: Connection) -> None:
        receiver.close()  # or it would wait for ever for a parent that was killed
        with suppress(Exception, KeyboardInterrupt):  # the parent says what went wrong
            sender.send(do_share(process_number))

    children = []
    for process_number in range(1, n_processes):
        with suppress(OSError):  # no more processes are allowed
            receiver, sender = multiprocessing.Pipe(duplex=False)
            child = multiprocessing.get_context("fork").Process(
                target=send_share, args=(process_number, receiver, sender), daemon=True
            )
            with sender:
                child.start()
            children.append((child, receiver))

    results = do_share(0)
    for child, receiver in children:
        with receiver, suppress(EOFError, OSError):
            results |= receiver.recv()
        child.join()
    for index, item in enumerate(items):
        if index not in results:
            results[index] = work(item)
    return [results[index] for index in range(len(items))]
