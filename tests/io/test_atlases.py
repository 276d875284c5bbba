"""Atlases as Workbench and FreeSurfer store them, and the peaks that they name."""

import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, SeriesAxis
from nilearn.reporting import get_clusters_table
from scipy import ndimage

from nipype_dmopt import InputError
from nipype_dmopt.io.images.atlas import read_atlas
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.io.images.surfaces import Hemisphere, meshes_for
from nipype_dmopt.measures.cluster_table import cluster_table
from tests.datasets import surface_file
from tests.helpers import SHAPE, load, read_tsv, succeed

NAMES = {0: "???", 1: "wall", 2: "left", 3: "right", 4: "front", 5: "back"}
AFFINE = np.diag([2.0, 2, 2, 1])


def cortex(vertices):
    left, right = (
        BrainModelAxis.from_surface(vertices, 10, f"Cortex{s}") for s in ("Left", "Right")
    )
    return left + right


def thalamus(affine):
    return BrainModelAxis.from_mask(np.ones((2, 1, 1)), "thalamus_left", affine)


def labels_on_the_data(values, models, transposed=False):
    """The data lack vertices 0 and 1, and have two voxels."""
    data = cortex(np.arange(2, 10)) + thalamus(AFFINE)
    nib.Cifti2Image(np.zeros((3, 18)), (SeriesAxis(0, 2, 3), data)).to_filename("b.dtseries.nii")
    axes = LabelAxis(["atlas"], {k: (name, (0, 0, 0, 1)) for k, name in NAMES.items()}), models
    values = np.array([values], np.float32)
    image = nib.Cifti2Image(values.T, axes[::-1]) if transposed else nib.Cifti2Image(values, axes)
    image.to_filename("a.dlabel.nii")
    atlas = read_atlas("a.dlabel.nii", open_bold("b.dtseries.nii").space, "the data")
    return atlas.labels.tolist(), list(atlas.names.values())


@pytest.mark.parametrize("transposed", [False, True])
def test_a_dlabel_of_the_whole_cortex_alone(transposed):
    labels_and_names = labels_on_the_data(
        [1, 1] + [2] * 8 + [1, 1] + [3] * 8, cortex(np.arange(10)), transposed
    )
    assert labels_and_names == ([2] * 8 + [3] * 8 + [0, 0], ["left", "right"])


def test_a_dlabel_whose_voxels_run_the_other_way():
    flipped = np.array([[-2.0, 0, 0, 2], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    models = thalamus(flipped) + cortex(np.arange(2, 10))
    assert labels_on_the_data([4, 5] + [2] * 16, models)[0][-3:] == [2, 5, 4]


def test_a_dlabel_on_another_mesh_is_refused():
    with pytest.raises(InputError, match="12 vertices.*10"):
        labels_on_the_data([2] * 12, BrainModelAxis.from_surface(np.arange(12), 12, "CortexLeft"))


def test_a_volume_in_another_orientation_with_workbenchs_table(study):
    affine = nib.load(study.bold[0]).affine
    labels = np.random.default_rng(0).integers(1, 3, SHAPE).astype(np.int16)
    image = nib.Nifti1Image(labels, affine).as_reoriented([[2, -1], [0, -1], [1, 1]])
    table = '<Label Key="1" Red="1"><![CDATA[V1 & V2]]></Label><Label Red="0" Key="2">M1</Label>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension(30, f"<L>{table}</L>".encode()))
    image.to_filename("atlas.nii.gz")
    atlas = read_atlas("atlas.nii.gz", open_bold(study.bold).space, "the data")
    assert atlas.labels.tolist() == labels.ravel("F").tolist()
    assert atlas.names == {1: "V1 & V2", 2: "M1"}


def test_freesurfers_annotation(study):
    colours = np.array([[25, 5, 25, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
    labels = np.repeat([1, 0, 2, -1], 30)
    nib.freesurfer.write_annot("lh.aparc.annot", labels, colours, ["unknown", "on", "off"])
    study.bold = [surface_file(study.data[0].reshape(120, -1).T, "hemi-L.func.gii")]
    study.fit("--atlas", "lh.aparc.annot")
    table = read_tsv("out/contrast-a_statmap.tsv")
    assert table["region"].tolist() == ["on", "off"]
    assert table["effect"].tolist() == pytest.approx([4, 0], abs=0.3)


def test_an_annotation_whose_table_skips_indices(study):
    """FreeSurfer's version 2 of the format."""

    def text(name):
        return struct.pack(f">i{len(name) + 1}s", len(name) + 1, name)

    entries = {0: (b"unknown", 25), 2: (b"on", 100), 7: (b"off", 200)}
    vertices = np.column_stack([np.arange(120), np.repeat([100, 25, 200, 0], 30)])
    content = struct.pack(">i", 120) + vertices.astype(">i4").tobytes()
    content += struct.pack(">3i", 1, -2, 8) + text(b"table") + struct.pack(">i", len(entries))
    for index, (name, red) in entries.items():
        content += struct.pack(">i", index) + text(name) + struct.pack(">4i", red, 0, 0, 0)
    Path("lh.areas.annot").write_bytes(content)
    study.bold = [surface_file(study.data[0].reshape(120, -1).T, "hemi-L.func.gii")]
    study.fit("--atlas", "lh.areas.annot")
    table = read_tsv("out/contrast-a_statmap.tsv")
    assert table["region"].tolist() == ["on", "off"]
    assert table["effect"].tolist() == pytest.approx([4, 0], abs=0.3)


def test_labels_that_float32_would_merge(study):
    labels = (2**24 + np.indices(SHAPE)[0] // 3).astype(np.int32)
    nib.Nifti1Image(labels, nib.load(study.bold[0]).affine).to_filename("atlas.nii")
    study.fit("--atlas", "atlas.nii")
    assert read_tsv("out/contrast-a_statmap.tsv")["region"].tolist() == [2**24, 2**24 + 1]


def test_a_sphere_is_refused_as_a_mesh():
    import nilearn

    folder = Path(nilearn.__file__).parent / "datasets/data/fsaverage5"
    sheet = Hemisphere("CortexLeft", np.arange(10242), np.arange(10242), 10242)
    assert meshes_for([sheet], [folder / "pial_left.gii.gz"])
    with pytest.raises(InputError, match="is a sphere"):
        meshes_for([sheet], [folder / "sphere_left.gii.gz"])


@pytest.mark.filterwarnings("ignore")
def test_peaks_and_sub_peaks_are_nilearns():
    z = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(24, 22, 20)), 1.5)
    z, grid = (z / z.std()).astype(np.float32), Grid(z.shape, np.diag([3.0, 3, 3, 1]))
    theirs = get_clusters_table(nib.Nifti1Image(z, grid.affine), 1.5)
    flat = z.ravel("F")
    ours = cluster_table(MaskedSpace(grid, np.arange(z.size)), flat, flat > 1.5, None)
    peaks = dict(
        zip(ours["cluster"], zip(ours["x"], ours["y"], ours["z"], strict=True), strict=True)
    )
    expected = {str(row[0]): tuple(row[1:4]) for row in theirs.to_numpy()}
    assert sum(not name.isdecimal() for name in expected) > 5
    assert {k: v for k, v in peaks.items() if k.isdecimal()} == {
        k: v for k, v in expected.items() if k.isdecimal()
    }
    assert len(set(peaks.values()) & set(expected.values())) >= 0.9 * len(expected)
    assert ours["size"][0] * 27 == theirs["Cluster Size (mm3)"][0]


def test_cluster_tables_name_the_peaks_of_subjects_and_of_the_group(dataset):
    studies = [dataset.add(f"sub-0{number}_task-x") for number in range(1, 6)]
    labels = (1 + (np.indices(SHAPE)[0] >= 3)).astype(np.int16)
    nib.Nifti1Image(labels, nib.load(studies[0].bold[0]).affine).to_filename("atlas.nii.gz")
    Path("atlas.tsv").write_text("index\tname\n1\tresponds\n2\tsilent\n")
    succeed(*dataset.command("--peak-atlas", "atlas.nii.gz"))
    succeed(*dataset.command(level="group"))
    for start in ("sub-01/sub-01_", "group/"):
        stem = f"results/{start}task-x_space-MNI305_contrast-a"
        table, z = read_tsv(f"{stem}_clusters.tsv"), load(f"{stem}_stat-z_statmap.nii.gz")
        assert table["region"][0] == "responds" and table["size"][0] >= 45
        assert table["peak_z"][0] == pytest.approx(z.max(), abs=1e-3)


def test_a_renamed_region_is_not_taken_from_the_cache(study):
    nib.Nifti1Image(np.ones(SHAPE), nib.load(study.bold[0]).affine).to_filename("atlas.nii.gz")
    for name in ("old", "new"):
        Path("atlas.tsv").write_text(f"index\tname\n1\t{name}\n")
        study.fit("--atlas", "atlas.nii.gz", "-w", "work")
        assert read_tsv("out/contrast-a_statmap.tsv")["region"].tolist() == [name]
