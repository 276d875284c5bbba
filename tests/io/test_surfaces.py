"""Meshes: smoothing along them, and comparing on them."""

import gzip
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks.regions import FSAVERAGE5, PIAL, patch_on_the_cortex
from nipype_dmopt.forks import in_forks
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.smoothing import surface_weights
from nipype_dmopt.io.images.spaces import Surface
from nipype_dmopt.io.images.surfaces import read_mesh
from nipype_dmopt.model.mesh import Mesh
from tests.datasets import flat_mesh, surface_file
from tests.helpers import Study, assert_same, read_json, succeed

SD = 1 / np.sqrt(8 * np.log(2))


@pytest.mark.parametrize("fwhm", [8.0, 16.0])
def test_an_impulse_gets_the_asked_width(fwhm):
    """On the sphere, where distances along the surface are known."""
    path = FSAVERAGE5 / "sphere_left.gii.gz"
    mesh = read_mesh(path)[0]
    weights = mesh.kernel(np.arange(10_242), fwhm * SD)
    weights = (weights / weights.sum(axis=1)[:, None]).tocsr()
    for vertex in (0, 500, 9000):
        spread = weights[:, [vertex]].toarray().ravel() * mesh.areas()
        distance = 100 * np.arccos(np.clip(mesh.points @ mesh.points[vertex] / 1e4, -1, 1))
        assert np.sqrt(spread @ distance**2 / spread.sum() / 2) / SD == pytest.approx(
            fwhm, rel=0.07
        )


def test_the_weights_do_not_depend_on_the_cores():
    mesh, vertices = read_mesh(PIAL)[0], np.arange(3000, 10_242)
    alone = mesh.kernel(vertices, 8 * SD)
    shared = mesh.kernel(vertices, 8 * SD, partial(in_forks, cores=3))
    assert alone.nnz > 5 * len(vertices)
    assert not (alone != shared).nnz


def test_the_width_on_the_folded_cortex():
    """A Gaussian's area above half its height is that of a disc whose diameter is the FWHM."""
    areas = read_mesh(PIAL)[0].areas()
    weights = surface_weights(Surface(10_242), np.arange(10_242), 12 * SD, [PIAL])
    impulses = weights[:, ::100].toarray()
    assert np.median(
        2 * np.sqrt(areas @ (impulses > impulses.max(axis=0) / 2) / np.pi)
    ) == pytest.approx(12, rel=0.1)
    assert_same(weights @ np.ones(10_242), 1.0)


def test_nothing_passes_across_a_sulcus_or_through_the_wall():
    flat = flat_mesh(20, 6)
    x, y, _ = flat.points.T
    folded = Mesh(np.column_stack([np.abs(x - 19), y, 1.0 * (x > 19)]), flat.faces)
    assert not folded.kernel(np.arange(120), 2.0)[x < 8][:, x > 30].nnz
    outside = np.flatnonzero(x != 18)
    assert not flat.kernel(outside, 4.0)[x[outside] < 18][:, x[outside] > 18].nnz


def test_cifti_is_smoothed_within_each_structure():
    nib.freesurfer.write_geometry("lh.flat", *vars(flat_mesh(6, 5)).values())
    Path("lh.flat.gz").write_bytes(gzip.compress(Path("lh.flat").read_bytes()))
    half, axis = np.indices((20, 15, 15))[0] < 15, nib.cifti2.BrainModelAxis
    nuclei = axis.from_mask(half, "thalamus_left", np.diag([2, 2, 2, 1])) + axis.from_mask(
        ~half, "caudate_left", np.diag([2, 2, 2, 1])
    )
    models = axis.from_surface(np.arange(30), 30, "CortexLeft") + nuclei
    nib.Cifti2Image(np.ones((1, len(models))), (nib.cifti2.ScalarAxis(["x"]), models)).to_filename(
        "x.dscalar.nii"
    )
    space = open_bold("x.dscalar.nii").space
    weights = surface_weights(space, np.arange(space.size), 5 * SD, ["lh.flat.gz"])
    for _, structure, _ in models.iter_structures():
        assert_same(weights[structure][:, structure].sum(axis=1), 1.0)
    offsets = 2 * (nuclei.voxel - 7)
    impulse = weights[:, [30 + np.abs(offsets).sum(axis=1).argmin()]].toarray().ravel()[30:]
    assert np.sqrt(impulse @ offsets[:, 0] ** 2) / SD == pytest.approx(5, rel=0.05)


def test_a_mesh_that_does_not_match(study):
    study.refuses("no surface data", flags=["--surface", PIAL])
    study.bold = [surface_file(study.data[0].reshape(120, -1).T, "sub-1_hemi-L_bold.func.gii")]
    study.refuses("10,242 vertices", "120", flags=["--surface", PIAL])
    study.refuses("0 meshes", "CortexLeft", flags=["--surface", FSAVERAGE5 / "pial_right.gii.gz"])
    study.refuses("not a GIFTI or FreeSurfer mesh", flags=["--surface", study.events[0]])


def test_the_bids_app_finds_fmripreps_mesh(dataset):
    study, mesh = dataset.add("sub-01_task-x"), flat_mesh(12, 10)
    data = study.data[0].reshape(120, -1).T.copy()
    data[:, :10] = 0  # the medial wall
    surface_file(
        data,
        dataset.path(
            dataset.derived, "sub-01_task-x_hemi-L_space-fsnative_bold.func.gii"
        ).relative_to(Path.cwd()),
    )
    (folder := dataset.derived / "sub-01/anat").mkdir()
    arrays = [
        nib.gifti.GiftiDataArray(mesh.points.astype("f4"), "pointset"),
        nib.gifti.GiftiDataArray(mesh.faces.astype("i4"), "triangle"),
    ]
    for side in "LR":
        nib.GiftiImage(darrays=arrays).to_filename(
            folder / f"sub-01_hemi-{side}_midthickness.surf.gii"
        )
    succeed(*dataset.command("--space", "fsnative", "--smoothing-fwhm", 4))
    stem = "results/sub-01/sub-01_task-x_hemi-L_space-fsnative_"
    assert "hemi-L_mid" in read_json(f"{stem}summary.json")["settings"]["surface"][0]
    assert nib.load(f"{stem}stat-mean_statmap.func.gii").agg_data()[10:] == pytest.approx(
        1000, rel=1e-3
    )
    assert (
        np.median(nib.load(f"{stem}stat-residualVariance_statmap.func.gii").agg_data()) < 0.7**2 / 4
    )


@pytest.mark.slow
def test_compare_finds_a_late_patch_on_fsaverage5():
    detected = patch_on_the_cortex(Path())
    assert detected["of the patch"] >= 0.9 and detected["elsewhere"] <= 0.005
    assert read_json("patch/summary.json")["clusters"][0]["latency_difference"] == pytest.approx(
        -2, abs=0.4
    )
    assert "could not" not in Path("patch/report.html").read_text()


@pytest.mark.slow
def test_a_crowded_design_that_all_subjects_share_is_warned_of():
    study = Study(runs=6, names="abcdefghijklmnopqrst", volumes=150)
    study.events = study.events[:1] * 6
    assert "design is crowded" in succeed(*study.comparison("--no-first-level")).err
