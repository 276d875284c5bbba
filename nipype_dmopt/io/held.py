"""Data in memory that stand where a file is expected, so both take one path through the checks."""

from typing import Any, Self


class InMemory(str):
    """The name that messages use, with the `content`: an image, a mesh, a table's text or a record.

    Each reader looks for one before it opens a path. The name is in angle brackets, so that no
    sidecar is ever found beside it.

    >>> events = Held("events 1", "onset\\tduration")
    >>> f"{events} is empty", events.content
    ('<events 1> is empty', 'onset\\tduration')
    """

    content: Any

    def __new__(cls, name: str, content: Any) -> Self:
        held = super().__new__(cls, f"<{name}>")
        held.content = content
        return held

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __getnewargs__(self) -> tuple[str, Any]:  # type: ignore[override]
        return self[1:-1], self.content
