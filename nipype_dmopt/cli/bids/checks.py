"""Check every analysis of a BIDS dataset before any is fitted."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...errors import LEFT_OUT, InputError, listing
from ...forks import in_forks
from ...io.bids.stats_model import StatsModel
from ...io.stored.results import Results
from ...io.stored.runs import Run
from ...io.stored.summaries import SUMMARY
from ...options.base import OptionsInForce
from ...options.checks import first_level_options
from ...options.first_level import TimingOptions
from ...resources import cpu_share
from ...steps.first_level.checks import prepare_first_level
from ...steps.runs.from_bids import (
    Analysis,
    DatasetAnalyses,
    Query,
    inputs_of,
    study_conditions,
    with_meshes,
)
from ...steps.runs.gather import RunInputs
from ...steps.runs.voxels import data_gb
from ...workflows.maker import Naming
from ..console import Warner, show_clocks
from .common import show_pairs
from .model import with_basis


def _naming(analysis: Analysis, notes: list[str], *, by_session: bool) -> Naming:
    folder, key = f"sub-{analysis.subject}/", analysis.prefix[:-1]
    sessions = analysis.sessions() if by_session else {}
    return Naming(
        key,
        folder + analysis.prefix,
        [folder + prefix for prefix in analysis.run_prefixes],
        {folder + prefix: runs for prefix, runs in sessions.items() if prefix != analysis.prefix},
        key,
        notes,
    )


def _replaced_runs(out: Path, naming: Naming, inputs: RunInputs) -> list[str]:
    """Warn where new results of the same name leave out runs that the earlier ones had."""
    summary = out / (naming.prefix + SUMMARY)
    with suppress(InputError):
        before = {Path(run.bold[0]).name for run in Results(summary).summary.runs if run.bold}
        if lost := before - {Path(path).name for path in inputs.bold_files}:
            return [f"this replaces earlier results that also had {listing(sorted(lost), 3)}."]
    return []


@dataclass(frozen=True)
class CheckedAnalysis:
    """An analysis that passed its checks, with the size of its largest run in GB."""

    analysis: Analysis
    naming: Naming
    inputs: RunInputs
    size: float
    options: dict[str, Any]
    runs: list[Run]
    is_trials: bool = False
    is_as_checked: bool = False  # whether its inputs and options still give those `runs`


@dataclass(frozen=True)
class _Checked:
    ready: CheckedAnalysis | None
    warnings: list[tuple[str, str]]  # each with what it is about
    failures: dict[str, InputError]


def _prepare(
    inputs: RunInputs, chosen: OptionsInForce, known: Callable[[], list[str]]
) -> tuple[RunInputs, list[Run]]:
    """Other subjects' events are read only if a contrast may name a condition of theirs."""
    try:
        return inputs, prepare_first_level(inputs, chosen)
    except InputError:
        if not inputs.contrasts:
            raise
    inputs = replace(inputs, known_conditions=known())
    return inputs, prepare_first_level(inputs, chosen)


def _check_levels(runs: list[Run], known: Callable[[], list[str]]) -> None:
    """A model declares its conditions, so a mistyped one would only seem empty."""
    present = {each.name for run in runs for each in run.experiment.conditions}
    for name in {name for each in runs[0].contrasts for name in each.terms} - present:
        if (level := re.fullmatch(r"trial_type\.([^.^]+)", name)) and level[1] not in known():
            raise InputError(
                f"The model tests {name!r}, and the events have only {listing(known())}."
            )


def _prepare_model(
    inputs: RunInputs, chosen: OptionsInForce, known: Callable[[], list[str]]
) -> tuple[RunInputs, list[Run], dict[str, InputError]]:
    """Also returns why each contrast cannot be made, where others can."""

    def attempt(contrasts: list[Any]) -> tuple[RunInputs, list[Run]] | InputError:
        try:
            found = _prepare(replace(inputs, contrasts=contrasts), chosen, levels)
            _check_levels(found[1], known)
        except InputError as error:
            return error
        return found

    def levels() -> list[str]:
        return [start + name for name in known() for start in ("", "trial_type.")]

    every = list(inputs.contrasts)
    if not isinstance(whole := attempt(every), InputError):
        return *whole, {}
    sound = next((each for each in every if not isinstance(attempt([each]), InputError)), None)
    if sound is None:
        raise whole
    tried = [(each, attempt([sound, each]) if each is not sound else None) for each in every]
    rest = attempt([each for each, found in tried if not isinstance(found, InputError)])
    if isinstance(rest, InputError):
        raise rest
    names = ((each if isinstance(each, str) else each[0], found) for each, found in tried)
    return *rest, {name: found for name, found in names if isinstance(found, InputError)}


def _check_one(
    analysis: Analysis,
    arguments: argparse.Namespace,
    query: Query,
    model: StatsModel | None,
    options: dict[str, Any],
    conditions_of: Callable[[str], list[str]],
) -> _Checked:
    failures: dict[str, InputError] = {}
    try:
        own, about_basis = with_basis(with_meshes(options, analysis, query), analysis)
        inputs, notes = inputs_of(analysis, chosen := first_level_options(own))
        notes += about_basis
        inputs = replace(inputs, contrasts=[*inputs.contrasts, *(arguments.contrasts or ())])
        known = partial(conditions_of, analysis.runs[0].bold.written.get("task", ""))
        if model:
            inputs, runs, unmade = _prepare_model(inputs, chosen, known)
            failures |= {f"contrast {name}": error for name, error in unmade.items()}
            notes += [f"Contrast {name!r} could not be made." for name in unmade]
        else:
            inputs, runs = _prepare(inputs, chosen, known)
        if not (is_whole := len(runs) == len(analysis.runs)):  # the others' notes would be lost
            notes += [note for note in runs[0].notes if note.startswith(LEFT_OUT)]
            analysis = replace(analysis, runs=[analysis.runs[each.index] for each in runs])
            inputs = replace(
                inputs_of(analysis, chosen)[0],
                contrasts=inputs.contrasts,
                known_conditions=inputs.known_conditions,
            )
    except InputError as error:
        return _Checked(None, [], failures | {analysis.prefix[:-1]: error})
    general = [*(model.notes if model else ()), *analysis.notes]  # these were shown already
    naming = _naming(
        analysis, general + notes, by_session=bool(model and "session" in model.combines)
    )
    notes += [note for each in runs for note in each.notes]
    notes += _replaced_runs(arguments.out, naming, inputs)
    ready = CheckedAnalysis(
        analysis, naming, inputs, data_gb(runs), own, runs, is_as_checked=is_whole
    )
    return _Checked(ready, [(f"{naming.key}: ", note) for note in notes], failures)


def check_analyses(
    arguments: argparse.Namespace,
    query: Query,
    found: DatasetAnalyses,
    model: StatsModel | None,
    options: dict[str, Any],
    warn: Warner,
) -> list[CheckedAnalysis]:
    """The analyses that can run; the others join `found.failures`."""
    timing = first_level_options(options)[TimingOptions]
    conditions_of = cache(lambda task: study_conditions(query, task, timing))
    for analysis in found.analyses if arguments.dry_run else ():
        show_pairs(analysis)
    checked = in_forks(
        lambda analysis: _check_one(analysis, arguments, query, model, options, conditions_of),
        found.analyses,
        arguments.nprocs or (1 if arguments.use_plugin else cpu_share()),
    )
    for each in checked:
        found.failures |= each.failures
    ready = [each.ready for each in checked if each.ready]
    warn.each(note for each in checked for note in each.warnings)
    show_clocks(run.settings for each in ready for run in each.runs)
    return ready
