"""Images, surface images and arrays, into the readers and back."""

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


def is_a_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_its_file(image: Any) -> bool:
    """Whether nothing of an image was read or changed, so that its file can be streamed."""
    if not nib.is_proxy(image.dataobj) or image.in_memory or not image.get_filename():
        return False
    stored: Any = nib.load(image.get_filename())
    return bool(stored.header == image.header and np.array_equal(stored.affine, image.affine))


def _volume(image: Any, name: str) -> str:
    if _is_its_file(image):
        return os.path.abspath(image.get_filename())
    if len(image.shape) not in (3, 4) or image.get_data_dtype().kind not in "biuf":
        raise InputError(f"<{name}> must be a 3D or 4D image of real numbers; it is {image.shape}.")
    if image.affine is None:
        raise InputError(f"<{name}> has no affine. Give it one.")
    space, length = space_and_length(image, name)
    assert isinstance(space, Grid)
    values = image.get_fdata() if nib.is_proxy(image.dataobj) and image.in_memory else image.dataobj
    values = np.asarray(values).reshape(*space.shape, length, order="A")
    return InMemory(name, ArrayImage(values, space, header_time(image).step))


def _table(values: Any, name: str, *, is_a_map: bool) -> InMemory:
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.ndim != (1 if is_a_map else 2):
        wanted = "one value a location" if is_a_map else "volumes × locations"
        raise InputError(
            f"<{name}> must be a path, an image, a surface image, or an array of {wanted}. It is "
            f"a {type(values).__name__} of the shape {array.shape}."
        )
    array = np.atleast_2d(array).T
    if isinstance(values, pd.DataFrame | pd.Series):
        names = values.index if is_a_map else values.columns
        return InMemory(name, ArrayImage(array, NamedRegions(tuple(map(str, names)))))
    return InMemory(name, ArrayImage(array, Surface(len(array), "")))


def as_image(value: Any, name: str, *, is_a_map: bool = False) -> Any:
    """A path, or a name that stands for one. A run may also be a list of 3D images."""
    if is_a_path(value):
        return os.path.abspath(value)
    if isinstance(value, nib.Cifti2Image | nib.GiftiImage):
        if not (path := value.get_filename()):
            raise InputError(f"<{name}>: give CIFTI or GIFTI data as a path, or as an array.")
        return os.path.abspath(path)
    if isinstance(value, nib.spatialimages.SpatialImage):
        return _volume(value, name)
    if isinstance(value, SurfaceImage):
        parts = [np.reshape(part, (len(part), -1)) for part in value.data.parts.values()]
        return InMemory(name, ArrayImage(values := np.vstack(parts), Surface(len(values), "")))
    if isinstance(value, list | tuple) and not is_a_map:
        return [as_image(part, f"{name}, volume {k}") for k, part in enumerate(value, 1)]
    return _table(value, name, is_a_map=is_a_map)


def mesh_of(image: SurfaceImage) -> InMemory:
    """Its hemispheres as one mesh, in the order of its data."""
    points, faces = list[Array](), []
    for part in image.data.parts:
        mesh = image.mesh.parts[part]
        faces.append(mesh.faces + sum(map(len, points)))
        points.append(mesh.coordinates)
    return InMemory(
        "the surface image's mesh", Mesh(np.vstack(points, dtype=float), np.vstack(faces))
    )


@dataclass(frozen=True)
class InputKind:
    """The kind of object that the runs came in, and that results therefore take."""

    kind: type
    mesh: Any = None
    vertices: Mapping[str, int] | None = None  # of each hemisphere

    @classmethod
    def of(cls, run: Any) -> "InputKind":
        if isinstance(run, SurfaceImage):
            return cls(SurfaceImage, run.mesh, {k: len(part) for k, part in run.data.parts.items()})
        return cls(np.ndarray if isinstance(run, np.ndarray) else object)

    def holding(self, values: Array, masked_space: MaskedSpace, fill: float = 0.0) -> Any:
        """`values` are locations, or locations × maps. Arrays and tables have NaN for `fill`."""
        space = masked_space.space
        if self.kind is np.ndarray:
            return masked_space.spread(values, np.nan).T
        if self.vertices:
            edges = np.cumsum([*self.vertices.values()])[:-1]
            parts = np.split(masked_space.spread(values, fill), edges)
            return SurfaceImage(self.mesh, dict(zip(self.vertices, parts, strict=True)))
        if isinstance(space, NamedRegions) and space.cifti is None:
            whole = masked_space.spread(values, np.nan)
            if whole.ndim == 1:
                return pd.Series(whole, space.names)
            return pd.DataFrame(whole.T, columns=space.names)
        image = space.image(masked_space.spread(values, fill))
        if isinstance(space, Grid | Surface):
            return image
        return nib.Cifti2Image.from_bytes(image if isinstance(image, bytes) else image.to_bytes())
