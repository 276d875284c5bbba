"""Check every analysis of a BIDS dataset before any is fitted.

An *analysis* is one subject's runs that are combined, as of one task in one space. A `model` is a
BIDS Stats Model, and *notes* are warnings. `values`, and `options` where they are a dict, hold the
options by their names.
"""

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
from .common import key_of, show_pairs
from .model import with_basis

# Gives the conditions in any subject's events. It reads them all, so it is called only when needed.
_StudyConditions = Callable[[], list[str]]
_FACTOR_LEVEL = re.compile(r"trial_type\.([^.^]+)")  # a condition as a model's Factor names it


@dataclass(frozen=True)
class CheckedAnalysis:
    """An analysis that passed its checks, with all that its workflow needs."""

    analysis: Analysis
    naming: Naming
    inputs: RunInputs
    run_gb: float  # the size of its largest run
    options: dict[str, Any]
    runs: list[Run]
    is_trials: bool = False  # whether it estimates single trials, and not contrasts
    is_as_checked: bool = False  # whether its inputs and options still give those `runs`


@dataclass(frozen=True)
class _CheckOutcome:
    """What the check of one analysis found. It may have failed, or only some of its contrasts."""

    checked: CheckedAnalysis | None
    prefixed_notes: list[tuple[str, str]]  # each warning, after what it is about
    failures: dict[str, InputError]  # by the analysis's name, or by "contrast NAME"


def _naming(analysis: Analysis, notes: list[str], *, by_session: bool) -> Naming:
    """Where an analysis's results go. With `by_session`, each session's runs are combined too."""
    folder = f"sub-{analysis.subject}/"
    key = key_of(analysis.prefix)
    subsets = {}
    if by_session:
        for prefix, run_indices in analysis.sessions().items():
            if prefix != analysis.prefix:
                subsets[folder + prefix] = run_indices
    return Naming(
        key=key,
        prefix=folder + analysis.prefix,
        run_prefixes=[folder + prefix for prefix in analysis.run_prefixes],
        subsets=subsets,
        title=key,
        notes=notes,
    )


def _notes_on_lost_runs(out: Path, naming: Naming, inputs: RunInputs) -> list[str]:
    """A warning if new results of the same name leave out runs that the earlier ones had."""
    summary_path = out / (naming.prefix + SUMMARY)
    with suppress(InputError):  # there are no earlier results that can be read
        earlier_runs = Results(summary_path).summary.runs
        earlier_names = {Path(run.bold[0]).name for run in earlier_runs if run.bold}
        new_names = {Path(path).name for path in inputs.bold_files}
        lost_names = sorted(earlier_names - new_names)
        if lost_names:
            return [f"this replaces earlier results that also had {listing(lost_names, 3)}."]
    return []


def _prepare(
    inputs: RunInputs, options: OptionsInForce, known_conditions: _StudyConditions
) -> tuple[RunInputs, list[Run]]:
    """The inputs, perhaps with `known_conditions` added, and the checked runs that they give.

    Other subjects' events are read only if a contrast may name a condition of theirs.
    """
    try:
        return inputs, prepare_first_level(inputs, options)
    except InputError:
        if not inputs.contrasts:
            raise
    inputs = replace(inputs, known_conditions=known_conditions())
    return inputs, prepare_first_level(inputs, options)


def _refuse_unknown_levels(runs: list[Run], known_conditions: _StudyConditions) -> None:
    """Refuse a model that tests a trial type which no subject has.

    A model declares its conditions, so a mistyped one would only seem empty.
    """
    present_names = set()
    for run in runs:
        for condition in run.experiment.conditions:
            present_names.add(condition.name)
    tested_names = set()
    for contrast in runs[0].contrasts:
        for name in contrast.terms:
            tested_names.add(name)
    for name in tested_names - present_names:
        level = _FACTOR_LEVEL.fullmatch(name)
        if level and level[1] not in known_conditions():
            raise InputError(
                f"The model tests {name!r}, and the events have only {listing(known_conditions())}."
            )


def _try_model_contrasts(
    inputs: RunInputs,
    options: OptionsInForce,
    known_conditions: _StudyConditions,
    contrasts: list[Any],
) -> tuple[RunInputs, list[Run]] | InputError:
    """The inputs and the checked runs with just these `contrasts` of a model, or their refusal."""

    def known_names() -> list[str]:
        names = []
        for condition in known_conditions():
            names += [condition, f"trial_type.{condition}"]
        return names

    try:
        inputs, runs = _prepare(replace(inputs, contrasts=contrasts), options, known_names)
        _refuse_unknown_levels(runs, known_conditions)
    except InputError as error:
        return error
    return inputs, runs


def _prepare_model(
    inputs: RunInputs, options: OptionsInForce, known_conditions: _StudyConditions
) -> tuple[RunInputs, list[Run], dict[str, InputError]]:
    """The inputs and checked runs with the contrasts that can be made, and the others' errors.

    If no contrast can be made, the refusal of them all is raised.
    """
    attempt = partial(_try_model_contrasts, inputs, options, known_conditions)
    contrasts = list(inputs.contrasts)
    with_all = attempt(contrasts)
    if not isinstance(with_all, InputError):
        return *with_all, {}
    for sound_contrast in contrasts:
        if not isinstance(attempt([sound_contrast]), InputError):
            break
    else:
        raise with_all

    # Each is tried beside one that passes alone: a contrast that is merely skipped, since this
    # subject lacks its condition, would be refused if it stood alone.
    kept_contrasts = []
    errors = {}
    for contrast in contrasts:
        outcome = None
        if contrast is not sound_contrast:
            outcome = attempt([sound_contrast, contrast])
        if isinstance(outcome, InputError):
            name = contrast if isinstance(contrast, str) else contrast[0]
            errors[name] = outcome
        else:
            kept_contrasts.append(contrast)
    with_kept = attempt(kept_contrasts)
    if isinstance(with_kept, InputError):
        raise with_kept
    return *with_kept, errors


def _without_unusable_runs(
    analysis: Analysis, inputs: RunInputs, usable_runs: list[Run], options: OptionsInForce
) -> tuple[Analysis, RunInputs]:
    """An analysis and its inputs, with only the runs that passed the checks."""
    usable_files = [analysis.runs[run.index] for run in usable_runs]
    analysis = replace(analysis, runs=usable_files)
    usable_inputs, _ = inputs_of(analysis, options)
    usable_inputs = replace(
        usable_inputs, contrasts=inputs.contrasts, known_conditions=inputs.known_conditions
    )
    return analysis, usable_inputs


def _check_analysis(
    analysis: Analysis,
    arguments: argparse.Namespace,
    query: Query,
    model: StatsModel | None,
    values: dict[str, Any],
    conditions_of_task: Callable[[str], list[str]],
) -> _CheckOutcome:
    """Check one analysis under the options in `values`. It prints nothing, so it may be forked."""
    failures: dict[str, InputError] = {}
    try:
        values, basis_notes = with_basis(with_meshes(values, analysis, query), analysis)
        options = first_level_options(values)
        inputs, notes = inputs_of(analysis, options)
        notes += basis_notes
        flag_contrasts = arguments.contrasts or ()
        inputs = replace(inputs, contrasts=[*inputs.contrasts, *flag_contrasts])
        task = analysis.runs[0].bold.written.get("task", "")
        known_conditions = partial(conditions_of_task, task)
        if model:
            inputs, runs, contrast_errors = _prepare_model(inputs, options, known_conditions)
            for name, contrast_error in contrast_errors.items():
                failures[f"contrast {name}"] = contrast_error
                notes.append(f"Contrast {name!r} could not be made.")
        else:
            inputs, runs = _prepare(inputs, options, known_conditions)
        has_all_runs = len(runs) == len(analysis.runs)
        if not has_all_runs:
            # The workflow will not see the runs that are left out, so their notes would be lost.
            notes += [note for note in runs[0].notes if note.startswith(LEFT_OUT)]
            analysis, inputs = _without_unusable_runs(analysis, inputs, runs, options)
    except InputError as error:
        failures[key_of(analysis.prefix)] = error
        return _CheckOutcome(None, [], failures)

    # The model's and the analysis's notes were shown already, so they only go with the results.
    model_notes = model.notes if model else ()
    by_session = model is not None and "session" in model.combines
    naming = _naming(analysis, [*model_notes, *analysis.notes, *notes], by_session=by_session)
    for run in runs:
        notes += run.notes
    notes += _notes_on_lost_runs(arguments.out, naming, inputs)
    checked = CheckedAnalysis(
        analysis, naming, inputs, data_gb(runs), values, runs, is_as_checked=has_all_runs
    )
    prefixed_notes = [(f"{naming.key}: ", note) for note in notes]
    return _CheckOutcome(checked, prefixed_notes, failures)


def _cores_for_checks(arguments: argparse.Namespace) -> int:
    if arguments.nprocs:
        return arguments.nprocs
    if arguments.use_plugin:  # its file, which is read later, may allow fewer cores here
        return 1
    return cpu_share()


def check_analyses(
    arguments: argparse.Namespace,
    query: Query,
    dataset: DatasetAnalyses,
    model: StatsModel | None,
    options: dict[str, Any],
    warn: Warner,
) -> list[CheckedAnalysis]:
    """The analyses that can run; the others join `dataset.failures`."""
    timing = first_level_options(options)[TimingOptions]

    @cache
    def conditions_of_task(task: str) -> list[str]:
        return study_conditions(query, task, timing)

    def check(analysis: Analysis) -> _CheckOutcome:
        return _check_analysis(analysis, arguments, query, model, options, conditions_of_task)

    if arguments.dry_run:
        for analysis in dataset.analyses:
            show_pairs(analysis)
    checked_analyses = []
    prefixed_notes = []
    runs = []
    for outcome in in_forks(check, dataset.analyses, _cores_for_checks(arguments)):
        dataset.failures |= outcome.failures
        prefixed_notes += outcome.prefixed_notes
        if outcome.checked:
            checked_analyses.append(outcome.checked)
            runs += outcome.checked.runs
    warn.with_prefixes(prefixed_notes)
    show_clocks(runs)
    return checked_analyses
