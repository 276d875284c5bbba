"""Warnings that the manual promises: each reaches the user, and only where its cause is there."""

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

from nipype_dmopt import FirstLevelModel
from tests.datasets import Dataset
from tests.helpers import TR, VOLUMES, Study, read_json, read_tsv, succeed, write_tsv

FILTERED = "looks temporally filtered"


def rewrite(path, data):
    """Put other data into a BOLD file, which keeps its affine and its TR."""
    image = nib.load(path)
    nib.Nifti1Image(np.float32(data), image.affine, image.header).to_filename(path)


def low_passed(data):
    sections = signal.butter(5, 0.08, fs=1 / TR, output="sos")
    return signal.sosfiltfilt(sections, data)


def warnings_of(study, command, *flags):
    files = ["--bold", *study.bold, "--events", *study.events, "--out", command]
    return succeed(command, *files, "--no-report", "--nprocs", 1, *flags).err


def test_a_filter_is_named_under_learned_responses(study):
    assert FILTERED not in study.fit(method="local")
    rewrite(study.bold[0], low_passed(study.data[0]))
    assert FILTERED in study.fit(method="local")
    assert FILTERED in " ".join(read_json("out/summary.json")["warnings"])


def test_a_filter_is_named_for_single_trials(study):
    assert FILTERED not in warnings_of(study, "trials", "--method", "canonical")
    rewrite(study.bold[0], low_passed(study.data[0]))
    assert FILTERED in warnings_of(study, "trials", "--method", "canonical")


def test_a_filter_is_named_by_a_test_of_whole_responses():
    study = Study(6)
    assert FILTERED not in warnings_of(study, "compare", "--test", "a")
    rewrite(study.bold[2], low_passed(study.data[2]))
    assert f"bold3.nii.gz {FILTERED}" in warnings_of(study, "compare", "--test", "a")


def test_a_filter_is_named_in_a_notebook(study):
    rewrite(study.bold[0], low_passed(study.data[0]))
    with pytest.warns(UserWarning, match=FILTERED):
        model = FirstLevelModel().fit(study.bold[0], read_tsv(study.events[0]))
        model.compute_contrast("a")
    assert FILTERED in " ".join(model.warnings_)


@pytest.mark.parametrize(("size", "is_silent"), [(0.0, True), (2.0, False)])
def test_no_location_has_a_response_to_learn(size, is_silent):
    said = Study(size=size).fit(method="local")
    assert ("No location responds clearly" in said) == is_silent


@pytest.mark.parametrize(("n_patients", "is_small"), [(5, True), (6, False)])
def test_a_group_of_under_six(n_patients, is_small):
    study = Study(6 + n_patients, volumes=50)
    groups = ["control"] * 6 + ["patient"] * n_patients
    said = warnings_of(study, "compare", "--test", "a", "--permutations", 20, "--groups", *groups)
    assert ("Group 'patient' has only" in said) == is_small
    assert "Group 'control'" not in said


def test_a_small_group_of_fitted_subjects():
    folders = [f"fit{seed}" for seed in range(5)]
    for seed, folder in enumerate(folders):
        Study(seed=seed, volumes=50, folder=f"data{seed}").fit(out=folder)
    flags = ["--groups", *"xxxyy", "--out", "group", "--no-report"]
    said = succeed("group", *folders, *flags).err
    assert "Group 'x' has only 3 subjects" in said


@pytest.mark.parametrize("command", ["learn", "trials", "compare --test a"])
def test_a_fault_in_a_series_is_named_beyond_fit(command):
    study = Study(6, volumes=50)
    study.data[3][..., :2] *= 0.5
    rewrite(study.bold[3], study.data[3])
    said = warnings_of(study, *command.split())
    assert "bold4.nii.gz: it has 2 dark volumes" in said
    assert said.count("dark volume") == 1


@pytest.mark.parametrize(("code", "is_far_out"), [(-9999, True), (99, False)])
def test_a_code_for_a_missing_modulator(study, code, is_far_out):
    events = read_tsv(study.events[0])
    ratings = np.random.default_rng(0).uniform(0, 100, len(events))
    ratings[3] = code
    write_tsv(study.events[0], events.assign(rating=ratings))
    said = study.fit("--modulators", "rating")
    assert ("is taken as a code for a missing value" in said) == is_far_out


def test_conditions_that_look_like_slips():
    said = Study(names=("go", "GO", "NA")).fit()
    assert "look like slips of one name, and are modelled apart" in said
    assert "'NA' looks like a code for a missing value, and is modelled" in said


def test_motion_of_an_unknown_unit_that_decides_the_censoring(study):
    steps = np.random.default_rng(0).normal(0, 0.02, (VOLUMES, 6))
    np.savetxt("motion.txt", steps.cumsum(axis=0))
    doubt = "does not state the unit of its motion parameters"
    flags = ["--confounds", "motion.txt"]
    assert doubt not in study.fit(*flags)
    flags += ["--fd-threshold", 5]
    assert doubt in study.fit(*flags)
    assert doubt not in study.fit(*flags, "--motion-format", "spm")


def test_events_that_are_named_for_another_run():
    study = Study(2)
    study.bold = [path.rename(f"sub-1_run-{n}_bold.nii.gz") for n, path in enumerate(study.bold)]
    study.events = [path.rename(f"sub-1_run-{n}_events.tsv") for n, path in enumerate(study.events)]
    assert "names differ" not in study.fit()
    study.events.reverse()
    assert "their names differ in 'run'" in study.fit()


def test_an_event_whose_amplitude_is_missing(study):
    events = read_tsv(study.events[0]).assign(amplitude=1.0)
    events.loc[[2, 5], "amplitude"] = np.nan
    write_tsv(study.events[0], events)
    assert "left out 2 events whose 'amplitude' is n/a" in study.fit()


def test_a_bids_run_without_confounds():
    dataset = Dataset()
    dataset.add("sub-01_task-x")
    assert "has no confounds file" in succeed(*dataset.command("--dry-run")).err
