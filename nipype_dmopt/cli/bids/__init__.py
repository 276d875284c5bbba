"""Run as a BIDS app on fMRIPrep's output."""

import argparse
from importlib import import_module
from typing import Any

from ...errors import ExitCode, InputError
from ...options.base import option_names
from ...options.checks import FIRST_LEVEL_OPTIONS
from ...options.group import GROUP_OPTIONS
from ...options.lowrank import LowRankOptions, SplineOptions
from ...options.responses import ResponseTestOptions
from ...options.trials import TrialOptions
from ..arguments import absolute, add_contrast, add_execution, add_no_report, add_options
from ..help import CommandHelp, add_flag

_LEVELS = ("participant", "group")  # each is a module of this package
_PARTICIPANT_OPTIONS = (*FIRST_LEVEL_OPTIONS, TrialOptions)
_GROUP_LEVEL_OPTIONS = (*GROUP_OPTIONS, ResponseTestOptions, LowRankOptions, SplineOptions)
_NOT_FOR_BIDS = ("timing_format", "event_duration")  # they are about FSL's and AFNI's timing files
_DECLARED_HERE = ("groups", "within", "covariates")  # in the app, their flags name columns

HELP = CommandHelp(
    usage="dmopt bids BIDS_DIR OUT_DIR participant|group [options]",
    description=(
        "Analyse a BIDS study that fMRIPrep has prepared. Run the participant level, and then the "
        "group level with the same OUT_DIR. The confounds are the six motion parameters, unless "
        "you choose others with --confound-strategy."
    ),
    examples={
        "Fit each subject. To check the inputs first, add --dry-run": (
            "dmopt bids raw_bids dmopt_results participant --derivatives fmriprep_output\n"
            "--contrast 'difference=faces-houses' --smoothing-fwhm 5 --learn-from study"
        ),
        "Then test the groups in the column 'diagnosis' of participants.tsv": (
            "dmopt bids raw_bids dmopt_results group --groups diagnosis"
        ),
    },
)


def _add_list(
    section: Any, *flags: str, help: str, metavar: str = "LABEL", common: bool = False
) -> None:
    """Add a flag that takes several words, and may be repeated."""
    add_flag(
        section,
        *flags,
        common=common,
        nargs="+",
        action="extend",
        default=[],
        metavar=metavar,
        help=help,
    )


def _add_main_flags(section: Any) -> None:
    add_flag(
        section,
        "-d",
        "--derivatives",
        common=True,
        type=absolute,
        metavar="DIR",
        help="fMRIPrep's output; by default found under BIDS_DIR",
    )
    _add_list(
        section,
        "--participant-label",
        "--participant_label",
        common=True,
        help="subjects to analyse; by default all",
    )
    _add_list(
        section,
        "-t",
        "--task-id",
        "--task",
        common=True,
        help="tasks to analyse; by default all with events",
    )
    add_flag(
        section,
        "--space",
        common=True,
        metavar="NAME[:res-N]",
        help="by default the only one, else MNI152NLin2009cAsym",
    )
    section.add_argument("-m", "--model", type=absolute, metavar="FILE", help="a BIDS Stats Model")
    add_flag(
        section,
        "--dry-run",
        common=True,
        action="store_true",
        help="list what is paired with what, and stop",
    )
    section.add_argument(
        "--trials", action="store_true", help="also estimate one amplitude for each trial"
    )
    add_contrast(section)
    add_no_report(section)


def _add_run_filters(section: Any) -> None:
    _add_list(section, "--session-label", "--session_label", help="sessions to analyse")
    section.add_argument("--desc", metavar="LABEL", help="the runs' desc entity (default: preproc)")
    section.add_argument(
        "--seg",
        metavar="LABEL",
        help="fit the tables of regions that have this seg or atlas entity",
    )
    section.add_argument(
        "--sessions",
        choices=("pooled", "apart"),
        help="combine runs across sessions, or within each (default: pooled)",
    )
    section.add_argument(
        "--bids-filter-file",
        type=absolute,
        metavar="FILE",
        help="JSON with entities under the key 'bold'",
    )
    _add_list(
        section,
        "--exclude-run",
        metavar="ENTITIES",
        help="leave out the runs that have these, such as sub-01_run-2",
    )
    _add_list(
        section,
        "--keep-scans",
        metavar="COLUMN=VALUE",
        help="use only the runs that have this value in scans.tsv",
    )


def _add_learning_flags(section: Any) -> None:
    add_flag(
        section,
        "--learn-from",
        common=True,
        choices=("subject", "study"),
        help="'study' learns from the other subjects, as we advise for eight or more, and implies "
        "--method local; 'subject' from their own data, by --method adaptive",
    )
    section.add_argument(
        "--learn-only",
        action="store_true",
        help="stop once the study's responses are written, as before a job array",
    )
    section.add_argument(
        "--shape-groups",
        metavar="COLUMN",
        help="learn responses for each value of this column of participants.tsv",
    )


def _add_group_level_flags(section: Any) -> None:
    section.add_argument(
        "--compare",
        nargs=2,
        metavar=("A", "B"),
        help="also find where these two conditions' responses differ",
    )
    add_flag(
        section,
        "--groups",
        common=True,
        dest="group_column",
        metavar="COLUMN",
        help="compare the groups in this column of participants.tsv",
    )
    add_flag(
        section,
        "--within",
        common=True,
        dest="repeated",
        nargs="+",
        metavar=("session", "LEVEL"),
        help="a repeated measure: 'session', or a column of the sessions files; then perhaps its "
        "levels, the baseline first",
    )
    add_flag(
        section,
        "--covariates",
        common=True,
        dest="covariate_sources",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="adjust for these columns of participants.tsv; or for one table's",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bids_dir", type=absolute, metavar="BIDS_DIR", help="the raw dataset, with the events"
    )
    parser.add_argument(
        "out", type=absolute, metavar="OUT_DIR", help="where dmopt writes; not fMRIPrep's folder"
    )
    parser.add_argument(
        "level", metavar="participant|group", help="fit subjects, or test across them"
    )
    main_flags = parser.add_argument_group("the few that matter")
    _add_main_flags(main_flags)
    _add_run_filters(parser.add_argument_group("choosing runs"))
    _add_learning_flags(parser.add_argument_group("responses learned for the study"))
    group_level = parser.add_argument_group("group level")
    _add_group_level_flags(group_level)
    add_options(parser, main_flags, _PARTICIPANT_OPTIONS, skip=_NOT_FOR_BIDS)
    taken_names = [*_DECLARED_HERE, *option_names(_PARTICIPANT_OPTIONS)]
    add_options(parser, group_level, _GROUP_LEVEL_OPTIONS, skip=taken_names)
    add_execution(parser)


def run(arguments: argparse.Namespace) -> int:
    # argparse's `choices` would not give the exit code that the BIDS execution spec asks for.
    if arguments.level not in _LEVELS:
        raise InputError(
            f"The level must be participant or group, not {arguments.level!r}.",
            ExitCode.UNKNOWN_LEVEL,
        )
    if not arguments.bids_dir.is_dir():
        raise InputError(
            f"{arguments.bids_dir} is not a folder. Give the BIDS dataset.", ExitCode.MISSING_INPUT
        )
    level_module = import_module(f".{arguments.level}", __package__)
    return int(level_module.run(arguments))
