"""Images, surface images and arrays on their way into the readers, and back."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace, NamedRegions, Surface
from nipype_dmopt.library.images import InputKind, as_image, mesh_of
from tests.helpers import AFFINE, write_image
from tests.steps.tiny_runs import SHAPE, TR, on_grid, refused

from .in_memory import SHEETS, surface_image

VALUES = np.random.default_rng(0).normal(size=(5, 24)).astype(np.float32)  # volumes × locations
LOCATIONS = np.array([1, 4, 9, 22])
VERTICES = cifti2.BrainModelAxis.from_surface(np.arange(24), 30, "CortexLeft")


def assert_holds(name, values):
    """The readers would get these volumes × locations from a name that stands for an image."""
    assert name == "<run 1>"
    assert name.content.space.size == 24
    assert_array_equal(name.content.rows(0, 5, np.arange(24)), values)


@pytest.fixture
def path():
    return write_image(Path("bold.nii"), on_grid(VALUES), TR)


def test_a_path_or_an_untouched_image_is_read_from_its_file(path):
    assert as_image(path, "run 1") == as_image(nib.load(path), "run 1") == str(path.absolute())


def test_an_image_whose_values_were_changed_is_read_from_memory(path):
    image = nib.load(path)
    image.get_fdata()[0, 0, 0, 2] = 77
    expected = VALUES.copy()
    expected[2, 0] = 77
    assert_holds(as_image(image, "run 1"), expected)


def test_an_image_whose_header_or_affine_was_changed_is_read_from_memory(path):
    image = nib.load(path)
    image.header["pixdim"][4] = 0.75
    name = as_image(image, "run 1")
    assert_holds(name, VALUES)
    assert name.content.tr == 0.75
    assert not image.in_memory
    image = nib.load(path)
    image.affine[0, 3] += 5
    assert isinstance(as_image(image, "run 1").content.space, Grid)


@pytest.mark.parametrize("order", "CF")
def test_an_image_in_memory_is_neither_reordered_nor_copied(order):
    values = on_grid(VALUES).copy(order)
    name = as_image(nib.Nifti1Image(values, AFFINE), "run 1")
    assert_holds(name, VALUES)
    assert np.shares_memory(name.content.values, values)
    assert_allclose(name.content.space.affine, AFFINE, atol=1e-5)


def test_a_list_of_volumes_is_numbered_from_one():
    names = as_image([nib.Nifti1Image(on_grid(volume), AFFINE) for volume in VALUES], "run 1")
    assert names == [f"<run 1, volume {number + 1}>" for number in range(5)]
    assert_array_equal([name.content.volume(0) for name in names], VALUES)


def test_an_image_needs_three_or_four_axes_real_values_and_an_affine():
    for values in np.ones((4, 3)), np.ones(SHAPE, np.complex64):
        with refused("<run 1>", "3D or 4D", values.shape):
            as_image(nib.Nifti1Image(values, AFFINE), "run 1")
    with refused("<run 1> has no affine"):
        as_image(nib.Nifti1Image(on_grid(VALUES), None), "run 1")


def test_a_cifti_image_needs_a_file():
    image = nib.Cifti2Image(VALUES, (cifti2.SeriesAxis(0, TR, 5), VERTICES))
    with refused("<run 1>", "as a path"):
        as_image(image, "run 1")
    path = Path("run.dtseries.nii")
    image.to_filename(path)
    assert as_image(nib.load(path), "run 1") == str(path.absolute())


@pytest.mark.parametrize("values", [VALUES, VALUES[0]], ids=["run", "map"])
def test_a_surface_images_hemispheres_follow_one_another(values):
    name = as_image(surface_image(values), "run 1")
    assert_holds(name, np.atleast_2d(values))
    assert name.content.space.structure == ""


def test_the_hemispheres_meshes_become_one():
    mesh = mesh_of(surface_image(VALUES)).content
    left, right = SHEETS.values()
    assert_array_equal(mesh.points, np.vstack([left.points, right.points]))
    assert_array_equal(mesh.faces, np.vstack([left.faces, right.faces + 9]))


@pytest.mark.parametrize(("values", "is_a_map"), [(VALUES, False), (VALUES[0].tolist(), True)])
def test_an_array_is_a_surface_without_a_mesh(values, is_a_map):
    name = as_image(values, "run 1", is_a_map=is_a_map)
    assert_holds(name, np.atleast_2d(values))
    assert name.content.space.structure == ""


def test_a_tables_labels_name_its_regions_and_its_objects_become_numbers():
    table = pd.DataFrame(VALUES.astype(object), columns=np.arange(24) + 100)
    names = tuple(str(label) for label in range(100, 124))
    run = as_image(table, "run 1")
    assert_holds(run, VALUES)
    assert run.content.values.dtype == float
    assert run.content.space.names == names
    assert as_image(table.iloc[0], "mask", is_a_map=True).content.space.names == names


@pytest.mark.parametrize(
    ("value", "is_a_map", "phrases"),
    [
        (VALUES[0], False, ["of volumes × locations.", "a ndarray of the shape (24,)"]),
        (VALUES, True, ["of one value a location.", "(5, 24)"]),
        ({"a": 1}, False, ["a dict of the shape ()"]),
    ],
)
def test_an_array_of_another_layout_is_refused(value, is_a_map, phrases):
    with refused("<run 1>", *phrases):
        as_image(value, "run 1", is_a_map=is_a_map)


def spread(values, fill):
    """All 24 locations, on the last axis, with the `fill` outside the mask."""
    return np.where(np.isin(np.arange(24), LOCATIONS), values, fill)


def wrapped(run, space, values, *fill):
    return InputKind.of(run).wrap(values.T[LOCATIONS], MaskedSpace(space, LOCATIONS), *fill)


@pytest.mark.parametrize("values", [VALUES, VALUES[0]], ids=["maps", "map"])
def test_results_take_the_form_of_the_runs(values):
    assert_array_equal(wrapped(VALUES, Surface(24), values, 1.0), spread(values, np.nan))

    grid = Grid(SHAPE, AFFINE)
    assert_array_equal(wrapped("bold.nii", grid, values).get_fdata(), on_grid(spread(values, 0)))
    assert_array_equal(wrapped("bold.nii", grid, values, 1).get_fdata(), on_grid(spread(values, 1)))

    run = surface_image(VALUES)
    surface = wrapped(run, Surface(24), values, 1.0)
    assert_array_equal(surface.data.parts["left"], spread(values, 1).T[:9])
    assert_array_equal(surface.data.parts["right"], spread(values, 1).T[9:])
    assert surface.mesh is run.mesh

    names = tuple(f"region {number}" for number in range(24))
    table = wrapped(pd.DataFrame(VALUES), NamedRegions(names), values, 1.0)
    assert_array_equal(table, spread(values, np.nan))
    assert tuple(table.axes[-1]) == names


@pytest.mark.parametrize("kind", ["dtseries", "ptseries"])
def test_results_of_a_cifti_run_are_cifti_images(kind):
    axis = VERTICES
    if kind == "ptseries":
        axis = cifti2.ParcelsAxis.from_brain_models([(f"p{k}", axis[k : k + 1]) for k in range(24)])
    path = f"run.{kind}.nii"
    nib.Cifti2Image(VALUES, (cifti2.SeriesAxis(0, TR, 5), axis)).to_filename(path)
    image = wrapped(path, open_bold(path).space, VALUES[0], 1.0)
    assert image.header.get_axis(1) == axis
    assert_array_equal(image.get_fdata(), [spread(VALUES[0], 1)])
