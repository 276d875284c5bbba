"""The report of `dmopt schedule`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import counted
from ..io.stored.records import read_record
from ..io.stored.schedules import Schedules
from ..io.stored.summaries import SUMMARY
from ..io.tables.table import read_table
from .canvas import BLUE, COLOURS, GREY, Picture, curves, short
from .methods_text import with_references
from .page import Page

_RUNS_DRAWN = 6
_SECONDS_DRAWN = 600.0  # more would run together


def _timeline(path: Path, title: str) -> Picture:
    table = read_table(path)
    onsets, durations, kinds = (
        table.numbers("onset"),
        table.numbers("duration"),
        table.text("trial_type"),
    )
    names = sorted(set(kinds))
    end = min(float((onsets + durations).max()) + 5, _SECONDS_DRAWN)

    def paint(axes: Any) -> None:
        for row, name in enumerate(names):
            chosen = np.array(kinds) == name
            spans = np.column_stack([onsets, np.maximum(durations, end / 600)])[chosen]
            axes.broken_barh(
                spans, (row - 0.35, 0.7), color=COLOURS[row % len(COLOURS)], linewidth=0
            )
        axes.set_yticks(range(len(names)), [short(name, 14) for name in names])
        axes.set(title=title, xlabel="time (s)", xlim=(0, end), ylim=(len(names) - 0.5, -0.5))

    return Picture(
        f"{title}: each event's time", paint, 1.1 + 0.28 * len(names), (1.1, 0.55, 0.15, 0.35)
    )


def _among_random(schedules: Schedules) -> Picture:
    def paint(axes: Any) -> None:
        axes.hist(schedules.random_efficiencies, 20, color=GREY, label="random schedules")
        for number, run in enumerate(schedules.runs):
            axes.axvline(run.efficiency, color=BLUE, label=None if number else "yours")
        axes.set(
            title="Higher is better", xlabel="efficiency, over the median's", ylabel="schedules"
        )
        axes.legend(loc="upper center")

    return Picture("Efficiency: yours among random schedules", paint)


def _by_delay(schedules: Schedules) -> Picture:
    delays = np.array(schedules.delays)
    lines = {
        "yours": (delays, np.mean([run.efficiency_by_delay for run in schedules.runs], axis=0)),
        "random": (delays, np.array(schedules.random_by_delay)),
    }
    labels = "the response's delay (s)", "efficiency"
    return curves("Under the canonical HRF", labels, lines, lambda axes: axes.set_ylim(bottom=0))


def _next_conditions(schedules: Schedules) -> list[dict[str, Any]]:
    counts = np.sum([run.transitions for run in schedules.runs], axis=0)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return [
        {"After": name}
        | {f"→ {to}": f"{share:.0%}" for to, share in zip(schedules.conditions, row, strict=True)}
        for name, row in zip(schedules.conditions, shares, strict=True)
    ]


def _sentences(schedules: Schedules) -> list[str]:
    options, (least, mean, greatest) = schedules.settings, schedules.pauses
    streak = max(run.longest_streak for run in schedules.runs)
    return [
        f"Pauses between trials followed a truncated exponential distribution from {least:.2g} to "
        f"{greatest:.2g} s, with a mean of {mean:.2g} s, and no more than {streak} trials of a "
        "condition came in a row.",
        "The order of the trials and of the pauses was chosen by simulated annealing, to minimise "
        "the contrasts' summed variance over a family of haemodynamic responses (Pendse et al. "
        f"2010), under AR(1) noise of {options.autocorrelation:g}"
        + f" and a high-pass filter of {options.high_pass:g} s" * bool(options.high_pass)
        + ".",
    ]


def schedule_page(folder: Path) -> Page:
    schedules = read_record(folder / SUMMARY, Schedules)
    options, runs = schedules.settings, schedules.runs
    about = (
        f"{counted(len(runs), 'run')} of {options.volumes} volumes, at a TR of {options.tr:g} s."
    )
    page = Page("Your schedule", about, schedules.warnings)
    section = page.add("The schedule", "Each run's events are in run-N/events.tsv.")
    for number, run in enumerate(runs[:_RUNS_DRAWN], 1):
        section.draw(_timeline, folder / run.events, f"Run {number}")

    gain = np.mean([run.efficiency for run in runs])
    section = page.add(
        "Efficiency",
        f"It is {gain:.2f} times that of the median random schedule under the same rules, which "
        "would need that much more scanning. Efficiency is one over the summed variance of "
        f"{', '.join(contrast.name for contrast in schedules.contrasts)}.",
        "The second plot is for a fit that assumes the canonical HRF, where the true response is "
        "early or late. It counts the effect that is lost. Learning the response regains most of "
        "it.",
    )
    section.draw(_among_random, schedules).draw(_by_delay, schedules)

    guessed, correlation = np.mean([(run.guessed, run.pause_correlation) for run in runs], axis=0)
    page.add(
        "How well the next trial can be guessed",
        f"The best guess of the next condition, from the present one, is right {guessed:.0%} of "
        f"the time; in a random schedule, {schedules.random_guessed:.0%}. One pause correlates "
        f"with the next at {correlation:.2f}. A lower --predictability trades efficiency for "
        "surprise.",
        rows=_next_conditions(schedules),
    )
    page.add("Methods", *with_references(_sentences(schedules), "The schedule was made with"))
    return page
