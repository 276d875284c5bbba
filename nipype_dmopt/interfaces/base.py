"""What all our interfaces share: traits made from options, a complete hash, and error records."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    isdefined,
    traits,
)
from threadpoolctl import threadpool_limits

from .._version import __version__
from ..errors import explain
from ..io.files import sidecar_of, stamp
from ..io.tables.events import split_named
from ..options.base import Options, Spec

ERROR_FILE = "dmopt-error.json"
_DESCRIPTIONS = ("subject_info", "session_info", "contrasts", "metadata")


class InputFile(File):
    """An existing file, made absolute without following links, which would lose its sidecar."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        if isinstance(value, str | os.PathLike):
            value = os.path.abspath(value)
        return super().validate(objekt, name, value, return_pathlike)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _strings(each)


def _spelled_out(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__dict__", str(value))


class BaseInputSpec(BaseInterfaceInputSpec):
    package_version = traits.Str(
        __version__, usedefault=True, desc="hashed, so that an upgrade recomputes the results"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self.trait_get().items() if isdefined(value)}

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add what Nipype misses: the insides of large arrays, and files that are read unnamed."""
        listed, digest = super().get_hashval(hash_method)
        given = self.given()
        sessions = [s.get("scans") for s in given.get("session_info", ()) if isinstance(s, Mapping)]
        images = list(_strings([given.get("bold_files"), given.get("design_files"), sessions]))
        unnamed: list[Any] = [
            f
            for p in images
            for f in (
                sidecar_of(p),
                *(Path(p).with_suffix(e) for e in (".img", ".hdr", ".con", ".fts")),
            )
        ]
        timing = [split_named(entry) for entry in _strings(given.get("events_files"))]
        extra = [
            [given.get(name) for name in _DESCRIPTIONS],
            [stamp(path) for path in unnamed + [path for name, path in timing if name]],
            images,
            timing,
        ]
        more = hashlib.sha256(json.dumps(extra, default=_spelled_out).encode()).hexdigest()
        return [*listed, ("unlisted", more)], hashlib.sha256((digest + more).encode()).hexdigest()[
            :32
        ]


def _trait(default: Any, spec: Spec) -> Any:
    about = {"desc": spec.help, "usedefault": default not in (None, ())}
    if spec.is_file:
        return InputFile(**about)
    kind = {float: traits.Float, int: traits.Int, bool: traits.Bool, str: traits.CStr}[spec.kind]
    if spec.count:
        inner = traits.Enum(*spec.choices) if spec.choices else kind()
        return InputMultiObject(inner, value=list(default or ()), **about)
    if spec.choices:
        return traits.Enum(*spec.choices, **about)
    return kind(**about) if default is None else kind(default, **about)


def spec_with(*groups: type[Options], base: type = BaseInputSpec) -> Any:
    """A base for an input spec, with a trait for every option of `groups`."""
    made = {
        name: _trait(default, spec) for group in groups for name, default, spec in group.declared()
    }
    return type(base)("Options", (base,), made)


def memory_trait() -> Any:
    return traits.Float(nohash=True, desc="a run that needs over half of this is fitted from disk")


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    return str(value) if isinstance(value, Path) else value


class Step(SimpleInterface):
    """An interface whose `compute` turns inputs into outputs, inside the node's folder."""

    def compute(self, given: dict[str, Any], folder: Path) -> Mapping[str, Any]:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        try:
            # We thread over blocks of voxels ourselves, so results ignore the thread count.
            with threadpool_limits(1):
                outputs = self.compute(self.inputs.given(), folder)
        except Exception as error:
            message, code = explain(error)
            with suppress(OSError):
                (folder / ERROR_FILE).write_text(json.dumps({"message": message, "code": code}))
            raise
        self._results = {name: _as_text(v) for name, v in outputs.items() if v is not None}
        return runtime


def warn(notes: Iterable[str]) -> list[str]:
    """Send warnings to Nipype's log, and return them."""
    notes = list(notes)
    for note in notes:
        logging.getLogger("nipype.interface").warning(note)
    return notes
