"""The shapes that `--shape` gives a subject's runs."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.files import FilePath, fingerprint, sampled_fingerprint
from ...io.held import InMemory
from ...io.images.bold import open_bold
from ...io.stored.local import ResponseFile
from ...io.stored.records import read_record
from ...io.stored.runs import Run
from ...io.stored.shapes import LocalFileFacts, Member, Shape, read_responses
from ...io.tables.table import read_table
from ...model.events import typical_duration
from ...model.hrf import Response
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import OptionsInForce
from ..runs.copies import copy_notes
from ..runs.voxels import open_run


class LearnedFromTheseRuns(InputError):
    """A shape may not be tested on the data that gave it."""


@dataclass(frozen=True)
class SuppliedShape:
    """None stands for the canonical HRF. `inference` says how the shape relates to the runs.

    A study's `member` is the subject whose runs they are. `local` is there if each location has a
    response too, in a file beside `path`.
    """

    whole: Response | None
    inference: str
    parcels: dict[int, Response | None] = field(default_factory=dict)
    member: Member | None = None
    local: LocalFileFacts | None = None
    path: str = ""


def unit_duration(runs: Sequence[Run]) -> float:
    return typical_duration(c for run in runs for c in run.experiment.conditions)


def _on_disk(runs: Sequence[Run]) -> list[Run]:
    return [run for run in runs if run.bold and not isinstance(run.bold[0], InMemory)]


def _paths_of(runs: Sequence[Run], stored: Shape) -> set[str]:
    """The runs' files. A run in memory has those of the shape's runs that have its signature."""
    paths = {run.bold[0] for run in _on_disk(runs)}
    for run in runs:
        if run.bold and isinstance(run.bold[0], InMemory):
            copies = [files for files in stored.inputs or () if copy_notes([files, run.inputs])]
            paths |= {files.bold[0] for files in copies if files.bold}
    return set(map(os.path.realpath, paths))


def fingerprints_of(runs: Sequence[Run]) -> list[str]:
    return [fingerprint(open_bold(run.bold).data_files) for run in _on_disk(runs)]


def _known_as(runs: Sequence[Run]) -> set[str]:
    """The runs' fingerprints of both kinds that a stored shape may have."""
    firsts = (open_bold(run.bold[0]).data_files[0] for run in _on_disk(runs))
    return {*fingerprints_of(runs), *map(sampled_fingerprint, firsts)}


def _whole_file(path: str) -> str:
    """For our own shape.tsv, the shape.json beside it; any other file as it is."""
    if path.endswith(".json"):
        return path
    table, whole = read_table(path, "time"), Path(path).with_suffix(".json")
    if not {"response", "canonical"} <= set(table.names):
        return path
    if whole.is_file():
        ours, theirs = table.complete("response"), read_record(whole, Shape).response
        if ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-3, 1e-3 * theirs.max()):
            return str(whole)
    raise InputError(
        f"{path} is a table of learned curves, and does not say which runs they came from or what "
        f"form they have. Give the {whole.name} that was written with it. For a response of your "
        "own, give a table of 'time' and that one column."
    )


def method_for(path: FilePath) -> str:
    """The method of a fit that uses all that a file of shapes has."""
    whole = _whole_file(os.fspath(path))
    return "local" if whole.endswith(".json") and read_record(whole, Shape).local else "adaptive"


def _members(runs: Sequence[Run], stored: Shape) -> list[Member]:
    """The study's subjects that any of these runs belonged to, also if the files have moved."""
    subjects = stored.study.subjects if stored.study else ()
    prints = _known_as(runs) if subjects else set()
    paths = _paths_of(runs, stored)
    return [
        each
        for each in subjects
        if prints.intersection(each.fingerprints) or paths & set(map(os.path.realpath, each.bold))
    ]


def held_out_from(stored: Shape, number: int) -> SuppliedShape:
    assert stored.study
    own, times = stored.study.held_out[number], stored.study.times

    def response(values: Array | None) -> Response | None:
        return None if values is None else Response.from_samples(times, values)

    parcels = {label: response(values) for label, values in own.parcels.items()}
    return SuppliedShape(response(own.whole), "other subjects", parcels)


def supplied_shape(runs: Sequence[Run], options: AdaptiveOptions) -> SuppliedShape:
    """Runs that took part in a study's shape get the one that was learned without their subject."""
    whole = read_responses(path := _whole_file(options.shape or ""))
    inference = "supplied" if options.inference == "held-out" else options.inference
    if whole.count != 1:
        raise InputError(f"{path} has {whole.count} responses, where --shape needs one.")
    if not path.endswith(".json"):
        return SuppliedShape(whole, inference)
    stored = read_record(path, Shape)
    members = _members(runs, stored) if options.inference == "held-out" else []
    if len(numbers := {each.held_out for each in members}) > 1:
        raise InputError(
            f"{path} took these runs for different subjects, so each had a say in the other's "
            "shape. Learn it again with --subjects, or fit them apart."
        )
    if numbers and (number := numbers.pop()) is not None:
        return replace(
            held_out_from(stored, number), member=members[0], local=stored.local, path=path
        )
    sources = set(map(os.path.realpath, stored.learned_from))
    seen = members or sources & _paths_of(runs, stored)
    moved = set(stored.fingerprints or ()).intersection(_known_as(runs))
    if (seen or moved) and options.inference == "held-out":
        raise LearnedFromTheseRuns(
            f"{path} was learned from these very runs, so p-values would be too small. "
            "Leave out --shape, or accept that with --inference same-data."
        )
    if whole.whole_trial and abs(stored.trial_duration - unit_duration(runs)) > 0.5:
        message = f"{path} is the response to trials of {stored.trial_duration:g} s, unlike these."
        raise InputError(message)
    parcels = {k: stored.interpolated(v.response, path) for k, v in stored.parcels.items()}
    return SuppliedShape(whole, inference, dict(parcels), local=stored.local, path=path)


def supplied_responses(runs: Sequence[Run], supplied: SuppliedShape) -> ResponseFile | None:
    """Each location's responses, if the shape has them. They must be in the runs' space."""
    if supplied.local is None:
        return None
    file, space = ResponseFile.beside(supplied.path, supplied.local), open_run(runs[0]).space
    if not file.sets.space.matches(space):
        raise InputError(
            f"The responses of {supplied.path} were learned on {file.sets.space.description}, and "
            f"{runs[0].bold[0]} has {space}. Give data in that space, with the same --atlas if "
            "there was one, or use --method adaptive for the study's one shape."
        )
    return file


def check_supplied(runs: Sequence[Run], chosen: OptionsInForce, method: str) -> None:
    """Refuse a `--shape` that cannot serve these runs, before any long work."""
    options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
    if options.shape:
        supplied = supplied_shape(runs, options)
        if method == "local":
            supplied_responses(runs, supplied)
