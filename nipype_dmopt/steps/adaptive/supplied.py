"""The shapes that `--shape` gives a subject's runs.

A *shape* is one HRF that many locations share. It comes from a table, or from a shape.json of
`dmopt learn`. Runs must not be tested under a shape that they helped to learn, so they are
recognised among its sources by their paths and by their *fingerprints*, which are hashes of their
files.
"""

import os
from collections.abc import Iterable, Sequence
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

# How far a shape.tsv may be from its shape.json, as a share of a value plus one of the peak. It is
# a round choice that lets a rounded table pass.
_TABLE_TOLERANCE = 1e-3
_DURATION_TOLERANCE = 0.5  # seconds by which trials may differ and be alike; a round choice


class LearnedFromTheseRuns(InputError):
    """A shape may not be tested on the data that gave it."""


@dataclass(frozen=True)
class SuppliedShape:
    """The responses that a file of shapes has for some runs. None stands for the canonical HRF.

    `whole` is the response for all locations, and `parcels` has each parcel's, by its label.
    `inference` says how the shape relates to the runs: "supplied", "other subjects" or "same-data".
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
    """Return the seconds of the runs' typical trial, whose peak sets a response's unit."""
    return typical_duration(condition for run in runs for condition in run.experiment.conditions)


def _on_disk(runs: Sequence[Run]) -> list[Run]:
    """Return the runs whose data are in files."""
    return [run for run in runs if run.bold and not isinstance(run.bold[0], InMemory)]


def _real_paths(paths: Iterable[str]) -> set[str]:
    """Resolve any links, so that one file has one path."""
    return {os.path.realpath(path) for path in paths}


def _paths_of(runs: Sequence[Run], stored: Shape) -> set[str]:
    """Return the real path of each run's first file.

    A run in memory has none. It gets the paths of any of the shape's runs that hold the same scan.
    """
    paths = []
    for run in runs:
        if not run.bold:
            continue
        if not isinstance(run.bold[0], InMemory):
            paths.append(run.bold[0])
            continue
        for stored_run in stored.inputs or ():
            is_copy = bool(copy_notes([stored_run, run.inputs]))
            if is_copy and stored_run.bold:
                paths.append(stored_run.bold[0])
    return _real_paths(paths)


def fingerprints_of(runs: Sequence[Run]) -> list[str]:
    """Return a fingerprint of each run on disk, by which it is known even if its files move."""
    return [fingerprint(open_bold(run.bold).data_files) for run in _on_disk(runs)]


def _all_fingerprints(runs: Sequence[Run]) -> set[str]:
    """Return the runs' fingerprints of both kinds that a stored shape may have."""
    fingerprints = set(fingerprints_of(runs))
    for run in _on_disk(runs):
        first_file = open_bold(run.bold[0]).data_files[0]
        fingerprints.add(sampled_fingerprint(first_file))
    return fingerprints


def _file_to_read(path: str) -> str:
    """Return, for our own shape.tsv, the shape.json beside it; and any other file as it is."""
    if path.endswith(".json"):
        return path
    table = read_table(path, "time")
    is_our_table = "response" in table.names and "canonical" in table.names
    if not is_our_table:
        return path
    json_file = Path(path).with_suffix(".json")
    if json_file.is_file():
        in_table = table.complete("response")
        in_json = read_record(json_file, Shape).response
        if in_table.shape == in_json.shape:
            absolute_tolerance = _TABLE_TOLERANCE * in_json.max()
            if np.allclose(in_table, in_json, rtol=_TABLE_TOLERANCE, atol=absolute_tolerance):
                return str(json_file)
    raise InputError(
        f"{path} is a table of learned curves, and does not say which runs they came from or what "
        f"form they have. Give the {json_file.name} that was written with it. For a response of "
        "your own, give a table of 'time' and that one column."
    )


def method_for(path: FilePath) -> str:
    """Return the --method that uses all that a file of shapes has: "local" or "adaptive"."""
    shape_file = _file_to_read(os.fspath(path))
    if shape_file.endswith(".json") and read_record(shape_file, Shape).local:
        return "local"
    return "adaptive"


def _members_with(runs: Sequence[Run], stored: Shape) -> list[Member]:
    """Return the study's subjects that any of these runs belonged to, also if the files moved."""
    if not stored.study or not stored.study.subjects:
        return []
    fingerprints = _all_fingerprints(runs)
    paths = _paths_of(runs, stored)
    members = []
    for member in stored.study.subjects:
        if fingerprints.intersection(member.fingerprints) or paths & _real_paths(member.bold):
            members.append(member)
    return members


def _was_learned_from(runs: Sequence[Run], stored: Shape) -> bool:
    """Say whether the shape lists any of these runs as its source, by path or by fingerprint."""
    shared_paths = _real_paths(stored.learned_from) & _paths_of(runs, stored)
    shared_fingerprints = _all_fingerprints(runs).intersection(stored.fingerprints or ())
    return bool(shared_paths or shared_fingerprints)


def held_out_from(stored: Shape, number: int) -> SuppliedShape:
    """Return what a study learned without the subjects whose `held_out` is this `number`."""
    assert stored.study
    held_out = stored.study.held_out[number]
    times = stored.study.times

    def interpolate(values: Array | None) -> Response | None:
        if values is None:
            return None
        return Response.from_samples(times, values)

    parcels = {label: interpolate(values) for label, values in held_out.parcels.items()}
    return SuppliedShape(interpolate(held_out.whole), "other subjects", parcels)


def supplied_shape(runs: Sequence[Run], options: AdaptiveOptions) -> SuppliedShape:
    """Read the shape that `--shape` gives these runs, or refuse it.

    Runs that took part in a study's shape get the one that was learned without their subject.
    """
    path = _file_to_read(options.shape or "")
    whole = read_responses(path)
    must_hold_out = options.inference == "held-out"
    inference = "supplied" if must_hold_out else options.inference
    if whole.count != 1:
        raise InputError(f"{path} has {whole.count} responses, where --shape needs one.")
    if not path.endswith(".json"):
        return SuppliedShape(whole, inference)

    stored = read_record(path, Shape)
    members = _members_with(runs, stored) if must_hold_out else []
    if len({member.held_out for member in members}) > 1:
        raise InputError(
            f"{path} took these runs for different subjects, so each had a say in the other's "
            "shape. Learn it again with --subjects, or fit them apart."
        )
    if members and members[0].held_out is not None:
        held_out = held_out_from(stored, members[0].held_out)
        return replace(held_out, member=members[0], local=stored.local, path=path)
    is_source = _was_learned_from(runs, stored)
    if must_hold_out and (members or is_source):
        raise LearnedFromTheseRuns(
            f"{path} was learned from these very runs, so p-values would be too small. "
            "Leave out --shape, or accept that with --inference same-data."
        )
    if whole.whole_trial and abs(stored.trial_duration - unit_duration(runs)) > _DURATION_TOLERANCE:
        raise InputError(
            f"{path} is the response to trials of {stored.trial_duration:g} s, unlike these."
        )
    parcels: dict[int, Response | None] = {}
    for label, curve in stored.parcels.items():
        parcels[label] = stored.interpolated(curve.response, path)
    return SuppliedShape(whole, inference, parcels, local=stored.local, path=path)


def supplied_responses(runs: Sequence[Run], supplied: SuppliedShape) -> ResponseFile | None:
    """Open each location's responses, if the shape has them. They must be in the runs' space."""
    if supplied.local is None:
        return None
    file = ResponseFile.beside(supplied.path, supplied.local)
    space = open_run(runs[0]).space
    if not file.sets.space.matches(space):
        raise InputError(
            f"The responses of {supplied.path} were learned on {file.sets.space.description}, and "
            f"{runs[0].bold[0]} has {space}. Give data in that space, with the same --atlas if "
            "there was one, or use --method adaptive for the study's one shape."
        )
    return file


def check_supplied(runs: Sequence[Run], options: OptionsInForce, method: str) -> None:
    """Refuse a `--shape` that cannot serve these runs, before any long work."""
    adaptive_options = options[AdaptiveOptions].resolved(options[LearningOptions])
    if not adaptive_options.shape:
        return
    supplied = supplied_shape(runs, adaptive_options)
    if method == "local":
        supplied_responses(runs, supplied)
