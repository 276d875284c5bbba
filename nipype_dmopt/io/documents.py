"""JSON files: other people's, and our own versioned formats."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import InputError
from ..limits import check_limit
from .files import FilePath, read_text, write_whole

FORMAT_VERSION = 1
_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')


def plain(value: Any) -> Any:
    """A value as standard JSON has it; what is not finite becomes null."""
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def read_json(path: FilePath, limit: str = "bytes in a JSON or MAT file") -> dict[str, Any]:
    """A JSON object."""
    text = read_text(path, limit)
    brackets = re.findall(r"[\[\]{}]", _STRING.sub("", text))
    depth = max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)
    check_limit("levels of nesting", depth, path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, between {{ and }}.")
    return content


def document(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` under the header that all our formats have."""
    header = {"format": f"dmopt-{kind}", "format_version": FORMAT_VERSION}
    return header | {"package_version": __version__} | plain(content)


def write_document(path: Path, kind: str, content: Mapping[str, Any]) -> Path:
    return write_whole(
        path, json.dumps(document(kind, content), indent=2, ensure_ascii=False) + "\n"
    )


def check_document(content: dict[str, Any], kind: str, source: FilePath) -> dict[str, Any]:
    """Refuse another kind of file, or a version from a later release."""
    if content.get("format") != f"dmopt-{kind}":
        raise InputError(f"{source} is not a dmopt {kind} file.")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source} has format version {content.get('format_version')}, and this release "
            f"reads up to {FORMAT_VERSION}. Upgrade nipype_dmopt."
        )
    return content


def read_document(path: FilePath, kind: str) -> dict[str, Any]:
    return check_document(read_json(path, "bytes in a table"), kind, path)


def write_arrays(path: Path, kind: str, content: Mapping[str, Any], **arrays: Any) -> Path:
    """An `.npz` file of arrays, described by a document."""
    np.savez(path, document=np.array(json.dumps(document(kind, content))), **arrays)
    return path


def read_description(path: FilePath, kind: str) -> dict[str, Any]:
    """The document inside a file from `write_arrays`."""
    with np.load(path) as arrays:
        return check_document(json.loads(str(arrays["document"])), kind, path)


def read_arrays(path: FilePath, *names: str) -> list[Any]:
    """The named arrays of a file from `write_arrays`."""
    with np.load(path) as arrays:
        return [arrays[name] for name in names]
