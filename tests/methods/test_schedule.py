"""Schedules obey their rules and are efficient, by a formula that is not ours."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.schedules import (
    DIFFERENCES,
    longest_streak,
    random_events,
    schedule_flags,
    textbook_efficiency,
)
from nipype_dmopt import InputError, ScheduleOptimizer
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.effective.fitted import PlannedFit
from nipype_dmopt.methods.effective.spectrum import ar1_spectrum
from nipype_dmopt.methods.schedule.rules import Rules
from nipype_dmopt.methods.schedule.search import Limits, anneal
from nipype_dmopt.methods.schedule.trials import TrialSet
from nipype_dmopt.methods.schedule.variance import ContrastVariance
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.hrf import canonical
from tests.helpers import assert_refused, read_json, read_tsv, run, succeed


def weighting_of(volumes, tr):
    return Weighting.planned(ar1_spectrum(0.34, volumes), np.ones(volumes, bool), tr)


def pauses_of(events):
    trials = events.assign(end=events.onset + events.duration).groupby("trial")
    return trials.onset.min().to_numpy()[1:] - trials.end.max().to_numpy()[:-1]


@pytest.mark.slow
def test_the_schedule_is_efficient_and_obeys_its_rules():
    flags = [flag for flag in schedule_flags(["a-b", "b-c", "a-c"]) if flag != "--no-report"]
    succeed(*flags, "--out", "out")
    events, rng = read_tsv("out/run-1/events.tsv"), np.random.default_rng(0)
    assert (
        events.trial_type.value_counts().tolist() == [40] * 3
        and longest_streak(events.trial_type) == 3
    )
    assert 1 <= pauses_of(events).min() < 1.1 and 7 < pauses_of(events).max() <= 8
    assert events.onset.min() >= 0 and 480 < events.onset.max() < 495

    usual = np.median([textbook_efficiency(random_events(rng), DIFFERENCES) for _ in range(25)])
    gain, (summary,) = (
        textbook_efficiency(events, DIFFERENCES) / usual,
        read_json("out/summary.json")["runs"],
    )
    assert gain > 1.5 and summary["efficiency"] == pytest.approx(gain, rel=0.1)
    follows = pd.crosstab(events.trial_type.to_numpy()[:-1], events.trial_type.to_numpy()[1:])
    assert follows.to_numpy().tolist() == summary["transitions"]
    assert (
        follows.max(axis=1).sum() / 119 == pytest.approx(summary["guessed"])
        and summary["guessed"] < 0.5
    )
    by_delay, random = (
        np.array(curve)
        for curve in (
            summary["efficiency_by_delay"],
            read_json("out/summary.json")["random_by_delay"],
        )
    )
    assert (by_delay > 1.5 * random).all() and random.argmax() in (5, 6, 7)
    page = Path("out/report.html").read_text()
    assert page.count("data:image/png") == 3 and "could not be" not in page


def test_phases_runs_and_seeds():
    conditions = ["wm:8:cue=1,delay=4-8,probe=2", "catch:4:cue=1,3,end=0"]
    flags = "--conditions", *conditions, "--tr", 1.5, "--volumes", 130, "--pause", 2, 9
    succeed(
        "schedule", *flags, "--contrast", "wm_delay", "--runs", 2, "--out", "out", "--no-report"
    )
    first, second = (read_tsv(f"out/run-{number}/events.tsv") for number in (1, 2))
    assert not first.equals(second) and 2 <= pauses_of(first).min() <= pauses_of(first).max() <= 9
    of_kind = dict(list(first.groupby("trial_type")))
    onsets = {kind: rows.onset.to_numpy() for kind, rows in of_kind.items()}
    delays = of_kind["wm_delay"].duration.to_numpy()
    np.testing.assert_allclose(onsets["wm_probe"], onsets["wm_cue"] + 1 + delays, atol=2e-3)
    np.testing.assert_allclose(onsets["catch_end"], onsets["catch_cue"] + 4, atol=2e-3)
    assert (delays.min(), delays.max()) == (4, 8)

    search = ScheduleOptimizer(
        conditions=conditions, tr=1.5, volumes=130, pause=[2, 9], report=False
    )
    search.inputs.contrasts = [("delay", "T", ["wm_delay"], [1])]
    assert read_tsv(search.run().outputs.events_files[0]).equals(first)

    noise = np.random.default_rng(0).normal(100, 1, (3, 3, 3, 130))
    nib.Nifti1Image(noise, np.eye(4)).to_filename("bold.nii")
    events = "--events", "out/run-1/events.tsv", "--tr", 1.5
    assert "wm_probe" in succeed("plan", *events, "--volumes", 130).out
    succeed("fit", "--bold", "bold.nii", *events, "--out", "fitted", "--no-report")


@pytest.mark.parametrize("tr", [0.72, 2.0])
def test_the_searchs_variance_is_the_fits_under_one_response(tr):
    volumes, rows = int(300 / tr), np.array([[1.0, -1, 0], [0, 0, 1]])
    trials = TrialSet.of(["a:12:0", "b:9:go=2.3,1-2,stop=0.4"])
    schedule = Rules.of(trials, tr, volumes).random(np.random.default_rng(0))
    design = build_design(Experiment.plain(schedule.as_conditions(), tr, volumes)).matrix
    fit = PlannedFit.of(
        design, np.pad(rows, ((0, 0), (0, design.shape[1] - 3))), weighting_of(volumes, tr)
    )
    variance = ContrastVariance(rows, canonical(), weighting_of(volumes, tr), tr, 128.0)
    assert variance(schedule) == pytest.approx(np.trace(fit.covariance), rel=0.015)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 14), min_size=1, max_size=4), st.integers(1, 4), st.integers(0, 99))
def test_any_counts_keep_the_most_in_a_row_or_are_refused(counts, most, seed):
    trials, rng = (
        TrialSet.of([f"c{i}:{n}:{1 + i / 4}" for i, n in enumerate(counts)]),
        np.random.default_rng(seed),
    )
    if max(counts) > most * (sum(counts) - max(counts) + 1):
        with pytest.raises(InputError, match="--max-repeats"):
            Rules.of(trials, 2.0, 150, (1, 6), most)
        return
    rules = Rules.of(trials, 2.0, 150, (1, 6), most)
    variance = ContrastVariance(
        np.eye(len(counts)), canonical(), weighting_of(150, 2.0), 2.0, 128.0
    )
    for schedule in (rules.random(rng), anneal(rules, variance, Limits(1, 1), rng, sweeps=30)):
        assert (
            sorted(schedule.order) == [*range(sum(counts))]
            and longest_streak(schedule.sequence) <= most
        )
        assert sorted(schedule.pauses) == sorted(rules.pauses) and schedule.onsets[-1] < 300


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("a:30:8", "trials of --conditions last 240 s"),
        ("a:30:2 --pause 6 9", "least --pause of 6 s cannot be met"),
        ("a:30:1 b:4:1 --max-repeats 3", "Allow 6"),
        ("a:30:1 --pause 5 2", "MIN MAX"),
        ("a:30", "three parts"),
        ("a:0:1", "count"),
        ("a:3:soon", "no duration"),
        ("a:3:1,2", "no phase has a name"),
        ("a:3:1 a:4:1", "twice"),
        ("a:3:1 --contrast a-z", "'z'"),
        ("a:9:x=0,y=0 --contrast a_x", "cannot be estimated"),
    ],
)
def test_rules_that_cannot_be_met_are_named(flags, words):
    command = "schedule", "--tr", 2, "--volumes", 100, "--out", "out", "--conditions"
    assert_refused(run(*command, *flags.split()), words)
    assert not Path("out").exists()


def test_time_that_the_pauses_cannot_fill_is_warned_of():
    (note,) = Rules.of(TrialSet.of(["a:10:1"]), 2.0, 100, (1, 3)).notes(2.0)
    assert "greatest --pause" in note
