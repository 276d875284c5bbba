"""Typed records as versioned JSON, or as `.npz` where they hold large arrays.

A record is a frozen dataclass whose `KIND` names its format. A field that may be left out has the
default None and no metadata, and is not written while it is None. A field with any metadata is
always written.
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
    """A dataclass that can be stored, in the format that its `KIND` names."""

    KIND: ClassVar[str]


R = TypeVar("R", bound=Record)


def fields_of(record: Any) -> dict[str, Any]:
    """A record's fields by name. `vars` misses those that were read at their default."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _fields_to_write(record: Any) -> dict[str, Any]:
    """A record's fields by name, without those that are None and may be left out."""
    values = {}
    for field in fields(record):
        value = getattr(record, field.name)
        is_optional = field.default is None and not field.metadata
        if value is not None or not is_optional:
            values[field.name] = value
    return values


def plain(value: Any, store: Callable[[Array], str] | None = None) -> Any:
    """A value as standard JSON has it; what is not finite becomes null.

    An object with a method `stored` is written as what that returns. With `store`, an array is
    handed to it, and replaced by the name that it returns.
    """
    if value is None or type(value) in (str, int, bool):
        return value
    if hasattr(value, "stored"):
        value = value.stored()
    elif is_dataclass(value):
        value = _fields_to_write(value)

    if store and isinstance(value, np.ndarray):
        return store(value)
    if isinstance(value, np.ndarray | np.generic):
        if np.isfinite(value).all():  # then its items need not be visited
            return value.tolist()
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item, store) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, store) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, Path):
        return str(value)
    return value


def _latest_version(kind: str) -> int:
    return VERSIONS.get(kind, 1)


def _with_header(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    """The `content`, after the keys that all our formats start with."""
    return {
        "format": f"dmopt-{kind}",
        "format_version": _latest_version(kind),
        "package_version": __version__,
        **content,
    }


def write_document(path: Path, kind: str, *parts: object) -> Path:
    """Write the fields of all `parts` as JSON, under the header that all our formats have."""
    content: dict[str, Any] = {}
    for part in parts:
        content.update(plain(part).items())
    return write_plain(path, kind, content)


def write_plain(path: Path, kind: str, content: Mapping[str, Any]) -> Path:
    """Write `content` that is `plain` already as JSON, under the header of its `kind`."""
    document = _with_header(kind, content)
    try:
        compact = msgspec.json.encode(document)
        return write_whole(path, msgspec.json.format(compact) + b"\n")
    except (TypeError, UnicodeError):  # a subclass of str, or a file name that is not Unicode
        text = json.dumps(document, indent=2, ensure_ascii=False)
        return write_whole(path, text + "\n")


def write_record(path: Path, record: Record) -> Path:
    """Write a record as JSON; or to a .npz path, as its arrays and the JSON that names them."""
    if path.suffix != ".npz":
        return write_document(path, record.KIND, record)
    arrays: dict[str, Any] = {}

    def store(array: Array) -> str:
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return name

    document = _with_header(record.KIND, plain(record, store))
    np.savez(path, document=np.array(json.dumps(document)), **arrays)
    return path


def read_record(path: FilePath, kind: type[R]) -> R:
    """Read and check a record of the class `kind`.

    Only the fields that `kind` has are read, so a smaller record spares loading arrays.
    """
    if Path(path).suffix != ".npz":
        document = read_json(path, "bytes in a table")
        return _decode(document, kind, path, to_array=np.array)
    with np.load(path) as arrays:
        document = json.loads(str(arrays["document"]))
        return _decode(document, kind, path, to_array=arrays.__getitem__)


def _decode(
    document: dict[str, Any], kind: type[R], path: FilePath, to_array: Callable[..., Any]
) -> R:
    """The record in a `document`. `to_array` turns what stands for an array there into one."""
    if document.get("format") != f"dmopt-{kind.KIND}":
        raise InputError(f"{path} is not a dmopt {kind.KIND} file.")
    version = document.get("format_version")
    latest = _latest_version(kind.KIND)
    if version not in range(1, latest + 1):
        raise InputError(
            f"{path} has format version {version}, "
            f"and this release reads up to {latest}. Upgrade nipype_dmopt."
        )

    def decode_custom_type(field_type: Any, value: Any) -> Any:
        """A field whose type msgspec does not know: a class with `from_stored`, or an array."""
        if hasattr(field_type, "from_stored"):
            return field_type.from_stored(value)
        return to_array(value)

    try:
        return msgspec.convert(document, kind, str_keys=True, dec_hook=decode_custom_type)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is damaged or was edited: {error}.") from None
