"""What the two levels of `dmopt bids` share."""

import argparse
from collections.abc import Iterable, Mapping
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
from ..arguments import given
from ..console import say


def subjects_of(arguments: argparse.Namespace) -> list[str]:
    return [label.removeprefix("sub-") for label in arguments.participant_label]


def correction_of(arguments: argparse.Namespace) -> CorrectionOptions:
    return CorrectionOptions.of(given(arguments, [CorrectionOptions]))


def model_of(arguments: argparse.Namespace) -> StatsModel | None:
    return read_stats_model(arguments.model) if arguments.model else None


def query_of(arguments: argparse.Namespace, model: StatsModel | None) -> Query:
    derivatives = inside_derivatives(
        arguments.derivatives or find_derivatives(arguments.bids_dir, arguments.out)
    )
    if not derivatives.is_dir():
        raise InputError(
            f"{derivatives} is not a folder. Check --derivatives.", ExitCode.MISSING_INPUT
        )
    if not any(
        (folder / "dataset_description.json").exists()
        for folder in (arguments.bids_dir, derivatives)
    ):
        raise InputError(
            f"{arguments.bids_dir} has no dataset_description.json, so it is not a BIDS dataset.",
            ExitCode.INVALID_DATASET,
        )
    check_output(arguments.out, arguments.bids_dir, derivatives)
    check_writable(arguments.out)
    only_sessions = model is not None and model.combines == {"session"}
    return Query(
        arguments.bids_dir,
        derivatives,
        subjects_of(arguments),
        filters_of(arguments),
        arguments.space,
        arguments.sessions == "apart" or (arguments.sessions is None and only_sessions),
        bool(arguments.task_id),
        Exclusions.of(arguments.exclude_run, arguments.keep_scans),
        is_of_infusions=bool(given(arguments, [BasisOptions]).get("infusion")),
    )


def with_model(options: dict[str, Any], model: StatsModel | None) -> dict[str, Any]:
    """A model names its own conditions and confounds, and its `meta` nodes weight by precision."""
    if not model:
        return options
    if "infusion" in options:
        raise InputError(
            "--infusion does not go with --model, which says what to model.", ExitCode.USAGE
        )
    for name in names_idle(NoEffectRule.WITH_A_MODEL, FIRST_LEVEL_OPTIONS):
        if name in options:
            raise InputError(
                f"{flag_of(name)} does not go with --model, which says what to model.",
                ExitCode.USAGE,
            )
    combining: dict[str, Any] = {"run_weights": "precision"} if model.combines else {}
    if model.mixes_contrasts:
        combining["write_covariance"] = True
    return {"confound_strategy": "none"} | combining | options


def unused_flags(arguments: argparse.Namespace, used: Iterable[type[Options]]) -> list[str]:
    """A warning, not a refusal, since people run both levels with one set of flags."""
    every = given(
        arguments, (*FIRST_LEVEL_OPTIONS, *LOW_RANK_OPTIONS, TrialOptions, *GROUP_OPTIONS)
    )
    flags = [flag_of(name) for name in every if name not in given(arguments, used)]
    flags += ["--contrast"] * bool(arguments.level == "group" and arguments.contrasts)
    return [f"The {arguments.level} level does not use {', '.join(flags)} here."] if flags else []


def filters_of(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    flags = {
        "task": arguments.task_id,
        "ses": arguments.session_label,
        "desc": arguments.desc,
        "seg": arguments.seg,
    }
    filters: list[Any] = [{key: labels for key, labels in flags.items() if labels}]
    if arguments.bids_filter_file:
        filters.append(read_filter_file(arguments.bids_filter_file))
    return filters


def show_pairs(analysis: Analysis) -> None:
    say(analysis.prefix[:-1])
    for run in analysis.runs:
        say(f"  bold         {run.bold.path}")
        for name, value in (
            ("events", run.events),
            ("confounds", run.confounds),
            ("mask", run.mask),
        ):
            say(f"    {name:<11}{value or 'none'}")


def report_failures(failures: Mapping[str, InputError], finished: int) -> int:
    """Say who failed and why; returns the exit code."""
    for text in folded(f"{key}: {error}" for key, error in failures.items()):
        say(f"dmopt: error: {text}", error=True)
    if failures and finished + len(failures) > 1:
        say(f"{finished} finished and {len(failures)} failed: {', '.join(failures)}", error=True)
    return next((error.code for error in failures.values()), 0)
