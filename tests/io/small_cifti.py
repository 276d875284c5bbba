"""A tiny set of grayordinates, with a nucleus before the cortex and gaps in both hemispheres."""

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, SeriesAxis

from nipype_dmopt.io.images.bold import open_bold
from nipype_dmopt.model.mesh import Mesh
from tests.datasets import flat_mesh, mesh_file
from tests.helpers import AFFINE

GRID_SHAPE = (5, 4, 3)
LEFT_VERTICES = np.array([0, 1, 2, 4, 5, 7, 8, 9, 11])
RIGHT_VERTICES = np.array([1, 2, 3, 4, 6, 7, 10])
THALAMUS_VOXELS = np.array([[2, 1, 1], [1, 1, 1], [1, 2, 1], [2, 2, 2], [2, 1, 2], [3, 1, 1]])
CAUDATE_VOXELS = np.array([[3, 2, 1], [3, 3, 1], [4, 3, 0]])


def nucleus(name, voxels):
    return BrainModelAxis(name, voxel=voxels, affine=AFFINE, volume_shape=GRID_SHAPE)


MODELS = (
    nucleus("thalamus_left", THALAMUS_VOXELS)
    + BrainModelAxis.from_surface(LEFT_VERTICES, 12, "CortexLeft")
    + BrainModelAxis.from_surface(RIGHT_VERTICES, 12, "CortexRight")
    + nucleus("caudate_right", CAUDATE_VOXELS)
)
THALAMUS, LEFT, RIGHT, CAUDATE = np.split(np.arange(len(MODELS)), [6, 15, 22])


def uneven_mesh(seed):
    """A sheet of 12 vertices, whose distances and areas all differ."""
    flat = flat_mesh(4, 3)
    points = flat.points + np.random.default_rng(seed).uniform(-0.4, 0.4, (12, 3))
    return Mesh(points.astype(np.float32).astype(float), flat.faces)


LEFT_MESH = uneven_mesh(1)
RIGHT_MESH = uneven_mesh(2)


def write_meshes():
    return mesh_file(LEFT_MESH, "lh.surf.gii"), mesh_file(RIGHT_MESH, "rh.surf.gii")


def cifti_run(data=None, models=MODELS, path="bold.dtseries.nii"):
    """Write `data` (volumes × grayordinates), and open it."""
    if data is None:
        data = np.ones((1, len(models)))
    axes = (SeriesAxis(0, 1.7, len(data)), models)
    nib.Cifti2Image(data.astype(np.float32), axes).to_filename(path)
    return open_bold(path)
