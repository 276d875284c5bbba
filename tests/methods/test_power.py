"""The power of a trial's effect, against fits of simulated data and SciPy."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.schedules import NOISE, RHO, planned, power_of_order, three_orders
from nipype_dmopt import FirstLevelModel
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_bold, write_image
from tests.helpers import assert_refused, read_tsv, run, succeed, write_tsv

RUN = "--tr", 2, "--volumes", 200, "--alpha", 0.001
PEAK = 0.21  # of a trial of 1 s, for an effect of 1


def plan(*flags):
    return json.loads(succeed("plan", *RUN, "--json", "--events", *flags).out)["contrasts"]


def orders():
    return [write_tsv(f"{name}.tsv", events) for name, events in three_orders().items()]


def conditions_of(events):
    return [Condition.of(name, rows.onset, 1.0) for name, rows in events.groupby("trial_type")]


@pytest.mark.parametrize("order", three_orders())
def test_the_planned_power_is_reached(order):
    for expected, reached in power_of_order(".", three_orders()[order], 600).values():
        assert expected == pytest.approx(reached, abs=0.08)


def test_designs_are_ranked_by_a_trials_effect_and_the_papers_unit_is_warned_of():
    command = "plan", "--events", *orders(), *RUN, "--contrast", "a-b"
    assert [row["rank"] for row in plan(*orders(), "--contrast", "a-b")] == [3, 2, 1]
    printed = succeed(*command, "--effect", 0.5)
    assert printed.out.index("blocked") < printed.out.index("random") < printed.out.index("ABAB")
    assert "rank the designs wrongly" in printed.err and "cannot compare designs" in printed.out
    assert not succeed(*command, "--trial-effect", 0.5).err


def test_the_required_effect_has_the_power_asked_for_and_the_length_follows():
    events = three_orders()["random"]
    needed = planned(".", events, "--alpha", 0.001, "--power", 0.8)["required_trial_effect"]
    whole, half = (
        planned(".", events, "--alpha", 0.001, "--trial-effect", needed / k) for k in (1, 2)
    )
    assert whole["power"] == pytest.approx(0.8) and whole["volumes_needed"] in (200, 201)
    assert half["volumes_needed"] == pytest.approx(800, rel=0.03)


def test_an_f_contrast_has_the_power_of_its_fits():
    events, times = three_orders()["random"][::2], 2.0 * np.arange(200) + 1
    row = plan(write_tsv("e.tsv", events), "--contrast", "a", "any=a;b", "--trial-effect", 0.7)[1]
    course = sum(convolve(condition, canonical(), times) for condition in conditions_of(events))
    data = 100 + 0.7 / PEAK * course + NOISE * ar1_noise(np.random.default_rng(0), (200, 1500), RHO)
    p = (
        FirstLevelModel(2, contrasts=["any=a;b"])
        .fit(data, events)
        .compute_contrast("any", None, "p_value")
    )
    assert row["kind"] == "F" and 0.2 < row["power"] == pytest.approx(np.mean(p < 0.001), abs=0.08)
    assert (
        "any"
        in succeed("plan", "--events", "e.tsv", *RUN, "--contrast", "any=a;b", "--out", "out").out
    )
    assert "could not be" not in Path("out/report.html").read_text()


def test_the_subjects_needed_are_the_fewest_with_scipys_power():
    flags = orders()[1], "--contrast", "a-b", "--trial-effect", 0.3, "--between-sd", 0.25
    (row,) = plan(*flags, "--out", "out")

    def power(subjects, runs=1):
        expected = 0.3 * np.sqrt(subjects / (0.25**2 + row["trial_error"] ** 2 / runs))
        return stats.nct.sf(stats.t.isf(0.001, subjects - 1), subjects - 1, expected)

    assert row["group_power"] == pytest.approx(power(20))
    assert power(row["subjects_needed"] - 1) < 0.8 <= power(row["subjects_needed"])
    table = read_tsv("out/subjects_needed.tsv").set_index("minutes").subjects_needed
    assert power(table[20.0] - 1, 3) < 0.8 <= power(table[20.0], 3)
    assert "subjects needed against minutes" in Path("out/report.html").read_text()


def test_a_pilot_gives_the_spread_over_its_locations():
    rng, sds = np.random.default_rng(0), np.repeat([0.4, 0.6, 1.2], [250, 500, 250])
    series = 100 + sds * ar1_noise(rng, (400, 1000), RHO)
    pilot = write_image(Path("pilot.nii.gz"), series.T.reshape(10, 10, 10, -1), 2.0)
    flags = orders()[1], "--contrast", "a-b", "--trial-effect", 0.5
    (row,) = plan(*flags, "--pilot", pilot)
    quiet, usual, noisy = (plan(*flags, "--noise", sd)[0] for sd in (0.4, 0.6, 1.2))
    overall = (quiet["power"] + 2 * usual["power"] + noisy["power"]) / 4
    assert row["power_over_locations"] == pytest.approx(overall, abs=0.04)
    assert row["required_in_noisiest_tenth"] == pytest.approx(
        noisy["required_trial_effect"], rel=0.08
    )


def test_an_earlier_study_supplies_the_effect_and_both_variances():
    rng, events = np.random.default_rng(0), three_orders()["random"]
    path = write_tsv("e.tsv", events)
    for subject in range(10):
        amplitudes = np.array([rng.normal(3, 1, 216), np.zeros(216)])
        run_data = simulate_run(rng, conditions_of(events), 2.0, 200, amplitudes, noise=1.0)
        bold = write_bold(Path("bold.nii.gz"), run_data, (6, 6, 6))
        flags = "--contrast", "d=a-b", "--no-report", "--out", f"fit{subject}"
        succeed("fit", "--bold", bold, "--events", path, *flags)
    succeed("group", *(f"fit{subject}" for subject in range(10)), "--out", "earlier", "--no-report")
    flags = path, "--contrast", "d=a-b", "--earlier", "earlier"
    (row,), (truth,) = (
        plan(*flags, "--earlier-mask", "fit0/mask.nii.gz"),
        plan(*flags[:3], "--noise", 1),
    )
    assert row["trial_effect"] == pytest.approx(3 * PEAK, rel=0.05)
    assert row["between_sd"] == pytest.approx(PEAK, rel=0.15)
    assert row["trial_error"] == pytest.approx(truth["trial_error"], rel=0.08)
    assert "overstates" in succeed("plan", *RUN, "--events", *flags).err
    assert_refused(run("plan", *RUN, "--events", path, *flags[3:]), "no contrast 'a'")
    assert_refused(run("plan", *RUN, "--events", *flags[:4], "fit0"), "no results of 'dmopt group'")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--between-sd 1", "needs --trial-effect"),
        ("--trial-effect 1 --subjects 9", "needs --between-sd"),
        ("--trial-effect 1 --effect 1", "not both"),
    ],
)
def test_options_that_would_be_ignored_are_refused(flags, words):
    assert_refused(run("plan", "--events", orders()[0], *RUN, *flags.split()), words, code=2)
