"""`dmopt bids ... group`: one-sample maps, a model's group nodes, and comparisons.

A *fit* is the results that the participant level wrote for a run, or for a subject's combined runs.
Fits are of one *kind* if their names differ only in the subject, and the rest of the name, such as
`task-faces_`, is their `prefix`. A `model` is a BIDS Stats Model, and *nodes* are its nodes. A
*design* is an analysis as by `dmopt group`, with any groups, repeated measure and covariates.
"""

import argparse
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, listing
from ...io.bids.layout import LONG_NAMES, passes
from ...io.bids.stats_model import StatsModel
from ...io.inheritance import BidsFile
from ...io.publish import check_writable, require_finished
from ...io.stored.results import Results
from ...options.base import Options
from ...options.checks import LOW_RANK_OPTIONS
from ...options.first_level import ClusterOptions
from ...options.group import CorrectionOptions, GroupOptions
from ...steps.group.one_sample import one_sample
from ...steps.group.subjects import by_kind, fitted_results
from ..console import Warner, say
from ..running.workspace import workspace
from .common import (
    correction_of,
    filters_of,
    key_of,
    model_of,
    notes_on_unused_flags,
    report_failures,
    subjects_of,
)
from .compare import asks_for_comparison, run_comparisons
from .design import design_flags, run_designs
from .model import publish_test, run_nodes
from .overview import publish_overview

# Filters on these are meant for the preprocessed runs, and not for results.
_KEYS_OF_INPUTS = ("desc", "extension", "suffix", "stat")
_KEYS_OF_SINGLE_RUNS = ("run", "dir", "direction")  # combined results have none


def _has_group_nodes(model: StatsModel | None) -> bool:
    """Whether there is a model with a node across subjects."""
    if model is None:
        return False
    return not all(model.is_within_subjects(node) for node in model.higher)


def _result_filters(
    entry: BidsFile, arguments: argparse.Namespace, model: StatsModel | None
) -> list[dict[str, Any]]:
    """The flags' filters, and those of the model on entities that the results' name has."""
    filters = filters_of(arguments)
    space = (arguments.space or "").split(":")[0]
    if space == "native":
        filters.append({"space": None})
    elif space:
        filters.append({"space": space})
    if model:
        model_filter = {}
        for key, labels in model.filters.items():
            if LONG_NAMES.get(key, key) in entry.written:
                model_filter[key] = labels
        filters.append(model_filter)
    return filters


def _is_selected(fit: Results, arguments: argparse.Namespace, model: StatsModel | None) -> bool:
    """Whether a fit passes the filters of the flags and the model.

    Filters on what the runs were combined across, such as `run`, no longer apply.
    """
    entry = BidsFile.of(Path(f"{fit.prefix}bold"))
    filters = _result_filters(entry, arguments, model)
    ignored_keys = list(_KEYS_OF_INPUTS)
    if not _has_group_nodes(model):
        ignored_keys += _KEYS_OF_SINGLE_RUNS
        has_session = "ses" in entry.written
        needs_session = arguments.sessions == "apart"
        if arguments.sessions and has_session != needs_session:
            return False
    for entity_filter in filters:
        applying = {key: labels for key, labels in entity_filter.items() if key not in ignored_keys}
        if not passes(entry, applying):
            return False
    return True


def _selected_fits(arguments: argparse.Namespace, model: StatsModel | None) -> list[Results]:
    """The participant level's results that the flags ask for, of runs and of their combinations."""
    fits = []
    for fit in fitted_results(arguments.out, subjects_of(arguments)):
        if _is_selected(fit, arguments, model):
            fits.append(fit)
    require_finished(arguments.out, (fit.path for fit in fits))
    return fits


def _refuse_missing_subjects(arguments: argparse.Namespace, fits: list[Results]) -> None:
    """Refuse a label of --participant-label that none of the `fits` has."""
    fitted_labels = {fit.path.parent.name.removeprefix("sub-") for fit in fits}
    missing_labels = [label for label in subjects_of(arguments) if label not in fitted_labels]
    if missing_labels:
        raise InputError(
            f"{arguments.out} has no results for subject {listing(missing_labels)}.",
            ExitCode.NOTHING_MATCHED,
        )


def _has_a_design(arguments: argparse.Namespace, model: StatsModel | None) -> bool:
    """Whether the flags ask for an analysis of the fits as by `dmopt group`.

    With --test, the flags for groups, a repeated measure and covariates are meant for that test.
    --correction and --anatomical ask for one only without a comparison or a model's group nodes.
    """
    if arguments.regions:
        return True
    if design_flags(arguments) and not arguments.test:
        return True
    if asks_for_comparison(arguments) or _has_group_nodes(model):
        return False
    return bool(arguments.correction or arguments.anatomical)


def _warn_of_unused_flags(arguments: argparse.Namespace, warn: Warner) -> None:
    used_groups: list[type[Options]] = [ClusterOptions, CorrectionOptions, GroupOptions]
    if asks_for_comparison(arguments):
        used_groups += LOW_RANK_OPTIONS
    warn(notes_on_unused_flags(arguments, used_groups))


def _run_one_sample(
    arguments: argparse.Namespace, prefix: str, fits: list[Results], warn: Warner
) -> None:
    """Test the mean of the subjects' `fits` of one kind, and publish it."""
    if arguments.dry_run:
        say(f"{key_of(prefix)}: {len(fits)} subjects")
        return
    with workspace() as work:
        writer = one_sample(fits, correction_of(arguments).fdr, work)
        publish_test(arguments, prefix, writer, warn)


def _run_one_samples(
    arguments: argparse.Namespace, fits_by_kind: dict[str, list[Results]], warn: Warner
) -> tuple[dict[str, InputError], int]:
    """Test the mean of each kind of fit; returns the failures, and how many finished."""
    failures = {}
    n_finished = 0
    for prefix, fits in fits_by_kind.items():
        try:
            _run_one_sample(arguments, prefix, fits, warn)
            n_finished += 1
        except InputError as error:
            failures[key_of(prefix)] = error
    return failures, n_finished


def run(arguments: argparse.Namespace) -> int:
    if arguments.fdr is not None and not 0 < arguments.fdr < 1:
        raise InputError(f"--fdr must be between 0 and 1; it is {arguments.fdr:g}.", ExitCode.USAGE)
    check_writable(arguments.out)
    model = model_of(arguments)
    warn = Warner()
    if model:
        warn(model.notes)
    has_comparison = asks_for_comparison(arguments)
    has_design = _has_a_design(arguments, model)
    _warn_of_unused_flags(arguments, warn)

    fits = _selected_fits(arguments, model)
    fits_by_kind = by_kind(fits)
    if fits:
        _refuse_missing_subjects(arguments, fits)
    elif has_design or not has_comparison:  # a comparison alone reads the runs, and needs no fits
        raise InputError(
            f"{arguments.out} holds no matching subjects. Run the participant level first.",
            ExitCode.NOTHING_MATCHED,
        )
    if not arguments.dry_run:
        for prefix, kind_fits in fits_by_kind.items():
            publish_overview(arguments, prefix, kind_fits, warn)

    if model and fits and _has_group_nodes(model):
        failures, n_finished = run_nodes(arguments, model, fits, warn, across_subjects=True)
    else:
        failures, n_finished = _run_one_samples(arguments, fits_by_kind, warn)
    if has_design:
        design_failures, n_designs = run_designs(arguments, fits, warn)
        failures |= design_failures
        n_finished += n_designs
    if has_comparison:
        comparison_failures, n_comparisons = run_comparisons(arguments, model, warn)
        failures |= comparison_failures
        n_finished += n_comparisons
    if n_finished and not arguments.dry_run:
        say(f"The results are in {arguments.out / 'group'}")
    return report_failures(failures, n_finished)
