"""Flexible regressors and noise regressors, against slow versions and simulated truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from nipype_dmopt.glm import denoise, flexible
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.first_level import NoiseOptions

BASIS, VOLUMES = SplineBasis.over(-8.0, 28.0, 1.5), 70


def experiment(seed=0, names="ab", volumes=VOLUMES, **changes):
    onsets = np.random.default_rng(seed).uniform(0, 2 * volumes - 20, (len(names), 10))
    conditions = [
        Condition.of(n, np.sort(times), 1.0) for n, times in zip(names, onsets, strict=True)
    ]
    return Experiment(**vars(Experiment.plain(conditions, 2.0, volumes)) | changes)


def response(run, index=0, shift=0.0):
    return convolve(run.conditions[index], canonical(shift), run.frame_times)


def residuals(y, *columns):
    x = np.column_stack(columns)
    return y - x @ np.linalg.lstsq(x, y, rcond=1e-7)[0]


def test_the_design_for_noise_absorbs_a_shifted_response():
    run = experiment(kept=np.arange(VOLUMES) != 9)
    regressors = flexible.basis_regressors(run, ["b", "c", "a"], BASIS.response)
    assert not regressors[:, 1].any()
    assert_allclose(regressors[:, 2] @ BASIS.canonical(np.zeros(1)), response(run), atol=0.01)
    design = flexible.noise_design(run, regressors, BASIS)
    assert (design.n_interest, design.tr, len(design.names)) == (12, 2.0, 12 + 3)
    assert (design.kept == run.kept).all()
    late = response(run, 1, 1.5) + 5
    assert residuals(late, design.matrix).var() < 0.1 * late.var()
    rooms = [flexible.shapes_for_noise(experiment(names="abcde", volumes=n)) for n in (30, 31, 99)]
    assert rooms == [2, 3, 4]


@pytest.mark.parametrize(("voxels", "responding"), [(600, 60), (600, 0), (40, 10)])
def test_the_responsive_voxels_are_those_that_respond(voxels, responding):
    run = experiment()
    x = flexible.basis_regressors(run, "ab", BASIS.response).reshape(VOLUMES, -1)
    y = np.random.default_rng(0).normal(size=(VOLUMES, voxels))
    y[:, voxels - responding :] += 8 * response(run, 1, 2.0)
    chosen = flexible.responsive(x.T @ x, x.T @ (3 * y), BASIS)
    truth = np.arange(voxels - responding if responding == 60 else 0, voxels)
    assert (np.diff(chosen) > 0).all() and len(np.setxor1d(chosen, truth)) <= 3 * (responding == 60)


def test_every_run_gets_the_columns_of_all_runs():
    ramp = np.arange(VOLUMES, dtype=float)
    runs = [experiment(0, "ab"), experiment(1, "b", regressors={"ramp": ramp})]
    first, second = denoise.task_columns(runs)
    assert first.shape == second.shape == (VOLUMES, 7)
    assert not first[:, 6].any() and not second[:, :3].any() and (second[:, 6] == ramp).all()
    late = response(runs[0], 1, 1.0)
    assert residuals(late, first[:, 3:6]).var() < 0.25 * late.var()
    widths = [denoise.task_columns([experiment(volumes=n)])[0].shape[1] for n in (16, 17, 25)]
    assert widths == [2, 4, 6]
    crowded = experiment(0, "abcdefghij")
    assert_allclose(denoise.task_columns([crowded])[0][:, :1], response(crowded), atol=0.01)


def samples_of(runs, voxels=420, height=6.0, noise="ar1"):
    """A tenth of the voxels respond, and all share two sources of noise."""
    rng, experiments = np.random.default_rng(5), [experiment(seed) for seed in range(runs)]
    experiments[0] = experiment(kept=np.arange(VOLUMES) != 30)
    loadings, samples = rng.normal(size=(2, voxels)), []
    for run, task in zip(experiments, denoise.task_columns(experiments), strict=True):
        y = rng.normal(size=(VOLUMES, voxels)) + rng.normal(size=(VOLUMES, 2)) @ loadings + 1000
        y[:, : voxels // 10] += height * response(run)
        sample = denoise.Sample.of(y.astype(np.float32), run, task, NoiseOptions(noise, "none"))
        assert_allclose(sample.plain, residuals(y[run.kept], run.other_columns[run.kept]), 0, 2e-3)
        assert_allclose(sample.white, sample.space(y), atol=2e-3)
        samples.append(sample)
    return samples


def explained_shares(samples):
    x = np.vstack([sample.task for sample in samples])
    y = np.vstack([sample.white / np.linalg.norm(sample.white, axis=0) for sample in samples])
    return np.sum((y - residuals(y, x)) ** 2, axis=0)


@pytest.mark.parametrize(("voxels", "size"), [(100, 50), (420, 200), (1100, 220)])
def test_a_runs_pool_responds_least_in_the_other_runs(voxels, size):
    samples = samples_of(3, voxels)
    expected = np.argsort(explained_shares(samples[1:]))[:size]
    assert set(denoise.noise_pools(samples)[0]) == set(expected)


@pytest.mark.parametrize(("height", "responding"), [(0.0, 0.1), (30.0, 0.3), (30.0, 0.8)])
def test_a_lone_runs_pool_lacks_the_clear_responders(height, responding):
    run, rng = experiment(), np.random.default_rng(0)
    y = rng.normal(size=(VOLUMES, 200))
    y[:, : int(200 * responding)] += height * response(run) * rng.random(int(200 * responding)) / 3
    task = denoise.task_columns([run])[0]
    sample = denoise.Sample.of(y.astype(np.float32), run, task, NoiseOptions("ols"))
    shares, dof = explained_shares([sample]), VOLUMES - 3 - 6
    quiet = np.sum(stats.f.sf(shares / 6 / ((1 - shares) / dof), 6, dof) > 0.01)
    assert set(denoise.noise_pools([sample])[0]) == set(
        np.argsort(shares)[: np.clip(quiet, 100, 180)]
    )


def test_components_are_the_pools_singular_vectors_without_what_all_share():
    (sample,), pool = samples_of(1), np.arange(100, 300)
    series = sample.plain[:, pool].astype(float)
    sizes = np.linalg.norm(series, axis=0)
    left = linalg.svd(residuals((series / sizes).T, 1 / sizes, np.ones(200)).T)[0][:, :2]
    left *= np.where(left.max(axis=0) > -left.min(axis=0), 1, -1) * np.sqrt(VOLUMES - 1)
    assert_allclose(sample.components(pool, 2), np.insert(left, 30, 0, axis=0), atol=1e-3)


def slow_replicated_z(samples, components):
    """Each fold and number of components is fitted from scratch."""
    middle = len(samples[0].white) // 2
    parts = [slice(None)] if len(samples) > 1 else [slice(middle), slice(middle, None)]
    z, gain = [], []
    for count in range(components[0].shape[1] + 1):
        folds = []
        for (sample, run_components), rows in (
            (pair, r) for pair in zip(samples, components, strict=True) for r in parts
        ):
            left, sizes, _ = linalg.svd(sample.space.nuisance[rows], full_matrices=False)
            others = np.column_stack(
                [left[:, sizes > 0.1], sample.space(run_components)[rows, :count]]
            )
            x, y = residuals(sample.task[rows], others), residuals(sample.white[rows], others)
            dof = len(x) - others.shape[1] - x.shape[1]
            folds.append((x, y, np.sum(residuals(y, x) ** 2, axis=0) / dof))
        if not count:
            first, chosen = folds, []
        z.append([]), gain.append([])
        for index, (x, y, variance) in enumerate(folds):
            xs, ys, variances = zip(*folds[:index], *folds[index + 1 :], strict=True)
            beta = np.linalg.lstsq(np.vstack(xs), np.vstack(ys))[0]
            strength = np.sum((np.vstack(xs) @ beta) ** 2, axis=0) / sum(variances)
            best = np.argsort(-strength)[: max(int(0.03 * len(strength)), 10)]
            chosen += [best] * (not count)
            predicted = x @ beta[:, best]
            errors = np.linalg.norm(predicted, axis=0) * np.sqrt(variance[best])
            z[-1].append(np.mean(np.sum(predicted * y[:, best], axis=0) / errors))
            ratio = np.sum(x**2) / variance / (np.sum(first[index][0] ** 2) / first[index][2])
            gain[-1].append(np.sqrt(ratio[chosen[index]]).mean())
    z, gain = np.mean(z, axis=1), np.mean(gain, axis=1)
    return z + max(3 - z.mean(), 0) * gain / gain.mean()


@pytest.mark.parametrize(("runs", "voxels", "height"), [(3, 420, 8.0), (1, 200, 2.0)])
def test_the_z_that_replicates_is_that_of_held_out_fits(runs, voxels, height):
    samples = samples_of(runs, voxels, height)
    components = [sample.components(np.arange(60, 200), 3) for sample in samples]
    expected = slow_replicated_z(samples, components)
    assert_allclose(denoise.replicated_z(samples, components), expected, 2e-3)


def test_the_fewest_components_with_nine_tenths_of_the_gain():
    scores = ([10, 10.29], [10, 10.31], [2, 2.89, 2.91, 3, 1], [2, 5, 3])
    assert [denoise.best_count(np.array(z_by_count)) for z_by_count in scores] == [0, 1, 2, 1]


def test_two_runs_are_each_others_other():
    samples = samples_of(2, 100)
    assert set(denoise.noise_pools(samples)[1]) == set(
        np.argsort(explained_shares(samples[:1]))[:50]
    )
    components = [sample.components(np.arange(50, 100), 2) for sample in samples]
    assert_allclose(
        denoise.replicated_z(samples, components), slow_replicated_z(samples, components), 2e-3
    )


def test_weak_responders_are_cut_where_they_stand_out_most():
    run, rng = experiment(), np.random.default_rng(1)
    x = flexible.basis_regressors(run, "ab", BASIS.response).reshape(VOLUMES, -1)
    y = rng.normal(size=(VOLUMES, 300)) + response(run) * np.maximum(np.linspace(-6, 8, 300), 0)
    plausible = x @ np.kron(np.eye(2), BASIS.plausible(5))
    scores = np.sum((y - residuals(y, plausible)) ** 2, axis=0)
    null = stats.chi2.isf((np.arange(300) + 0.5) / 300, 10)
    excess = np.sort(scores)[::-1] * null[150] / np.median(scores) - null
    best = max(range(20, 150), key=lambda k: excess[: k + 1].sum() / np.sqrt(20 * (k + 1)))
    assert set(flexible.responsive(x.T @ x, x.T @ y, BASIS)) == set(np.argsort(-scores)[:best])
