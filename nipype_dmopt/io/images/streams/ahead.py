"""Run an iterator on a thread of its own, ahead of whatever uses it."""

import threading
import weakref
from collections.abc import Iterator
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


def ahead(items: Iterator[T], count: int) -> Iterator[T]:
    """An iterator with the same items and errors, of which a thread makes up to `count` in advance.

    The thread starts at once. It ends with the items, or when the result is dropped.
    """
    if count < 1:
        return items
    queue: SimpleQueue[Any] = SimpleQueue()
    free_slots = threading.Semaphore(count)
    dropped = threading.Event()

    def produce() -> None:
        try:
            while True:
                free_slots.acquire()
                if dropped.is_set():
                    return
                queue.put(next(items))
        except Exception as error:  # StopIteration too, which tells the consumer of the end
            queue.put(error)

    def consume() -> Iterator[T]:
        while True:
            item = queue.get()
            if isinstance(item, StopIteration):
                return
            if isinstance(item, Exception):
                raise item
            free_slots.release()
            yield item

    def stop_producing() -> None:
        dropped.set()
        free_slots.release()  # the thread may be waiting for a slot

    consumer = consume()
    weakref.finalize(consumer, stop_producing)
    threading.Thread(target=produce, daemon=True).start()
    return consumer
