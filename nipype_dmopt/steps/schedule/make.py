"""Search for each run's schedule, judge it beside random ones, and write its events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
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

Progress = Callable[[str, float], object]  # is told what is being done, and the share that is
_RANDOM_SCHEDULES = 200  # their median is then known to about 1 %
_RANDOM_BY_DELAY = 15  # those nearest to that median
_DELAYS = tuple(np.arange(-3.0, 3.5, 0.5).tolist())


def _contrasts(given: Sequence[Any], kinds: Sequence[str]) -> list[Contrast]:
    """By default, each kind of event and each difference of two."""
    contrasts = [read_contrast(entry, kinds) for entry in given]
    check_contrasts(contrasts, kinds, 1)
    alone = [Contrast(name, ({name: 1.0},)) for name in kinds]
    pairs = [Contrast(f"{a} - {b}", ({a: 1.0, b: -1.0},)) for a, b in combinations(kinds, 2)]
    return contrasts or alone + pairs


@dataclass(frozen=True)
class _Problem:
    options: ScheduleOptions
    rules: Rules
    contrasts: Sequence[Contrast]
    tr: float
    volumes: int

    @cached_property
    def weighting(self) -> Weighting:
        spectrum = ar1_spectrum(self.options.autocorrelation, self.volumes)
        return Weighting.planned(spectrum, np.ones(self.volumes, bool), self.tr)

    @cached_property
    def rows(self) -> Array:
        """Every contrast's, scaled so that each estimates a trial's peak."""
        trials = self.rules.trials
        weights = np.array([
            [contrast.rows[index].get(kind, 0.0) for kind in trials.kinds]
            for contrast in self.contrasts
            for index in contrast.independent_rows()
        ])  # fmt: skip
        peaks = np.array([canonical().peak(duration)[0] for duration in self._durations])
        return weights * (np.abs(weights) @ peaks / np.abs(weights).sum(axis=1))[:, None]

    @property
    def _durations(self) -> list[float]:
        trials = self.rules.trials
        kinds = range(len(trials.kinds))
        return [float(np.median(trials.durations[trials.columns == kind])) for kind in kinds]

    def variance(self) -> ContrastVariance:
        family = in_units(double_gammas(self.options.hrf_spread), float(np.median(self._durations)))
        return ContrastVariance(self.rows, family, self.weighting, self.tr, self.options.high_pass)

    def _fit(self, schedule: Schedule) -> tuple[Experiment, PlannedFit]:
        """Under the canonical HRF. It refuses a contrast that cannot be estimated."""
        high_pass = self.options.high_pass
        experiment = Experiment.plain(schedule.as_conditions(), self.tr, self.volumes, high_pass)
        design = build_design(experiment)
        resolve(self.contrasts, design)
        rows = np.pad(self.rows, ((0, 0), (0, len(design.names) - self.rows.shape[1])))
        return experiment, PlannedFit.of(design.matrix, rows, self.weighting)

    def by_delay(self, schedule: Schedule) -> Array:
        """The squared share of each row's effect that is reported, over the rows' variance."""
        experiment, fit = self._fit(schedule)
        truths = self.rows / np.sum(self.rows**2, axis=1, keepdims=True)
        responses = delayed(canonical(), _DELAYS)
        regressors = convolve_all(experiment.conditions, responses, experiment.frame_times)
        filters = self.weighting.filters(fit.estimators)
        shares = np.einsum("rt,tkd,rk->rd", filters, regressors, truths)
        return np.mean(np.maximum(shares, 0) ** 2, axis=0) / np.trace(fit.covariance)

    def errors(self, schedule: Schedule) -> dict[str, float]:
        owners = [contrast for contrast in self.contrasts for _ in contrast.independent_rows()]
        errors = np.sqrt(np.diag(self._fit(schedule)[1].covariance)).tolist()
        return {c.name: error for c, error in zip(owners, errors, strict=True) if c.kind == "t"}


def _write_events(writer: Writer, number: int, schedule: Schedule) -> str:
    """With the sidecar that BIDS asks for, since `trial` is a column of our own."""
    trial, columns, onsets, durations = schedule.events()
    table = {
        "onset": onsets.round(3),
        "duration": durations,
        "trial_type": [schedule.trials.kinds[column] for column in columns],
        "trial": (trial + 1).tolist(),
    }
    of_run = writer.inside(f"run-{number}")
    about = {"Description": "The trial's number; the phases of one trial share it"}
    of_run.add(write_table(of_run.folder / "events.tsv", table), trial=about)
    return f"run-{number}/events.tsv"


def _problem(options: ScheduleOptions, contrasts: Sequence[Any]) -> _Problem:
    if not (options.conditions and options.tr and options.volumes):
        raise InputError("A schedule needs --conditions, --tr and --volumes.", ExitCode.USAGE)
    trials = TrialSet.of(options.conditions)
    rules = Rules.of(trials, options.tr, options.volumes, options.pause, options.max_repeats)
    return _Problem(
        options, rules, _contrasts(contrasts, trials.kinds), options.tr, options.volumes
    )


def make_schedules(
    options: ScheduleOptions,
    contrasts: Sequence[Any],
    folder: Path,
    cores: int = 1,
    progress: Progress = lambda *_: None,
) -> Writer:
    """A run's schedule depends on the seed and on its number, and not on how many there are."""
    problem = _problem(options, contrasts)
    rules, variance = problem.rules, problem.variance()
    rng = np.random.default_rng([options.seed, 0])
    random = [rules.random(rng) for _ in range(_RANDOM_SCHEDULES)]
    efficiencies = 1 / np.array(list(map(variance, random)))
    usual, limits = np.median(efficiencies), Limits.of(random, options.predictability)
    typical = np.argsort(np.abs(efficiencies - usual))[:_RANDOM_BY_DELAY]
    random_by_delay = np.median([problem.by_delay(random[index]) for index in typical], axis=0)
    on_time = random_by_delay[_DELAYS.index(0.0)]

    def search(number: int) -> Schedule:
        doing, of_run = (
            f"Run {number} of {options.runs}",
            np.random.default_rng([options.seed, number]),
        )
        return anneal(rules, variance, limits, of_run, lambda share: progress(doing, share))

    schedules = in_forks(search, range(1, options.runs + 1), cores, fewest_items=1)
    writer, notes = Writer(folder, {"settings": options}), rules.notes(problem.tr)
    runs = [
        ScheduledRun(
            events=_write_events(writer, number, schedule),
            efficiency=1 / variance(schedule) / usual,
            efficiency_by_delay=(problem.by_delay(schedule) / on_time).round(4).tolist(),
            errors=problem.errors(schedule),
            transitions=transitions(schedule).tolist(),
            guessed=guessed_share(schedule),
            pause_correlation=pause_correlation(schedule),
            longest_streak=max(len(list(streak)) for _, streak in groupby(schedule.sequence)),
        )
        for number, schedule in enumerate(schedules, 1)
    ]
    if len({(s.sequence.tobytes(), s.onsets.round(3).tobytes()) for s in schedules}) < len(
        schedules
    ):
        notes.append("Some runs are the same, since the rules leave so few schedules.")
    if any(limits.excess(schedule).max() > 1e-9 for schedule in schedules):
        notes.append("No schedule was found within --predictability; these are the nearest to it.")
    pauses = rules.pauses if len(rules.pauses) else np.zeros(1)
    summary = Schedules(
        settings=options,
        conditions=rules.trials.names,
        contrasts=problem.contrasts,
        runs=runs,
        pauses=[pauses.min(), pauses.mean(), pauses.max()],
        delays=_DELAYS,
        random_efficiencies=np.sort(efficiencies / usual).round(4).tolist(),
        random_by_delay=(random_by_delay / on_time).round(4).tolist(),
        random_guessed=float(np.median(list(map(guessed_share, random)))),
        warnings=notes,
    )
    writer.summary(summary)
    return writer
