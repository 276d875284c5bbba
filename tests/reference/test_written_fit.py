"""The files of `dmopt fit` on an awkward study, read back against the manual's version of the fit.

Expected values have the grid's shape, with NaN outside the mask. So no list of voxels is shared
with the package, or between runs.
"""

from functools import cache
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, ndimage, special, stats

from nipype_dmopt.io.stored.estimates import Covariance
from nipype_dmopt.io.stored.records import read_record
from tests.datasets import AwkwardStudy
from tests.helpers import AFFINE, SHAPE, TR, VOLUMES, read_json, read_tsv, write_image

from . import from_the_manual as manual

WEIGHTS = {"a": (1, 0), "b": (0, 1), "d": (-1, 1)}
TIMES = manual.volume_times(TR, VOLUMES)
LABELS = 1 + np.arange(120).reshape(SHAPE)
RESPONDS = np.indices(SHAPE)[0] < 3
# The canonical HRF's time to peak, and its full width at half its height, in seconds.
CANONICAL_PEAK = 5.0
CANONICAL_WIDTH = 5.26
# The defaults of a required effect: the threshold, the noise in percent, and its AR(1) coefficient.
CRITICAL_Z = 5.3
NOISE = 0.66
RHO = 0.34


def on_grid(values, mask):
    """Values whose last axis is the mask's voxels, with the grid's axes first."""
    grid = np.full(SHAPE + values.shape[:-1], np.nan)
    grid[mask] = values.T
    return grid


def read_map(path):
    image = nib.load(path)
    assert_allclose(image.affine, AFFINE, atol=1e-5)
    return image.get_fdata()


def assert_map(path, expected, outside=0.0, tolerance=2e-3):
    """The map has the `expected` values, and `outside` where those are NaN."""
    floor = 0.1 * tolerance * np.nanmean(np.abs(expected))
    filled = np.where(np.isnan(expected), outside, expected)
    assert_allclose(read_map(path), filled, tolerance, floor, err_msg=path.name)


class ManualRun:
    """The default fit of one run. The contrasts a, d and any guard just what d alone does."""

    def __init__(self, study, index):
        self.mask = study.masks[index]
        self.kept = study.kept[index]
        self.conditions = [(kind.onsets, kind.durations) for kind in study.conditions[index]]
        self.signal = study.data[index][self.mask].T
        self.y = manual.percent(self.signal, self.kept)
        self.ordinary = manual.ordinary_design(self.conditions, TR, VOLUMES)
        difference = np.array(WEIGHTS["d"], float)
        self.design = manual.optimized_design(self.y, self.conditions, TR, difference, self.kept)
        self.noise = manual.pooled_noise(self.y, self.design, TR, self.kept)
        self.fits = {}
        for name in WEIGHTS:
            contrast = padded(name, self.design)
            self.fits[name] = manual.glm(self.y, self.design, TR, contrast, self.kept)
        self.levels = self.fits["a"].lambda_
        self.dof = self.fits["a"].dof

    def effect(self, name):
        return on_grid(self.fits[name].effect, self.mask)

    def variance(self, name):
        return on_grid(self.fits[name].variance, self.mask)

    def jointly(self):
        """The effects of a and b, and their covariance with the mean of their two factors φ."""
        a, b, d = (self.variance(name) / self.fits[name].phi for name in "abd")
        between = (a + b - d) / 2
        covariance = np.stack([a, between, between, b], axis=-1).reshape(*SHAPE, 2, 2)
        phi = (self.fits["a"].phi + self.fits["b"].phi) / 2
        return np.stack([self.effect("a"), self.effect("b")], axis=-1), phi * covariance

    def autocovariance(self, lag):
        spectra = self.levels @ self.noise.bands.member * self.noise.S
        cosine = np.cos(lag * np.pi * np.arange(1, VOLUMES) / VOLUMES)
        return on_grid(np.mean(spectra[:, 1:] * cosine, axis=1), self.mask)

    def chi_squared(self, delays):
        """What the canonical HRF explains at these `delays`, in units of the noise along it."""
        whiten = manual.whitening(self.noise)
        nuisance = linalg.orth(whiten @ manual.with_censoring(self.ordinary[:, 2:], self.kept))
        explained = []
        shares = []
        for delay in delays:
            hrf = manual.double_gamma(1 / 6, delay, delay + 32, delay)
            task = whiten @ np.column_stack(
                [manual.regressor(hrf, condition, TIMES) for condition in self.conditions]
            )
            basis = linalg.orth(task - nuisance @ (nuisance.T @ task))
            explained.append(np.sum((basis.T @ whiten @ self.y) ** 2, axis=0))
            shares.append(np.mean(basis**2, axis=1))
        by_band = self.noise.bands.member @ (self.noise.omega * self.noise.S * np.mean(shares, 0))
        return on_grid(np.array(explained) / (self.levels @ by_band), self.mask)

    def planned(self, name, design):
        """The standard error under AR(1) noise, and the effective regressor's height."""
        x = design[self.kept]
        contrast = padded(name, design)
        correlation = linalg.toeplitz(RHO ** np.arange(VOLUMES))[np.ix_(self.kept, self.kept)]
        q = np.linalg.inv(x.T @ np.linalg.solve(correlation, x))
        variance = contrast @ q @ contrast
        return np.sqrt(variance), np.ptp(x @ q @ contrast / variance)


def padded(name, design):
    return np.pad(WEIGHTS[name], (0, design.shape[1] - 2))


def t_maps(effect, variance, dof):
    t = effect / np.sqrt(variance)
    critical_t = stats.t.isf(stats.norm.sf(CRITICAL_Z), dof)
    return {
        "effect": effect,
        "variance": variance,
        "t": t,
        "z": np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof)),
        "p": stats.t.sf(t, dof),
        "required": critical_t * np.sqrt(variance),
    }


def f_maps(effects, covariance, dof):
    is_inside = np.isfinite(effects[..., 0])
    solved = np.linalg.solve(covariance[is_inside], effects[is_inside][..., None])[..., 0]
    f = on_grid(np.sum(effects[is_inside] * solved, axis=1) / 2, is_inside)
    p = stats.f.sf(f, 2, dof)
    return {"F": f, "z": stats.norm.isf(p), "p": p}


def satterthwaite(variances, runs):
    is_shared = np.isfinite(sum(variances))
    medians = np.array([np.median(variance[is_shared]) for variance in variances])
    return medians.sum() ** 2 / np.sum(medians**2 / [run.dof for run in runs])


@cache
def combined(runs, name):
    """The maps of a contrast for the mean of two runs, and their degrees of freedom."""
    if name == "any":
        effects, covariances = zip(*(run.jointly() for run in runs), strict=True)
        dof = satterthwaite([part[..., 0, 0] for part in covariances], runs)  # of the first row
        return f_maps(sum(effects) / 2, sum(covariances) / 4, dof), dof
    variances = [run.variance(name) for run in runs]
    dof = satterthwaite(variances, runs)
    return t_maps(sum(run.effect(name) for run in runs) / 2, sum(variances) / 4, dof), dof


def assert_contrast(folder, name, maps):
    for stat, expected in maps.items():
        path = folder / f"contrast-{name}_stat-{stat}_statmap.nii.gz"
        if stat == "p":
            assert_map(path, expected, outside=1.0, tolerance=0.02)
        else:
            assert_map(path, expected)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return AwkwardStudy(tmp_path_factory.mktemp("awkward"))


@pytest.fixture(scope="module")
def out(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    atlas = write_image(folder / "atlas.nii", LABELS)
    flags = ["--contrast", "a", "d=b-a", "any=a;b", "--peak-atlas", atlas]
    flags += ["--write-residuals", "--write-covariance"]
    study.fit(*study.flags, *flags, out=folder / "out", method="optimized")
    return folder / "out"


@pytest.fixture(scope="module")
def runs(study):
    return ManualRun(study, 0), ManualRun(study, 1)


@pytest.fixture(params=[1, 2], ids="run-{}".format)
def one(request, out, runs):
    """One run's folder, and its fit by the manual."""
    return SimpleNamespace(folder=out / f"run-{request.param}", run=runs[request.param - 1])


def test_the_masks(study, out):
    first, second = study.masks
    assert (first & ~second).any() and (second & ~first).any()
    assert_array_equal(read_map(out / "run-1/mask.nii.gz"), first)
    assert_array_equal(read_map(out / "run-2/mask.nii.gz"), second)
    assert_array_equal(read_map(out / "mask.nii.gz"), first & second)


def test_a_runs_contrasts(one):
    run = one.run
    for name in "ad":
        assert_contrast(one.folder, name, t_maps(run.effect(name), run.variance(name), run.dof))
    assert_contrast(one.folder, "any", f_maps(*run.jointly(), run.dof))


@pytest.mark.parametrize("name", ["a", "d", "any"])
def test_the_combined_contrasts(out, runs, name):
    maps, _ = combined(runs, name)
    assert_contrast(out, name, maps)


def test_a_runs_mean_and_noise(one):
    run = one.run
    variance, lag1, lag2 = (run.autocovariance(lag) for lag in range(3))
    root = np.sqrt(run.noise.w[run.kept])[:, None]
    y = run.y[run.kept]
    unexplained = np.linalg.lstsq(root * run.design[run.kept], root * y)[1]
    r_squared = 1 - unexplained / np.sum((root * y) ** 2, axis=0)
    maps = {
        "mean": on_grid(run.signal[run.kept].mean(axis=0), run.mask),
        "rSquared": on_grid(r_squared, run.mask),
        "residualVariance": variance,
        "noiseLag1": lag1 / variance,
    }
    for stat, expected in maps.items():
        assert_map(one.folder / f"stat-{stat}_statmap.nii.gz", expected)
    decay = np.clip(lag2 / lag1, 0, 1)
    assert_map(one.folder / "stat-noiseDecay_statmap.nii.gz", decay, tolerance=0.02)


def test_the_volume_weights(one):
    expected = one.run.noise.w * one.run.kept
    assert np.sum((expected > 0) & (expected < 0.5)) >= 3
    assert_allclose(read_tsv(one.folder / "volume_weights.tsv")["weight"], expected, 1e-3)


def test_the_design(one):
    run = one.run
    table = read_tsv(one.folder / "design.tsv")
    censored = table.filter(like="censored")
    assert table.shape[1] == run.design.shape[1] + np.sum(~run.kept)
    assert_array_equal(censored, np.eye(VOLUMES)[:, ~run.kept])
    assert_allclose(table[["a", "b"]], run.design[:, :2], atol=1e-4)
    assert_array_equal(table["constant"], 1)
    assert_allclose(table.filter(like="drift"), np.sqrt(2 / VOLUMES) * run.design[:, 3:6], 0, 1e-9)
    # The added columns may be any that span the same space beside the drift and the censoring.
    added = table.drop(columns=["a", "b"])
    expected = manual.with_censoring(run.design[:, 2:], run.kept)
    assert linalg.subspace_angles(added, expected).max() < 2e-3


def test_the_residuals(one):
    run = one.run
    estimators = manual.estimators(run.design, run.noise, run.kept)
    coefficients = estimators @ manual.whitening(run.noise) @ run.y
    residuals = (run.y - run.design @ coefficients) * run.kept[:, None]
    expected = np.nan_to_num(on_grid(residuals, run.mask))
    assert_allclose(read_map(one.folder / "residuals.nii.gz"), expected, atol=5e-3)


def test_the_covariance_of_the_t_contrasts(one):
    run = one.run
    stored = read_record(one.folder / "covariance.npz", Covariance)
    assert_array_equal(stored.locations, np.flatnonzero(run.mask.ravel("F")))
    voxels = np.unravel_index(stored.locations, SHAPE, order="F")
    a, b, d = (run.variance(name)[voxels] / run.fits[name].phi for name in "abd")
    between = (b - a - d) / 2
    phi = (run.fits["a"].phi + run.fits["d"].phi) / 2
    covariance = phi * np.stack([a, between, between, d], axis=1).reshape(-1, 2, 2)
    effects = np.column_stack([run.effect(name)[voxels] for name in "ad"])
    estimate = stored.estimate.at()
    assert_allclose(estimate.effect, effects, atol=5e-3)
    assert_allclose(estimate.covariance, covariance, 2e-3)


def slow_clusters(z, *, two_sided):
    """The rows of a table of clusters: the name, the peak's voxel, and the size or NaN."""
    is_inside = np.isfinite(z)
    p = stats.norm.sf(z[is_inside])
    if two_sided:
        p = 2 * stats.norm.sf(np.abs(z[is_inside]))
    passing = np.zeros(SHAPE)
    passing[is_inside] = z[is_inside] * (stats.false_discovery_control(p) <= 0.05)
    clusters = []
    for sign in (1, -1):
        strength = np.maximum(sign * passing, 0)
        is_maximum = strength == ndimage.maximum_filter(strength, 3, mode="constant")
        labels, count = ndimage.label(strength)
        for label in range(1, count + 1):
            members = np.argwhere(labels == label)
            members = members[np.argsort(-strength[labels == label])]
            peaks = [members[0]]
            for voxel in members[1:]:
                distances = [np.linalg.norm(AFFINE[:3, :3] @ (voxel - peak)) for peak in peaks]
                if is_maximum[tuple(voxel)] and min(distances) > 8:
                    peaks.append(voxel)
            clusters.append((strength[tuple(peaks[0])], len(members), peaks))
    rows = []
    for number, (_, size, peaks) in enumerate(sorted(clusters, reverse=True), 1):
        rows.append((str(number), peaks[0], size))
        for letter, peak in zip("abc", peaks[1:], strict=False):
            rows.append((f"{number}{letter}", peak, np.nan))
    return rows


@pytest.mark.parametrize("name", ["a", "d", "any"])
def test_the_clusters(out, runs, name):
    maps, _ = combined(runs, name)
    names, peaks, sizes = zip(*slow_clusters(maps["z"], two_sided=name != "any"), strict=True)
    voxels = tuple(np.transpose(peaks))
    places = nib.affines.apply_affine(AFFINE, peaks)
    table = read_tsv(out / f"contrast-{name}_clusters.tsv")
    assert "1a" in names
    assert tuple(table["cluster"]) == names
    assert_array_equal(table["size"], sizes)
    assert_allclose(table["peak_z"], maps["z"][voxels], 2e-3)
    assert_allclose(table[["x", "y", "z"]], places, atol=0.006)
    in_words = [text.lstrip("'").split(", ") for text in table["at"]]
    assert_allclose(np.array(in_words, float), places, atol=0.501)
    assert_array_equal(table["region"], LABELS[voxels])


def test_the_delays(study, out, runs):
    """The manual's fit tries a delay every 0.25 s, where the package interpolates."""
    delays = np.linspace(-8, 8, 65)
    chi_squared = sum(run.chi_squared(delays) for run in runs)
    means = special.softmax(chi_squared / 2, axis=-1) @ delays
    responds = study.shared & RESPONDS
    expected = np.where(responds, means, np.nan)
    written = read_map(out / "stat-delay_statmap.nii.gz")
    assert_allclose(written, expected, atol=0.02)
    assert np.std(written[responds] - study.delays[responds]) < 0.3
    summary = read_json(out / "summary.json")["delay"]
    assert summary["voxels"] == responds.sum()
    assert_allclose(summary["median"], np.nanmedian(expected), atol=0.02)
    assert_allclose(summary["quartiles"], np.nanpercentile(expected, [25, 75]), atol=0.02)


@pytest.mark.parametrize("name", ["a", "d"])
def test_the_required_effects(out, runs, name):
    maps, dof = combined(runs, name)
    errors, heights = np.transpose([run.planned(name, run.design) for run in runs])
    ordinary_errors, _ = np.transpose([run.planned(name, run.ordinary) for run in runs])
    critical_t = stats.t.isf(stats.norm.sf(CRITICAL_Z), dof)
    in_map_units = critical_t * NOISE * np.linalg.norm(errors) / 2
    expected = {
        "required_effect": in_map_units * heights.mean(),
        "required_in_map_units": in_map_units,
        "median_of_map": np.nanmedian(maps["required"]),
        "cost_of_robustness": np.linalg.norm(errors) / np.linalg.norm(ordinary_errors),
        "height": heights.mean(),
        "critical_t": critical_t,
    }
    table = read_tsv(out / "required_effects.tsv").set_index("contrast")
    assert table.loc[name].to_dict() == pytest.approx(expected, rel=2e-3)
    rows = {row.pop("contrast"): row for row in read_json(out / "summary.json")["required_effects"]}
    assert rows[name] == pytest.approx(expected, rel=2e-3)


def quality_of(run):
    variance = run.autocovariance(0)
    return np.sqrt(np.nanmedian(variance)), np.nanmedian(run.autocovariance(1) / variance)


def signed_peak(z):
    return z.flat[np.nanargmax(np.abs(z))]


def test_the_summary(study, out, runs):
    summary = read_json(out / "summary.json")
    assert summary["voxels"] == study.shared.sum()
    assert [entry["name"] for entry in summary["contrasts"]] == ["a", "d", "any"]
    assert [entry["rank"] for entry in summary["contrasts"]] == [1, 1, 2]
    for entry in summary["contrasts"]:
        maps, dof = combined(runs, entry["name"])
        assert entry["dof"] == pytest.approx(dof, abs=0.1)
        assert entry["peak_z"] == pytest.approx(signed_peak(maps["z"]), rel=2e-3)
    noise, lag1 = np.mean([quality_of(run) for run in runs], axis=0)
    expected = {"noise": noise, "lag1": lag1, "motion": np.mean(study.displacements)}
    assert summary["quality"] == pytest.approx(expected, rel=2e-3)


def test_a_runs_summary(one):
    run = one.run
    summary = read_json(one.folder / "summary.json")
    assert summary["voxels"] == run.mask.sum()
    assert summary["dof"] == run.dof
    assert summary["settings"]["censored_volumes"] == np.flatnonzero(~run.kept).tolist()
    quality = summary["quality"]
    assert (quality["noise"], quality["lag1"]) == pytest.approx(quality_of(run), rel=2e-3)
    for entry in summary["contrasts"][:2]:
        z = t_maps(run.effect(entry["name"]), run.variance(entry["name"]), run.dof)["z"]
        assert entry["peak_z"] == pytest.approx(signed_peak(z), rel=2e-3)
        assert entry["peak_location"] == np.nanargmax(np.abs(z).ravel("F"))


@pytest.fixture(scope="module")
def local(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local") / "out"
    study.fit(*study.flags, out=folder, method="local")
    return folder


def test_local_responses_are_the_true_ones(study, local):
    responds = study.shared & RESPONDS
    peaks = read_map(local / "stat-timeToPeak_statmap.nii.gz")
    errors = peaks[responds] - (CANONICAL_PEAK + study.delays[responds])
    typical_error = np.sqrt(np.mean(errors**2))
    assert typical_error < 0.3
    assert np.isnan(peaks[~study.masks[0] & ~study.masks[1]]).all()
    sds = read_map(local / "stat-timeToPeakSD_statmap.nii.gz")
    assert 0.5 < sds[responds].mean() / typical_error < 2
    widths = read_map(local / "stat-width_statmap.nii.gz")
    width_sds = read_map(local / "stat-widthSD_statmap.nii.gz")
    assert widths[responds].mean() == pytest.approx(CANONICAL_WIDTH, abs=0.3)
    assert (np.abs(widths - CANONICAL_WIDTH) < 3 * width_sds)[responds].all()
    assert width_sds[responds].mean() < width_sds[study.shared & ~RESPONDS].mean()
    evidence = read_map(local / "stat-evidence_statmap.nii.gz")
    assert evidence[responds].min() > 5 > evidence[study.shared & ~RESPONDS].max()
    effects = read_map(local / "contrast-a_stat-effect_statmap.nii.gz")
    assert effects[responds].mean() == pytest.approx(8, rel=0.05)
    assert effects[responds].min() > 5 > np.abs(effects[~responds]).max()


def test_the_table_of_the_learned_shape(study, local):
    table = read_tsv(local / "shape.tsv")
    times = table["time"].to_numpy()
    impulse = ([0.0], [0.0])
    canonical = manual.canonical_hrf()
    within = times < 31  # the canonical HRF ends in a small step
    expected = manual.regressor(canonical, impulse, times)
    assert_allclose(table["canonical"][within], expected[within], atol=1e-4)
    delay = study.delays[study.shared & RESPONDS].mean()
    truth = manual.regressor(canonical, impulse, times - delay)
    assert_allclose(table["response"], truth, atol=0.1 * truth.max())
    is_covered = (table["lower"] <= truth) & (truth <= table["upper"])
    assert is_covered[(times > 0) & (times < 20)].mean() > 0.9
