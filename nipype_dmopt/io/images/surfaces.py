"""Meshes, and how the locations of surface data lie on them and in subcortical structures."""

import gzip
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import NamedTemporaryFile
from xml.etree import ElementTree

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ...model.mesh import Mesh
from ..files import FilePath, require_file
from ..held import InMemory
from .headers import structure_in
from .spaces import Grayordinates, Grid, Space, Surface

_FSAVERAGE5 = 10_242  # vertices in a hemisphere
_FEWEST_ON_A_SPHERE = 11  # a box's corners are as far from its centre too
_MOST_BYTES = 1 << 29


@dataclass(frozen=True)
class Hemisphere:
    """A hemisphere. The data's `locations` lie at these `vertices` of `count`."""

    structure: str  # CortexLeft, CortexRight, or nothing where it is not known
    locations: Array
    vertices: Array
    count: int


@dataclass(frozen=True)
class SubcorticalStructure:
    """A subcortical structure, whose `locations` lie at these `voxels` of a `grid`."""

    structure: str
    locations: Array
    voxels: Array
    grid: Grid


def _gifti_name(structure: str) -> str:
    return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def _numbers(element: ElementTree.Element, tag: str, kind: type = int) -> Array:
    return np.array(element.findtext(f".//{tag}", "").split(), float).astype(kind)


@lru_cache(2)
def _brain_models(xml: str) -> tuple[list[Hemisphere], list[SubcorticalStructure]]:
    """From a CIFTI file's second axis. nibabel takes half a second to say the same."""
    axis, sheets, nuclei = ElementTree.fromstring(xml), [], []
    for model in axis.iter("BrainModel"):
        name = _gifti_name(model.attrib["BrainStructure"])
        locations = int(model.attrib["IndexOffset"]) + np.arange(int(model.attrib["IndexCount"]))
        if model.attrib["ModelType"].endswith("SURFACE"):
            vertices = _numbers(model, "VertexIndices").reshape(len(locations))
            count = int(model.attrib["SurfaceNumberOfVertices"])
            sheets.append(Hemisphere(name, locations, vertices, count))
        else:
            x, y, z = map(int, axis.findall("Volume")[0].attrib["VolumeDimensions"].split(","))
            affine = _numbers(axis, "TransformationMatrixVoxelIndicesIJKtoXYZ", float)
            where = _numbers(model, "VoxelIndicesIJK").reshape(len(locations), 3)
            voxels = np.asarray(np.ravel_multi_index(tuple(where.T), (x, y, z), order="F"))
            nuclei.append(
                SubcorticalStructure(name, locations, voxels, Grid((x, y, z), affine.reshape(4, 4)))
            )
    return sheets, nuclei


def parts_of(space: Space) -> tuple[list[Hemisphere], list[SubcorticalStructure]]:
    if isinstance(space, Surface):
        vertices = np.arange(space.size)
        return [Hemisphere(space.structure, vertices, vertices, space.size)], []
    return _brain_models(space.cifti.xml) if isinstance(space, Grayordinates) else ([], [])


def _geometry(content: bytes) -> tuple[Array, Array, str]:
    if content.lstrip(b"\xef\xbb\xbf \n").startswith(b"<"):
        image = nib.GiftiImage.from_bytes(content)
        (points,), (faces,) = (
            image.get_arrays_from_intent(each) for each in ("pointset", "triangle")
        )
        key = "AnatomicalStructurePrimary"
        return points.data, faces.data, points.meta.get(key) or image.meta.get(key, "")
    with NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        geometry = nib.freesurfer.read_geometry(file.name)
    return geometry[0], geometry[1], ""


def read_mesh(path: FilePath) -> tuple[Mesh, str]:
    """A GIFTI or FreeSurfer mesh, gzipped or not, and its hemisphere if that is known."""
    if isinstance(path, InMemory):
        return path.content, ""
    check_limit("voxels", require_file(path).stat().st_size / 10, path)
    try:
        with open(path, "rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        with (gzip.open if packed else open)(path, "rb") as source:
            points, faces, structure = _geometry(source.read(_MOST_BYTES))
        if not (np.isfinite(points).all() and faces.min() >= 0 and faces.max() < len(points)):
            raise ValueError("its faces and points do not fit together")
        mesh = Mesh(np.array(points, float).reshape(-1, 3), np.array(faces, int).reshape(-1, 3))
    except Exception as error:
        raise InputError(
            f"{path} is not a GIFTI or FreeSurfer mesh ({str(error)[:100]})."
        ) from None
    return mesh, structure if structure.startswith("Cortex") else structure_in(path)


def _is_a_sphere(mesh: Mesh) -> bool:
    centre = (mesh.points.max(axis=0) + mesh.points.min(axis=0)) / 2
    radii = np.linalg.norm(mesh.points - centre, axis=1)
    return len(radii) > _FEWEST_ON_A_SPHERE and bool(np.ptp(radii) < 0.05 * radii.mean())


def meshes_for(sheets: Sequence[Hemisphere], paths: Sequence[FilePath]) -> list[Mesh]:
    """Each sheet's mesh. Meshes that do not name their hemisphere are taken as left, then right."""
    given, found = [(path, *read_mesh(path)) for path in paths], []
    for index, sheet in enumerate(sheets):
        own = [each for each in given if each[2] == sheet.structure or not sheet.structure]
        if not own and not any(structure for _, _, structure in given):
            own = given[int(sheet.structure == "CortexRight") if len(given) == 2 else index :][:1]
        if len(own) != 1:
            raise InputError(
                f"--surface has {len(own)} meshes for the data's "
                f"{sheet.structure or 'hemisphere'}. "
                "Give one for each hemisphere of the data."
            )
        path, mesh, _ = own[0]
        if _is_a_sphere(mesh):
            raise InputError(
                f"The mesh {path} is a sphere, whose distances are not the cortex's. Give the "
                "midthickness surface."
            )
        if len(mesh.points) != sheet.count:
            raise InputError(
                f"The mesh {path} has {len(mesh.points):,} vertices, and the data are on one of "
                f"{sheet.count:,}. Give the mesh of the data's own space and density."
            )
        found.append(mesh)
    return found


def bundled_meshes(sheets: Sequence[Hemisphere], kind: str) -> list[Mesh]:
    """nilearn's fsaverage5, such as its `pial` or `infl`, if the data seem to be on it."""
    spec = find_spec("nilearn")
    if not spec or not spec.origin or any(sheet.count != _FSAVERAGE5 for sheet in sheets):
        return []
    folder = Path(spec.origin).parent / "datasets/data/fsaverage5"
    sides = ("right" if sheet.structure == "CortexRight" else "left" for sheet in sheets)
    return [read_mesh(folder / f"{kind}_{side}.gii.gz")[0] for side in sides]


def edges_of(space: Space, paths: Sequence[FilePath]) -> Array:
    """Pairs of neighbouring locations, the lower first. Structures do not touch."""
    sheets, nuclei = parts_of(space)
    pairs = [np.empty((0, 2), int)]
    for sheet, mesh in zip(sheets, meshes_for(sheets, paths), strict=False) if paths else ():
        number = np.full(sheet.count, -1)
        number[sheet.vertices] = sheet.locations
        pairs.append(number[mesh.edges()])
    for nucleus in nuclei:
        where = np.array(np.unravel_index(nucleus.voxels, nucleus.grid.shape, order="F"))
        where -= where.min(axis=1, keepdims=True)
        number = np.full(where.max(axis=1) + 1, -1)  # the box around the structure
        number[tuple(where)] = nucleus.locations
        for axis in range(3):
            along = np.moveaxis(number, axis, 0)
            pairs.append(np.stack([along[:-1], along[1:]], axis=-1)[(along[:-1] >= 0)])
    every = np.sort(np.vstack(pairs), axis=1)
    return every[every[:, 0] >= 0]
