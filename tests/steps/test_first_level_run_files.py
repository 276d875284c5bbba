"""All that the fit of one run writes, read back against the GLM called directly."""

from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.glm.estimates import estimate
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.io.stored.estimates import EVERY_ROW, Covariance, terms_label
from nipype_dmopt.io.stored.records import read_record, write_record
from nipype_dmopt.io.stored.results import Results
from nipype_dmopt.io.stored.shapes import RunShapes
from nipype_dmopt.methods.adaptive.delay import fit_delays
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.first_level.fit import fit_run
from nipype_dmopt.steps.first_level.required import planned_errors
from tests.helpers import read_json, read_tsv, write_tsv

from .tiny_runs import (
    DURATION,
    VOLUMES,
    assert_says,
    delayed_shape,
    events_table,
    prepared,
    series_in_memory,
    write_map,
    write_run,
)

LOCATIONS = np.setdiff1d(np.arange(24), [2, 13])
KEPT = np.arange(VOLUMES) >= 2
DISPLACEMENT = np.random.default_rng(0).uniform(0, 0.4, VOLUMES)
CONTRASTS = ["b", "d e=2*b-a", "any=a;3*a;b", "lacking=a-c"]
ROWS = {"b": [[0, 1]], "dE": [[-1, 2]], "any": [[1, 0], [0, 1]]}  # the independent ones, by label
PERCENT = "percent of the voxel's mean"


def fit_into(folder, run, options, shapes_file=None, kept=None):
    writer = fit_run(run, shapes_file, options, Resources(), Path(folder), kept)
    return writer, Results(writer.folder / "summary.json")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """An optimised fit that writes all it can, and the GLM of the design that it stored."""
    folder = tmp_path_factory.mktemp("run")
    confounds = write_tsv(folder / "fd.tsv", {"framewise_displacement": DISPLACEMENT})
    (run,), options = prepared(
        write_run(folder, empty=[2, 13]),
        contrasts=CONTRASTS,
        known_conditions="c",
        confounds_files=confounds,
        confound_strategy="none",
        dummy_scans=2,
        export="feat",
        write_residuals=True,
        write_covariance=True,
        critical_z=3.4,
        autocorrelation=0.21,
    )
    (folder / "out").mkdir()
    writer, results = fit_into(folder / "out", run, options)
    series = series_in_memory(run)
    design = results.design.design
    return SimpleNamespace(
        run=run,
        writer=writer,
        folder=writer.folder,
        results=results,
        series=series,
        design=design,
        glm=fit_glm(series.data, design),
    )


def on_columns(fitted, rows):
    return np.pad(rows, ((0, 0), (0, len(fitted.design.names) - 2))).astype(float)


def estimate_of(fitted, rows):
    return estimate(fitted.glm, on_columns(fitted, rows)).at()


def assert_same_estimate(stored, expected):
    assert_allclose(stored.at().effect, expected.effect, atol=1e-4)
    assert_allclose(stored.at().covariance, expected.covariance, 1e-4, 1e-7)


def assert_map(fitted, stem, expected, outside=0.0):
    """Returns the map's header and its sidecar."""
    image = nib.load(fitted.folder / f"{stem}.nii.gz")
    whole_map = np.full(24, outside)
    whole_map[LOCATIONS] = expected
    assert_allclose(image.get_fdata().ravel("F"), whole_map, 1e-3, 1e-5, err_msg=stem)
    return image.header, read_json(fitted.folder / f"{stem}.json")


@pytest.mark.parametrize(("index", "label"), [(0, "b"), (1, "dE")])
def test_a_t_contrast_has_its_maps_their_sidecars_and_its_entry(fitted, index, label):
    expected = estimate_of(fitted, ROWS[label])
    dof = KEPT.sum() - 9
    variance = expected.covariance[:, 0, 0]
    t = expected.effect[:, 0] / np.sqrt(variance)
    z = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    critical_t = stats.t.isf(stats.norm.sf(3.4), dof)
    required = critical_t * np.sqrt(variance)
    maps = {
        "effect": (expected.effect[:, 0], PERCENT, ("none", ())),
        "variance": (variance, f"({PERCENT})²", ("none", ())),
        "t": (t, "none", ("t test", (dof,))),
        "z": (z, "none", ("z score", ())),
        "p": (stats.t.sf(t, dof), "upper tail", ("p value", ())),
        "required": (required, PERCENT, ("none", ())),
    }
    contrast = fitted.run.contrasts[index]
    for stat, (values, units, intent) in maps.items():
        stem = f"contrast-{label}_stat-{stat}_statmap"
        header, sidecar = assert_map(fitted, stem, values, outside=float(stat == "p"))
        assert header.get_intent()[:2] == intent
        assert (sidecar["statistic"], sidecar["units"], sidecar["dof"]) == (stat, units, dof)
        assert sidecar["contrast"]["name"] == contrast.name
        assert sidecar["contrast"]["rows"] == list(contrast.rows)

    entry = fitted.results.contrasts[index]
    peak = np.abs(z).argmax()
    assert (entry.name, entry.label, entry.rank, entry.dof) == (contrast.name, label, 1, dof)
    assert entry.peak_z == pytest.approx(z[peak], 1e-4)
    assert entry.peak_location == LOCATIONS[peak]
    assert entry.critical_t == pytest.approx(critical_t)
    assert entry.median_required == pytest.approx(np.median(required), 1e-4)
    added_columns = fitted.design.names[2:6]
    (plan,) = planned_errors(fitted.design, added_columns, on_columns(fitted, ROWS[label]), 0.21)
    assert vars(entry.planned) == pytest.approx(vars(plan))


def test_an_f_contrast_is_tested_on_its_independent_rows(fitted):
    expected = estimate_of(fitted, ROWS["any"])
    precision = np.linalg.inv(expected.covariance)
    f = np.einsum("vi,vij,vj->v", expected.effect, precision, expected.effect) / 2
    header, sidecar = assert_map(fitted, "contrast-any_stat-F_statmap", f)
    assert header.get_intent()[:2] == ("f test", (2, expected.dof))
    assert sidecar["contrast"]["kind"] == "F"
    entry = fitted.results.contrasts[2]
    assert (entry.kind, entry.rank, entry.planned, entry.critical_t) == ("F", 2, None, None)
    assert entry.peak_location == LOCATIONS[f.argmax()]


def test_the_estimates_are_stored_for_combining_and_for_export(fitted):
    files = fitted.results.estimates
    every_row = [[0, 1], [-1, 2], [1, 0], [3, 0], [0, 1], [0, 0]]
    rows_by_label = ROWS | {terms_label("lacking"): [[1, 0], [0, 0]], EVERY_ROW: every_row}
    for label, rows in rows_by_label.items():
        assert_same_estimate(files.read(label), estimate_of(fitted, rows))
    assert len(list(fitted.folder.glob("estimate-*"))) == len(rows_by_label)
    assert_array_equal(files.locations(), LOCATIONS)
    assert_allclose(files.coefficients(), fitted.glm.coefficients, atol=1e-4)
    covariance = read_record(fitted.folder / "covariance.npz", Covariance)
    assert_array_equal(covariance.locations, LOCATIONS)
    assert_same_estimate(covariance.estimate, estimate_of(fitted, ROWS["b"] + ROWS["dE"]))


def test_the_peaks_course_is_its_least_squares_fit_without_the_nuisance(fitted):
    entry = fitted.results.contrasts[1]
    values = fitted.series.data[KEPT, np.searchsorted(LOCATIONS, entry.peak_location)]
    matrix = fitted.design.matrix[KEPT]
    parts = matrix * (np.linalg.pinv(matrix) @ values)  # six of the task, then the nuisance
    stored = fitted.results.estimates.peak_series("dE")
    expected = [values - parts[:, 6:].sum(axis=1), parts[:, :6].sum(axis=1)]
    assert_allclose(stored[:, KEPT], expected, atol=1e-6)
    assert np.isnan(stored[:, ~KEPT]).all()


def test_the_noise_maps_the_weights_and_the_residuals_are_the_glms(fitted):
    glm = fitted.glm
    maps = {
        "mean": (fitted.series.mean, "the mean over"),
        "residualVariance": (glm.noise.variance, "the marginal variance"),
        "rSquared": (glm.r_squared, "the share of variance"),
        "noiseLag1": (glm.lag1, "at lag 1"),
        "noiseDecay": (glm.decay, "each further lag"),
    }
    for stat, (values, words) in maps.items():
        _, sidecar = assert_map(fitted, f"stat-{stat}_statmap", values)
        assert sidecar["statistic"] == stat
        assert_says(sidecar["description"], words)
    assert_says(assert_map(fitted, "mask", 1.0)[1]["description"], "voxels analysed")
    weights = read_tsv(fitted.folder / "volume_weights.tsv")["weight"]
    assert_allclose(weights, glm.model.weighting.of_every_volume, 1e-4)
    description = read_json(fitted.folder / "volume_weights.json")["description"]
    assert_says(description, "each volume's weight", "0 if it is censored")

    residuals = KEPT[:, None] * (fitted.series.data - fitted.design.matrix @ glm.coefficients)
    written = nib.load(fitted.folder / "residuals.nii.gz").get_fdata().reshape(24, -1, order="F")
    assert_allclose(written[LOCATIONS].T, residuals, atol=1e-4)
    assert_says(read_json(fitted.folder / "residuals.json")["description"], "in censored volumes")


def test_the_summary_and_the_course_describe_the_run(fitted):
    summary = fitted.results.summary
    glm = fitted.glm
    assert (summary.voxels, summary.dof, summary.extension) == (22, glm.noise.dof, ".nii.gz")
    assert tuple(summary.all_contrasts) == fitted.run.contrasts
    assert summary.inputs == fitted.run.signed(fitted.series.signature)
    assert summary.optimistic is None
    assert tuple(summary.warnings) == fitted.run.notes != ()
    assert summary.quality.noise == pytest.approx(np.sqrt(np.median(glm.noise.variance)), 1e-4)
    assert summary.quality.lag1 == pytest.approx(np.median(glm.lag1), abs=1e-4)
    assert summary.quality.motion == pytest.approx(DISPLACEMENT.mean())
    settings = summary.settings.stored()
    assert (settings["method"], settings["critical_z"]) == ("optimized", 3.4)

    course = fitted.results.estimates.course()
    events = events_table(1)
    assert sorted(course.conditions) == ["a", "b"]
    rows = [
        (course.conditions.index(row.trial_type), row.onset, DURATION)
        for row in events.itertuples()
    ]
    assert_allclose(course.events, sorted(rows))
    assert_allclose(course.displacement, DISPLACEMENT)
    assert_allclose(course.weights, glm.model.weighting.of_every_volume, 1e-4)


def test_the_writer_lists_all_files_but_those_for_later_steps(fitted):
    published = {path for path in fitted.folder.iterdir() if path.suffix not in (".npz", ".npy")}
    assert set(fitted.writer.files) == published | {fitted.folder / "covariance.npz"}


@pytest.mark.parametrize(
    ("noise_model", "present"), [("ols", []), ("ar1", ["noiseLag1", "volume_weights"])]
)
def test_a_simpler_fit_writes_less(noise_model, present):
    values = {"method": "canonical", "noise_model": noise_model, "scaling": "none"}
    (run,), options = prepared(write_run("."), contrasts="a", **values)
    _, results = fit_into(".", run, options)
    optional = ["noiseLag1", "noiseDecay", "volume_weights", "residuals", "covariance"]
    optional += ["coefficients", EVERY_ROW, "design.mat"]
    assert [name for name in optional if list(Path().glob(f"*{name}*"))] == present
    assert read_json("contrast-a_stat-effect_statmap.json")["units"] == "the data's units"
    assert (results.estimates.course().weights is None) == (noise_model == "ols")
    assert results.summary.quality.motion is None
    data = series_in_memory(run, scaling="none").data
    glm = fit_glm(data, results.design.design, NoiseOptions(noise_model))
    assert_allclose(results.values("effect", "a"), glm.coefficients[0], atol=1e-3)


@pytest.mark.parametrize("option", [{"export": "feat"}, {"write_residuals": True}])
def test_either_feat_or_residuals_keep_all_coefficients_of_data_that_were_read_already(option):
    files = write_run(".")
    (run,), options = prepared(
        files, contrasts="any=a;b", method="canonical", noise_model="ols", **option
    )
    series = series_in_memory(run)
    Path(files[0]).unlink()
    _, results = fit_into(".", run, options, kept=series)
    assert results.estimates.has(EVERY_ROW)
    assert Path("residuals.nii.gz").exists() == ("write_residuals" in option)


@pytest.mark.parametrize(("delay", "has_parcels"), [(1.2, False), (1.2, True), (None, False)])
def test_the_delays_are_fitted_beside_a_shape_that_is_learned_for_all_locations(delay, has_parcels):
    (run,), options = prepared(write_run("."), contrasts="a", method="adaptive", noise_model="ols")
    shapes = RunShapes(delay and delayed_shape(delay), "same-data")
    if has_parcels:
        parcel_file = write_map("parcels.nii", np.arange(24) % 2)
        shapes = RunShapes(shapes.whole, "same-data", parcel_file, {1: shapes.whole})
    _, results = fit_into(".", run, options, write_record(Path("shapes.npz"), shapes))
    data = series_in_memory(run).data
    design = results.design.design
    glm = fit_glm(data, design, NoiseOptions("ols"))
    expected = fit_delays(data, run.experiment, design, glm, learned=True)
    stored = results.estimates.delays()
    assert_allclose(stored.energies, expected.energies, 0.01, 0.1)
    if delay and not has_parcels:
        assert_allclose(stored.in_use, expected.in_use, 1e-3)
    else:
        assert stored.in_use is None
    assert results.summary.optimistic is True
    assert_says(results.summary.warning, "optimistic")


def test_the_first_twelve_contrasts_keep_their_peaks_course_also_without_events():
    bold, _ = write_run(".")
    design = write_tsv("ready.tsv", {"x": np.sin(np.arange(VOLUMES)), "y": DISPLACEMENT})
    contrasts = [f"c{number}=x;y" for number in range(13)]
    values = {"design_files": design, "contrasts": contrasts, "noise_model": "ols"}
    (run,), options = prepared((bold, None), **values)
    estimates = fit_into(".", run, options)[1].estimates
    has_course = [estimates.peak_series(f"c{number}") is not None for number in range(13)]
    assert has_course == [True] * 12 + [False]
    assert estimates.course().events.shape == (0, 3)
    assert estimates.delays() is None
