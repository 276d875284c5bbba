"""Data in memory that stand where a file is expected, so both take one path through the checks."""

from typing import Any, Self


class InMemory(str):
    """The name that messages use, with the `content`: an image, a mesh, a table's text or a record.

    Each reader looks for one before it opens a path. The name is in angle brackets, so that no
    sidecar is ever found beside it.

    >>> events = InMemory("events 1", "onset\\tduration")
    >>> f"{events} is empty", events.content
    ('<events 1> is empty', 'onset\\tduration')
    """

    content: Any

    def __new__(cls, name: str, content: Any) -> Self:
        path = super().__new__(cls, f"<{name}>")
        path.content = content
        return path

    def __deepcopy__(self, _: object) -> Self:
        """The object itself, so that a deep copy of what holds it does not copy the content."""
        return self

    def __getnewargs__(self) -> tuple[str, Any]:  # type: ignore[override]
        """The arguments from which pickle makes it again."""
        name = self[1:-1]  # without the brackets
        return name, self.content
