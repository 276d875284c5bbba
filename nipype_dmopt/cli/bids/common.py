"""What the two levels of `dmopt bids` share.

An *analysis* is one subject's runs that are combined. Its *prefix*, such as `sub-01_task-faces_`,
starts the names of its files. A *study* is all analyses whose prefixes differ only in the subject.
A `model` is a BIDS Stats Model.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, folded
from ...io.bids.derivative import check_output
from ...io.bids.layout import find_derivatives, inside_derivatives, read_filter_file
from ...io.bids.stats_model import StatsModel, read_stats_model
from ...io.publish import check_writable
from ...options.base import NoEffectRule, Options, flag_of, names_idle
from ...options.checks import FIRST_LEVEL_OPTIONS, LOW_RANK_OPTIONS
from ...options.first_level import BasisOptions
from ...options.group import GROUP_OPTIONS, CorrectionOptions
from ...options.trials import TrialOptions
from ...steps.runs.from_bids import Analysis, Query
from ...steps.runs.left_out import Exclusions
from ..arguments import given_options
from ..console import say

_OPTIONS_OF_BOTH_LEVELS = (*FIRST_LEVEL_OPTIONS, *LOW_RANK_OPTIONS, TrialOptions, *GROUP_OPTIONS)


def key_of(prefix: str) -> str:
    """An analysis's name, which is the `prefix` of its files without the last underscore."""
    return prefix[:-1]


def by_study(analyses: Iterable[Analysis]) -> dict[str, list[Analysis]]:
    """The subjects' analyses, grouped by the prefix that those of one task and space share."""
    studies = defaultdict(list)
    for analysis in analyses:
        studies[analysis.study].append(analysis)
    return studies


def subjects_of(arguments: argparse.Namespace) -> list[str]:
    """The labels of --participant-label, without `sub-`."""
    return [label.removeprefix("sub-") for label in arguments.participant_label]


def correction_of(arguments: argparse.Namespace) -> CorrectionOptions:
    """The correction for many locations that the flags ask for."""
    return CorrectionOptions.of(given_options(arguments, [CorrectionOptions]))


def model_of(arguments: argparse.Namespace) -> StatsModel | None:
    """The Stats Model of --model, if there is one."""
    if arguments.model:
        return read_stats_model(arguments.model)
    return None


def _checked_derivatives(arguments: argparse.Namespace) -> Path:
    """The folder of preprocessed runs. Refuses folders that the app cannot read or write."""
    derivatives = arguments.derivatives or find_derivatives(arguments.bids_dir, arguments.out)
    derivatives = inside_derivatives(derivatives)
    if not derivatives.is_dir():
        raise InputError(
            f"{derivatives} is not a folder. Check --derivatives.", ExitCode.MISSING_INPUT
        )
    folders = (arguments.bids_dir, derivatives)
    if not any((folder / "dataset_description.json").exists() for folder in folders):
        raise InputError(
            f"{arguments.bids_dir} has no dataset_description.json, so it is not a BIDS dataset.",
            ExitCode.INVALID_DATASET,
        )
    check_output(arguments.out, arguments.bids_dir, derivatives)
    check_writable(arguments.out)
    return derivatives


def query_of(arguments: argparse.Namespace, model: StatsModel | None) -> Query:
    """Which runs the flags ask for, and where they are to be found."""
    derivatives = _checked_derivatives(arguments)
    if arguments.sessions:
        sessions_apart = arguments.sessions == "apart"
    else:
        sessions_apart = model is not None and model.combines == {"session"}
    infusion = given_options(arguments, [BasisOptions]).get("infusion")
    return Query(
        bids_dir=arguments.bids_dir,
        derivatives=derivatives,
        subjects=subjects_of(arguments),
        filters=filters_of(arguments),
        space=arguments.space,
        sessions_apart=sessions_apart,
        task_was_named=bool(arguments.task_id),
        exclusions=Exclusions.of(arguments.exclude_run, arguments.keep_scans),
        is_of_infusions=bool(infusion),
    )


def with_model(options: dict[str, Any], model: StatsModel | None) -> dict[str, Any]:
    """The options, with the defaults that a Stats Model implies; refuses those that it overrides.

    A model names its own conditions and confounds, and its `meta` nodes weight by precision.
    """
    if not model:
        return options
    overridden = ["infusion", *names_idle(NoEffectRule.WITH_A_MODEL, FIRST_LEVEL_OPTIONS)]
    for name in overridden:
        if name in options:
            raise InputError(
                f"{flag_of(name)} does not go with --model, which says what to model.",
                ExitCode.USAGE,
            )
    implied: dict[str, Any] = {"confound_strategy": "none"}
    if model.combines:
        implied["run_weights"] = "precision"
    if model.mixes_contrasts:
        implied["write_covariance"] = True
    return implied | options


def notes_on_unused_flags(
    arguments: argparse.Namespace, used_groups: Sequence[type[Options]]
) -> list[str]:
    """A warning that names the options that were given and are not in `used_groups`, if any.

    It is no refusal, since people run both levels with one set of flags.
    """
    used_options = given_options(arguments, used_groups)
    flags = []
    for name in given_options(arguments, _OPTIONS_OF_BOTH_LEVELS):
        if name not in used_options:
            flags.append(flag_of(name))
    if arguments.level == "group" and arguments.contrasts:
        flags.append("--contrast")
    if not flags:
        return []
    return [f"The {arguments.level} level does not use {', '.join(flags)} here."]


def filters_of(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """The filters on entities that a run must pass: the flags', and those of a filter file."""
    labels_by_entity = {
        "task": arguments.task_id,
        "ses": arguments.session_label,
        "desc": arguments.desc,
        "seg": arguments.seg,
    }
    flag_filter = {entity: labels for entity, labels in labels_by_entity.items() if labels}
    filters: list[Any] = [flag_filter]
    if arguments.bids_filter_file:
        filters.append(read_filter_file(arguments.bids_filter_file))
    return filters


def show_pairs(analysis: Analysis) -> None:
    """Print each run of an analysis, with the files that were paired with it."""
    say(key_of(analysis.prefix))
    for run in analysis.runs:
        say(f"  bold         {run.bold.path}")
        say(f"    events     {run.events or 'none'}")
        say(f"    confounds  {run.confounds or 'none'}")
        say(f"    mask       {run.mask or 'none'}")


def report_failures(failures: Mapping[str, InputError], n_finished: int) -> int:
    """Say who failed and why; returns the exit code, which is that of the first failure."""
    if not failures:
        return 0
    messages = [f"{key}: {error}" for key, error in failures.items()]
    for text in folded(messages):
        say(f"dmopt: error: {text}", error=True)
    if n_finished + len(failures) > 1:
        say(f"{n_finished} finished and {len(failures)} failed: {', '.join(failures)}", error=True)
    first_error = next(iter(failures.values()))
    return first_error.code
