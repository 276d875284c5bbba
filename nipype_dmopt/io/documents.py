"""JSON files, with limits on what they may hold."""

import json
import re
from itertools import accumulate
from typing import Any

from ..errors import InputError
from ..limits import check_limit
from .files import FilePath, read_text

_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_ALL_BUT_BRACKETS = bytes(set(range(128)) - set(b"[]{}"))  # of ASCII


def _nesting_depth(text: str) -> int:
    """How deeply the brackets of a JSON text nest, without parsing it."""
    outside_strings = _JSON_STRING.sub("", text).encode("ascii", "ignore")
    brackets = outside_strings.translate(None, delete=_ALL_BUT_BRACKETS)
    steps = (1 if bracket in b"[{" else -1 for bracket in brackets)
    return max(accumulate(steps), default=0)


def read_json(path: FilePath, limit: str = "bytes in a JSON or MAT file") -> dict[str, Any]:
    """The JSON object in a file. `limit` names the entry of `LIMITS` for the file's size."""
    text = read_text(path, limit)
    # The parser recurses, so the depth is checked first.
    check_limit("levels of nesting", _nesting_depth(text), path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, between {{ and }}.")
    return content
