"""A fitted model's maps and attributes, against least squares and the steps called directly."""

import warnings

import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from nilearn.maskers import NiftiMasker, SurfaceMasker
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError

from nipype_dmopt import FirstLevelModel
from nipype_dmopt.errors import ExitCode
from nipype_dmopt.library.analysis import LoadedRuns
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.learn import learn_shapes
from nipype_dmopt.steps.first_level.estimate import fit_series, plan_run
from nipype_dmopt.steps.runs.gather import RunInputs
from tests.reference import from_the_manual as manual
from tests.steps.tiny_runs import (
    TIMES,
    TR,
    VOLUMES,
    assert_says,
    delayed_shape,
    events_table,
    on_grid,
    options_of,
    prepared,
    refused,
    series_in_memory,
    simulated_signal,
    task_regressors,
    write_run,
)

from .in_memory import surface_image, volume_image

EVENTS = [events_table(number) for number in (1, 2)]
SIGNALS = [simulated_signal(events, number) for number, events in enumerate(EVENTS, 1)]
MASK = np.arange(24) % 5 != 1
PLAIN = {"t_r": TR, "method": "canonical", "noise_model": "ols", "high_pass": 0}
DOF = VOLUMES - 3


class LeastSquares:
    """One run's fit on its two conditions and a constant."""

    def __init__(self, index):
        self.design = np.column_stack([task_regressors(EVENTS[index]), np.ones(VOLUMES)])
        self.data = manual.percent(SIGNALS[index], slice(None))
        self.inverse = np.linalg.pinv(self.design)
        self.residuals = self.data - self.design @ self.inverse @ self.data

    def effect(self, weights):
        return weights @ self.inverse[:2] @ self.data

    def variance(self, weights):
        noise_variance = np.sum(self.residuals**2, axis=0) / DOF
        return np.sum((weights @ self.inverse[:2]) ** 2) * noise_variance


FITS = [LeastSquares(0), LeastSquares(1)]


def assert_close(actual, expected):
    assert_allclose(actual, expected, 1e-3, 2e-4)


def test_a_t_contrast_has_nilearns_five_maps_with_a_p_of_one_outside_the_mask():
    model = FirstLevelModel(**PLAIN, mask_img=MASK).fit(volume_image(SIGNALS[0]), EVENTS[0])
    effect = FITS[0].effect([1, -2])
    variance = FITS[0].variance([1, -2])
    t = effect / np.sqrt(variance)
    expected = {
        "z_score": MASK * np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), DOF)),
        "stat": MASK * t,
        "p_value": np.where(MASK, stats.t.sf(t, DOF), 1),
        "effect_size": MASK * effect,
        "effect_variance": MASK * variance,
    }
    maps = model.compute_contrast("a - 2*b", output_type="all")
    assert maps.keys() == expected.keys()
    for name, values in expected.items():
        assert_close(maps[name].get_fdata(), on_grid(values))
    assert_close(model.compute_contrast("a - 2*b").get_fdata(), on_grid(expected["z_score"]))
    with refused("output_type", "'effect_variance', 'all'"):
        model.compute_contrast("a", output_type="beta")

    assert_array_equal(model.mask_img_.get_fdata(), on_grid(MASK))
    assert isinstance(model.masker_, NiftiMasker)
    assert model.masker_ is model.masker_
    assert_array_equal(model.masker_.mask_img_.get_fdata(), on_grid(MASK))


def test_an_f_contrast_has_an_effect_and_a_variance_for_each_row():
    model = FirstLevelModel(**PLAIN, contrasts="a").fit(SIGNALS[0], EVENTS[0])
    fit = FITS[0]
    maps = model.compute_contrast("a; a - b", output_type="all")
    explained = np.sum(fit.data**2, axis=0) - np.sum(fit.residuals**2, axis=0)
    assert_close(maps["stat"], explained / 2 / (np.sum(fit.residuals**2, axis=0) / DOF))
    assert_close(maps["effect_size"], [fit.effect([1, 0]), fit.effect([1, -1])])
    assert_close(maps["effect_variance"], [fit.variance([1, 0]), fit.variance([1, -1])])
    assert_close(
        model.compute_contrast("a", "F", "stat"), fit.effect([1, 0]) ** 2 / fit.variance([1, 0])
    )


def test_each_run_has_its_design_its_residuals_and_its_own_contrast():
    model = FirstLevelModel(**PLAIN, mask_img=MASK, n_jobs=-1).fit(SIGNALS, EVENTS)
    images = zip(model.residuals_, model.predicted_, model.r_square_, strict=True)
    for fit, design, (residuals, predicted, r_square) in zip(
        FITS, model.design_matrices_, images, strict=True
    ):
        assert_close(design[["a", "b", "constant"]], fit.design)
        assert_allclose(design.index, TIMES)
        assert_close(residuals, np.where(MASK, fit.residuals, np.nan))
        assert_close(predicted, np.where(MASK, fit.data - fit.residuals, np.nan))
        assert_close(r_square[:, MASK], [1 - (fit.residuals.var(0) / fit.data.var(0))[MASK]])
    assert_array_equal(model.mask_img_, MASK, strict=True)
    assert model.fir_delays_ == [0]

    mean = model.compute_contrast(["a", "b"], output_type="effect_size")
    assert_close(mean[MASK], (FITS[0].effect([1, 0]) + FITS[1].effect([0, 1]))[MASK] / 2)
    second = model.compute_contrast([[0], "b"], output_type="effect_size")
    assert_close(second[MASK], FITS[1].effect([0, 1])[MASK])


def test_runs_are_combined_by_the_models_rule_where_all_have_data():
    signals = [SIGNALS[0] * (np.arange(24) != 3), SIGNALS[1] * (np.arange(24) != 20)]
    model = FirstLevelModel(**PLAIN, run_weights="precision").fit(signals, EVENTS)
    effects = [fit.effect([1, 0]) for fit in FITS]
    expected = np.average(effects, 0, [1 / fit.variance([1, 0]) for fit in FITS])
    expected[[3, 20]] = np.nan
    assert_close(model.compute_contrast("a", output_type="effect_size"), expected)


def test_a_contrast_between_runs_is_the_difference_of_their_effects():
    events = [EVENTS[0], EVENTS[1].replace({"b": "c"})]
    with pytest.warns(UserWarning, match="has no events of"):
        model = FirstLevelModel(**PLAIN).fit(SIGNALS, events)
    expected = FITS[0].effect([0, 1]) - FITS[1].effect([0, 1])
    assert_close(model.compute_contrast("b - c", output_type="effect_size"), expected)


def test_the_models_own_contrasts_share_one_design_and_any_other_gets_its_own():
    files = write_run(".", names="abc")
    contrasts = ["d=a-b", "c"]
    (run,), options = prepared(files, contrasts=contrasts, noise_model="ols")
    series = series_in_memory(run)
    planned = plan_run(run, None, series, options)
    together = fit_series(run, planned, series, options).estimate("d").effect[:, 0]
    model = FirstLevelModel(contrasts=contrasts, noise_model="ols").fit(*files)

    def effect_of(definition, stat_type=None):
        return model.compute_contrast(definition, stat_type, "effect_size").get_fdata().ravel("F")

    assert_allclose(effect_of("d"), together, atol=1e-5)
    assert_allclose(effect_of("d", "t"), together, atol=1e-5)
    assert_allclose(effect_of("a - b"), together, atol=1e-5)
    assert np.abs(effect_of("b - a") + together).max() > 1e-3


def test_the_whole_fit_and_the_latest_other_one_are_not_made_again(monkeypatch):
    model = FirstLevelModel(**PLAIN).fit(SIGNALS[0], EVENTS[0])
    whole = model.compute_contrast("a")
    model.compute_contrast("a + b")
    latest = model.compute_contrast("a - b")
    monkeypatch.delattr(LoadedRuns, "fit")
    assert_array_equal(model.compute_contrast("a - b"), latest)
    assert_array_equal(model.compute_contrast("a"), whole)
    assert len(model.residuals_) == 1


def test_a_supplied_shape_and_an_atlas_may_be_in_memory():
    shape = delayed_shape(1.4)
    table = pd.DataFrame({"time": shape.times, "response": shape.responses[0]})
    labels = np.arange(24) // 9 + 1
    arguments = PLAIN | {"method": "adaptive", "shape": table, "atlas": volume_image(labels)}
    model = FirstLevelModel(**arguments).fit(volume_image(SIGNALS[0]), EVENTS[0])
    assert_close(model.design_matrices_[0][["a", "b"]], task_regressors(EVENTS[0], delay=1.4))
    assert model.mask_img_.to_dict() == {"1": True, "2": True, "3": True}
    with pytest.raises(AttributeError, match="of volumes or of surface images"):
        _ = model.masker_
    with refused("nilearn's report needs volumes", "`dmopt fit` writes one."):
        model.generate_report("a")


def test_results_of_an_atlas_are_by_region_also_for_an_array():
    model = FirstLevelModel(**PLAIN, atlas=np.arange(24) // 9 + 1).fit(SIGNALS[0], EVENTS[0])
    assert list(model.compute_contrast("a").index) == ["1", "2", "3"]


@pytest.mark.parametrize(("name", "value"), [("atlas", np.ones((2, 2))), ("hrf_table", [1.0])])
def test_an_option_in_memory_is_named_in_its_refusal(name, value):
    with refused(f"<{name}> must be"):
        FirstLevelModel(t_r=TR, **{name: value}).fit(SIGNALS[0], EVENTS[0])


def test_a_surface_image_is_smoothed_along_its_own_mesh_and_has_a_masker():
    run = surface_image(SIGNALS[0])
    model = FirstLevelModel(**PLAIN, smoothing_fwhm=40).fit(run, EVENTS[0])
    effects = model.compute_contrast("a", output_type="effect_size").data.parts
    unsmoothed = FITS[0].effect([1, 0])
    assert np.ptp(effects["right"]) < 0.1 * np.ptp(unsmoothed[9:])
    assert isinstance(model.masker_, SurfaceMasker)


def test_a_volume_is_smoothed_as_nilearn_smooths_it():
    """The two differ at the grid's edges."""
    image = volume_image(SIGNALS[0])
    ours = FirstLevelModel(**PLAIN, smoothing_fwhm=(3.1, 3.4, 0)).fit(image, EVENTS[0])
    theirs = FirstLevelModel(**PLAIN).fit(smooth_img(image, (3.1, 3.4, 0)), EVENTS[0])
    effects = [model.compute_contrast("a", output_type="effect_size") for model in (ours, theirs)]
    inner = np.s_[1:-1, 1:-1]
    assert_allclose(effects[0].get_fdata()[inner], effects[1].get_fdata()[inner], atol=2e-3)


@pytest.mark.parametrize("method", ["hybrid", "local"])
def test_responses_are_learned_as_the_step_learns_them_after_the_noise_columns(method):
    files = write_run(".", names="a")
    options = options_of(method=method, noise_model="ols", denoise=1, scaling="none")
    loaded = LoadedRuns.of(RunInputs([files[0]], [files[1]]), options, 1)
    (run,) = loaded.runs
    assert "denoise_1" in loaded.designs[0].names
    assert_allclose(loaded.series_by_run[0].data.mean(axis=0), np.linspace(700, 1100, 24), 0.02)
    shapes = loaded.plans[0].run_design.shapes
    assert (shapes.local is not None) == (method == "local")
    if method == "hybrid":
        expected = learn_shapes([run], loaded.series_by_run, options, Resources())
        assert_allclose(loaded.shape.response, expected.shape.response, atol=1e-6)
    assert loaded.notes() == [*run.notes, *loaded.shape.warnings]
    absent = Contrast("absent", ({"z": 1.0},))
    with refused("No run has the conditions", "'absent'"):
        loaded.test(absent, loaded.fit([[absent]]))


def test_each_warning_is_given_once_at_the_users_line_and_kept():
    signal = SIGNALS[0].copy()
    signal[40] *= 0.5
    design = pd.DataFrame(FITS[0].design, columns=["a", "b", "constant"])
    model = FirstLevelModel(t_r=TR, noise_model="ols")
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit([signal, signal], design_matrices=[design] * 2, confounds=[design] * 2)
        model.compute_contrast("a")
    assert [str(warning.message) for warning in caught] == model.warnings_
    assert {(warning.category, warning.filename) for warning in caught} == {(UserWarning, __file__)}
    unused_note, *run_notes, copy_note = model.warnings_
    assert_says(unused_note, "With design_matrices", "are not used.")
    assert_says(copy_note, "<run 1> has the same noise as '<run 2>'")
    assert len(run_notes) == 2
    assert_says(run_notes[1], "<run 2>", "1 dark volume")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("events", "n_warnings"), [(None, 0), (EVENTS[0], 1)])
def test_a_ready_design_is_warned_of_only_beside_other_tables(events, n_warnings):
    design = pd.DataFrame(FITS[0].design, columns=["a", "b", "constant"])
    model = FirstLevelModel(**PLAIN).fit(SIGNALS[0], events, design_matrices=design)
    assert len(model.warnings_) == n_warnings


def test_a_warning_of_the_noise_model_comes_with_the_first_contrast():
    slow_noise = np.cumsum(np.random.default_rng(0).normal(size=(VOLUMES, 24)), axis=0)
    model = FirstLevelModel(**PLAIN).fit(SIGNALS[0] + 3 * slow_noise, EVENTS[0])
    assert model.warnings_ == []
    with pytest.warns(UserWarning, match=r"Use noise_model spectral\.$"):
        model.compute_contrast("a")
    model.compute_contrast("a - b")
    assert len(model.warnings_) == 1


def test_a_refusal_names_arguments_for_flags_and_leaves_the_model_unfitted():
    model = FirstLevelModel(**PLAIN).fit(SIGNALS[0], EVENTS[0])
    with refused("Pass t_r."):
        model.set_params(t_r=None).fit(SIGNALS[0], EVENTS[0])
    with pytest.raises(NotFittedError, match="Call fit first"):
        model.compute_contrast("a")
    with refused("keep_z needs method optimized", code=ExitCode.USAGE):
        model.set_params(t_r=TR, keep_z=0.9).fit(SIGNALS[0], EVENTS[0])


def test_a_model_holds_what_nilearns_reports_read():
    """The names with an underscore are nilearn's. Drawing a report would take seconds."""
    arguments = {"t_r": TR, "hrf_model": "spm", "noise_model": "ols", "fir_delays": [2, 3]}
    images = [volume_image(signal) for signal in SIGNALS]
    model = FirstLevelModel(**arguments, method="canonical").fit(images, EVENTS)
    assert model.fir_delays_ == [2, 3]
    assert model._report_content["reports_at_fit_time"] is True
    assert model._reporting_data == {
        "trial_types": ["a", "b"],
        "noise_model": "ols",
        "hrf_model": "spm",
        "drift_model": "cosine",
        "run_imgs": {0: {}, 1: {}},
    }
