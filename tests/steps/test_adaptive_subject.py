"""The checks before a study's shape is learned, and what is kept of each subject."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nipype_dmopt.errors import ExitCode
from nipype_dmopt.io.files import fingerprint
from nipype_dmopt.io.stored.equations import StoredEquations
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.shapes import SubjectSummary
from nipype_dmopt.methods.adaptive.reduction import shape_basis
from nipype_dmopt.options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.one_shape import learn_parts
from nipype_dmopt.steps.adaptive.reduction import reduce_runs
from nipype_dmopt.steps.adaptive.subject import prepare_learning, summarize_subject
from nipype_dmopt.steps.runs.gather import RunInputs

from . import runs_to_learn_from as tiny
from .runs_to_learn_from import VOXELS, assert_alike, refusal
from .tiny_runs import assert_says

LOCAL = LearningMethodOptions("local")
OLS = NoiseOptions("ols")


@pytest.mark.parametrize(
    ("groups", "phrases"),
    [
        ([AdaptiveOptions(shape="x.json")], ["--shape is for fitting"]),
        ([AdaptiveOptions(inference="same-data")], ["--inference is for fitting"]),
        ([AdaptiveOptions(shape_prior="roughness")], ["The paper's form", "one subject"]),
        ([AdaptiveOptions(shape_prior="plausible"), LearningOptions("profile")], ["paper's form"]),
        ([LOCAL, LearningOptions(shape_length=20)], ["--shape-length needs --method adaptive"]),
    ],
)
def test_options_that_do_not_apply_to_a_study_are_refused(groups, phrases):
    arguments = (RunInputs(), OptionsInForce(*groups), (), ())
    assert_says(refusal(prepare_learning, *arguments, strict=True, code=ExitCode.USAGE), *phrases)


def test_runs_are_sorted_by_subject_and_each_subject_has_one_group():
    files = [tiny.write_run(Path(), seed) for seed in range(3)]
    arguments = (OptionsInForce(), ["y", "x", "y"], ["old", "young", "old"])
    subjects, groups = prepare_learning(tiny.inputs_of(files), *arguments, strict=False)
    assert list(subjects) == ["y", "x"]
    assert [run.bold[0] for run in subjects["y"]] == [files[0][0], files[2][0]]
    assert groups == ["old", "young"]


def test_conditions_that_coincide_are_refused_only_where_they_are_to_be_fitted():
    events = {"onset": [9, 9, 40, 40], "duration": 4 * [2.0], "trial_type": [*"abab"]}
    arguments = (tiny.inputs_of([tiny.write_run(Path(), 0, events)]), OptionsInForce(), (), ())
    subjects, groups = prepare_learning(*arguments, strict=False)
    assert len(subjects) == 1
    assert groups == []
    assert_says(refusal(prepare_learning, *arguments, strict=True), "bold0.nii")


def test_a_bad_label_image_is_refused_before_learning():
    inputs = tiny.inputs_of([tiny.write_run(Path(), 0)])
    options = OptionsInForce(LearningOptions(parcels=tiny.write_map("p.nii", np.zeros(VOXELS))))
    assert_says(refusal(prepare_learning, inputs, options, (), (), strict=False), "label image")


def test_a_summary_has_the_scores_of_the_whole_and_of_each_parcel(tmp_path):
    is_artefact = np.arange(VOXELS) < 4
    files = []
    for seed in range(2):
        added = 5 * tiny.instant_changes(tiny.timing(seed)) * is_artefact
        truth = {"heights": 3.0 * ~is_artefact, "delays": {"a": -0.4, "b": 2.6}}
        files.append(tiny.write_run(tmp_path, seed, added=added, **truth))
    runs = tiny.checked_runs(files)
    parcels = tiny.write_map("parcels.nii", np.repeat([0, 6, 2], [12, 7, 5]))
    learning = LearningOptions(shape_before=0.0, shape_length=8.0, parcels=parcels)
    options = OptionsInForce(learning, DataOptions(scaling="none"), OLS)
    path = summarize_subject(runs, options, Resources(), tmp_path / "subject")
    assert list((tmp_path / "subject").iterdir()) == [path]
    assert path.name == "subject.npz"

    reduced = reduce_runs(runs, [None] * 2, options, Resources(), None, everywhere=False)
    basis = shape_basis([], learning)
    parts = learn_parts(reduced, basis, tiny.TYPICAL_DURATION, AdaptiveOptions(), hold_out=False)
    pooled = [learned.pooled for _, (learned,) in parts]
    summary = read_record(path, SubjectSummary)
    assert summary.labels == [0, 2, 6]
    assert_alike(summary.chi_squared, np.array([part.chi_squared for part in pooled]))
    assert summary.chi_squared.dtype == np.float32
    assert_alike(summary.log_factors, [part.log_factor for part in pooled])
    assert summary.voxels == [part.responding for part in pooled]
    assert summary.instant == pooled[0].instant > 0
    (lag,) = summary.lags
    assert lag.seconds == pytest.approx(3, abs=0.5)
    gram = reduced.read_all(np.arange(1)).gram
    assert_alike(summary.gram, gram[:20, :20] + gram[20:, 20:])
    assert_alike(summary.amplitudes, reduced.amplitudes)
    assert summary.fingerprints == [fingerprint(run.bold) for run in runs]
    assert summary.inputs == reduced.inputs
    assert summary.data == DataOptions(scaling="none")


def test_for_local_responses_the_equations_of_all_voxels_lie_beside_the_summary(tmp_path):
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, empty=[5], delays={"a": 0, "b": 3})])
    learning = LearningOptions(learn_mask=tiny.write_map("learn.nii", np.arange(VOXELS) > 9))
    options = OptionsInForce(LOCAL, learning, OLS)
    path = summarize_subject(runs, options, Resources(), tmp_path)
    assert read_record(path, SubjectSummary).lags == []
    stored = StoredEquations(tmp_path / "equations")
    assert_array_equal(stored.locations, np.delete(np.arange(VOXELS), 5))
    reduced = reduce_runs(runs, [None], options, Resources(), None, everywhere=True)
    assert_alike(stored.read(stored.locations), reduced.read_all(np.arange(VOXELS - 1)))


def test_a_summary_has_the_warnings_of_denoising_and_of_reading(tmp_path):
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, added=tiny.DARK_VOLUME)])
    options = OptionsInForce(DenoiseOptions("1"), OLS)
    path = summarize_subject(runs, options, Resources(), tmp_path)
    of_denoising, of_reading = read_record(path, SubjectSummary).notes
    assert_says(of_denoising, "--denoise")
    assert_says(of_reading, "1 dark volume")
