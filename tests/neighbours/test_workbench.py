"""Connectome Workbench opens our surface maps, and agrees on smoothing and on parcel means."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.jobs import midthickness_files
from nipype_dmopt.model.events import Condition
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import call, load, succeed

AXES, VERTICES = nib.cifti2.cifti2_axes, 10_242


@pytest.fixture
def models():
    """fsaverage5 without the front of its right hemisphere, and a nucleus."""
    behind = np.flatnonzero(nib.load(midthickness_files(Path())[1]).agg_data("pointset")[:, 1] < 0)
    cortex = [
        AXES.BrainModelAxis.from_surface(vertices, VERTICES, name)
        for vertices, name in ((np.arange(VERTICES), "CortexLeft"), (behind, "CortexRight"))
    ]
    nucleus = AXES.BrainModelAxis.from_mask(
        np.ones((6, 6, 6)), "ThalamusLeft", np.diag([2, 2, 2, 1])
    )
    models = cortex[0] + cortex[1] + nucleus
    data = np.random.default_rng(0).normal(1000, 10, (30, len(models))).astype(np.float32)
    image = nib.Cifti2Image(data, (AXES.SeriesAxis(0, 2, 30), models))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename("bold.dtseries.nii")
    write_events(Path("events.tsv"), [Condition.of("a", [5, 30], 8)])
    return models


def effect(bold, out, *flags):
    """The path of the map. Unscaled least squares is linear, so it commutes with averaging."""
    linear = "--method", "canonical", "--noise-model", "ols", "--scaling", "none"
    succeed(
        "fit",
        "--bold",
        bold,
        "--events",
        "events.tsv",
        *linear,
        "--no-report",
        "--out",
        out,
        *flags,
    )
    (path,) = (p for p in Path(out).glob("contrast-a_stat-effect_statmap.*") if p.suffix != ".json")
    return path


def as_workbench_reads(path):
    call("wb_command", "-cifti-convert", "-to-text", path, "values.txt")
    return np.loadtxt("values.txt")


def test_cifti_maps_open_and_smoothing_agrees(models):
    left, right = midthickness_files(Path())
    meshes = "-left-surface", left, "-right-surface", right
    call(
        "wb_command",
        "-cifti-smoothing",
        "bold.dtseries.nii",
        8,
        8,
        "COLUMN",
        "wb.dtseries.nii",
        "-fwhm",
        *meshes,
    )
    ours = effect("bold.dtseries.nii", "ours", "--smoothing-fwhm", 8, "--surface", left, right)
    assert "CIFTI - Dense Scalar" in call("wb_command", "-file-information", ours)
    values, theirs = as_workbench_reads(ours), load(effect("wb.dtseries.nii", "theirs"))[0]
    assert_allclose(values, load(ours)[0], 1e-4, 1e-4)
    for _, part, _ in models.iter_structures():
        assert np.std(values[part] - theirs[part]) < 0.05 * theirs[part].std()


def test_gifti_maps_open_and_smoothing_agrees(models):
    left, _ = midthickness_files(Path())
    call(
        "wb_command",
        "-cifti-separate",
        "bold.dtseries.nii",
        "COLUMN",
        "-metric",
        "CORTEX_LEFT",
        "L.func.gii",
    )
    call("wb_command", "-metric-smoothing", left, "L.func.gii", 8, "wb.func.gii", "-fwhm")
    ours = effect("L.func.gii", "ours", "--tr", 2, "--smoothing-fwhm", 8, "--surface", left)
    assert "CortexLeft" in call("wb_command", "-file-information", ours)
    values, theirs = (
        nib.load(p).agg_data() for p in (ours, effect("wb.func.gii", "theirs", "--tr", 2))
    )
    largest = call("wb_command", "-metric-stats", ours, "-reduce", "MAX")
    assert float(largest) == pytest.approx(values.max(), 1e-5)
    assert np.std(values - theirs) < 0.05 * theirs.std()


def test_parcel_means_agree(models):
    labels = np.arange(len(models))[None] * 8 // len(models)  # the first is no parcel
    table = {
        key: (f"parcel{key}" if key else "???", (1, 0, 0, 1)) for key in range(labels.max() + 1)
    }
    atlas = nib.Cifti2Image(labels.astype(np.float32), (AXES.LabelAxis(["atlas"], [table]), models))
    atlas.nifti_header.set_intent("ConnDenseLabel")
    atlas.to_filename("atlas.dlabel.nii")
    call(
        "wb_command",
        "-cifti-parcellate",
        "bold.dtseries.nii",
        "atlas.dlabel.nii",
        "COLUMN",
        "wb.ptseries.nii",
    )
    theirs = effect("wb.ptseries.nii", "theirs")
    assert "CIFTI - Parcel Scalar" in call("wb_command", "-file-information", theirs)
    ours = np.loadtxt(
        effect("bold.dtseries.nii", "ours", "--atlas", "atlas.dlabel.nii"), skiprows=1, usecols=-1
    )
    assert len(ours) == 7
    assert_allclose(ours, as_workbench_reads(theirs), atol=1e-3)
