"""A masked volume and masked grayordinates, with their geometry worked out by brute force."""

from dataclasses import dataclass
from itertools import permutations

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from nipype_dmopt.io.held import InMemory
from nipype_dmopt.io.images.bold import read_map
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace, NamedRegions
from nipype_dmopt.model.mesh import Mesh
from tests.helpers import AFFINE

SHAPE = (7, 6, 5)


@dataclass
class Known:
    """A masked space, and what is known of the locations in its mask."""

    masked_space: MaskedSpace
    places: list[str]
    points: np.ndarray
    areas: np.ndarray
    joins: np.ndarray  # locations × locations; whether they can be of one cluster
    touches: np.ndarray  # likewise, whether the higher keeps the lower from being a peak


def in_words(point):
    return ", ".join(str(round(coordinate)) for coordinate in point)


def volume():
    """An oblique grid, whose mask lacks every ninth voxel."""
    locations = np.flatnonzero(np.arange(np.prod(SHAPE)) % 9 != 4)
    voxels = np.column_stack(np.unravel_index(locations, SHAPE, order="F"))
    points = apply_affine(AFFINE, voxels)
    return Known(
        MaskedSpace(Grid(SHAPE, AFFINE), locations),
        places=[in_words(point) for point in points],
        points=points,
        areas=np.full(len(locations), np.nan),
        joins=cdist(voxels, voxels, "cityblock") == 1,
        touches=cdist(voxels, voxels, "chebyshev") == 1,
    )


def grayordinates():
    """Two flat hemispheres that lack some vertices, and a thalamus. The mask lacks some of each."""
    rng = np.random.default_rng(0)
    axes = []
    meshes = []
    places = []
    points = []
    areas = []
    pairs = set()
    for structure, count in (("CortexLeft", 41), ("CortexRight", 34)):
        mesh_points = np.column_stack([rng.uniform(0, 45, (count, 2)), np.full(count, count)])
        faces = Delaunay(mesh_points[:, :2]).simplices
        meshes.append(InMemory(structure, Mesh(mesh_points, faces)))
        mesh_areas = np.zeros(count)
        for face in faces:
            mesh_areas[face] += abs(np.linalg.det(np.diff(mesh_points[face, :2], axis=0))) / 6
            pairs.update(permutations([f"{structure} vertex {vertex}" for vertex in face], 2))
        vertices = np.delete(np.arange(count), [2, 11, 12])
        axes.append(BrainModelAxis.from_surface(vertices, count, structure))
        places += [f"{structure} vertex {vertex}" for vertex in vertices]
        points += list(mesh_points[vertices])
        areas += list(mesh_areas[vertices])

    is_thalamus = np.zeros(SHAPE, bool)
    is_thalamus[1:5, 2:5, 3:] = True
    axes.append(BrainModelAxis.from_mask(is_thalamus, "ThalamusLeft", AFFINE))
    voxels = np.argwhere(is_thalamus)
    centres = apply_affine(AFFINE, voxels)
    voxel_places = [f"ThalamusLeft {in_words(centre)}" for centre in centres]
    for first, second in np.argwhere(cdist(voxels, voxels, "cityblock") == 1):
        pairs.add((voxel_places[first], voxel_places[second]))
    places += voxel_places
    points += list(centres)
    areas += [np.nan] * len(voxels)

    header = (ScalarAxis(["map"]), axes[0] + axes[1] + axes[2])
    nib.Cifti2Image(np.ones((1, len(places)), np.float32), header).to_filename("map.dscalar.nii")
    _, space = read_map("map.dscalar.nii")
    locations = np.flatnonzero(np.arange(len(places)) % 13 != 4)
    places = [places[location] for location in locations]
    joins = np.array([[(first, second) in pairs for second in places] for first in places])
    masked_space = MaskedSpace(space, locations, tuple(meshes))
    return Known(
        masked_space, places, np.array(points)[locations], np.array(areas)[locations], joins, joins
    )


def regions():
    """Twelve named regions, of which the mask lacks the second."""
    return MaskedSpace(NamedRegions(tuple("abcdefghijkl")), np.delete(np.arange(12), 1))


def row_of_voxels():
    """The same as an image with one axis."""
    return MaskedSpace(Grid((1, 12, 1), AFFINE), np.delete(np.arange(12), 1))


def flooded(joins, strength, is_member):
    """Each cluster's members from the strongest down, and the clusters likewise."""
    waiting = sorted(np.flatnonzero(is_member).tolist(), key=lambda index: -strength[index])
    clusters = []
    while waiting:
        reached = [waiting[0]]
        for member in reached:
            reached += [other for other in waiting if joins[member, other] and other not in reached]
        clusters.append([index for index in waiting if index in reached])
        waiting = [index for index in waiting if index not in reached]
    return clusters
