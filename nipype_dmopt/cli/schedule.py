"""Find an efficient order and pauses for an experiment's trials."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from ..options.schedule import ScheduleOptions
from .arguments import add_contrast, add_nprocs, add_options, add_out, given_options
from .console import ThrottledProgress, Warner, say, show_table
from .help import CommandHelp

if TYPE_CHECKING:
    from ..io.stored.schedules import Schedules

_QUIET_SECONDS = 2.0  # between two lines on the progress of the search

HELP = CommandHelp(
    usage=(
        "dmopt schedule --conditions NAME:COUNT:SECONDS... --tr SECONDS\n"
        "--volumes N --out DIR [options]"
    ),
    description=(
        "Find the order of trials and the pauses that measure your contrasts best. Each "
        "run gets an events.tsv, which 'dmopt plan' and 'dmopt fit' read."
    ),
    examples={
        "Two runs, each with 40 faces and 40 houses that last 1 s": (
            "dmopt schedule --conditions faces:40:1 houses:40:1 --tr 2 --volumes 250\n"
            "--contrast 'difference=faces-houses' --runs 2 --out schedule"
        )
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_options(parser, main_flags, [ScheduleOptions])
    add_contrast(main_flags, by_default="each condition and each difference of two")
    add_out(main_flags)
    add_nprocs(parser.add_argument_group("execution"))


def _show_schedules(schedules: "Schedules") -> None:
    """Print a row for each run's schedule."""
    header = "events", "efficiency over a random schedule's", "next trial guessed", "most in a row"
    rows = []
    for schedule in schedules.runs:
        guessed = f"{schedule.guessed:.0%}"
        rows.append((schedule.events, schedule.efficiency, guessed, schedule.longest_streak))
    show_table(header, rows)
    say(f"In a random schedule, {schedules.random_guessed:.0%} can be guessed.")


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable, publish
    from ..io.stored.records import read_record
    from ..io.stored.schedules import Schedules
    from ..io.stored.summaries import SUMMARY
    from ..resources import cpu_share
    from ..steps.schedule.make import make_schedules
    from .running.workspace import workspace

    options = ScheduleOptions.of(given_options(arguments, [ScheduleOptions]))
    check_writable(arguments.out, "schedule")
    with workspace() as work:
        cores = arguments.nprocs or cpu_share()
        progress = ThrottledProgress(_QUIET_SECONDS)
        files = make_schedules(options, arguments.contrasts or (), work, cores, progress).files
        schedules = read_record(work / SUMMARY, Schedules)
        if not arguments.no_report:
            from ..report.page import write_page_and_figures
            from ..report.schedule import schedule_page

            files += write_page_and_figures(work, partial(schedule_page, work))
        sources = {str(path.relative_to(work)): path for path in files}
        publish(sources, arguments.out)

    warn = Warner()
    warn(schedules.warnings)
    _show_schedules(schedules)
    say(f"The results are in {arguments.out}")
    return 0
