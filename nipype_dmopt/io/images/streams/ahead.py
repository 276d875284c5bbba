"""Run an iterator on a thread of its own, ahead of whatever uses it."""

import threading
import weakref
from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


def ahead(items: Iterator[T], count: int) -> Iterator[T]:
    """The same items and errors. Up to `count` are made, from now on, before they are asked for.

    The thread ends with the items, or when the result is dropped.
    """
    if count < 1:
        return items
    made, room, dropped = SimpleQueue[Any](), threading.Semaphore(count), threading.Event()

    def make() -> None:
        try:
            while room.acquire() and not dropped.is_set():
                made.put(next(items))
        except Exception as end:
            made.put(end)

    def take() -> Iterator[T]:
        while not isinstance(item := made.get(), StopIteration):
            if isinstance(item, Exception):
                raise item
            room.release()
            yield item

    def drop() -> None:
        dropped.set()
        room.release()

    weakref.finalize(taken := take(), drop)
    threading.Thread(target=make, daemon=True).start()
    return taken
