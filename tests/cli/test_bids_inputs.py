"""What fMRIPrep's releases write, and subjects that lack a piece."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.datasets import z_of
from tests.helpers import assert_refused, assert_same, run, succeed, write_tsv
from tests.io.test_stats_models import model_file


def test_a_subject_that_lacks_a_condition_also_in_a_job_of_its_own(dataset):
    dataset.add("sub-01_task-x", names=["a", "b", "err"])
    study = dataset.add("sub-02_task-x")
    flags = ["--participant-label", "02", "--contrast", "a"]
    assert "'err', so it is skipped" in succeed(*dataset.command(*flags, "err")).err
    assert_same(z_of("sub-02_task-x_space-MNI305"), study.z())
    assert_refused(run(*dataset.command(*flags, "typo")), "'typo'")


def test_a_model_goes_on_without_an_empty_condition_or_a_late_component(dataset):
    dataset.add("sub-01_task-x")
    table = {"a_comp_cor_00": np.random.default_rng(0).normal(size=100)}
    write_tsv(dataset.path(dataset.derived, "sub-01_task-x_desc-confounds_timeseries.tsv"), table)
    names = ["trial_type.a", "trial_type.b", "trial_type.err"]
    steps = [{"Name": "Factor", "Input": ["trial_type"]}, {"Name": "Convolve", "Input": names}]
    said = succeed(*dataset.command(*model_file(steps, [*names, *table, "a_comp_cor_01"]))).err
    assert "has no 'a_comp_cor_01'" in said and "no events of 'trial_type.err'" in said


def test_runs_that_lack_events_or_preprocessing(dataset):
    study = dataset.add("sub-01_task-x_run-1")
    dataset.add("sub-01_task-x_run-2", events=False)
    shutil.copy(study.events[0], dataset.path(dataset.raw, "sub-01_task-x_run-3_events.tsv"))
    said = succeed(*dataset.command()).err
    assert "run-3_events.tsv has events and no preprocessed BOLD" in said
    assert "run-2_space-MNI305_desc-preproc_bold.nii.gz, which has no events" in said
    assert_same(z_of("sub-01_task-x_space-MNI305"), study.z())


def test_events_for_each_echo(dataset):
    study = dataset.add("sub-01_task-x", events="sub-01_task-x_echo-1")
    second = shutil.copy(
        study.events[0], dataset.path(dataset.raw, "sub-01_task-x_echo-2_events.tsv")
    )
    succeed(*dataset.command())
    assert_same(z_of("sub-01_task-x_space-MNI305"), study.z())
    Path(second).write_text("onset\tduration\n1\t1\n")
    assert_refused(run(*dataset.command()), "echoes whose events files differ")


def test_other_outputs_of_fmriprep(dataset):
    study = dataset.add("sub-01_task-x")
    (bold,) = dataset.derived.rglob("*bold.nii.gz")
    shutil.copy(bold, bold.with_name("sub-01_task-x_space-M_desc-smoothAROMAnonaggr_bold.nii.gz"))
    assert_refused(run(*dataset.command("--space", "M")), "smoothAROMAnonaggr", "--desc")
    succeed(*dataset.command("--desc", "smoothAROMAnonaggr"))
    shutil.rmtree(bold.parent)
    shutil.copy(
        study.bold[0], dataset.path(dataset.derived, "sub-01_task-x_desc-hmc_boldref.nii.gz")
    )
    assert_refused(run(*dataset.command()), "no preprocessed BOLD", "--level minimal")
    shutil.copy(study.bold[0], bold.with_name("sub-01_task-x_bold_space-MNI305_preproc.nii.gz"))
    succeed(*dataset.command())
    assert_same(z_of("sub-01_task-x_space-MNI305"), study.z())


@pytest.mark.parametrize(
    "text",
    [
        '{"bold": {"part": ["mag", null]}}',
        '{"t1w": {"run": 1}}',
        '{"bold": {"run": "<Query.NONE: 1>"}}',
    ],
)
def test_fmripreps_filter_files(dataset, text):
    dataset.add("sub-01_task-x")
    Path("filter.json").write_text(text)
    assert (
        "bold " in succeed(*dataset.command("--bids-filter-file", "filter.json", "--dry-run")).out
    )
