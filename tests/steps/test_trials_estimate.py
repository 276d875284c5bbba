"""The files of single trials, against the estimators on data that the tests scale themselves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from nipype_dmopt.io.stored.local import local_regressors
from nipype_dmopt.io.stored.records import read_record, write_record
from nipype_dmopt.io.stored.shapes import LocalShapes, RunShapes, SampledShape
from nipype_dmopt.io.stored.trials import TrialSummary
from nipype_dmopt.methods.trials.design import TrialDesign, single_trials
from nipype_dmopt.methods.trials.estimate import estimate_trials
from nipype_dmopt.methods.trials.local import estimate_local_trials
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import ConfoundOptions, DataOptions, NoiseOptions
from nipype_dmopt.options.trials import TrialMethodOptions, TrialOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.runs.voxels import read_and_keep
from nipype_dmopt.steps.trials.estimate import estimate_run, sum_up
from nipype_dmopt.steps.trials.prepare import prepare_trials
from tests.helpers import read_json, read_tsv

from . import runs_to_learn_from as tiny
from . import shapes_by_hand as given
from .runs_to_learn_from import VOXELS, assert_alike
from .tiny_runs import assert_says

NOISE = NoiseOptions("ar1")
BY_CONDITION = TrialOptions(other_trials="by-condition")
IN_MASK = np.delete(np.arange(VOXELS), 4)
LATE = SampledShape(given.TIMES, tiny.true_hrf(given.TIMES, 1.4)[None], (0,), whole_trial=False)


def prepared(files, *groups):
    options = OptionsInForce(TrialMethodOptions("canonical"), NOISE, *groups)
    return *prepare_trials(tiny.inputs_of(files), options), options


def summary_in(folder):
    return read_record(Path(folder, "summary.json"), TrialSummary)


def assert_map(path, expected, voxels=IN_MASK):
    written = tiny.read_map(path)
    assert_alike(written[voxels], expected, 1e-3)
    assert not np.delete(written, voxels, axis=0).any()


def events_of_two_kinds():
    """Return trials of two durations, whose labels do not follow those."""
    events = tiny.timing(0, {"a": 1.3, "b": 3.1})
    return events | {"trial_type": np.resize([*"xyz"], 14), "condition": np.arange(14) + 20}


def test_a_runs_files_hold_its_trials_under_the_learned_shape(tmp_path):
    events = events_of_two_kinds()
    files = [tiny.write_run(tmp_path, 0, events, empty=[4])]
    (run,), (trials,), options = prepared(files, BY_CONDITION)
    shapes_file = write_record(tmp_path / "shapes.json", RunShapes(LATE, "supplied"))
    writer = estimate_run(run, trials, shapes_file, options, Resources(), tmp_path / "run")

    design = TrialDesign.of(run.experiment, np.resize([0, 1, 2], 14), LATE.interpolated())
    fit = estimate_trials(tiny.percent_of(run, IN_MASK), design, events["duration"] > 2, NOISE)
    assert_map("run/trials.nii.gz", fit.effect.T)
    assert_map("run/trials_variance.nii.gz", fit.variance.T)
    assert_map("run/mask.nii.gz", np.ones(len(IN_MASK)))
    assert_map("run/stat-mean_statmap.nii.gz", tiny.read_map(run.bold[0])[IN_MASK].mean(axis=1))
    statistics = {"trials": "effect", "trials_variance": "variance", "stat-mean_statmap": "mean"}
    for stem, statistic in statistics.items():
        assert read_json(f"run/{stem}.json")["statistic"] == statistic
    assert_says(read_json("run/trials.json")["description"], "order of onset")
    assert_says(read_json("run/mask.json")["description"], "voxels analysed")
    published = set((tmp_path / "run").iterdir()) - {tmp_path / "run/effects.npy"}
    assert sorted(writer.files) == sorted(published)

    expected_table = {
        "onset": events["onset"],
        "duration": events["duration"],
        "condition": events["trial_type"].tolist(),
        "trial_type": events["trial_type"].tolist(),
        "condition_": events["condition"].tolist(),
        "variance_inflation": design.inflation(),
        "next_correlation": design.next_correlation(fit.weighting),
    }
    assert_alike(read_tsv("run/trials.tsv").to_dict("list"), expected_table, 1e-3)

    summary = summary_in("run")
    assert summary.trials == 14
    assert summary.not_estimated == 0
    assert summary.voxels == len(IN_MASK)
    assert summary.extension == ".nii.gz"
    assert summary.warnings == []
    assert summary.inputs.bold == run.bold
    assert summary.inputs.signature
    settings = read_json("run/trials.json")["settings"]
    assert settings.items() >= OptionsInForce(NOISE, BY_CONDITION, DataOptions()).values().items()
    assert settings["method"] == "adaptive"
    assert settings["shape_peak"] == pytest.approx(5 + 1.4)


def test_each_location_is_fitted_under_its_own_response_on_the_data_read_before(tmp_path):
    events = events_of_two_kinds()
    (run,), (trials,), options = prepared([tiny.write_run(tmp_path, 0, events, empty=[4])])
    facts = given.write_responses()
    local = LocalShapes("given_responses.npz", facts.checksum, (2,), (0,), 0.3, {})
    shapes_file = write_record(tmp_path / "shapes.json", RunShapes(LATE, "supplied", local=local))
    unscaled, _ = read_and_keep(run, DataOptions(scaling="none"), Resources(), tmp_path / "kept")
    estimate_run(run, trials, shapes_file, options, Resources(), tmp_path, unscaled)

    experiment = run.experiment
    kinds = (events["duration"] > 2).astype(int)
    design = TrialDesign.of(experiment, kinds, LATE.interpolated())
    regressors = local_regressors(local, single_trials(experiment), experiment.frame_times, IN_MASK)
    signal = tiny.read_map(run.bold[0])[IN_MASK].T.astype(np.float32)
    fit = estimate_local_trials(signal, design, regressors, kinds, NOISE)
    assert_map("trials.nii.gz", fit.effect.T)
    assert_map("trials_variance.nii.gz", fit.variance.T)


def test_regions_have_their_effects_in_a_table_beside_that_of_the_trials(tmp_path):
    regions = DataOptions(atlas=tiny.write_map("atlas.nii", np.resize([4, 7, 9], VOXELS)))
    (run,), (trials,), options = prepared([tiny.write_run(tmp_path, 0)], regions)
    shapes_file = write_record(tmp_path / "shapes.json", RunShapes(None, "held-out"))
    estimate_run(run, trials, shapes_file, options, Resources(), tmp_path)
    assert_allclose(read_tsv("trials_effect.tsv"), np.full((14, 3), 3.0), atol=1.2)
    assert "onset" in read_tsv("trials.tsv")


def test_filtered_data_are_warned_of_in_the_terms_of_the_noise_model(tmp_path):
    noise = np.random.default_rng(0).normal(0, 300, (tiny.VOLUMES, VOXELS))
    smooth = ndimage.gaussian_filter1d(noise, 2.0, axis=0) / 20
    (run,), (trials,), options = prepared([tiny.write_run(tmp_path, 0, added=smooth)])
    estimate_run(run, trials, None, options, Resources(), tmp_path)
    (note,) = summary_in(tmp_path).warnings
    assert_says(note, "temporally filtered", "--noise-model ar1")


def estimated(labels_by_run, folder):
    """Return the summary files of runs that lack one voxel each, and lose their last trial."""
    files = []
    for seed, labels in enumerate(labels_by_run):
        onsets = [*np.linspace(5, 95, len(labels) - 1).round(1), 130]
        events = {"onset": onsets, "duration": [1.5] * len(labels), "trial_type": [*labels]}
        heights = {name: np.linspace(-1, 2, VOXELS) * (ord(name) - 96) for name in labels}
        files.append(tiny.write_run(folder, seed, events, empty=[4 + 9 * seed], heights=heights))
    runs, trial_lists, options = prepared(files, ConfoundOptions(censor_last=8))
    paths = []
    for number, (run, trials) in enumerate(zip(runs, trial_lists, strict=True)):
        run = replace(run, notes=("In all runs.",))
        writer = estimate_run(run, trials, None, options, Resources(), folder / f"run{number}")
        paths.append(writer.folder / "summary.json")
    return paths


def test_reliability_is_that_of_the_estimated_trials_of_conditions_that_repeat(tmp_path):
    """Condition c has two trials that can be estimated, and d has one."""
    labels_by_run = ["abcabda", "bacbd"]
    paths = estimated(labels_by_run, tmp_path)
    writer = sum_up(paths, ["Of the shape."], tmp_path / "all")

    shared = np.delete(np.arange(VOXELS), [4, 13])
    effects = np.hstack([tiny.read_map(f"run{n}/trials.nii.gz")[shared, :-1] for n in range(2)])
    labels = np.array([*"abcabd", *"bacb"])
    f = stats.f_oneway(*(effects[:, labels == name] for name in "abc"), axis=1).statistic
    mean_count = (9 - (3**2 + 4**2 + 2**2) / 9) / 2  # n₀ of Shrout and Fleiss (1979)
    assert_map("all/stat-reliability_statmap.nii.gz", (f - 1) / (f + mean_count - 1), shared)
    assert_map("all/mask.nii.gz", np.ones(len(shared)), shared)
    sidecar = read_json("all/stat-reliability_statmap.json")
    assert_says(sidecar["description"], "intraclass correlation", "labels")
    assert_says(read_json("all/mask.json")["description"], "every run")
    assert sorted(writer.files) == sorted((tmp_path / "all").iterdir())

    summary = summary_in("all")
    assert summary.trials == 12
    assert summary.not_estimated == 2
    assert summary.repeated == 3
    assert summary.voxels == len(shared)
    assert summary.inputs == tuple(summary_in(path.parent).inputs for path in paths)
    assert sidecar["settings"] == summary.settings.stored()
    assert sidecar["settings"]["censor_last"] == 8
    *notes, first, second = summary.warnings
    assert notes == ["Of the shape.", "In all runs."]
    assert_says(first, "bold0.nii: 1 of 7 trials cannot be estimated", "NaN")
    assert_says(second, "bold1.nii: 1 of 5 trials")


@pytest.mark.parametrize(("labels", "repeated"), [("aabbc", 2), ("aaabb", 0)])
def test_reliability_needs_two_conditions_that_repeat(tmp_path, labels, repeated):
    sum_up(estimated([labels], tmp_path), [], tmp_path)
    assert summary_in(tmp_path).repeated == repeated
    assert Path("stat-reliability_statmap.nii.gz").exists() == bool(repeated)
