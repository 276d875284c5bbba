"""Test fitted subjects: their mean, groups, a repeated measure and covariates."""

import argparse
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from ..options.base import OptionsInForce
from ..options.group import GROUP_OPTIONS
from .arguments import absolute, add_nprocs, add_options, add_out, given_options
from .console import ThrottledProgress, Warner, say, show_table
from .help import CommandHelp, add_flag

if TYPE_CHECKING:
    from ..io.stored.groups import GroupAnalysisSummary
    from ..steps.group.inputs import GroupInputs

_QUIET_SECONDS = 10.0  # between two lines on the progress of a long test

HELP = CommandHelp(
    usage="dmopt group FOLDER... --out DIR [options]",
    description=(
        "Test fitted subjects: their mean, groups, a repeated measure and covariates. "
        "Every t contrast of the fits is tested, two-sided. Each list of labels has one "
        "for each FOLDER. Open report.html in the output folder first."
    ),
    examples={
        "The mean of all subjects": "dmopt group fits/sub-* --out group",
        "Four controls against four patients, with a test of clusters": (
            "dmopt group fits/sub-0[1-8] --correction cluster --out group\n"
            "--groups control control control control patient patient patient patient"
        ),
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=absolute, metavar="FOLDER", help="output folders of 'dmopt fit'"
    )
    main_flags = parser.add_argument_group("the few that matter")
    add_out(main_flags)
    add_flag(
        main_flags,
        "--subjects",
        common=True,
        nargs="+",
        metavar="LABEL",
        help="each folder's subject; by default the sub- label in its path, else one a folder",
    )
    add_options(parser, main_flags, GROUP_OPTIONS)
    add_nprocs(parser.add_argument_group("execution"))


def _show_terms(summary: "GroupAnalysisSummary", name: str) -> None:
    """Print the number of subjects, and a row for each term of each contrast.

    A term is one test in the group's model, such as of the mean or of the groups' difference.
    """
    title = f"{len(summary.cohort.subjects)} subjects"
    if name:
        title = f"{name}: {title}"
    say(title)
    rows = []
    for term in summary.terms:
        effects = "; ".join(term.effects)
        rows.append((term.contrast, term.term, effects, term.survivors, term.least_corrected_p))
    show_table(("contrast", "term", "effect", "locations that pass", "least corrected p"), rows)


def analyse(
    arguments: argparse.Namespace,
    study: "GroupInputs",
    options: OptionsInForce,
    warn: Warner,
    name: str = "",
    links: Mapping[str, str] = {},
) -> None:
    """Run the tests, publish them and say what they found.

    The BIDS app gives a `name`, which is the results' folder under `group/`. `links` are the
    report's links to other pages, by their text.
    """
    from threadpoolctl import threadpool_limits

    from ..io.publish import publish
    from ..io.stored.groups import GroupAnalysisSummary
    from ..io.stored.records import read_record
    from ..io.stored.summaries import SUMMARY
    from ..resources import cpu_share
    from ..steps.group.analysis import run_group
    from .running.workspace import workspace

    prefix = ""
    key = "results"
    if name:
        prefix = f"group/{name}/"
        key = f"group_{name}"
    threads = arguments.nprocs or cpu_share()
    with workspace() as work, threadpool_limits(1):
        progress = ThrottledProgress(_QUIET_SECONDS)
        files = run_group(study, options, work, threads, progress).files
        summary = read_record(work / SUMMARY, GroupAnalysisSummary)
        if not arguments.no_report:
            from ..report.group_analysis import analysis_page
            from ..report.page import write_page_and_figures

            build_page = partial(analysis_page, work / SUMMARY, name, links)
            files += write_page_and_figures(work, build_page, cores=threads)
        sources = {f"{prefix}{path.relative_to(work)}": path for path in files}
        publish(sources, arguments.out, key)
    warn(summary.warnings)
    _show_terms(summary, name)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable
    from ..steps.group.inputs import open_fits, prepare_group

    values = given_options(arguments, GROUP_OPTIONS)
    options = OptionsInForce.of(values, GROUP_OPTIONS)
    check_writable(arguments.out, "group")
    fits = open_fits(arguments.folders)
    study = prepare_group(fits, arguments.subjects or (), options)
    analyse(arguments, study, options, Warner())
    say(f"The results are in {arguments.out}")
    return 0
