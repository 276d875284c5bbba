"""The files of `dmopt schedule`, against the search called directly and dense least squares."""

from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.glm.arma import ar1_spectrum
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.schedule.rules import Rules, guessed_share, pause_correlation, transitions
from nipype_dmopt.methods.schedule.search import Limits, anneal
from nipype_dmopt.methods.schedule.trials import TrialSet
from nipype_dmopt.methods.schedule.variance import ContrastVariance
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import convolve_all
from nipype_dmopt.model.families import delayed, double_gammas
from nipype_dmopt.model.hrf import canonical, in_units
from nipype_dmopt.options.schedule import ScheduleOptions
from nipype_dmopt.steps.schedule.make import make_schedules
from tests.helpers import read_json, read_tsv

OPTIONS = ScheduleOptions(
    conditions=("a:3:0.6-1.4", "b:5:go=2.6,0.7,stop=0.3"),
    tr=1.7,
    volumes=47,
    pause=(1.3, 24.0),
    max_repeats=2,
    runs=2,
    predictability=0.07,
    autocorrelation=0.21,
    high_pass=61.0,
    hrf_spread=0.9,
    seed=7,
)
# The second row of the F contrast repeats its first.
CONTRASTS = ["any=a;2*a;b_stop", "d=2*a-b_go"]
WEIGHTS = np.array([[1, 0, 0], [0, 0, 1], [2, -1, 0]])
PEAKS = [canonical().peak(median_duration)[0] for median_duration in (1.0, 2.6, 0.3)]
ROWS = np.array([row * np.average(PEAKS, weights=np.abs(row)) for row in WEIGHTS])
WEIGHTING = Weighting.planned(ar1_spectrum(0.21, 47), np.ones(47, bool), 1.7)
DELAYS = tuple(np.linspace(-3, 3, 13))


def least_squares(schedule):
    """The rows' standard errors, and the canonical fit's efficiency at each delay."""
    experiment = Experiment.plain(schedule.as_conditions(), 1.7, 47, high_pass=61.0)
    whitening = WEIGHTING.whiten(np.eye(47))
    estimators = ROWS @ np.linalg.pinv(whitening @ build_design(experiment).matrix)[:3]
    variances = estimators**2 @ WEIGHTING.noise
    responses = delayed(canonical(), DELAYS)
    late = convolve_all(experiment.conditions, responses, experiment.frame_times)
    shares = []
    for row, estimator in zip(ROWS, estimators, strict=True):
        signals = np.einsum("tkd,k->td", late, row / (row @ row))
        shares.append(np.maximum(estimator @ whitening @ signals, 0))
    return np.sqrt(variances), np.mean(np.square(shares), axis=0) / variances.sum()


def test_the_files_hold_each_runs_search_beside_two_hundred_random_schedules():
    reports = []
    writer = make_schedules(
        OPTIONS, CONTRASTS, Path("out"), progress=lambda *report: reports.append(report)
    )
    names = [str(path.relative_to("out")) for path in writer.files]
    of_runs = [f"run-{number}/events.{kind}" for number in (1, 2) for kind in ("tsv", "json")]
    assert names == [*of_runs, "summary.json"]
    assert [stage for stage, share in reports if share == 1] == ["Run 1 of 2", "Run 2 of 2"]

    # The random schedules take the seed's stream 0, and each run that of its number.
    rules = Rules.of(TrialSet.of(OPTIONS.conditions), 1.7, 47, (1.3, 24.0), max_repeats=2)
    variance = ContrastVariance(ROWS, in_units(double_gammas(0.9), 1.0), WEIGHTING, 1.7, 61.0)
    rng = np.random.default_rng([7, 0])
    random = [rules.random(rng) for _ in range(200)]
    second = anneal(rules, variance, Limits.of(random, 0.07), np.random.default_rng([7, 2]))

    places, columns, onsets, durations = second.events()
    events = read_tsv("out/run-2/events.tsv")
    assert list(events) == ["onset", "duration", "trial_type", "trial"]
    assert_allclose(events.onset, onsets, atol=1e-9)
    assert_allclose(events.duration, durations)
    assert list(events.trial_type) == [["a", "b_go", "b_stop"][column] for column in columns]
    assert list(events.trial) == list(places + 1)
    sidecar = read_json("out/run-2/events.json")
    assert "The trial's number" in sidecar["trial"]["Description"]
    assert sidecar["settings"]["hrf_spread"] == 0.9

    efficiencies = np.array([1 / variance(schedule) for schedule in random])
    usual = np.median(efficiencies)
    typical = np.argsort(np.abs(efficiencies - usual))[:15]
    usual_by_delay = np.median([least_squares(random[index])[1] for index in typical], axis=0)
    on_time = usual_by_delay[6]
    summary = read_json("out/summary.json")
    assert summary["settings"] == sidecar["settings"]
    assert summary["conditions"] == ["a", "b"]
    assert [contrast["name"] for contrast in summary["contrasts"]] == ["any", "d"]
    assert_allclose(summary["pauses"], [min(rules.pauses), rules.pauses.mean(), max(rules.pauses)])
    assert_allclose(summary["delays"], DELAYS)
    assert_allclose(summary["random_efficiencies"], np.sort(efficiencies) / usual, atol=6e-5)
    assert_allclose(summary["random_by_delay"], usual_by_delay / on_time, atol=6e-5)
    assert summary["random_guessed"] == pytest.approx(np.median(list(map(guessed_share, random))))
    assert summary["warnings"] == []

    errors, by_delay = least_squares(second)
    assert summary["runs"][1] == {
        "events": "run-2/events.tsv",
        "efficiency": pytest.approx(1 / variance(second) / usual),
        "efficiency_by_delay": pytest.approx(by_delay / on_time, abs=6e-5),
        "errors": pytest.approx({"d": errors[2]}),
        "transitions": transitions(second).tolist(),
        "guessed": pytest.approx(guessed_share(second)),
        "pause_correlation": pytest.approx(pause_correlation(second)),
        "longest_streak": max(len(list(streak)) for _, streak in groupby(second.sequence)),
    }


def summary_of(conditions, contrasts=(), **options):
    options = {"tr": 1.7, "volumes": 23, "hrf_spread": 0.9} | options
    make_schedules(ScheduleOptions(conditions=conditions, **options), contrasts, Path("out"))
    return read_json("out/summary.json")


def test_a_lone_trial_has_no_pauses_and_the_default_contrasts():
    summary = summary_of(("a:1:go=1,7,stop=2",), runs=2)
    contrasts = {contrast["name"]: contrast["rows"] for contrast in summary["contrasts"]}
    assert contrasts == {
        "a_go": [{"a_go": 1}],
        "a_stop": [{"a_stop": 1}],
        "a_go - a_stop": [{"a_go": 1, "a_stop": -1}],
    }
    assert summary["pauses"] == [0, 0, 0]
    (warning,) = summary["warnings"]
    assert warning.startswith("Some runs are the same")


def test_time_that_the_pauses_cannot_fill_is_given_in_volumes():
    # Of 85 s, 4 come first and the trials take 5. So 66 s, or 38 volumes, follow the usual 10.
    (warning,) = summary_of(("a:2:1",), volumes=50, pause=(3, 3), predictability=0)["warnings"]
    assert "scan 38 volumes fewer" in warning


@pytest.mark.parametrize("missing", [{"conditions": ()}, {"tr": None}, {"volumes": None}])
def test_conditions_tr_and_volumes_are_all_needed(missing):
    with pytest.raises(InputError, match="^A schedule needs --conditions") as refusal:
        summary_of(**{"conditions": ("a:2:1",)} | missing)
    assert refusal.value.code == ExitCode.USAGE


@pytest.mark.parametrize(
    ("contrasts", "words"),
    [
        (["a_x"], "'a_x' cannot be estimated"),
        ([("d", "T", ["z"], [1])], "'z'"),
        ([("d", "T", ["a_x"], [1], [1, 1])], "1 run"),
    ],
)
def test_a_contrast_that_no_schedule_can_measure_is_refused(contrasts, words):
    with pytest.raises(InputError, match=words):
        summary_of(("a:1:x=0,y=0",), contrasts)
