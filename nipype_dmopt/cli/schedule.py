"""Find an efficient order and pauses for an experiment's trials."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from ..options.schedule import ScheduleOptions
from .arguments import add_contrast, add_nprocs, add_options, add_out, given_options
from .console import ThrottledProgress, Warner, say, show_table

if TYPE_CHECKING:
    from ..io.stored.schedules import Schedules

_QUIET_SECONDS = 2.0  # between two lines on the progress of the search


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "dmopt schedule --conditions NAME:COUNT:SECONDS... --tr SECONDS --volumes N --out DIR "
        "[options]"
    )
    common = parser.add_argument_group("the few that matter")
    add_options(parser, common, [ScheduleOptions])
    add_contrast(common, by_default="each condition and each difference of two")
    add_out(common)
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
