"""The default method: a run's own design, optimized."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from benchmarks.amplitude import censored_gain
from benchmarks.first_level import RAPID_DESIGNS, shifted_responses
from benchmarks.group_null import cue_delay_probe, frequent_and_rare, group_null, with_modulator
from nipype_dmopt import DesignOptimizer
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.families import delayed
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.studies import simulate_run
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import Study, assert_same, read_json, read_tsv, statmap, write_bold, write_tsv


def estimators(conditions, **inputs):
    """The conditions' least-squares estimators without and with the added columns."""
    inputs |= {"tr": 2.0, "n_volumes": 200, "design_autocorrelation": 0.0}
    events = write_events(Path("events.tsv"), conditions)
    table = read_tsv(DesignOptimizer(events_files=events, **inputs).run().outputs.design_file)
    ordinary = table.loc[:, ~table.columns.str.startswith("optimized")]
    return [np.linalg.pinv(design)[: len(conditions)] for design in (ordinary, table)]


@pytest.mark.parametrize("design", [*list(RAPID_DESIGNS)[:4], "rare and modulator"])
def test_the_default_is_robust_and_cheap(tmp_path, design):
    over_nilearn, over_canonical, gain, z_kept = shifted_responses(tmp_path, design)
    assert over_nilearn <= 0.8 and over_canonical <= 0.9
    assert gain == pytest.approx(1, abs=0.03)
    assert z_kept >= 0.97


@pytest.mark.parametrize("case", ["a modulator", "frequent − rare"])
@pytest.mark.slow
def test_a_group_test_finds_nothing_that_the_canonical_model_does_not(case):
    usual, ours = group_null(case, ("canonical", "optimized"), (-2.0, 2.0), subjects=12)
    assert (ours <= usual + 0.02).all()


@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize(
    ("design", "null"),
    [(with_modulator, [0, 0, 1]), (frequent_and_rare, [1, -1]), (cue_delay_probe, [1, -1, 0])],
)
def test_a_null_contrast_gains_no_bias(design, null, columns):
    conditions, times = design(np.random.default_rng(0)), np.arange(200) * 2.0 + 1
    usual, ours = estimators(conditions, added_columns=columns, snr=0.5)
    shifted = delayed(canonical(), (-1.0, 1.0))
    signals = sum(convolve(condition, shifted, times) for condition in conditions[:2])
    assert (np.abs(null @ ours @ signals) <= np.abs(null @ usual @ signals) + 0.005).all()
    assert np.linalg.norm(ours[:2] @ signals - 1) < np.linalg.norm(usual[:2] @ signals - 1)


@pytest.mark.parametrize("keep_z", [0.9, 0.97])
def test_keep_z_is_a_floor_for_conditions_differences_and_sums(keep_z):
    conditions = event_design(np.random.default_rng(0), 400, "abc", (9, 14))
    usual, ours = estimators(conditions, keep_z=keep_z, contrasts=["sum=a+b+c", "d=a+b-2*c"])
    rows = np.vstack([np.eye(3), [[1, 1, 1], [1, 1, -2], [1, -1, 0], [1, 0, -1], [0, 1, -1]]])
    kept = np.linalg.norm(rows @ usual, axis=1) / np.linalg.norm(rows @ ours, axis=1)
    assert kept.min() == pytest.approx(keep_z, abs=1e-4)


def test_keep_z_is_not_a_target():
    usual, ours = estimators(event_design(np.random.default_rng(0), 400), keep_z=0.3)
    assert 0.8 < np.linalg.norm(usual[0]) / np.linalg.norm(ours[0]) < 0.97


@pytest.mark.parametrize(("delay", "least"), [(0.0, 0.93), (-6.0, 1.15)])
def test_in_long_blocks_the_columns_cost_little_and_take_up_a_gross_misfit(delay, least):
    study, rng = Study(volumes=120), np.random.default_rng(0)
    blocks = [Condition.of(name, [12 + 28 * i], 18) for i, name in enumerate("abcdefgh")]
    run = simulate_run(rng, blocks, 2.0, 120, np.full((8, 3000), 3.0), delay)
    write_bold(study.bold[0], run, (30, 10, 10))
    write_events(study.events[0], blocks)
    usual, ours = study.z(), study.z(method="optimized")
    assert ours.mean() >= least * usual.mean()


def test_censoring_leaves_the_correction_as_it_is():
    still, moving, ordinary = (
        censored_gain(method, 0, share)
        for method, share in (("optimized", 0), ("optimized", 0.3), ("canonical", 0.3))
    )
    assert moving == pytest.approx(still, abs=0.06) and moving > ordinary + 0.05


def test_a_run_with_no_room_left_says_so():
    study = Study(names="abcdef")
    assert "no room" not in study.fit("--dummy-scans", 50, method="optimized")
    write_tsv(
        "confounds.tsv", {f"c{n}": np.random.default_rng(n).normal(size=100) for n in range(33)}
    )
    said = study.fit("--dummy-scans", 50, "--confounds", "confounds.tsv", method="optimized")
    assert "no room for the optimized design" in said


def test_the_snr_and_the_family_are_options():
    study, times = Study(delay=2.0, size=5, volumes=200), np.arange(0, 32, 0.5)
    late = stats.gamma.pdf(times - 2, 6) - stats.gamma.pdf(times - 2, 16) / 6
    write_tsv("family.tsv", {"time": times, "late": late})
    gains = []
    for flags in (
        ["--snr", 0.1],
        ["--snr", 3],
        ["--snr", 3, "--hrf-family", "half-cosine"],
        ["--snr", 30, "--hrf-table", "family.tsv"],
    ):
        study.fit(*flags, method="optimized")
        gains.append(statmap("out", "a", "effect")[:3].mean() / 20)
    assert gains[0] < 0.75 < min(gains[1:])
    assert gains[3] == pytest.approx(1, abs=0.03)


def test_a_family_of_the_canonical_hrf_alone_adds_nothing(study):
    times = np.arange(0, 32.01, 0.1)
    write_tsv("family.tsv", {"time": times, "usual": canonical().curve(times)[:, 0]})
    assert_same(study.z("--hrf-table", "family.tsv", method="optimized"), study.z())


def test_added_columns_do_not_starve_a_short_run():
    Study(names="abcdefgh", volumes=50).fit(method="optimized")
    assert read_json("out/run-1/summary.json")["dof"] >= 0.8 * (50 - 10)


def test_an_event_at_the_very_end_costs_no_one_their_z():
    rng = np.random.default_rng(0)
    usual, ours = estimators([*event_design(rng, 400), Condition.of("c", [395], 1)])
    assert (np.linalg.norm(usual, axis=1) / np.linalg.norm(ours, axis=1) > 0.9399).all()
