"""Which label each location gets, what a region is called, and the regions' means."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from nibabel.cifti2 import BrainModelAxis, LabelAxis
from numpy.testing import assert_allclose
from scipy import ndimage

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.atlas import atlas_files, averaged, read_atlas
from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.spaces import Grid, NamedRegions, Surface
from tests.helpers import AFFINE, write_image

from . import small_cifti

GRID = Grid(small_cifti.GRID_SHAPE, AFFINE)
LABELS = np.random.default_rng(0).choice([0, 1, 4, 17], GRID.shape)
FLAT_LABELS = LABELS.ravel("F")


def volume_atlas(labels=LABELS, affine=AFFINE):
    return write_image(Path("atlas.nii"), labels, affine=affine)


def gifti_atlas(path, labels):
    table = nib.gifti.GiftiLabelTable()
    table.labels.append(nib.gifti.GiftiLabel(3))
    table.labels[0].label = "insula"
    arrays = [nib.gifti.GiftiDataArray(np.int32(labels))]
    nib.GiftiImage(darrays=arrays, labeltable=table).to_filename(path)
    return path


def cifti_atlas(models, labels, names):
    table = {label: (name, (0, 0, 0, 1)) for label, name in names.items()}
    image = nib.Cifti2Image(np.float32([labels]), (LabelAxis(["atlas"], table), models))
    image.to_filename("atlas.dlabel.nii")
    return "atlas.dlabel.nii"


def test_an_atlas_on_another_grid_gives_each_voxel_its_nearest_label_and_keeps_all_regions():
    labels = np.random.default_rng(1).integers(1, 90, (4, 5, 3))
    affine = from_matvec(np.diag([-2.1, 1.7, 2.3]), [1.3, -4.1, -2.9])
    atlas = read_atlas(volume_atlas(labels, affine), GRID, "bold.nii")
    to_atlas = np.linalg.inv(affine) @ AFFINE
    expected = ndimage.affine_transform(
        labels, to_atlas, output_shape=GRID.shape, order=0, mode="grid-constant"
    )
    assert 10 < np.count_nonzero(expected) < 50
    assert atlas.labels.tolist() == expected.ravel("F").tolist()
    assert atlas.labels.dtype.kind == "i"
    assert atlas.names == {label: str(label) for label in np.unique(labels)}


def test_a_voxel_halfway_between_two_labels_gets_the_one_with_the_higher_index():
    halfway = Grid(GRID.shape, AFFINE @ from_matvec(np.eye(3), [-0.5, -0.5, -0.5]))
    assert read_atlas(volume_atlas(), halfway, "bold.nii").labels.tolist() == FLAT_LABELS.tolist()


def test_a_volume_labels_the_nuclei_of_cifti_data_and_only_their_labels_are_regions():
    labels = np.arange(1, 61).reshape(GRID.shape)
    atlas = read_atlas(volume_atlas(labels), small_cifti.cifti_run().space, "bold.nii", exact=True)
    expected = labels[tuple(small_cifti.MODELS.voxel.T)] * small_cifti.MODELS.volume_mask
    assert atlas.labels.tolist() == expected.tolist()
    assert list(atlas.names) == sorted(expected[expected > 0])


def test_the_nuclei_of_a_dlabel_label_a_volume():
    models = small_cifti.nucleus("thalamus_left", small_cifti.THALAMUS_VOXELS)
    labels = [3, 1, 1, 7, 3, 3]
    atlas = read_atlas(cifti_atlas(models, labels, {1: "pulvinar", 7: "LGN"}), GRID, "bold")
    expected = np.zeros(GRID.shape)
    expected[tuple(small_cifti.THALAMUS_VOXELS.T)] = labels
    assert atlas.labels.tolist() == expected.ravel("F").tolist()
    assert atlas.names == {1: "pulvinar", 3: "3", 7: "LGN"}


def test_one_hemispheres_labels_are_matched_by_vertex():
    labels = np.array([9, 3, 3, 5, 0, 9, 5, 3, 9, 9, 3, 9])
    atlas = read_atlas(gifti_atlas("rh.label.gii", labels), small_cifti.cifti_run().space, "bold")
    expected = np.zeros(25)
    expected[small_cifti.RIGHT] = labels[small_cifti.RIGHT_VERTICES]
    assert atlas.labels.tolist() == expected.tolist()
    assert atlas.names == {3: "insula", 5: "5"}


@pytest.mark.parametrize("structure", ["CortexLeft", ""])
def test_vertices_that_a_dlabel_lacks_have_no_label(structure):
    models = BrainModelAxis.from_surface([4, 1, 2], 6, "CortexLeft")
    path = cifti_atlas(models, [7, 2, 7], {2: "a", 7: "b"})
    assert read_atlas(path, Surface(6, structure), "bold").labels.tolist() == [0, 2, 7, 0, 7, 0]


def test_two_hemispheres_cannot_be_matched_to_one_that_is_not_named():
    with pytest.raises(InputError, match="^x.label.gii .* which hemisphere.*hemi-L"):
        read_atlas(gifti_atlas("x.label.gii", [3] * 12), small_cifti.cifti_run().space, "bold")
    with pytest.raises(InputError, match="^atlas.dlabel.nii .* which hemisphere"):
        read_atlas(cifti_atlas(small_cifti.MODELS, [3] * 25, {3: "a"}), Surface(12), "bold")


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (Surface(12, "CortexRight"), "lh.label.gii covers nothing of bold.gii"),
        (GRID, "lh.label.gii covers nothing of bold.gii"),
        (Surface(1300, "CortexLeft"), "lh.label.gii is on a mesh of 12 vertices.* one of 1,300"),
        (NamedRegions(("a", "b")), "lh.label.gii is not on the same grid as bold.gii"),
    ],
)
def test_an_atlas_of_another_space_is_refused(space, cause):
    with pytest.raises(InputError, match=cause):
        read_atlas(gifti_atlas("lh.label.gii", [3] * 12), space, "bold.gii")


def test_an_exact_atlas_must_share_the_grid():
    path = volume_atlas()
    assert read_atlas(path, GRID, "bold.nii", exact=True).labels.tolist() == FLAT_LABELS.tolist()
    with pytest.raises(InputError, match="atlas.nii is not on the same grid as bold.nii"):
        read_atlas(path, Grid((5, 4, 2), AFFINE), "bold.nii", exact=True)


def test_labels_may_be_nearly_whole_and_nan_is_no_label():
    labels = np.where(LABELS > 0, LABELS - 0.0008, np.nan)
    atlas = read_atlas(volume_atlas(labels), GRID, "bold.nii")
    assert atlas.labels.tolist() == FLAT_LABELS.tolist()
    assert atlas.labels.dtype.kind == "i"


def test_labels_beyond_the_precision_of_float32_stay_apart():
    nib.Nifti1Image(np.int32(2**24 + LABELS), AFFINE).to_filename("atlas.nii")
    assert read_atlas("atlas.nii", GRID, "bold").labels.tolist() == (2**24 + FLAT_LABELS).tolist()


@pytest.mark.parametrize("labels", [0 * LABELS, LABELS - 1, LABELS + 0.002 * (LABELS == 4)])
def test_an_image_without_whole_numbers_from_one_is_no_atlas(labels):
    with pytest.raises(InputError, match="atlas.nii is not a label image"):
        read_atlas(volume_atlas(labels), GRID, "bold.nii")


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("Index\tName\tlabel\n17\tV1\tx\n0\tnone\ty\n1\tM1\tz\n", {1: "M1", 4: "4", 17: "V1"}),
        ("my\tatlas\nlabel\tindex\nV1\t4\nV1\t17\nM1\t1\n", {1: "M1 1", 4: "V1 4", 17: "V1 17"}),
    ],
)
def test_names_come_from_the_table_beside_and_get_their_labels_if_two_are_alike(table, names):
    Path("atlas.tsv").write_text(table)
    assert read_atlas(volume_atlas(), GRID, "bold.nii").names == names
    assert atlas_files("x/atlas.nii.gz") == [Path("x/atlas.nii.gz"), Path("x/atlas.tsv")]


def test_workbenchs_names_are_read_from_its_own_extensions_alone():
    image = nib.Nifti1Image(np.int16(LABELS), AFFINE)
    extensions = [
        (6, b'<Label Key="17">a comment</Label>'),
        (30, b'<Label Key="1">V1 &amp; V2</Label>'),
        (30, b'<Label Key="4">caf\xe9</Label>'),
    ]
    for code, content in extensions:
        image.header.extensions.append(nib.nifti1.Nifti1Extension(code, content))
    image.to_filename("atlas.nii")
    names = read_atlas("atlas.nii", GRID, "bold.nii").names
    assert names == {1: "V1 & V2", 4: "caf\N{REPLACEMENT CHARACTER}", 17: "17"}


def test_an_atlas_in_a_format_without_extensions_has_numbered_regions():
    nib.MGHImage(np.int16(LABELS), AFFINE).to_filename("atlas.mgh")
    assert read_atlas("atlas.mgh", GRID, "bold.nii").names == {1: "1", 4: "4", 17: "17"}


@pytest.mark.parametrize("is_masked", [False, True])
def test_a_region_is_the_mean_of_its_finite_voxels_in_the_mask(is_masked):
    data = np.random.default_rng(2).normal(100, 9, (*GRID.shape, 3)).astype(np.float32)
    data[2, :, :, 1] = np.inf
    first_voxel, *other_voxels = np.argwhere(LABELS == 4)
    data[(*np.transpose(other_voxels), 2)] = np.nan
    is_inside = np.ones(GRID.shape, bool)
    mask = None
    if is_masked:
        is_inside = (LABELS != 17) & (np.indices(GRID.shape)[1] != 3)
        is_inside[tuple(first_voxel)] = True
        mask = is_inside.ravel("F")
    expected = np.full((3, 3), np.nan)
    for volume, region in np.ndindex(3, 3):
        values = data[([1, 4, 17][region] == LABELS) & is_inside, volume]
        if len(values):
            expected[volume, region] = values[np.isfinite(values)].mean()
    regions = averaged(open_bold(write_image(Path("bold.nii"), data)), volume_atlas(), mask)
    assert regions.space.names == ("1", "4", "17")
    assert_allclose(list(regions.read()), expected, rtol=1e-6)


def test_averaging_needs_an_atlas_that_covers_the_mask_and_a_run_that_has_no_regions_yet():
    bold = open_bold(write_image(Path("bold.nii"), np.ones((*GRID.shape, 2))))
    with pytest.raises(InputError, match="atlas.nii covers nothing of the mask"):
        averaged(bold, volume_atlas(), FLAT_LABELS == 0)
    with pytest.raises(InputError, match="bold.nii has regions already"):
        averaged(averaged(bold, "atlas.nii", None), "atlas.nii", None)
    with pytest.raises(InputError, match="atlas.nii covers nothing of bold.nii"):
        averaged(bold, volume_atlas(affine=from_matvec(np.eye(3), [90, 0, 0])), None)
