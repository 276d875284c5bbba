"""What is refused before a fit, and when a run's noise model is in doubt after it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from nipype_dmopt.errors import ExitCode
from nipype_dmopt.glm.diagnostics import variance_ratio
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.io.stored.shapes import RunShapes
from nipype_dmopt.model.design import build_design
from nipype_dmopt.options.first_level import FamilyOptions, NoiseOptions
from nipype_dmopt.steps.first_level import noise
from nipype_dmopt.steps.first_level.design import make_design
from nipype_dmopt.steps.first_level.estimate import PlannedRun, fit_notes, fit_series
from tests.helpers import write_tsv

from .tiny_runs import (
    VOLUMES,
    assert_says,
    delayed_shape,
    options_of,
    prepared,
    refused,
    series_in_memory,
    write_run,
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def run(files):
    return prepared(files)[0][0]


def test_a_fit_needs_an_image(files):
    with refused("Give at least one BOLD run.", code=ExitCode.USAGE):
        prepared(events_files=files[1], n_volumes=VOLUMES, tr=1.7)


def test_a_ready_design_is_neither_optimised_nor_learned_from(files):
    design = write_tsv("design.tsv", {"task": np.sin(np.arange(VOLUMES))})
    with refused("--keep-z needs events", code=ExitCode.USAGE):
        prepared((files[0], None), design_files=design, keep_z=0.9)
    with refused("Learning a shape needs events"):
        prepared((files[0], None), design_files=design, method="adaptive")


def test_each_methods_options_are_checked_before_any_voxel_is_read(files):
    shape = delayed_shape(1.0, 2.0)
    curves = dict(zip("xy", shape.responses, strict=True))
    table = write_tsv("shape.tsv", {"time": shape.times, **curves})
    with refused("shape.tsv has 2 responses"):
        prepared(files, method="local", shape=table)
    with refused("absent.nii", code=ExitCode.MISSING_INPUT):
        prepared(files, method="hybrid", parcels=Path("absent.nii"))
    with refused("absent.tsv", code=ExitCode.MISSING_INPUT):
        prepared(files, hrf_table=Path("absent.tsv"))
    with refused("--denoise 47"):
        prepared(files, denoise=47)
    with refused("--alpha", code=ExitCode.USAGE):
        prepared(files, bonferroni=10)


def autoregressive(run, rho):
    """The run's series, with AR(1) noise for its data."""
    innovations = np.random.default_rng(0).normal(size=(VOLUMES, 24))
    data = signal.lfilter([1], [1, -rho], innovations, axis=0).astype(np.float32)
    return replace(series_in_memory(run), data=data)


def notes_of(run, series, noise_model, run_design=None):
    options = options_of(noise_model=noise_model)
    fitted = fit_series(run, PlannedRun(run_design or make_design(run)), series, options)
    return fit_notes(run, fitted, series, options)


@pytest.mark.parametrize(("rho", "direction"), [(0.5, "small"), (-0.6, "large")])
def test_least_squares_on_correlated_noise_is_warned_of(run, rho, direction):
    series = autoregressive(run, rho)
    design = build_design(run.experiment)
    ratio = variance_ratio(fit_glm(series.data, design, NoiseOptions("ols")), design, np.eye(2, 5))
    (note,) = notes_of(run, series, "ols")
    assert_says(note, run.bold[0], f"{ratio:.1f} times the power", f"may be too {direction}.")
    assert notes_of(run, series, "ar1") == []
    assert notes_of(run, replace(series, has_fault=True), "ols") == []
    assert notes_of(replace(run, contrasts=()), series, "ols") == []


@pytest.mark.parametrize(
    ("ratio", "noise_model", "n_notes"),
    [(0.6, "ar1", 1), (0.61, "ar1", 0), (1.14, "ols", 0), (1.15, "ols", 1), (2, "spectral", 0)],
)
def test_a_simple_model_may_be_off_by_a_factor_from_0_6_to_1_15(
    run, monkeypatch, ratio, noise_model, n_notes
):
    monkeypatch.setattr(noise, "variance_ratio", lambda *_: ratio)
    assert len(notes_of(run, series_in_memory(run), noise_model)) == n_notes


@pytest.mark.parametrize(
    ("volumes", "lag1", "is_too_short"),
    [(119, 0.875, True), (120, 0.875, False), (199, 0.97, True), (200, 0.97, False)],
)
def test_a_run_of_under_200_volumes_must_hold_15_memories_of_its_noise(volumes, lag1, is_too_short):
    (run,), _ = prepared(write_run(".", volumes=volumes))
    series = series_in_memory(run)
    design = build_design(run.experiment)
    fit = fit_glm(series.data, design, NoiseOptions("ols"))
    fit = replace(fit, lag1=np.array([0.0, lag1, 0.99]))
    notes = noise.noise_warnings(run, series, design, fit, np.eye(1, 5), "spectral")
    assert len(notes) == is_too_short
    for note in notes:
        assert_says(note, run.bold[0], f"{volumes} volumes can pin down", "--high-pass may help.")


def test_an_infusion_has_only_its_own_warning(files):
    (run,), _ = prepared((files[0], None), method="canonical", infusion=(41, 33))
    (note,) = notes_of(run, autoregressive(run, 0.7), "ols")
    assert_says(note, "drug from a slow drift")


def test_a_filter_is_named_in_place_of_the_misfit_that_it_causes(run):
    series = autoregressive(run, 0.0)
    low_passed = signal.filtfilt(*signal.butter(6, 0.3), series.data, axis=0).astype(np.float32)
    (note,) = notes_of(run, replace(series, data=low_passed), "ols")
    assert_says(note, "temporally filtered", "--noise-model ols")


@pytest.mark.parametrize("is_doubtful", [False, True])
def test_a_runs_warnings_are_those_of_its_files_its_shape_its_data_and_its_design(run, is_doubtful):
    shapes = RunShapes(None, "same-data" if is_doubtful else "held-out")
    run_design = make_design(run, shapes, FamilyOptions())
    run_design = replace(run_design, outcome=replace(run_design.outcome, lacked_room=is_doubtful))
    series = replace(series_in_memory(run), notes=["Of the data."])
    notes = notes_of(replace(run, notes=("Of the files.",)), series, "ols", run_design)
    if not is_doubtful:
        assert notes == ["Of the files.", "Of the data."]
        return
    assert notes[::2] == ["Of the files.", "Of the data."]
    assert_says(notes[1], "statistics are optimistic")
    assert_says(
        notes[3], run.bold[0], "no room", "so this run has the ordinary", "leave the run out."
    )
