"""What is wrong with a BIDS dataset's runs, or with the filters that choose among them.

A *filter* maps names of entities to the value, or list of values, that a file must have.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError
from ...io.bids import layout as bids
from ...io.bids.pairing import BidsRunFiles
from ...io.bids.stats_model import StatsModel
from ...io.images.bold import open_bold
from ...io.inheritance import BidsFile
from ...io.tables.table import read_table
from ...options.first_level import TimingOptions

POOLED = ("run", "dir")  # other entities keep runs apart: they may be the same data again
_CHOOSING_THE_KIND = ("desc", "seg")  # the filters that say which kind of file is a run
# Filters on what preprocessing wrote, which raw events files cannot pass.
_OF_THE_OUTPUT = ("space", "res", "den", "desc", "hemi", "suffix", "extension", "seg")


def _require_match(runs: Sequence[BidsFile], name: str, value: Any, request: str) -> None:
    """Refuse a filter's value that no run passes. `request` says where it comes from."""
    if not any(bids.passes(run, {name: value}) for run in runs):
        raise InputError(
            f"No run has {name} = {value!r}, which {request} for. "
            f"One of the runs is {runs[0].path.name}.",
            ExitCode.NOTHING_MATCHED,
        )


def check_filters(
    files: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]], model: StatsModel | None
) -> None:
    """Refuse a filter that no run passes, and a mistyped label beside good ones."""
    kind_filters = []
    for query in filters:
        kind_filters.append({key: query[key] for key in _CHOOSING_THE_KIND if key in query})
    runs = bids.preprocessed_runs(files, kind_filters)
    if not runs:
        return
    for query in filters:
        is_from_model = model is not None and query is model.filters
        for name, choices in query.items():
            if is_from_model:  # of a model's list, one match is enough
                _require_match(runs, name, choices, "the model asks")
            elif isinstance(choices, list):
                for choice in choices:
                    _require_match(runs, name, choice, "was asked")
            else:
                _require_match(runs, name, choices, "was asked")


def _kind_of(file: BidsFile) -> tuple[str | None, ...]:
    """All of a file's name but the entities over which runs are pooled."""
    return (
        bids.prefix_of(file.written, POOLED),
        file.written.get("desc"),
        file.written.get("stat"),
        file.suffix,
        file.extension,
    )


def _stored_volumes(file: BidsFile) -> int:
    return sum(open_bold(file.path).lengths)


def is_concatenated(run: BidsFile, files: Sequence[BidsFile]) -> bool:
    """Whether a run is merely some of the other `files`, joined end to end.

    XCP-D writes the runs joined too, under a name without `run` or `dir`.
    """
    kind = _kind_of(run)
    parts = []
    for file in files:
        if _kind_of(file) == kind and file.entities.items() > run.entities.items():
            parts.append(file)
    if len(parts) < 2:
        return False
    try:
        return _stored_volumes(run) == sum(map(_stored_volumes, parts))
    except InputError:
        return False  # the fit will name a broken file


def hidden_condition_notes(run: BidsRunFiles, options: TimingOptions) -> list[str]:
    """A warning where a run's own events lack the conditions that an inherited file has."""
    if options.condition_column or len(run.all_events) < 2:
        return []
    with suppress(InputError):
        with_conditions = [
            path for path in run.all_events if read_table(path, "onset").find("trial_type")
        ]
        if with_conditions and run.events not in with_conditions:
            inherited = Path(with_conditions[0]).name
            return [
                f"{run.events} has no trial_type. The inherited {inherited} has one, "
                "but in BIDS only the nearest events file counts."
            ]
    return []


def is_events_table(file: BidsFile) -> bool:
    return file.suffix == "events" and file.extension == ".tsv"


def not_preprocessed_notes(
    raw: Sequence[BidsFile], derived: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]]
) -> list[str]:
    """Warnings about one subject's events that belong to no preprocessed run."""
    runs = [file for file in derived if file.suffix == "bold" and file.extension != ".json"]
    runs += bids.preprocessed_runs(derived, [])
    raw_filters = []
    for query in filters:
        raw_filters.append({key: query[key] for key in query if key not in _OF_THE_OUTPUT})
    notes = []
    for file in raw:
        if not is_events_table(file) or file.path.parent.name != "func":
            continue
        if not all(bids.passes(file, query) for query in raw_filters):
            continue
        if not any(file.describes(run, any_part=True) for run in runs):
            notes.append(
                f"{file.path.name} has events and no preprocessed BOLD, so that run is left out. "
                "See whether its preprocessing failed, or its name's entities differ."
            )
    return notes
