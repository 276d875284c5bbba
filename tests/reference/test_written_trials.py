"""The files of `dmopt trials` on an awkward study, read back against a model for every trial."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.datasets import AwkwardStudy
from tests.helpers import TR, VOLUMES, read_json, read_tsv, succeed

from . import from_the_manual as manual
from .test_written_fit import TIMES, assert_map, on_grid, read_map


def trials_by_the_manual(study, index):
    """Fit every trial beside the sum of the others, under the noise of the sum of all."""
    mask = study.masks[index]
    kept = study.kept[index]
    events = read_tsv(study.events[index]).sort_values("onset")
    signal = study.data[index][mask].T
    y = manual.percent(signal, kept)
    summed = manual.ordinary_design([(events["onset"], events["duration"])], TR, VOLUMES)
    noise = manual.pooled_noise(y, summed, TR, kept)
    levels, log_covariance = manual.location_spectra(noise)
    dof = kept.sum() - summed.shape[1]

    estimators = []
    variances = []
    inflations = []
    for onset, duration in zip(events["onset"], events["duration"], strict=True):
        trial = manual.regressor(manual.canonical_hrf(), ([onset], [duration]), TIMES)
        design = np.column_stack([trial, summed[:, 0] - trial, summed[:, 1:]])
        u = manual.estimators(design, noise, kept)[0]
        by_band = noise.bands.member @ (noise.omega * noise.S * u**2)
        shares = by_band / by_band.sum()
        phi = 1 + (3.09**2 + 1) / 4 * max(shares @ log_covariance @ shares - 2 / dof, 0)
        estimators.append(u)
        variances.append(phi * levels @ by_band)
        alone = np.column_stack([trial, np.ones(VOLUMES)])
        inflations.append(unscaled_variance(design[kept]) / unscaled_variance(alone[kept]))

    estimators = np.array(estimators)
    covariance = estimators * noise.omega * noise.S @ estimators.T
    sds = np.sqrt(np.diag(covariance))
    return SimpleNamespace(
        events=events,
        mask=mask,
        mean=on_grid(signal[kept].mean(axis=0), mask),
        effects=on_grid(estimators @ manual.whitening(noise) @ y, mask),
        variances=on_grid(np.array(variances), mask),
        inflations=inflations,
        next_correlations=np.diag(covariance / np.outer(sds, sds), 1),
    )


def unscaled_variance(design):
    """That of the first column's least-squares coefficient, for white noise with an SD of 1."""
    return np.linalg.inv(design.T @ design)[0, 0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return AwkwardStudy(tmp_path_factory.mktemp("awkward"))


@pytest.fixture(scope="module")
def out(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trials") / "out"
    files = ["--bold", *study.bold, "--events", *study.events, "--out", folder]
    succeed("trials", *files, *study.flags, "--method", "canonical", "--nprocs", 1, "--no-report")
    return folder


@pytest.fixture(scope="module")
def runs(study):
    return trials_by_the_manual(study, 0), trials_by_the_manual(study, 1)


@pytest.mark.parametrize("number", [1, 2])
def test_a_runs_maps(out, runs, number):
    folder = out / f"run-{number}"
    expected = runs[number - 1]
    assert_array_equal(read_map(folder / "mask.nii.gz"), expected.mask)
    assert_map(folder / "stat-mean_statmap.nii.gz", expected.mean, tolerance=1e-5)
    assert_map(folder / "trials.nii.gz", expected.effects)
    assert_map(folder / "trials_variance.nii.gz", expected.variances)


@pytest.mark.parametrize("number", [1, 2])
def test_a_runs_table(out, runs, number):
    table = read_tsv(out / f"run-{number}/trials.tsv")
    expected = runs[number - 1]
    assert_allclose(table[["onset", "duration"]], expected.events[["onset", "duration"]])
    assert_array_equal(table["condition"], expected.events["trial_type"])
    assert_allclose(table["variance_inflation"], expected.inflations, 1e-3)
    assert_allclose(table["next_correlation"], [*expected.next_correlations, np.nan], atol=1e-3)


def test_the_reliability(study, out, runs):
    """The one-way intraclass correlation, from SciPy's analysis of variance."""
    effects = np.concatenate([run.effects[study.shared] for run in runs], axis=1)
    labels = np.concatenate([run.events["trial_type"] for run in runs])
    groups = [effects[:, labels == name] for name in "ab"]
    f = stats.f_oneway(*groups, axis=1).statistic
    mean_count = stats.hmean([group.shape[1] for group in groups])  # n₀, for two groups
    expected = on_grid((f - 1) / (f + mean_count - 1), study.shared)
    assert_map(out / "stat-reliability_statmap.nii.gz", expected)


def test_the_mask_and_the_summaries(study, out, runs):
    assert_array_equal(read_map(out / "mask.nii.gz"), study.shared)
    summary = read_json(out / "summary.json")
    assert summary["voxels"] == study.shared.sum()
    assert summary["trials"] == sum(len(run.events) for run in runs)
    assert summary["not_estimated"] == 0
    assert summary["repeated"] == 2
    for number, run in enumerate(runs, 1):
        run_summary = read_json(out / f"run-{number}/summary.json")
        assert run_summary["voxels"] == run.mask.sum()
        assert run_summary["trials"] == len(run.events)
