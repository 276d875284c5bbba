"""Images that have no file, from a map or from volumes × 24 locations."""

import nibabel as nib
import numpy as np
from nilearn.surface import InMemoryMesh, SurfaceImage

from tests.datasets import flat_mesh
from tests.helpers import AFFINE
from tests.steps.tiny_runs import TR, on_grid

SHEETS = {"left": flat_mesh(3, 3), "right": flat_mesh(5, 3)}


def volume_image(values):
    image = nib.Nifti1Image(on_grid(values).astype(np.float32), AFFINE)
    image.header["pixdim"][4] = TR
    return image


def surface_image(values):
    meshes = {side: InMemoryMesh(sheet.points, sheet.faces) for side, sheet in SHEETS.items()}
    return SurfaceImage(meshes, {"left": values.T[:9], "right": values.T[9:]})
