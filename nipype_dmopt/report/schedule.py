"""The report of `dmopt schedule`.

A *schedule* is one run's order of trials and its pauses. Its *efficiency* is one over the
contrasts' summed variance, given relative to the median random schedule's (docs/methods.md,
"Schedules").
"""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import counted
from ..io.stored.records import read_record
from ..io.stored.schedules import Schedules
from ..io.stored.summaries import SUMMARY
from ..io.tables.table import read_table
from .canvas import BLUE, GREY, Margins, Picture, curves, nth_colour, shortened
from .methods_text import with_references
from .page import Page

_RUNS_DRAWN = 6
_SECONDS_DRAWN = 600.0  # more would run together
_SECONDS_AFTER_EVENTS = 5  # room at the right of a timeline
_SHORTEST_EVENT = 600  # an event's bar is at least the timeline's length divided by this


def _timeline_figure(events_file: Path, title: str) -> Picture:
    """Draw each event of a run as a bar, in a row for its condition."""
    table = read_table(events_file)
    onsets = table.numbers("onset")
    durations = table.numbers("duration")
    trial_types = table.text("trial_type")
    conditions = sorted(set(trial_types))
    n_conditions = len(conditions)
    last_offset = float((onsets + durations).max())
    end = min(last_offset + _SECONDS_AFTER_EVENTS, _SECONDS_DRAWN)

    def paint(axes: Any) -> None:
        widths = np.maximum(durations, end / _SHORTEST_EVENT)
        bars = np.column_stack([onsets, widths])
        for row, condition in enumerate(conditions):
            in_condition = np.array(trial_types) == condition
            colour = nth_colour(row)
            axes.broken_barh(bars[in_condition], (row - 0.35, 0.7), color=colour, linewidth=0)
        labels = [shortened(condition, max_length=14) for condition in conditions]
        axes.set_yticks(range(n_conditions), labels)
        axes.set(title=title, xlabel="time (s)", xlim=(0, end), ylim=(n_conditions - 0.5, -0.5))

    height = 1.1 + 0.28 * n_conditions
    return Picture(f"{title}: each event's time", paint, height, Margins(left=1.1))


def _among_random_figure(schedules: Schedules) -> Picture:
    """Mark each run's efficiency on a histogram of random schedules'."""

    def paint(axes: Any) -> None:
        axes.hist(schedules.random_efficiencies, bins=20, color=GREY, label="random schedules")
        for index, run in enumerate(schedules.runs):
            label = "yours" if index == 0 else None
            axes.axvline(run.efficiency, color=BLUE, label=label)
        axes.set(
            title="Higher is better", xlabel="efficiency, over the median's", ylabel="schedules"
        )
        axes.legend(loc="upper center")

    return Picture("Efficiency: yours among random schedules", paint)


def _by_delay_figure(schedules: Schedules) -> Picture:
    """Plot the efficiency of a canonical fit against the true response's delay."""

    def start_at_zero(axes: Any) -> None:
        axes.set_ylim(bottom=0)

    delays = np.array(schedules.delays)
    efficiencies = [run.efficiency_by_delay for run in schedules.runs]
    lines = {
        "yours": (delays, np.mean(efficiencies, axis=0)),
        "random": (delays, np.array(schedules.random_by_delay)),
    }
    labels = ("the response's delay (s)", "efficiency")
    return curves("Under the canonical HRF", labels, lines, start_at_zero)


def _transition_rows(schedules: Schedules) -> list[dict[str, str]]:
    """Return a row for each condition, with how often each condition comes next."""
    counts = np.sum([run.transitions for run in schedules.runs], axis=0)
    totals = counts.sum(axis=1, keepdims=True)
    all_shares = counts / np.maximum(totals, 1)
    rows = []
    for condition, shares in zip(schedules.conditions, all_shares, strict=True):
        row = {"After": condition}
        for next_condition, share in zip(schedules.conditions, shares, strict=True):
            row[f"→ {next_condition}"] = f"{share:.0%}"
        rows.append(row)
    return rows


def _add_efficiency(page: Page, schedules: Schedules) -> None:
    efficiency = np.mean([run.efficiency for run in schedules.runs])
    contrasts = ", ".join(contrast.name for contrast in schedules.contrasts)
    section = page.add(
        "Efficiency",
        f"It is {efficiency:.2f} times that of the median random schedule under the same rules, "
        "which would need that much more scanning. Efficiency is one over the summed variance of "
        f"{contrasts}.",
        "The second plot is for a fit that assumes the canonical HRF, where the true response is "
        "early or late. It counts the effect that is lost. Learning the response regains most of "
        "it.",
    )
    section.draw(_among_random_figure, schedules)
    section.draw(_by_delay_figure, schedules)


def _add_predictability(page: Page, schedules: Schedules) -> None:
    by_run = [(run.guessed, run.pause_correlation) for run in schedules.runs]
    guessed, correlation = np.mean(by_run, axis=0)
    page.add(
        "How well the next trial can be guessed",
        f"The best guess of the next condition, from the present one, is right {guessed:.0%} of "
        f"the time; in a random schedule, {schedules.random_guessed:.0%}. One pause correlates "
        f"with the next at {correlation:.2f}. A lower --predictability trades efficiency for "
        "surprise.",
        rows=_transition_rows(schedules),
    )


def _methods_sentences(schedules: Schedules) -> list[str]:
    options = schedules.settings
    least, mean, greatest = schedules.pauses
    streak = max(run.longest_streak for run in schedules.runs)
    assumptions = f"AR(1) noise of {options.autocorrelation:g}"
    if options.high_pass:
        assumptions += f" and a high-pass filter of {options.high_pass:g} s"
    return [
        f"Pauses between trials followed a truncated exponential distribution from {least:.2g} to "
        f"{greatest:.2g} s, with a mean of {mean:.2g} s, and no more than {streak} trials of a "
        "condition came in a row.",
        "The order of the trials and of the pauses was chosen by simulated annealing, to minimise "
        "the contrasts' summed variance over a family of haemodynamic responses (Pendse et al. "
        f"2010), under {assumptions}.",
    ]


def schedule_page(folder: Path) -> Page:
    """Build the report of the schedules that were written in `folder`."""
    schedules = read_record(folder / SUMMARY, Schedules)
    options = schedules.settings
    runs = counted(len(schedules.runs), "run")
    subtitle = f"{runs} of {options.volumes} volumes, at a TR of {options.tr:g} s."
    page = Page("Your schedule", subtitle, schedules.warnings)
    section = page.add("The schedule", "Each run's events are in run-N/events.tsv.")
    for number, run in enumerate(schedules.runs[:_RUNS_DRAWN], start=1):
        section.draw(_timeline_figure, folder / run.events, f"Run {number}")
    _add_efficiency(page, schedules)
    _add_predictability(page, schedules)
    sentences = _methods_sentences(schedules)
    page.add("Methods", *with_references(sentences, opening="The schedule was made with"))
    return page
