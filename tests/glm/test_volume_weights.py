"""Weights for noisy volumes."""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.amplitude import habituation_bias, noisy_volumes_cost, root_ratio
from nipype_dmopt.glm.volume_weights import volume_weights
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.noise import ar1_noise
from nipype_dmopt.simulate.studies import SimulatedRun, simulate_run
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    succeed,
    write_bold,
    write_tsv,
)

NOISY = np.arange(200) % 12 == 5


def weights_of(data):
    design = build_design(Experiment.plain(event_design(np.random.default_rng(1), 400), 2.0, 200))
    return volume_weights(data.astype(np.float32), design)[0]


def with_noisy_volumes(voxels, effect=0.0):
    rng, study = np.random.default_rng(0), Study(volumes=200)
    run = simulate_run(rng, study.conditions[0], 2.0, 200, np.full((2, voxels), effect), 0.0)
    spikes = 4 * run.data.std() * NOISY[:, None] * rng.normal(size=run.data.shape)
    write_bold(study.bold[0], SimulatedRun(run.data + spikes, [], 2.0), (voxels // 20, *SHAPE[1:]))
    return study


def test_weights_are_the_inverse_of_the_volumes_true_variances():
    variances = np.where(NOISY, np.linspace(2, 30, 200), 1)
    noise = np.random.default_rng(0).normal(size=(200, 2000)) * variances[:, None] ** 0.5
    np.testing.assert_allclose(weights_of(noise), 1 / variances, rtol=0.15)


@pytest.mark.parametrize("shared", [0, 1, 10])
def test_stationary_noise_gets_even_weights_however_much_the_locations_share(shared):
    rng = np.random.default_rng(0)
    assert weights_of(ar1_noise(rng, (200, 300)) + shared * ar1_noise(rng, (200, 1))).mean() > 0.95


def test_a_few_regions_get_no_weights():
    noise = np.random.default_rng(0).normal(size=(200, 4)) * np.where(NOISY, 4, 1)[:, None]
    assert (weights_of(noise) == 1).all()


def test_noisy_volumes_cost_little_by_default():
    def cost(flags):
        return root_ratio([noisy_volumes_cost(f"optimized {flags}", 0)])

    assert cost("") <= 1.12 and cost("--volume-weights none") > 1.3


def test_the_written_weights_and_design_reproduce_the_maps():
    study = with_noisy_volumes(120, 2.0)
    flags = ["--noise-model", "ols", "--volume-weights", "auto", "--dummy-scans", 2]
    study.fit(*flags, "--scaling", "none", "--export", "feat", method="optimized")
    weights = read_tsv("out/run-1/volume_weights.tsv").weight.to_numpy()
    assert not weights[:2].any() and weights[NOISY].max() < 0.2 < weights[2:][~NOISY[2:]].min()
    root, data = np.sqrt(weights)[:, None], load(study.bold[0]).reshape(120, -1).T
    beta = np.linalg.lstsq(root * read_tsv("out/run-1/design.tsv").to_numpy(), root * data)[0]
    assert_same(statmap("out", "a", "effect").ravel(), beta[0])
    (feat,) = Path("out").rglob("*.feat")
    assert_same(load(feat / "stats/cope1.nii.gz").ravel(), beta[0])
    assert_same(load(feat / "stats/varcope1.nii.gz"), statmap("out", "a", "variance"))


@pytest.mark.parametrize(("flags", "expected"), [([], "auto"), (["--noise-model", "ols"], "none")])
def test_least_squares_stays_ordinary_unless_weights_are_asked_for(study, flags, expected):
    study.fit(*flags, report=True)
    assert read_json("out/summary.json")["settings"]["volume_weights"] == expected
    assert ("Diedrichsen" in Path("out/report.html").read_text()) == (expected == "auto")


def test_a_pilot_with_noisy_volumes_plans_for_the_weighted_fit():
    pilot = with_noisy_volumes(2000)
    flags = ["--tr", 2, "--volumes", 200, "--alpha", 0.001, "--json"]
    plan = succeed("plan", "--events", *pilot.events, "--pilot", *pilot.bold, *flags).out
    pilot.fit("--alpha", 0.001)
    assert json.loads(plan)["contrasts"][0]["required_in_map_units"] == pytest.approx(
        np.median(statmap("out", "a", "required")), rel=0.05
    )


def test_a_large_motion_spike_is_named_unless_it_is_censored(study):
    motion = np.random.default_rng(0).normal(0, 0.001, size=(100, 6))
    motion[40:, 0] += 3
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    flags = "--confounds", write_tsv("confounds.tsv", dict(zip(names, motion.T, strict=True)))
    assert "mm at volume 40" in study.fit(*flags)
    assert "the head moved" not in study.fit(*flags, "--fd-threshold", 1)


def test_a_condition_that_habituates_keeps_its_mean_where_everything_responds():
    shifts = [
        habituation_bias("canonical", seed)
        - habituation_bias("canonical --volume-weights none", seed)
        for seed in range(3)
    ]
    assert np.abs(shifts).max() < 0.03


def test_spikes_in_the_pattern_of_the_task_still_lose_their_weight():
    conditions = event_design(np.random.default_rng(1), 400)
    everywhere = np.full((2, 100), 10.0)
    run = simulate_run(np.random.default_rng(0), conditions, 2.0, 200, everywhere, 0.0)
    weights = weights_of(run.data + 10 * run.data.std() * NOISY[:, None])
    assert weights[NOISY].max() < 0.2 < 0.8 < np.median(weights[~NOISY])
