"""What all our interfaces share: traits made from options, a complete hash, and error records."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from nipype import logging
from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, isdefined, traits
from threadpoolctl import ThreadpoolController

from .._version import __version__, code_digest
from ..errors import explain
from ..io.files import FilePath, sidecar_of, stamp
from ..io.images.atlas import atlas_files
from ..io.inheritance import inherited_sidecars, tables_beside
from ..io.tables.events import split_named
from ..options.base import Options, OptionsInForce, Spec
from ..resources import Resources
from .nipype_hooks import FolderInterface

ERROR_FILE = "dmopt-error.json"
_ATLASES = ("atlas", "peak_atlas", "regions")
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


def _beside(path: str) -> list[FilePath]:
    """The files that may be read along with an image or a table."""
    return [
        path,
        sidecar_of(path),
        *(each.path for each in tables_beside(path)),
        *inherited_sidecars(path),
        *(Path(path).with_suffix(e) for e in (".img", ".hdr", ".con", ".fts")),
    ]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class BaseInputSpec(BaseInterfaceInputSpec):
    package_version = traits.Str(
        __version__, usedefault=True, desc="hashed, so that an upgrade recomputes the results"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")

    def option_groups(self) -> tuple[type[Options], ...]:
        """The groups of options that have traits here."""
        return ()

    def unlisted(self) -> list[Any]:
        """Anything else that the results depend on, and that no trait's value shows."""
        return []

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self.trait_get().items() if isdefined(value)}

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add what Nipype misses: large arrays, files that are read unnamed, and our own code."""
        listed, digest = super().get_hashval(hash_method)
        given = self.given()
        sessions = [s.get("scans") for s in given.get("session_info", ()) if isinstance(s, Mapping)]
        images = list(
            _strings([*map(given.get, ("bold_files", "design_files", "confounds_files")), sessions])
        )
        timing = [split_named(entry) for entry in _strings(given.get("events_files"))]
        unnamed = [
            *(f for path in images for f in _beside(path)),
            *(path for _, path in timing),
            *_strings(given.get("mask_files")),
            *(f for path in _strings([*map(given.get, _ATLASES)]) for f in atlas_files(path)),
        ]
        extra = [
            [given.get(name) for name in _DESCRIPTIONS],
            list(map(stamp, unnamed)),
            images,
            timing,
            code_digest(),
            self.unlisted(),
        ]
        more = _digest(json.dumps(extra, default=_spelled_out))
        return [*listed, ("unlisted", more)], _digest(digest + more)[:32]


def _trait(default: Any, spec: Spec) -> Any:
    about = {"desc": spec.help, "usedefault": default not in (None, ())}
    if spec.is_file:
        return InputMultiObject(InputFile(), **about) if spec.count else InputFile(**about)
    kind = {float: traits.Float, int: traits.Int, bool: traits.Bool, str: traits.CStr}[spec.kind]
    if spec.per_axis:
        return traits.Either(
            kind(), traits.List(kind()), traits.Tuple(*[kind()] * 3), default=default, **about
        )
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
    every = (*base().option_groups(), *groups)
    return type(base)("Options", (base,), made | {"option_groups": lambda _: every})


def memory_trait() -> Any:
    return traits.Float(nohash=True, desc="a run that needs over half of this is fitted from disk")


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    return str(value) if isinstance(value, Path) else value


@dataclass(frozen=True)
class Job:
    """An interface's options and resources as records, and the folder to write in."""

    options: OptionsInForce
    resources: Resources
    folder: Path


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them is slow. NumPy's and SciPy's are loaded by the time that a step runs."""
    return ThreadpoolController()


class Step(FolderInterface):
    """An interface whose `compute` turns inputs into outputs, inside the node's folder."""

    doing: str | None = None  # for the progress of a step that is run for many items

    def compute(self, job: Job) -> Mapping[str, Any]:
        raise NotImplementedError

    def outputs_in(self, folder: Path) -> dict[str, Any]:
        try:
            # We thread over blocks of voxels ourselves, so results ignore the thread count.
            with _thread_pools().limit(limits=1):
                given = self.inputs.given()
                resources = Resources(given["num_threads"], given.get("memory_gb"))
                outputs = self.compute(
                    Job(OptionsInForce.of(given, self.inputs.option_groups()), resources, folder)
                )
        except Exception as error:
            message, code = explain(error)
            with suppress(OSError):
                (folder / ERROR_FILE).write_text(json.dumps({"message": message, "code": code}))
            raise
        if self.doing:
            logger = logging.getLogger("nipype.interface")
            logger.info("%s: one more is done", self.doing, extra={"finished": self.doing})
        return {name: _as_text(value) for name, value in outputs.items() if value is not None}


def warn(notes: Iterable[str]) -> list[str]:
    """Send warnings to Nipype's log, and return them."""
    notes = list(notes)
    for note in notes:
        logging.getLogger("nipype.interface").warning(note)
    return notes


class Tenths:
    """Logs each tenth of a long job. The record's `progress` lets a command show it."""

    def __init__(self) -> None:
        self._said: dict[str, int] = {}

    def __call__(self, doing: str, share: float) -> None:
        if (tenths := int(10 * share)) > self._said.get(doing, 0):
            self._said[doing] = tenths
            logger = logging.getLogger("nipype.interface")
            logger.info("%s: %d %%", doing, 10 * tenths, extra={"progress": True})
