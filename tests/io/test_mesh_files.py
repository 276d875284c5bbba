"""Reading meshes, giving them to hemispheres, and the neighbours of grayordinates."""

import gzip
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.held import InMemory
from nipype_dmopt.io.images.spaces import Grid, Surface
from nipype_dmopt.io.images.surfaces import (
    Hemisphere,
    bundled_meshes,
    edges_of,
    meshes_for,
    parts_of,
    read_mesh,
)
from nipype_dmopt.model.mesh import Mesh
from tests.datasets import mesh_file
from tests.helpers import AFFINE

from . import small_cifti
from .small_cifti import LEFT_MESH, RIGHT_MESH, uneven_mesh


def hemisphere(side, count=12):
    structure = side and f"Cortex{side}"
    return Hemisphere(structure, np.arange(count), np.arange(count), count)


def test_the_structures_of_a_cifti_file_are_those_that_nibabel_wrote():
    (left, right), (thalamus, caudate) = parts_of(small_cifti.cifti_run().space)
    names = [part.structure for part in (left, right, thalamus, caudate)]
    assert names == ["CortexLeft", "CortexRight", "ThalamusLeft", "CaudateRight"]
    for sheet, locations in ((left, small_cifti.LEFT), (right, small_cifti.RIGHT)):
        assert_array_equal(sheet.locations, locations)
        assert_array_equal(sheet.vertices, small_cifti.MODELS.vertex[locations])
        assert sheet.count == 12
    for nucleus, locations in ((thalamus, small_cifti.THALAMUS), (caudate, small_cifti.CAUDATE)):
        assert_array_equal(nucleus.locations, locations)
        assert_array_equal(nucleus.voxels, small_cifti.MODELS.voxel[locations] @ [1, 5, 20])
        assert nucleus.grid.shape == small_cifti.GRID_SHAPE
        assert_allclose(nucleus.grid.affine, AFFINE, atol=1e-8)


def test_a_gifti_surface_is_one_whole_hemisphere_and_a_grid_has_no_parts():
    (sheet,), nuclei = parts_of(Surface(3, "CortexRight"))
    assert (sheet.structure, sheet.count, nuclei) == ("CortexRight", 3, [])
    assert sheet.locations.tolist() == sheet.vertices.tolist() == [0, 1, 2]
    assert parts_of(Grid((2, 3, 4), AFFINE)) == ([], [])


@pytest.mark.parametrize("with_meshes", [True, False])
def test_neighbours_share_a_side_of_a_triangle_or_a_face_of_a_voxel_in_one_structure(with_meshes):
    models = small_cifti.MODELS
    expected = []
    for first, second in combinations(range(len(models)), 2):
        if models.name[first] != models.name[second]:
            continue
        if models.volume_mask[first]:
            are_neighbours = np.abs(models.voxel[first] - models.voxel[second]).sum() == 1
        else:
            shared_corners = np.isin(LEFT_MESH.faces, models.vertex[[first, second]]).sum(axis=1)
            are_neighbours = with_meshes and shared_corners.max() == 2
        if are_neighbours:
            expected.append([first, second])
    paths = ()
    if with_meshes:
        paths = small_cifti.write_meshes()
    edges = edges_of(small_cifti.cifti_run().space, paths)
    assert sorted(edges.tolist()) == expected
    assert edges.dtype.kind == "i"


def test_vertices_without_a_mesh_have_no_neighbours():
    assert edges_of(Surface(12), []).shape == (0, 2)


@pytest.mark.parametrize("form", ["gifti", "gzipped", "byte order mark", "freesurfer", "in memory"])
def test_every_form_of_mesh_gives_its_points_and_faces(form):
    path = Path(mesh_file(LEFT_MESH, "mesh.surf.gii"))
    if form == "gzipped":
        path.write_bytes(gzip.compress(path.read_bytes()))
    elif form == "byte order mark":
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes())
    elif form == "freesurfer":
        nib.freesurfer.write_geometry(path, LEFT_MESH.points, LEFT_MESH.faces)
    elif form == "in memory":
        path = InMemory("mesh", LEFT_MESH)
    mesh, structure = read_mesh(path)
    assert structure == ""
    assert_array_equal(mesh.points, LEFT_MESH.points, strict=True)
    assert_array_equal(mesh.faces, LEFT_MESH.faces, strict=True)


@pytest.mark.parametrize(
    ("of_the_points", "of_the_file", "expected"),
    [
        ("CortexRight", "CortexLeft", "CortexRight"),
        (None, "CortexRight", "CortexRight"),
        ("Invalid", None, "CortexLeft"),
    ],
)
def test_a_meshs_own_hemisphere_wins_over_its_files_name(of_the_points, of_the_file, expected):
    image = nib.load(mesh_file(LEFT_MESH, "lh.surf.gii"))
    for metadata, structure in ((image.darrays[0].meta, of_the_points), (image.meta, of_the_file)):
        if structure:
            metadata["AnatomicalStructurePrimary"] = structure
    image.to_filename("lh.surf.gii")
    assert read_mesh("lh.surf.gii")[1] == expected


@pytest.mark.parametrize(
    "mesh",
    [
        Mesh(LEFT_MESH.points[:-1], LEFT_MESH.faces),
        Mesh(LEFT_MESH.points, LEFT_MESH.faces - 1),
        Mesh(LEFT_MESH.points * [1, 1, np.nan], LEFT_MESH.faces),
    ],
)
def test_a_mesh_whose_faces_lack_their_points_is_refused(mesh):
    with pytest.raises(InputError, match=r"bad.gii is not .* mesh \(its faces .* together\)"):
        read_mesh(mesh_file(mesh, "bad.gii"))


@pytest.mark.parametrize(
    ("sides", "names", "chosen"),
    [
        (["Left", "Right"], ["rh", "lh"], [1, 0]),
        (["Right"], ["a", "rh", "lh"], [1]),
        (["Right", "Left"], ["a", "b"], [1, 0]),
        (["Right"], ["a"], [0]),
        (["Left", "Right"], ["a", "b", "c"], [0, 1]),
        ([""], ["rh"], [0]),
    ],
)
def test_meshes_go_to_the_side_that_they_name_or_else_left_then_right(sides, names, chosen):
    paths = [mesh_file(uneven_mesh(seed), f"{name}.gii") for seed, name in enumerate(names)]
    meshes = meshes_for([hemisphere(side) for side in sides], paths)
    for mesh, seed in zip(meshes, chosen, strict=True):
        assert_array_equal(mesh.points, uneven_mesh(seed).points)


@pytest.mark.parametrize(
    ("sheets", "names", "cause"),
    [
        ([hemisphere("")], ["a", "b"], r"2 meshes for the data's hemisphere\. Give one for each"),
        ([hemisphere("Left"), hemisphere("Right")], ["a"], "0 meshes for the data's CortexRight"),
        ([hemisphere("Left", 1300)], ["lh"], "lh.gii has 12 vertices, .* one of 1,300"),
    ],
)
def test_a_hemisphere_needs_one_mesh_of_its_own_size(sheets, names, cause):
    with pytest.raises(InputError, match=cause):
        meshes_for(sheets, [mesh_file(RIGHT_MESH, f"{name}.gii") for name in names])


@pytest.mark.parametrize(
    ("n_vertices", "bulge", "is_refused"), [(12, 1.045, True), (12, 1.055, False), (11, 1.0, False)]
)
def test_a_mesh_whose_radii_agree_to_a_twentieth_is_a_sphere(n_vertices, bulge, is_refused):
    directions = np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).uniform(1, 2, (6, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[6] *= bulge
    mesh = Mesh(37 * directions[:n_vertices] + [51, -18, 9], np.array([[0, 1, 2]]))
    sheets = [hemisphere("Left", n_vertices)]
    paths = [InMemory("ball", mesh)]
    if is_refused:
        with pytest.raises(InputError, match="<ball> is a sphere.*midthickness"):
            meshes_for(sheets, paths)
    else:
        assert len(meshes_for(sheets, paths)) == 1


def test_data_on_fsaverage5_get_nilearns_meshes():
    peer = load_fsaverage("fsaverage5")["inflated"].parts
    right, left = bundled_meshes([hemisphere("Right", 10_242), hemisphere("", 10_242)], "infl")
    assert_array_equal(right.points, peer["right"].coordinates)
    assert_array_equal(left.points, peer["left"].coordinates)
    assert bundled_meshes([hemisphere("Left", 10_242), hemisphere("Right")], "infl") == []
