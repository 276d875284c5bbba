"""Faults in a series: each is named for what it is, and its remedy works."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from tests.datasets import Dataset
from tests.helpers import (
    SHAPE,
    Study,
    assert_same,
    load,
    read_json,
    read_tsv,
    statmap,
    succeed,
    write_image,
    write_tsv,
)


def save(path, data):
    return write_image(Path(path), data, 2.0)


def joined(study):
    """One file of the study's runs, each with its own baselines."""
    offsets = np.random.default_rng(0).normal(0, 0.1, (len(study.data), *SHAPE, 1))
    parts = [data + shift * data.mean() for data, shift in zip(study.data, offsets, strict=True)]
    save(study.bold[0], np.concatenate(parts, axis=-1))
    tables = [read_tsv(path) for path in study.events]
    shifted = [table.assign(onset=table.onset + 200 * k) for k, table in enumerate(tables)]
    study.bold, study.events = study.bold[:1], [write_tsv("all.tsv", pd.concat(shifted))]
    return tables


def test_joined_runs_are_named_and_can_be_parted():
    study = Study(3)
    apart = study.z("--scaling", "none")
    tables = joined(study)
    said = study.fit()
    assert "--run-starts 0 100 200" in said and "filtered" not in said
    flags = ["--run-starts", 0, 100, 200, "--scaling", "none"]
    assert study.fit(*flags) == ""
    together = statmap("out", "a")
    assert np.corrcoef(apart.ravel(), together.ravel())[0, 1] > 0.98
    assert together[:3].mean() == pytest.approx(apart[:3].mean(), rel=0.05)
    for name in "ab":
        trials = [table[table.trial_type == name] for table in tables]
        rows = (" ".join(map("{}:{}".format, run.onset, run.duration)) for run in trials)
        Path(f"{name}.1D").write_text("\n".join(rows))
    study.events = ["a.1D", "b.1D"]
    assert_same(study.z(*flags), together)
    study.refuses("--run-starts has 300", flags=["--run-starts", 300])


def test_no_response_crosses_a_break():
    study = Study()
    study.events = [write_tsv("e.tsv", {"onset": [20, 96, 150], "duration": 2, "trial_type": "a"})]
    study.fit("--run-starts", 50)
    regressor = read_tsv("out/run-1/design.tsv")["a"]
    assert regressor[49] > 0 and not regressor[50:74].any()


@pytest.mark.parametrize("level", [0.0, 0.05, 0.5])
@pytest.mark.parametrize(
    ("dark", "remedy"), [(slice(2), "--dummy-scans 2"), (slice(-3, None), "--censor-last 3")]
)
def test_dark_volumes(dark, remedy, level):
    study = Study()
    expected = study.z(*remedy.split())
    study.data[0][..., dark] *= level
    save(study.bold[0], study.data[0])
    said = study.fit()
    assert "dark volumes" in said and remedy in said and "filtered" not in said
    assert study.fit(*remedy.split()) == ""
    assert_same(statmap("out", "a"), expected)


@pytest.mark.parametrize("share", [0.6, 0.98])
def test_two_contrasts_that_alternate(share):
    study = Study()
    save(study.bold[0], study.data[0] * np.tile([1, share], 50))
    said = study.fit()
    assert "odd and even volumes" in said and "filtered" not in said


def test_steep_noise_at_a_high_rate_is_no_filter():
    rng, times = np.random.default_rng(0), np.arange(1500) * 0.128
    series = signal.lfilter([1], [1, -0.99], rng.normal(size=(1500, 4)), axis=0)
    series += 3 * np.sin(2 * np.pi * 1.1 * times)[:, None]
    study = Study()
    study.bold = [write_tsv("hbo.tsv", dict(zip("wxyz", series.T, strict=True)))]
    assert "filtered" not in study.fit("--tr", 0.128, "--scaling", "none")


def test_a_nearly_empty_slice_is_left_out_of_a_mask():
    study = Study()
    noise = np.random.default_rng(0).normal(size=study.data[0][:, :, 0].shape)
    study.data[0][:, :, 0] = study.data[0].mean() * np.abs(0.04 + 0.01 * noise)
    save(study.bold[0], study.data[0])
    assert "30 nearly empty voxels" in study.fit("--mask", save("mask.nii", np.ones(SHAPE)))
    mask = load("out/mask.nii.gz")
    assert not mask[:, :, 0].any() and mask[:, :, 1:].all()


@pytest.mark.parametrize("volumes", [5, 14, 40])
def test_a_run_that_was_stopped_early_is_left_out(volumes):
    study = Study(3)
    for path, data in zip(study.bold, [study.data[0][..., :volumes], *study.data[1:]], strict=True):
        save(path, data)
    said = study.fit()
    assert "Left out bold1.nii.gz, which was stopped early" in said and "look like" not in said
    with_it = statmap("out", "a")
    study.bold, study.events = study.bold[1:], study.events[1:]
    assert_same(study.z(), with_it)


def test_a_run_that_lacks_only_its_end_is_kept():
    study = Study(2)
    for path, data in zip(study.bold, [study.data[0][..., :60], study.data[1]], strict=True):
        save(path, data)
    said = study.fit()
    assert "stopped early" in said and "Left out" not in said


def test_a_copy_is_known_by_its_noise():
    study = Study(3)
    save(study.bold[0], study.data[0])
    save(study.bold[1], study.data[1])
    save(study.bold[2], np.round(study.data[0] * 7))
    said = study.fit()
    assert "bold1.nii.gz has the same noise as" in said and "bold3.nii.gz" in said
    assert "bold2" not in said


@pytest.mark.parametrize("command", ["learn", "compare --test a", "compare --conditions a b"])
def test_a_copied_subject(command):
    study = Study(7, volumes=70)
    shutil.copy(study.bold[1], study.bold[4])
    files = ["--bold", *study.bold, "--events", *study.events, "--out", "out"]
    said = succeed(*command.split(), *files, "--no-report", "--nprocs", 1).err
    assert said.count("has the same noise as") == 1 and "bold5" in said


def test_a_copied_subject_at_the_group_level():
    dataset = Dataset()
    for label in "123":
        dataset.add(f"sub-{label}_task-x")
    first, _, last = sorted(dataset.derived.rglob("*bold.nii.gz"))
    shutil.copy(first, last)
    succeed(*dataset.command())
    assert "sub-3_task-x" in succeed(*dataset.command(level="group")).err
    warnings = read_json("results/group/task-x_space-MNI305_summary.json")["warnings"]
    assert sum("a copy" in warning for warning in warnings) == 1
