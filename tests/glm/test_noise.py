"""The default noise model, on fast scans and mixed tissue; and what a fit says of its noise."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import fft, signal

from benchmarks.amplitude import FILTERS, filtered_gain, filtered_run, shifted_on_real_noise
from benchmarks.noise import BOTH, blocks_of_20, fast_scan, few_regions, null_rates, resting
from nipype_dmopt.glm.diagnostics import DetectedBand, pass_band
from nipype_dmopt.glm.estimates import estimate, statistics
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.redundancy import effective_locations
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.studies import SimulatedRun
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import SHAPE, Study, read_tsv, statmap, succeed, write_bold


@pytest.mark.parametrize(
    "case",
    [
        "The same with a heartbeat",
        "TR 0.4 s, breathing dominant, events",
        "A correlated minority, 8 runs of 120",
    ],
)
def test_p_is_honest(case):
    t, _, f, _ = null_rates(case, draws=8 if "minority" in case else 3)
    assert 3.5 < t < 6.5 and 3.5 < f < 6.5


@pytest.mark.parametrize("case", FILTERS)
@pytest.mark.parametrize("method", ["canonical", "optimized"])
def test_filtered_data_keep_what_least_squares_finds(method, case):
    assert filtered_gain(method, 0, case) >= 0.95 * filtered_gain("nilearn-ols", 0, case)


@pytest.mark.parametrize("censored", [0, 0.1])
@pytest.mark.parametrize("case", FILTERS)
def test_a_filter_is_found_and_p_stays_honest(case, censored):
    data, conditions, tr = filtered_run(case, 0, locations=900)
    design = build_design(Experiment.plain(conditions, tr, len(data)))
    design = replace(design, kept=np.random.default_rng(0).random(len(data)) >= censored)
    data = (data * design.kept[:, None]).astype(np.float32)
    assert pass_band(data, design, tr).high == pytest.approx(FILTERS[case][1][-1], rel=0.35)
    z = statistics(estimate(fit_glm(data, design), np.eye(1, len(design.names))).at())["z"]
    assert 0.02 < np.mean(np.abs(z[300:]) > 1.96) < 0.075


def test_a_filter_is_named_and_unfiltered_data_are_not(study):
    assert "filtered" not in study.fit() + Study(size=30).fit()
    for band, words in (((0.1, "low"), "above 0.1"), ((0.04, "high"), "below 0.0")):
        sections = signal.butter(5, *band, output="sos", fs=0.5)
        noise = signal.sosfiltfilt(sections, np.random.default_rng(0).normal(size=(120, 300))).T
        write_bold(study.bold[0], SimulatedRun(100 + noise, [], 2.0), SHAPE)
        assert f"filtered: it has next to no power {words}" in study.fit()


def test_real_scans_are_called_filtered_only_where_they_were(data):
    def is_filtered(scan, tr):
        design = build_design(Experiment.plain([], tr, len(scan)))
        return pass_band(scan.astype(np.float32), design, tr) != DetectedBand(None, None)

    assert not any(is_filtered(scan, 0.72) for scan in resting("studies/hcp_rest_aal"))
    assert not is_filtered(resting("rest")[0], 2.0)
    assert all(is_filtered(scan, 2.0) for scan in resting("studies/nitime_mt"))


@pytest.mark.parametrize("regions", [1, 4])
def test_a_few_resting_regions_have_no_heavy_tail(data, regions):
    z = np.abs([few_regions("spectral", regions, 400, "blocks", seed) for seed in range(300)])
    assert np.mean(z > 1.96) < 0.075 and z.max() < 4.5


def test_the_default_errs_less_than_nilearn_on_real_fast_noise(data):
    ours, theirs = (
        np.mean([shifted_on_real_noise(method, seed, size=0.4) for seed in range(2)])
        for method in ("optimized", "nilearn-ar1")
    )
    assert ours <= 0.8 * theirs


def test_a_peak_that_many_locations_share_is_followed():
    rng, design = np.random.default_rng(0), build_design(Experiment.plain([], 2.0, 300))
    truth = 1 + 4 * np.exp(-(((np.arange(300) - 110) / 25) ** 2))
    noise = fft.idct(rng.normal(size=(300, 500)) * truth[:, None] ** 0.5, axis=0, norm="ortho")
    fit = fit_glm(noise.astype(np.float32), design)
    spectrum = fit.mean_spectrum() * fit.noise.variance.mean()
    np.testing.assert_allclose(spectrum[20:], truth[20:], rtol=0.15)


@pytest.mark.parametrize("groups", [1, 5, 40])
def test_copies_of_a_location_count_once(groups):
    rows = np.repeat(np.random.default_rng(0).normal(size=(2000, groups)), 3, axis=1)
    effective_count = effective_locations(rows, np.empty((2000, 0)), (1, 2, 3))
    assert effective_count == pytest.approx(groups, rel=0.1)


def fast_study(effect=0.0, seed=0):
    """20 s blocks at a TR of 0.72 s, with breathing and a heartbeat."""
    rng, study = np.random.default_rng(seed), Study(0)
    (noise,), tr = fast_scan(rng, BOTH, voxels=1000)
    blocks = blocks_of_20(np.random.default_rng(0), 432, "ab")
    signal = effect * convolve(blocks[0], canonical(), (np.arange(600) + 0.5) * tr)
    run = SimulatedRun(1000 + 10 * (noise + signal), blocks, tr)
    study.bold = [write_bold(Path(f"fast{seed}.nii"), run, (10, 10, 10))]
    study.events = [write_events(Path("blocks.tsv"), blocks)]
    return study


def test_a_model_that_does_not_fit_the_residuals_is_named():
    study = fast_study()
    assert "does not fit the residuals" in study.fit("--noise-model", "ar1")
    assert "residuals" not in study.fit()


def test_a_pilot_plans_with_the_fits_noise():
    pilot = fast_study()
    flags = ["--tr", 0.72, "--volumes", 600, "--alpha", 0.001, "--power", 0.8, "--json"]
    plan = succeed("plan", "--events", *pilot.events, "--pilot", *pilot.bold, *flags).out
    effect = json.loads(plan)["contrasts"][0]["required_in_map_units"]
    assert 0.75 < np.mean(fast_study(effect, seed=1).z(method="optimized") > 3.09) < 0.85


def test_an_infusion_beside_a_curved_drift(study):
    time, study.events = np.linspace(-1, 1, 100), []
    ramp = np.clip((np.arange(100) * 2 + 1 - 80) / 20, 0, 1)
    noise = np.random.default_rng(0).normal(size=(100, 120))
    run = SimulatedRun(1000 + noise + (10 * ramp + 30 * time**2 + 20 * time**3)[:, None], [], 2.0)
    write_bold(study.bold[0], run, (6, 5, 4))
    assert "cannot tell a drug from a slow drift" in study.fit(
        "--infusion", 80, 20, "--drift-order", 3
    )
    assert statmap("out", "infusion", "effect").mean() == pytest.approx(1, abs=0.05)
    assert "drift_order_3" in read_tsv("out/run-1/design.tsv")
