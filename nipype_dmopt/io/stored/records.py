"""Typed records as versioned JSON, or as `.npz` where they hold large arrays.

A record is a frozen dataclass whose `KIND` names its format. A field that may be left out has the
default None and no metadata, and is not written while it is None.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeVar

import msgspec
import numpy as np

from ..._version import __version__
from ...arrays import Array
from ...errors import InputError
from ..documents import read_json
from ..files import FilePath, write_whole

# A format's version rises where an earlier release would misread it. All others are at 1.
VERSIONS = {"shape": 2}


class Record(Protocol):
    KIND: ClassVar[str]


R = TypeVar("R", bound=Record)


def fields_of(record: Any) -> dict[str, Any]:
    """A record's fields by name. `vars` misses those that were read at their default."""
    return {each.name: getattr(record, each.name) for each in fields(record)}


def plain(value: Any, store: Callable[[Array], str] | None = None) -> Any:
    """A value as standard JSON has it; what is not finite becomes null.

    With `store`, an array is handed to it, and replaced by the name that it returns.
    """
    if value is None or type(value) in (str, int, bool):
        return value
    if hasattr(value, "stored"):
        value = value.stored()
    elif is_dataclass(value):
        optional = {f.name for f in fields(value) if f.default is None and not f.metadata}
        value = {k: v for k, v in fields_of(value).items() if v is not None or k not in optional}
    if store and isinstance(value, np.ndarray):
        return store(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(each, store) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each, store) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _headed(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    header = {"format": f"dmopt-{kind}", "format_version": VERSIONS.get(kind, 1)}
    return {**header, "package_version": __version__, **content}


def write_document(path: Path, kind: str, *parts: object) -> Path:
    """The fields of all `parts`, under the header that all our formats have."""
    return write_plain(path, kind, {key: v for part in parts for key, v in plain(part).items()})


def write_plain(path: Path, kind: str, fields: Mapping[str, Any]) -> Path:
    """The same, for `fields` that are `plain` already."""
    content = _headed(kind, fields)
    try:
        return write_whole(path, msgspec.json.format(msgspec.json.encode(content)) + b"\n")
    except (TypeError, UnicodeError):  # a subclass of str, or a file name that is not Unicode
        return write_whole(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def write_record(path: Path, record: Record) -> Path:
    if path.suffix != ".npz":
        return write_document(path, record.KIND, record)
    arrays: dict[str, Any] = {}

    def store(array: Array) -> str:
        arrays[name := f"array_{len(arrays)}"] = array
        return name

    document = json.dumps(_headed(record.KIND, plain(record, store)))
    np.savez(path, document=np.array(document), **arrays)
    return path


def read_record(path: FilePath, kind: type[R]) -> R:
    """Only the fields that `kind` has are read, so a smaller record spares loading arrays."""
    if Path(path).suffix != ".npz":
        return _decode(read_json(path, "bytes in a table"), kind, path, np.array)
    with np.load(path) as arrays:
        return _decode(json.loads(str(arrays["document"])), kind, path, arrays.__getitem__)


def _decode(content: dict[str, Any], kind: type[R], path: FilePath, array: Callable[..., Any]) -> R:
    if content.get("format") != f"dmopt-{kind.KIND}":
        raise InputError(f"{path} is not a dmopt {kind.KIND} file.")
    latest = VERSIONS.get(kind.KIND, 1)
    if content.get("format_version") not in range(1, latest + 1):
        raise InputError(
            f"{path} has format version {content.get('format_version')}, "
            f"and this release reads up to {latest}. Upgrade nipype_dmopt."
        )

    def custom(wanted: Any, value: Any) -> Any:
        return wanted.from_stored(value) if hasattr(wanted, "from_stored") else array(value)

    try:
        return msgspec.convert(content, kind, str_keys=True, dec_hook=custom)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is damaged or was edited: {error}.") from None
