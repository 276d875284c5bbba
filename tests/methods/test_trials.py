"""Single-trial estimates."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import fft, stats

from benchmarks.trials import recovery
from nipype_dmopt import TrialEstimates
from nipype_dmopt.methods.trials.design import TrialDesign
from nipype_dmopt.methods.trials.estimate import estimate_trials, reliability
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.simulate.noise import ar1_noise
from tests.datasets import surface_file
from tests.helpers import (
    Study,
    assert_refused,
    assert_same,
    load,
    read_json,
    read_tsv,
    run,
    succeed,
    write_tsv,
)


def command(study, *flags, out="out"):
    return [
        "trials",
        "--bold",
        *study.bold,
        "--events",
        *study.events,
        "--out",
        out,
        "--nprocs",
        1,
        "--no-report",
        *flags,
    ]


@pytest.mark.parametrize("flags", ["", "--other-trials by-condition", "--estimator lsa"])
def test_least_squares_equals_a_loop_over_nilearn(study, flags):
    succeed(
        *command(
            study,
            "--method",
            "canonical",
            "--noise-model",
            "ols",
            "--dummy-scans",
            2,
            *flags.split(),
        )
    )
    table, data = read_tsv("out/run-1/trials.tsv"), study.data[0].reshape(120, -1).T[2:]
    effects, variances = (
        load(f"out/run-1/{n}.nii.gz").reshape(120, -1).T for n in ("trials", "trials_variance")
    )
    labels = np.array(
        table.index.astype(str)
        if "lsa" in flags
        else table.condition
        if flags
        else ["x"] * len(table),
        object,
    )
    for index in table.index:
        trial_labels = np.where(table.index == index, "this", labels)
        conditions = [
            Condition.of(name, table.onset[trial_labels == name], 1)
            for name in ("this", *sorted(set(trial_labels) - {"this"}))
        ]
        matrix = build_design(Experiment.plain(conditions, 2.0, 100)).matrix[2:]
        theirs = compute_contrast(
            *run_glm(100 * data / data.mean(axis=0), matrix, "ols"), np.eye(matrix.shape[1])[0]
        )
        assert_same(effects[index], theirs.effect_size(), 2e-4)
        assert_same(variances[index], theirs.effect_variance())
        alone = np.linalg.inv(matrix.T @ matrix)[0, 0] * np.var(matrix[:, 0]) * 98
        assert table.variance_inflation[index] == pytest.approx(alone)


def test_trials_share_the_runs_weights_and_have_each_voxels_own_variance():
    rng = np.random.default_rng(0)
    experiment = Experiment.plain(event_design(rng, 300, "a"), 2.0, 150)
    design = TrialDesign.of(experiment, np.zeros(len(experiment.conditions[0].onsets), int))
    data = np.hstack([ar1_noise(rng, (150, 200), rho) for rho in (0, 0.6)]).astype(np.float32)
    data[70] *= 3
    trials, regressor = (
        estimate_trials(data, design, design.groups, NoiseOptions()),
        design.regressors[:, 5],
    )
    matrix = np.column_stack(
        [regressor, design.base.matrix - np.outer(regressor, np.eye(1, len(design.base.names)))]
    )
    weights = np.outer(trials.weighting.frequencies, trials.weighting.volumes)
    whiten = fft.dct(np.eye(150), axis=0, norm="ortho") * np.sqrt(weights)
    assert_same(trials.effect[5], np.linalg.lstsq(whiten @ matrix, whiten @ data)[0][0])
    for half in np.hsplit(trials.effect / trials.variance**0.5, 2):
        assert np.std(half) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(("delay", "least"), [(0.0, 0.98), (2.0, 1.25)])
def test_a_learned_shape_recovers_amplitudes(delay, least):
    correlations = recovery(Path(), delay)
    assert correlations["adaptive"] >= least * correlations["canonical"] > 0.2


def test_no_label_informs_an_estimate_and_the_interface_agrees():
    study = Study(runs=2, delay=2.0, size=2)
    succeed(*command(study, "--denoise", 2))
    assert read_json("out/shape.json")["used"]
    for path in study.events:
        write_tsv(path, read_tsv(path).assign(trial_type=lambda table: table.index))
    alone = (
        TrialEstimates(bold_files=study.bold, events_files=study.events, denoise=2).run().outputs
    )
    assert_same(load(alone.effect_files[1]), load("out/run-2/trials.nii.gz"), 1e-6)


@pytest.mark.parametrize("estimator", ["lss", "lsa"])
def test_trials_that_cannot_be_estimated_keep_their_place(study, estimator):
    onsets = [199, 60, 10, 120, 260]
    write_tsv(
        study.events[0],
        {"onset": onsets, "duration": 1, "trial_type": list("cabad"), "word": list("vwxyz")},
    )
    moved = write_tsv("c.tsv", {"framewise_displacement": 1.0 * (np.abs(np.arange(100) - 33) < 5)})
    flags = [
        "--confounds",
        moved,
        "--fd-threshold",
        0.5,
        "--confound-strategy",
        "none",
        "--method",
        "canonical",
    ]
    assert "3 of 5 trials cannot" in succeed(*command(study, *flags, "--estimator", estimator)).err
    table = read_tsv("out/run-1/trials.tsv")
    assert ("".join(table.word), "".join(table.condition)) == ("xwyvz", "baacd")
    assert np.isnan(load("out/run-1/trials.nii.gz")).any(axis=(0, 1, 2)).tolist() == [0, 1, 0, 1, 1]


def test_refusals(study):
    write_tsv(study.events[0], {"onset": np.arange(0, 190, 1.5), "duration": 1})
    assert_refused(run(*command(study, "--estimator", "lsa")), "too many trials", "--estimator lss")
    write_tsv(study.events[0], pd.DataFrame(columns=["onset", "duration"]))
    assert_refused(run(*command(study)), "no events")


@pytest.mark.parametrize("kind", ["dtseries.nii", "func.gii"])
def test_surfaces(study, kind):
    succeed(*command(study, "--method", "canonical", out="volume"))
    study.bold = [surface_file(study.data[0].reshape(120, -1, order="F").T, f"run.{kind}")]
    succeed(*command(study, "--method", "canonical"))
    image = nib.load(f"out/run-1/trials.{kind.replace('dtseries', 'dscalar')}")
    effects = np.array(image.agg_data()) if "gii" in kind else image.get_fdata()
    assert_same(effects.T, load("volume/run-1/trials.nii.gz").reshape(120, -1, order="F"))


def test_reliability_is_the_intraclass_correlation():
    effects, labels = np.random.default_rng(0).normal(size=(12, 3)), np.arange(12) % 3
    f = stats.f_oneway(*(effects[labels == k] for k in range(3))).statistic
    assert_same(reliability(effects, labels), (f - 1) / (f + 3))


def test_the_bids_app(dataset):
    study = dataset.add("sub-01_task-x_run-1")
    dataset.add("sub-02_task-x_run-1")
    succeed(*dataset.command("--trials", "--estimator", "lsa"))
    succeed(*command(study, "--method", "canonical", "--estimator", "lsa"))
    ours = load("results/sub-01/sub-01_task-x_run-1_space-MNI305_trials.nii.gz")
    assert_same(ours, load("out/run-1/trials.nii.gz"))
    succeed(*dataset.command(level="group"))
