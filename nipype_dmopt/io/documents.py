"""JSON files, with limits on what they may hold."""

import json
import re
from itertools import accumulate
from typing import Any

from ..errors import InputError
from ..limits import check_limit
from .files import FilePath, read_text

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_NO_BRACKETS = bytes(set(range(128)) - set(b"[]{}"))


def read_json(path: FilePath, limit: str = "bytes in a JSON or MAT file") -> dict[str, Any]:
    """A JSON object."""
    text = read_text(path, limit)
    brackets = _STRING.sub("", text).encode("ascii", "ignore").translate(None, _NO_BRACKETS)
    depth = max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
    check_limit("levels of nesting", depth, path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, between {{ and }}.")
    return content
