"""What all our interfaces share: traits made from options, a complete hash, and error records.

An *option group* is a subclass of `Options` in `options/`. Each of its fields has a `Spec`, from
which `spec_with` makes a trait; Nipype's input and output specs are another thing. A file's *stamp*
changes when the file does, so it can be hashed in the file's place.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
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

# Inputs that Nipype's own hash does not cover in full.
_INPUTS_WITH_COMPANIONS = ("bold_files", "design_files", "confounds_files")
_ATLAS_INPUTS = ("atlas", "peak_atlas", "regions")
_INPUTS_WITH_ARRAYS = ("subject_info", "session_info", "contrasts", "metadata")
# The two halves of an Analyze image, and the contrasts of an FSL design.
_COMPANION_SUFFIXES = (".img", ".hdr", ".con", ".fts")
_HASH_LENGTH = 32  # hexadecimal digits, as many as Nipype's MD5 has

_TRAIT_TYPES = {float: traits.Float, int: traits.Int, bool: traits.Bool, str: traits.CStr}


class InputFile(File):
    """An existing file, made absolute without following links, which would lose its sidecar."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        if isinstance(value, str | os.PathLike):
            value = os.path.abspath(value)
        return super().validate(objekt, name, value, return_pathlike=return_pathlike)


def _strings_in(value: Any) -> Iterator[str]:
    """Yield the strings of a value that may be nested lists, and skip anything else."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings_in(item)


def _as_json(value: Any) -> Any:
    """Spell out an array or a Bunch for JSON, since its `repr` may leave numbers out."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__dict__", str(value))


def _with_companions(path: str) -> list[FilePath]:
    """Return an image's or a table's path, and those of the files that may be read with it."""
    paths: list[FilePath] = [path, sidecar_of(path)]
    paths += [table.path for table in tables_beside(path)]
    paths += inherited_sidecars(path)
    paths += [Path(path).with_suffix(suffix) for suffix in _COMPANION_SUFFIXES]
    return paths


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _data_paths(values: Mapping[str, Any]) -> list[str]:
    """Return the runs' images, designs and confounds, with the scans of any `session_info`."""
    nested_paths = [values.get(name) for name in _INPUTS_WITH_COMPANIONS]
    for session in values.get("session_info", ()):
        if isinstance(session, Mapping):
            nested_paths.append(session.get("scans"))
    return list(_strings_in(nested_paths))


def _missed_by_nipype(values: Mapping[str, Any]) -> list[Any]:
    """Return what results depend on beyond Nipype's hash of the inputs' `values`.

    That is: large arrays, files that are read without being named, and the package's own code.
    """
    data_paths = _data_paths(values)
    events = [split_named(entry) for entry in _strings_in(values.get("events_files"))]
    atlases = [values.get(name) for name in _ATLAS_INPUTS]

    files_read: list[FilePath] = []
    for path in data_paths:
        files_read += _with_companions(path)
    files_read += [path for _, path in events]
    files_read += _strings_in(values.get("mask_files"))
    for path in _strings_in(atlases):
        files_read += atlas_files(path)

    descriptions = [values.get(name) for name in _INPUTS_WITH_ARRAYS]
    stamps = [stamp(path) for path in files_read]
    return [descriptions, stamps, data_paths, events, code_digest()]


class BaseInputSpec(BaseInterfaceInputSpec):
    """The inputs that every interface has, and a hash of all that its results depend on."""

    package_version = traits.Str(
        __version__, usedefault=True, desc="hashed, so that an upgrade recomputes the results"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use")

    def option_groups(self) -> tuple[type[Options], ...]:
        """Return the groups of options that have traits here."""
        return ()

    def unlisted_dependencies(self) -> list[Any]:
        """Return anything else that the results depend on, and that no trait's value shows."""
        return []

    def defined_values(self) -> dict[str, Any]:
        """Return the value of each input that has one, by its name."""
        return {name: value for name, value in self.trait_get().items() if isdefined(value)}

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return Nipype's hashed inputs and their digest, with what Nipype misses added to both."""
        hashed_inputs, nipype_digest = super().get_hashval(hash_method)
        unlisted = _missed_by_nipype(self.defined_values())
        unlisted.append(self.unlisted_dependencies())
        unlisted_digest = _sha256(json.dumps(unlisted, default=_as_json))
        digest = _sha256(nipype_digest + unlisted_digest)[:_HASH_LENGTH]
        return [*hashed_inputs, ("unlisted", unlisted_digest)], digest


def _option_trait(default: Any, spec: Spec) -> Any:
    """Return the trait that stands for one option."""
    has_default = default not in (None, ())
    metadata = {"desc": spec.help, "usedefault": has_default}
    if spec.is_file:
        if spec.count:
            return InputMultiObject(InputFile(), **metadata)
        return InputFile(**metadata)
    trait_type = _TRAIT_TYPES[spec.kind]
    if spec.per_axis:
        as_list = traits.List(trait_type())
        as_triple = traits.Tuple(trait_type(), trait_type(), trait_type())
        return traits.Either(trait_type(), as_list, as_triple, default=default, **metadata)
    if spec.count:
        item_trait = traits.Enum(*spec.choices) if spec.choices else trait_type()
        return InputMultiObject(item_trait, value=list(default or ()), **metadata)
    if spec.choices:
        return traits.Enum(*spec.choices, **metadata)
    if default is None:
        return trait_type(**metadata)
    return trait_type(default, **metadata)


def spec_with(*groups: type[Options], base: type = BaseInputSpec) -> Any:
    """Return a subclass of the input spec `base` that has a trait for every option of `groups`."""
    namespace = {}
    for group in groups:
        for name, default, spec in group.declared():
            namespace[name] = _option_trait(default, spec)
    all_groups = (*base().option_groups(), *groups)
    namespace["option_groups"] = lambda self: all_groups
    metaclass = type(base)  # that of Traits, which turns the namespace's entries into traits
    return metaclass("Options", (base,), namespace)


def memory_trait() -> Any:
    """Return the trait `memory_gb`, which is not hashed because it changes no result."""
    return traits.Float(nohash=True, desc="a run that needs over half of this is fitted from disk")


def _paths_as_strings(value: Any) -> Any:
    """Turn each `Path` in an output, which may be nested lists, into a string."""
    if isinstance(value, list | tuple):
        return [_paths_as_strings(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value


@dataclass(frozen=True)
class Job:
    """An interface's options and resources as records, and the folder to write in."""

    options: OptionsInForce
    resources: Resources
    folder: Path


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the BLAS thread pools, which are looked for only once because that is slow.

    NumPy's and SciPy's are loaded by the time that a step runs.
    """
    return ThreadpoolController()


class Step(FolderInterface):
    """An interface whose `compute` turns inputs into outputs, inside the node's folder."""

    progress_label: str | None = None  # for the progress of a step that is run for many items

    def compute(self, job: Job) -> Mapping[str, Any]:
        """Do the step's work, and return its outputs by name. One that is None stays undefined."""
        raise NotImplementedError

    def outputs_in(self, folder: Path) -> dict[str, Any]:
        """Run `compute`. If it fails, leave its message and exit code for the command to show."""
        try:
            # We thread over blocks of voxels ourselves, so results ignore the thread count.
            with _thread_pools().limit(limits=1):
                outputs = self.compute(self._job_in(folder))
        except Exception as error:
            message, code = explain(error)
            record = json.dumps({"message": message, "code": code})
            with suppress(OSError):
                (folder / ERROR_FILE).write_text(record)
            raise
        if self.progress_label:
            _logger().info(
                "%s: one more is done", self.progress_label, extra={"finished": self.progress_label}
            )
        return {
            name: _paths_as_strings(value) for name, value in outputs.items() if value is not None
        }

    def _job_in(self, folder: Path) -> Job:
        values = self.inputs.defined_values()
        resources = Resources(values["num_threads"], values.get("memory_gb"))
        options = OptionsInForce.of(values, self.inputs.option_groups())
        return Job(options, resources, folder)


def _logger() -> Any:
    return logging.getLogger("nipype.interface")


def warn(notes: Iterable[str]) -> None:
    """Send warnings to Nipype's log."""
    for note in notes:
        _logger().warning(note)


def files_by_output(
    folder: Path, file_names: Mapping[str, str], written: Sequence[Path]
) -> dict[str, Path]:
    """Return the path in `folder` of each output's file, for those files that were `written`."""
    paths = {output: folder / name for output, name in file_names.items()}
    return {output: path for output, path in paths.items() if path in written}


def without_sidecars(paths: Iterable[Path]) -> list[Path]:
    """Return the maps and tables among a step's files, which are all but the JSON."""
    return [path for path in paths if path.suffix != ".json"]


class ProgressLogger:
    """Logs each tenth of a long job. The record's `progress` lets a command show it."""

    def __init__(self) -> None:
        self._tenths_logged: dict[str, int] = {}

    def __call__(self, stage: str, share: float) -> None:
        """Note that the job which `stage` names has done a `share` of its work, from 0 to 1."""
        tenths = int(10 * share)
        if tenths > self._tenths_logged.get(stage, 0):
            self._tenths_logged[stage] = tenths
            _logger().info("%s: %d %%", stage, 10 * tenths, extra={"progress": True})
