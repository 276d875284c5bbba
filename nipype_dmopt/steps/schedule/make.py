"""Search for each run's schedule, judge it beside random ones, and write its events.

A *schedule* is an order of a run's trials, and of the pauses between them. A trial has one event or
several, and each *kind* of event is a column of the design. *Efficiency* is the inverse of the
contrasts' summed variance. See "Schedules" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...forks import in_forks
from ...glm.weighting import Weighting
from ...io.spm.session_info import read_contrast
from ...io.stored.results import Writer
from ...io.stored.schedules import ScheduledRun, Schedules
from ...io.tables.table import write_table
from ...methods.effective.fitted import PlannedFit
from ...methods.effective.spectrum import ar1_spectrum
from ...methods.schedule.rules import Rules, guessed_share, pause_correlation, transitions
from ...methods.schedule.search import Limits, anneal
from ...methods.schedule.trials import Schedule, TrialSet
from ...methods.schedule.variance import ContrastVariance
from ...model.contrasts import Contrast, check_contrasts, resolve
from ...model.design import Experiment, build_design
from ...model.events import convolve_all
from ...model.families import delayed, double_gammas
from ...model.hrf import canonical, in_units
from ...options.schedule import ScheduleOptions
from ...progress import StageProgress

_RANDOM_SCHEDULES = 200  # their median efficiency is then known to about 1 %
# So many of them, those nearest to that median, are also judged by delay. A round choice.
_RANDOM_BY_DELAY = 15
# Seconds by which the true response is late. The range and the step are round choices.
_DELAYS = tuple(np.arange(-3.0, 3.5, 0.5).tolist())
_ONSET_DECIMALS = 3  # milliseconds, as the pauses are
_EFFICIENCY_DECIMALS = 4  # a round choice, which keeps the summary short
_ROUNDING = 1e-9  # a limit that is passed by no more than this is kept


def _read_contrasts(entries: Sequence[Any], kinds: Sequence[str]) -> list[Contrast]:
    """Read the user's contrasts. By default they are each kind of event and each difference."""
    contrasts = [read_contrast(entry, kinds) for entry in entries]
    check_contrasts(contrasts, kinds, 1)
    if contrasts:
        return contrasts
    for kind in kinds:
        contrasts.append(Contrast(kind, ({kind: 1.0},)))
    for first, second in combinations(kinds, 2):
        weights = {first: 1.0, second: -1.0}
        contrasts.append(Contrast(f"{first} - {second}", (weights,)))
    return contrasts


@dataclass(frozen=True)
class _ScheduleProblem:
    """The `rules` that a run's schedule must obey, and the `contrasts` that it is to measure."""

    options: ScheduleOptions
    rules: Rules
    contrasts: Sequence[Contrast]
    tr: float
    volumes: int

    @classmethod
    def of(cls, options: ScheduleOptions, contrast_entries: Sequence[Any]) -> "_ScheduleProblem":
        """Check the user's options and contrasts, and pose the problem."""
        if not (options.conditions and options.tr and options.volumes):
            raise InputError("A schedule needs --conditions, --tr and --volumes.", ExitCode.USAGE)
        trials = TrialSet.of(options.conditions)
        rules = Rules.of(trials, options.tr, options.volumes, options.pause, options.max_repeats)
        contrasts = _read_contrasts(contrast_entries, trials.kinds)
        return cls(options, rules, contrasts, options.tr, options.volumes)

    @cached_property
    def weighting(self) -> Weighting:
        """The weights that the fit will use, under AR(1) noise and with no volume censored."""
        spectrum = ar1_spectrum(self.options.autocorrelation, self.volumes)
        kept = np.ones(self.volumes, bool)
        return Weighting.planned(spectrum, kept, self.tr)

    @cached_property
    def contrast_rows(self) -> Array:
        """All contrasts' rows (rows × kinds of event), scaled so each estimates a trial's peak.

        With p[k] the canonical peak of one trial of kind k, a row c is multiplied by the mean peak
        of its kinds, Σ|c[k]|·p[k] / Σ|c[k]|.
        """
        rows = []
        for contrast in self.contrasts:
            for index in contrast.independent_rows():
                row = contrast.rows[index]
                rows.append([row.get(kind, 0.0) for kind in self.rules.trials.kinds])
        weights = np.array(rows)
        peaks = np.array([canonical().peak(duration)[0] for duration in self._median_durations])
        sizes = np.abs(weights)
        mean_peaks = sizes @ peaks / sizes.sum(axis=1)
        return weights * mean_peaks[:, None]

    @property
    def _median_durations(self) -> list[float]:
        """The median duration of each kind of event, in seconds."""
        trials = self.rules.trials
        medians = []
        for kind in range(len(trials.kinds)):
            durations = trials.durations[trials.columns == kind]
            medians.append(float(np.median(durations)))
        return medians

    def variance(self) -> ContrastVariance:
        """Return what the search minimises: the contrasts' variance, over a family of responses."""
        typical_duration = float(np.median(self._median_durations))
        family = in_units(double_gammas(self.options.hrf_spread), typical_duration)
        return ContrastVariance(
            self.contrast_rows, family, self.weighting, self.tr, self.options.high_pass
        )

    def _canonical_fit(self, schedule: Schedule) -> tuple[Experiment, PlannedFit]:
        """Plan a schedule's fit under the canonical HRF. It refuses an inestimable contrast."""
        conditions = schedule.as_conditions()
        experiment = Experiment.plain(conditions, self.tr, self.volumes, self.options.high_pass)
        design = build_design(experiment)
        resolve(self.contrasts, design)  # for its refusals alone
        n_drift_columns = len(design.names) - self.contrast_rows.shape[1]
        rows = np.pad(self.contrast_rows, ((0, 0), (0, n_drift_columns)))
        return experiment, PlannedFit.of(design.matrix, rows, self.weighting)

    def efficiency_by_delay(self, schedule: Schedule) -> Array:
        """Return the canonical fit's efficiency where the response is late by each of `_DELAYS`.

        A row c has the true effect 1 if the amplitudes are c/‖c‖². With share[row, delay] what the
        fit then reports, and Σ the rows' covariance in units of the noise's variance:

            efficiency[delay] = mean over the rows of max(share, 0)² / tr(Σ)
        """
        experiment, fit = self._canonical_fit(schedule)
        rows = self.contrast_rows
        amplitudes = rows / np.sum(rows**2, axis=1, keepdims=True)
        responses = delayed(canonical(), _DELAYS)
        regressors = convolve_all(experiment.conditions, responses, experiment.frame_times)
        filters = self.weighting.filters(fit.estimators)
        # r is a row, t a volume, k a kind of event and d a delay.
        shares = np.einsum("rt,tkd,rk->rd", filters, regressors, amplitudes)
        squared_shares = np.maximum(shares, 0) ** 2
        return np.mean(squared_shares, axis=0) / np.trace(fit.covariance)

    def standard_errors(self, schedule: Schedule) -> dict[str, float]:
        """Return each t contrast's standard error, as one trial's peak over the noise's SD."""
        contrast_of_row = []
        for contrast in self.contrasts:
            contrast_of_row += [contrast] * len(contrast.independent_rows())
        _, fit = self._canonical_fit(schedule)
        row_errors = np.sqrt(np.diag(fit.covariance)).tolist()
        errors = {}
        for contrast, error in zip(contrast_of_row, row_errors, strict=True):
            if contrast.kind == "t":
                errors[contrast.name] = error
        return errors


class _RandomBaseline:
    """Random schedules under the same rules, to which the efficiencies are relative."""

    def __init__(self, problem: _ScheduleProblem, variance: ContrastVariance) -> None:
        rng = np.random.default_rng([problem.options.seed, 0])  # the runs' streams count from 1
        self.schedules = [problem.rules.random(rng) for _ in range(_RANDOM_SCHEDULES)]
        variances = [variance(schedule) for schedule in self.schedules]
        self.efficiencies = 1 / np.array(variances)
        self.median_efficiency = np.median(self.efficiencies)

        distances = np.abs(self.efficiencies - self.median_efficiency)
        nearest = np.argsort(distances)[:_RANDOM_BY_DELAY]
        by_delay = [problem.efficiency_by_delay(self.schedules[index]) for index in nearest]
        self.efficiency_by_delay = np.median(by_delay, axis=0)

    def relative_by_delay(self, efficiency_by_delay: Array) -> list[float]:
        """Return efficiencies over that of a random schedule whose response is on time."""
        on_time = self.efficiency_by_delay[_DELAYS.index(0.0)]
        return (efficiency_by_delay / on_time).round(_EFFICIENCY_DECIMALS).tolist()


def _write_events(writer: Writer, number: int, schedule: Schedule) -> str:
    """Write the events.tsv of one run, and return its path within the writer's folder.

    It gets the sidecar that BIDS asks for, since `trial` is a column of our own.
    """
    trial_indices, columns, onsets, durations = schedule.events()
    table = {
        "onset": onsets.round(_ONSET_DECIMALS),
        "duration": durations,
        "trial_type": [schedule.trials.kinds[column] for column in columns],
        "trial": (trial_indices + 1).tolist(),
    }
    run_writer = writer.inside(f"run-{number}")
    path = write_table(run_writer.folder / "events.tsv", table)
    description = "The trial's number; the phases of one trial share it"
    run_writer.add(path, trial={"Description": description})
    return f"run-{number}/events.tsv"


def _describe_run(
    schedule: Schedule,
    events_file: str,
    problem: _ScheduleProblem,
    variance: ContrastVariance,
    baseline: _RandomBaseline,
) -> ScheduledRun:
    """Return the summary's entry for one run."""
    streaks = [len(list(streak)) for _, streak in groupby(schedule.sequence)]
    return ScheduledRun(
        events=events_file,
        efficiency=1 / variance(schedule) / baseline.median_efficiency,
        efficiency_by_delay=baseline.relative_by_delay(problem.efficiency_by_delay(schedule)),
        errors=problem.standard_errors(schedule),
        transitions=transitions(schedule).tolist(),
        guessed=guessed_share(schedule),
        pause_correlation=pause_correlation(schedule),
        longest_streak=max(streaks),
    )


def _warnings(problem: _ScheduleProblem, schedules: list[Schedule], limits: Limits) -> list[str]:
    """Warn of poor rules, of runs that are the same, and of runs that are too predictable."""
    notes = problem.rules.notes(problem.tr)
    distinct_schedules = set()
    for schedule in schedules:
        onsets = schedule.onsets.round(_ONSET_DECIMALS)
        distinct_schedules.add((schedule.sequence.tobytes(), onsets.tobytes()))
    if len(distinct_schedules) < len(schedules):
        notes.append("Some runs are the same, since the rules leave so few schedules.")
    if any(limits.excess(schedule).max() > _ROUNDING for schedule in schedules):
        notes.append("No schedule was found within --predictability; these are the nearest to it.")
    return notes


def _summary(
    problem: _ScheduleProblem, runs: list[ScheduledRun], baseline: _RandomBaseline, notes: list[str]
) -> Schedules:
    """Return the record for summary.json."""
    pauses = problem.rules.pauses
    if not len(pauses):  # there is only one trial
        pauses = np.zeros(1)
    random_efficiencies = np.sort(baseline.efficiencies / baseline.median_efficiency)
    random_guessed = [guessed_share(schedule) for schedule in baseline.schedules]
    return Schedules(
        settings=problem.options,
        conditions=problem.rules.trials.names,
        contrasts=problem.contrasts,
        runs=runs,
        pauses=[pauses.min(), pauses.mean(), pauses.max()],
        delays=_DELAYS,
        random_efficiencies=random_efficiencies.round(_EFFICIENCY_DECIMALS).tolist(),
        random_by_delay=baseline.relative_by_delay(baseline.efficiency_by_delay),
        random_guessed=float(np.median(random_guessed)),
        warnings=notes,
    )


def make_schedules(
    options: ScheduleOptions,
    contrasts: Sequence[Any],
    folder: Path,
    cores: int = 1,
    progress: StageProgress = lambda *_: None,
) -> Writer:
    """Search for each run's schedule, and write their events and summary.json.

    A run's schedule depends on the seed and on its number, and not on how many there are.
    """
    problem = _ScheduleProblem.of(options, contrasts)
    variance = problem.variance()
    baseline = _RandomBaseline(problem, variance)
    limits = Limits.of(baseline.schedules, options.predictability)

    def search(number: int) -> Schedule:
        rng = np.random.default_rng([options.seed, number])
        report_share = partial(progress, f"Run {number} of {options.runs}")
        return anneal(problem.rules, variance, limits, rng, report_share)

    run_numbers = range(1, options.runs + 1)
    schedules = in_forks(search, run_numbers, cores, fewest_items=1)

    writer = Writer(folder, {"settings": options})
    runs = []
    for number, schedule in enumerate(schedules, 1):
        events_file = _write_events(writer, number, schedule)
        runs.append(_describe_run(schedule, events_file, problem, variance, baseline))
    notes = _warnings(problem, schedules, limits)
    writer.summary(_summary(problem, runs, baseline, notes))
    return writer
