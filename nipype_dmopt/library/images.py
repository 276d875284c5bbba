"""Images, surface images and arrays, into the readers and back.

The readers in `io/` take paths. So an object in memory becomes an `InMemory`: a string that names
it in messages, and carries its content. That is "a name that stands for" it. A *location* is a
voxel, a vertex or a region; a bare array is read as a surface with no mesh.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage

from ..arrays import Array
from ..errors import InputError
from ..io.held import InMemory
from ..io.images.headers import header_time, space_and_length
from ..io.images.in_memory import ArrayImage
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions, Surface
from ..model.mesh import Mesh

_REAL_KINDS = "biuf"  # NumPy's kinds of dtype: boolean, signed, unsigned and floating


def is_a_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _equals_its_file(image: Any) -> bool:
    """Whether nothing of an image was read or changed, so that its file can be streamed."""
    if not nib.is_proxy(image.dataobj) or image.in_memory or not image.get_filename():
        return False
    stored: Any = nib.load(image.get_filename())
    return bool(stored.header == image.header and np.array_equal(stored.affine, image.affine))


def _from_volume_image(image: Any, name: str) -> str:
    """A nibabel image's own path, or else a name that stands for its values in memory."""
    if _equals_its_file(image):
        return os.path.abspath(image.get_filename())
    if len(image.shape) not in (3, 4) or image.get_data_dtype().kind not in _REAL_KINDS:
        raise InputError(f"<{name}> must be a 3D or 4D image of real numbers; it is {image.shape}.")
    if image.affine is None:
        raise InputError(f"<{name}> has no affine. Give it one.")
    space, n_volumes = space_and_length(image, name)
    assert isinstance(space, Grid)
    values = image.dataobj
    if nib.is_proxy(values) and image.in_memory:
        values = image.get_fdata()  # nibabel's cached array, which the user may have changed
    values = np.asarray(values).reshape(*space.shape, n_volumes, order="A")
    return InMemory(name, ArrayImage(values, space, header_time(image).step))


def _from_surface_image(image: SurfaceImage, name: str) -> InMemory:
    """A name that stands for a surface image's hemispheres, one after the other."""
    parts = [np.reshape(part, (len(part), -1)) for part in image.data.parts.values()]
    values = np.vstack(parts)  # vertices × volumes
    return InMemory(name, ArrayImage(values, Surface(len(values), "")))


def _from_array(values: Any, name: str, *, is_a_map: bool) -> InMemory:
    """A name that stands for volumes × locations, or for a map with one value a location.

    The labels of a DataFrame or a Series become the names of regions.
    """
    try:
        array = np.asarray(values)
        if array.dtype.kind not in _REAL_KINDS:
            array = array.astype(float)
    except (TypeError, ValueError):
        array = np.empty(())  # which is refused below
    if is_a_map:
        n_dimensions = 1
        layout = "one value a location"
    else:
        n_dimensions = 2
        layout = "volumes × locations"
    if array.ndim != n_dimensions:
        raise InputError(
            f"<{name}> must be a path, an image, a surface image, or an array of {layout}. It is "
            f"a {type(values).__name__} of the shape {array.shape}."
        )
    array = np.atleast_2d(array).T  # locations × volumes
    if isinstance(values, pd.DataFrame | pd.Series):
        labels = values.index if is_a_map else values.columns
        regions = NamedRegions(tuple(map(str, labels)))
        return InMemory(name, ArrayImage(array, regions))
    return InMemory(name, ArrayImage(array, Surface(len(array), "")))


def as_image(value: Any, name: str, *, is_a_map: bool = False) -> Any:
    """An image's path, or a name that stands for one. A run may also be a list of 3D images."""
    if is_a_path(value):
        return os.path.abspath(value)
    if isinstance(value, nib.Cifti2Image | nib.GiftiImage):
        path = value.get_filename()
        if not path:
            raise InputError(f"<{name}>: give CIFTI or GIFTI data as a path, or as an array.")
        return os.path.abspath(path)
    if isinstance(value, nib.spatialimages.SpatialImage):
        return _from_volume_image(value, name)
    if isinstance(value, SurfaceImage):
        return _from_surface_image(value, name)
    if isinstance(value, list | tuple) and not is_a_map:
        return [
            as_image(volume, f"{name}, volume {number}") for number, volume in enumerate(value, 1)
        ]
    return _from_array(value, name, is_a_map=is_a_map)


def mesh_of(image: SurfaceImage) -> InMemory:
    """A surface image's hemispheres as one mesh, in the order of its data."""
    points = []
    faces = []
    n_vertices = 0
    for hemisphere in image.data.parts:
        part = image.mesh.parts[hemisphere]
        faces.append(part.faces + n_vertices)
        points.append(part.coordinates)
        n_vertices += len(part.coordinates)
    mesh = Mesh(np.vstack(points, dtype=float), np.vstack(faces))
    return InMemory("the surface image's mesh", mesh)


@dataclass(frozen=True)
class InputKind:
    """The kind of object that the runs came in, and that results therefore take.

    `kind` is SurfaceImage or ndarray; or `object`, where the data's space decides.
    """

    kind: type
    mesh: Any = None  # a surface image's
    vertices: Mapping[str, int] | None = None  # how many each hemisphere has, by its name

    @classmethod
    def of(cls, run: Any) -> "InputKind":
        if isinstance(run, SurfaceImage):
            vertices = {hemisphere: len(part) for hemisphere, part in run.data.parts.items()}
            return cls(SurfaceImage, run.mesh, vertices)
        if isinstance(run, np.ndarray):
            return cls(np.ndarray)
        return cls(object)

    def wrap(self, values: Array, masked_space: MaskedSpace, fill: float = 0.0) -> Any:
        """An object of this kind that holds `values`, which are locations or locations × maps.

        Outside the mask, images have the `fill`, and arrays and tables have NaN.
        """
        space = masked_space.space
        if self.kind is np.ndarray:
            return masked_space.spread(values, np.nan).T
        if self.vertices:
            edges = np.cumsum(list(self.vertices.values()))[:-1]
            parts = np.split(masked_space.spread(values, fill), edges)
            return SurfaceImage(self.mesh, dict(zip(self.vertices, parts, strict=True)))
        if isinstance(space, NamedRegions) and space.cifti is None:
            by_region = masked_space.spread(values, np.nan)
            if by_region.ndim == 1:
                return pd.Series(by_region, space.names)
            return pd.DataFrame(by_region.T, columns=space.names)
        image = space.image(masked_space.spread(values, fill))
        if isinstance(space, Grid | Surface):
            return image
        content = image if isinstance(image, bytes) else image.to_bytes()
        return nib.Cifti2Image.from_bytes(content)
