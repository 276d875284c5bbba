"""Meshes, and how the locations of surface data lie on them and in subcortical structures.

A *location* is an index into one of the data's maps. A *vertex* is an index into a hemisphere's
mesh, of which the data may lack some, such as the medial wall. `sheets` are hemispheres, and
`nuclei` are subcortical structures.
"""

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
from .spaces import STRUCTURE_KEY, Grayordinates, Grid, Space, Surface
from .streams.inflate import GZIP_MAGIC

_FSAVERAGE5_VERTICES = 10_242  # in a hemisphere
_FEWEST_ON_A_SPHERE = 11  # vertices; a box's corners are all equally far from its centre too
_SPHERE_TOLERANCE = 0.05  # the range of its radii over their mean; a round choice
# Both guard against a file that is far too large to be a mesh.
_BYTES_PER_VERTEX = 10  # a low guess
_MOST_MESH_BYTES = 1 << 29
_LONGEST_CAUSE = 100  # characters of another library's error in one of ours
_NO_LOCATION = -1


@dataclass(frozen=True)
class Hemisphere:
    """A hemisphere, whose `locations` lie at these `vertices` of a mesh with `count` vertices."""

    structure: str  # CortexLeft, CortexRight, or nothing where it is not known
    locations: Array
    vertices: Array
    count: int


@dataclass(frozen=True)
class SubcorticalStructure:
    """A subcortical structure, whose `locations` lie at these `voxels` of a `grid`."""

    structure: str
    locations: Array
    voxels: Array  # flat indices into the grid, with its first axis fastest
    grid: Grid


@dataclass(frozen=True)
class _MeshFile:
    path: FilePath
    mesh: Mesh
    structure: str


def _gifti_name(structure: str) -> str:
    """GIFTI's name for a CIFTI structure, as CortexLeft for CIFTI_STRUCTURE_CORTEX_LEFT."""
    return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def _numbers_in(element: ElementTree.Element, tag: str, dtype: type = int) -> Array:
    """The numbers in the first `tag` at any depth under an XML element."""
    words = element.findtext(f".//{tag}", "").split()
    return np.array(words, float).astype(dtype)


def _subcortical_grid(axis: ElementTree.Element) -> Grid:
    """The grid that the voxels of a CIFTI axis lie on."""
    volume = axis.findall("Volume")[0]
    x, y, z = map(int, volume.attrib["VolumeDimensions"].split(","))
    affine = _numbers_in(axis, "TransformationMatrixVoxelIndicesIJKtoXYZ", float)
    return Grid((x, y, z), affine.reshape(4, 4))


@lru_cache(2)
def _brain_models(xml: str) -> tuple[list[Hemisphere], list[SubcorticalStructure]]:
    """The structures in the XML of a CIFTI file's second axis.

    nibabel takes half a second to say the same.
    """
    axis = ElementTree.fromstring(xml)
    hemispheres = []
    nuclei = []
    for model in axis.iter("BrainModel"):
        name = _gifti_name(model.attrib["BrainStructure"])
        first_location = int(model.attrib["IndexOffset"])
        locations = first_location + np.arange(int(model.attrib["IndexCount"]))
        if model.attrib["ModelType"].endswith("SURFACE"):
            vertices = _numbers_in(model, "VertexIndices").reshape(len(locations))
            count = int(model.attrib["SurfaceNumberOfVertices"])
            hemispheres.append(Hemisphere(name, locations, vertices, count))
        else:
            grid = _subcortical_grid(axis)
            indices = _numbers_in(model, "VoxelIndicesIJK").reshape(len(locations), 3)
            voxels = np.ravel_multi_index(tuple(indices.T), grid.shape, order="F")
            nuclei.append(SubcorticalStructure(name, locations, np.asarray(voxels), grid))
    return hemispheres, nuclei


def parts_of(space: Space) -> tuple[list[Hemisphere], list[SubcorticalStructure]]:
    """A space's hemispheres, and its subcortical structures. Grids and regions have neither."""
    if isinstance(space, Surface):
        vertices = np.arange(space.size)
        return [Hemisphere(space.structure, vertices, vertices, space.size)], []
    if isinstance(space, Grayordinates):
        return _brain_models(space.cifti.xml)
    return [], []


def _mesh_bytes(path: FilePath) -> bytes:
    """A mesh file's content, inflated if it is gzipped."""
    with open(path, "rb") as file:
        is_gzipped = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
    opener = gzip.open if is_gzipped else open
    with opener(path, "rb") as stream:
        return stream.read(_MOST_MESH_BYTES)


def _parse_mesh(content: bytes) -> tuple[Array, Array, str]:
    """The points and faces in a GIFTI or FreeSurfer file, and any structure that it names."""
    is_xml = content.lstrip(b"\xef\xbb\xbf \n").startswith(b"<")  # after any byte order mark
    if is_xml:
        image = nib.GiftiImage.from_bytes(content)
        (points,) = image.get_arrays_from_intent("pointset")
        (faces,) = image.get_arrays_from_intent("triangle")
        structure = points.meta.get(STRUCTURE_KEY) or image.meta.get(STRUCTURE_KEY, "")
        return points.data, faces.data, structure
    with NamedTemporaryFile() as file:  # nibabel reads FreeSurfer's format only from a path
        file.write(content)
        file.flush()
        geometry = nib.freesurfer.read_geometry(file.name)
    return geometry[0], geometry[1], ""


def read_mesh(path: FilePath) -> tuple[Mesh, str]:
    """A GIFTI or FreeSurfer mesh, gzipped or not, and its hemisphere if that is known."""
    if isinstance(path, InMemory):
        return path.content, ""
    file_bytes = require_file(path).stat().st_size
    check_limit("voxels", file_bytes / _BYTES_PER_VERTEX, path)
    try:
        points, faces, structure = _parse_mesh(_mesh_bytes(path))
        is_finite = np.isfinite(points).all()
        if not (is_finite and faces.min() >= 0 and faces.max() < len(points)):
            raise ValueError("its faces and points do not fit together")
        points = np.array(points, float).reshape(-1, 3)
        faces = np.array(faces, int).reshape(-1, 3)
        mesh = Mesh(points, faces)
    except Exception as error:
        cause = str(error)[:_LONGEST_CAUSE]
        raise InputError(f"{path} is not a GIFTI or FreeSurfer mesh ({cause}).") from None
    if not structure.startswith("Cortex"):
        structure = structure_in(path)
    return mesh, structure


def _is_a_sphere(mesh: Mesh) -> bool:
    centre = (mesh.points.max(axis=0) + mesh.points.min(axis=0)) / 2
    radii = np.linalg.norm(mesh.points - centre, axis=1)
    if len(radii) <= _FEWEST_ON_A_SPHERE:
        return False
    return bool(np.ptp(radii) < _SPHERE_TOLERANCE * radii.mean())


def _candidate_meshes(
    hemisphere: Hemisphere, index: int, files: list[_MeshFile]
) -> list[_MeshFile]:
    """The `files` that may hold the mesh of a hemisphere, which has this `index` in the data."""
    if not hemisphere.structure:
        return files
    if any(file.structure for file in files):
        return [file for file in files if file.structure == hemisphere.structure]
    if len(files) == 2:
        left, right = files
        if hemisphere.structure == "CortexRight":
            return [right]
        return [left]
    return files[index : index + 1]


def meshes_for(sheets: Sequence[Hemisphere], paths: Sequence[FilePath]) -> list[Mesh]:
    """The mesh of each hemisphere in `sheets`, from among the files at `paths`.

    Meshes that do not name their hemisphere are taken as left, then right.
    """
    files = []
    for path in paths:
        mesh, structure = read_mesh(path)
        files.append(_MeshFile(path, mesh, structure))

    meshes = []
    for index, hemisphere in enumerate(sheets):
        candidates = _candidate_meshes(hemisphere, index, files)
        if len(candidates) != 1:
            raise InputError(
                f"--surface has {len(candidates)} meshes for the data's "
                f"{hemisphere.structure or 'hemisphere'}. "
                "Give one for each hemisphere of the data."
            )
        file = candidates[0]
        if _is_a_sphere(file.mesh):
            raise InputError(
                f"The mesh {file.path} is a sphere, whose distances are not the cortex's. Give the "
                "midthickness surface."
            )
        n_vertices = len(file.mesh.points)
        if n_vertices != hemisphere.count:
            raise InputError(
                f"The mesh {file.path} has {n_vertices:,} vertices, and the data are on one of "
                f"{hemisphere.count:,}. Give the mesh of the data's own space and density."
            )
        meshes.append(file.mesh)
    return meshes


def bundled_meshes(sheets: Sequence[Hemisphere], kind: str) -> list[Mesh]:
    """nilearn's fsaverage5, such as its `pial` or `infl`, if the data seem to be on it."""
    spec = find_spec("nilearn")  # finds its folder without its slow import
    if not spec or not spec.origin:
        return []
    if any(hemisphere.count != _FSAVERAGE5_VERTICES for hemisphere in sheets):
        return []
    folder = Path(spec.origin).parent / "datasets/data/fsaverage5"
    meshes = []
    for hemisphere in sheets:
        side = "left"
        if hemisphere.structure == "CortexRight":
            side = "right"
        mesh, _ = read_mesh(folder / f"{kind}_{side}.gii.gz")
        meshes.append(mesh)
    return meshes


def _voxel_pairs(nucleus: SubcorticalStructure) -> list[Array]:
    """For each axis, a structure's locations, each with the next along it or `_NO_LOCATION`."""
    indices = nucleus.grid.voxel_indices(nucleus.voxels)
    indices -= indices.min(axis=1, keepdims=True)
    box = np.full(indices.max(axis=1) + 1, _NO_LOCATION)  # just large enough for the structure
    box[tuple(indices)] = nucleus.locations
    pairs_by_axis = []
    for axis in range(3):
        slices = np.moveaxis(box, axis, 0)
        pairs = np.stack([slices[:-1], slices[1:]], axis=-1)
        is_inside = slices[:-1] != _NO_LOCATION
        pairs_by_axis.append(pairs[is_inside])
    return pairs_by_axis


def edges_of(space: Space, paths: Sequence[FilePath]) -> Array:
    """Pairs of neighbouring locations (pairs × 2), the lower first. Structures do not touch.

    Vertices have neighbours only if there are `paths` of meshes.
    """
    hemispheres, nuclei = parts_of(space)
    groups_of_pairs = [np.empty((0, 2), int)]
    if paths:
        for hemisphere, mesh in zip(hemispheres, meshes_for(hemispheres, paths), strict=True):
            location_of_vertex = np.full(hemisphere.count, _NO_LOCATION)
            location_of_vertex[hemisphere.vertices] = hemisphere.locations
            groups_of_pairs.append(location_of_vertex[mesh.edges()])
    for nucleus in nuclei:
        groups_of_pairs += _voxel_pairs(nucleus)
    pairs = np.sort(np.vstack(groups_of_pairs), axis=1)
    has_both_ends = pairs[:, 0] != _NO_LOCATION  # which sorts before any location
    return pairs[has_both_ends]
