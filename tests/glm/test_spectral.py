"""The default noise model, on fast scans and mixed tissue; and what a fit says of its noise."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import fft

from benchmarks.noise import BOTH, blocks_of_20, fast_scan, null_rates
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.simulate.designs import block_design, event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import Simulated
from nipype_dmopt.steps.simulate import write_bold, write_events
from tests.helpers import Study, read_tsv, statmap, succeed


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


def test_the_fit_equals_float64_gls_under_each_voxels_spectrum():
    rng, kept = np.random.default_rng(0), ~np.isin(np.arange(200), [0, 70, 71])
    design = build_design(Experiment.plain(event_design(rng, 200), 1.0, 200))
    design = replace(design, kept=kept)
    data = (50 + ar1_noise(rng, (200, 30), 0.5)).astype(np.float32)
    fit, cosines = fit_glm(data, design), fft.dct(np.eye(200), axis=0, norm="ortho")[:, kept]
    for j in np.flatnonzero(fit.model.share == 0)[:5]:
        precision = np.linalg.inv(cosines.T * fit.spectra[fit.model.first[j]] @ cosines)
        x = design.matrix[kept]
        unscaled = np.linalg.inv(x.T @ precision @ x)
        expected = unscaled @ x.T @ precision @ data[kept, j]
        np.testing.assert_allclose(fit.coefficients[:, j], expected, atol=1e-3)
        np.testing.assert_allclose(fit.covariance[fit.model.first[j]], unscaled, atol=1e-5)


def test_a_late_response_is_not_taken_for_slow_noise():
    rng = np.random.default_rng(1)
    experiment = Experiment.plain(block_design(rng, 600), 2.0, 300)
    late = 3 * convolve(experiment.conditions[0], canonical(3.0), experiment.frame_times)
    data, design = (rng.normal(size=(300, 300)) + late).astype(np.float32), build_design(experiment)
    fits = [fit_glm(data, design, name) for name in ("spectral", "arma11")]
    ours, usual = (fit.model.pick(fit.lag1).mean() for fit in fits)
    assert abs(ours) < 0.05 < 0.15 < usual


def fast_study(effect=0.0, seed=0):
    """20 s blocks at a TR of 0.72 s, with breathing and a heartbeat."""
    rng, study = np.random.default_rng(seed), Study(0)
    (noise,), tr = fast_scan(rng, BOTH, voxels=1000)
    blocks = blocks_of_20(np.random.default_rng(0), 432, "ab")
    signal = effect * convolve(blocks[0], canonical(), (np.arange(600) + 0.5) * tr)
    run = Simulated(1000 + 10 * (noise + signal), blocks, tr)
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
    run = Simulated(1000 + noise + (10 * ramp + 30 * time**2 + 20 * time**3)[:, None], [], 2.0)
    write_bold(study.bold[0], run, (6, 5, 4))
    assert "cannot tell a drug from a slow drift" in study.fit(
        "--infusion", 80, 20, "--drift-order", 3
    )
    assert statmap("out", "infusion", "effect").mean() == pytest.approx(1, abs=0.05)
    assert "drift_order_3" in read_tsv("out/run-1/design.tsv")
