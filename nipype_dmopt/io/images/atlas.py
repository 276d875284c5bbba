"""Label images, laid over the data's locations; and a run averaged within their regions.

A *location* is a voxel, vertex or region, given as an index into a *flat map*, which has one value
for each location of a space. A *label* is a region's whole number in the atlas, and 0 is no region.
"""

import re
from dataclasses import dataclass, replace
from html import unescape
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath, stem_of
from ..tables.table import read_table
from .bold import Bold, open_bold, read_map, require_same_space
from .cifti import CiftiFile
from .spaces import Grid, NamedRegions, Space
from .surfaces import Hemisphere, SubcorticalStructure, parts_of

_WORKBENCH_EXTENSION_CODE = 30  # in a NIfTI header
_WORKBENCH_LABEL = re.compile(
    r'<Label\s[^>]*?Key="(\d+)"[^>]*>\s*(?:<!\[CDATA\[)?(.*?)(?:]]>)?\s*</Label>'
)
_LABEL_TOLERANCE = 1e-3  # a round choice; scaling in a header can leave labels not quite whole
# Of a voxel. A point halfway between two then goes to the higher, whatever its rounding error.
_TIE_BREAK = 1e-4


@dataclass(frozen=True)
class Atlas:
    """An atlas in the data's space.

    `labels` is a flat map of that space. `names` has each region's name, by its label.
    """

    labels: Array
    names: dict[int, str]


def _table_of_names(path: FilePath) -> Path:
    return Path(path).with_name(f"{stem_of(path)}.tsv")


def atlas_files(path: FilePath) -> list[Path]:
    """The image, and the table of names that may lie beside it."""
    return [Path(path), _table_of_names(path)]


def _read_labels(path: FilePath) -> Array:
    """A label image as a flat map of integers. NaN is no label."""
    values, _ = read_map(path, dtype=float)
    values = np.nan_to_num(values)
    rounded = values.round()
    is_fractional = np.abs(values - rounded) > _LABEL_TOLERANCE
    if not values.any() or values.min() < 0 or is_fractional.any():
        raise InputError(f"{path} is not a label image: it needs whole numbers from 1.")
    return rounded.astype(int)


def _voxel_structures(space: Space) -> list[SubcorticalStructure]:
    """The parts of a space that are voxels. A whole grid counts as one."""
    if isinstance(space, Grid):
        voxels = np.arange(space.size)
        return [SubcorticalStructure("", voxels, voxels, space)]
    _, nuclei = parts_of(space)
    return nuclei


def _label_voxels(labels: Array, atlas_space: Space, data_space: Space, out: Array) -> None:
    """Give each of the data's voxels, in `out`, the label of the atlas's nearest in the world."""
    sources = _voxel_structures(atlas_space)
    if not sources:
        return
    atlas_grid = sources[0].grid  # all structures of a file share it
    flat_labels = np.zeros(atlas_grid.size, int)
    for source in sources:
        flat_labels[source.voxels] = labels[source.locations]
    label_volume = atlas_grid.unflatten(flat_labels)

    for target in _voxel_structures(data_space):
        data_to_atlas = np.linalg.solve(atlas_grid.affine, target.grid.affine)
        indices = target.grid.voxel_indices(target.voxels).T
        nearest = np.floor(apply_affine(data_to_atlas, indices) + 0.5 + _TIE_BREAK).astype(int)
        is_in_range = (nearest >= 0) & (nearest < atlas_grid.shape)
        is_inside = is_in_range.all(axis=1)
        x, y, z = nearest[is_inside].T
        out[target.locations[is_inside]] = label_volume[x, y, z]


def _sources_for(
    target: Hemisphere, sources: list[Hemisphere], n_targets: int, path: FilePath
) -> list[Hemisphere]:
    """Those of an atlas's hemispheres that lie on one of the data's `n_targets`."""
    same_side = [source for source in sources if source.structure == target.structure]
    if same_side:
        return same_side
    unknown_side = [source for source in sources if not source.structure or not target.structure]
    if unknown_side and (len(sources) > 1 or n_targets > 1):
        raise InputError(
            f"{path} or the data do not say which hemisphere they are. Put hemi-L or hemi-R "
            "in the file's name."
        )
    return unknown_side


def _label_vertices(
    labels: Array, atlas_space: Space, data_space: Space, out: Array, path: FilePath
) -> None:
    """Give each of the data's vertices, in `out`, its label in the atlas.

    They are matched by hemisphere and vertex, so that either side may lack the medial wall.
    """
    sources, _ = parts_of(atlas_space)
    targets, _ = parts_of(data_space)
    for target in targets:
        for source in _sources_for(target, sources, len(targets), path):
            if source.count != target.count:
                raise InputError(
                    f"The atlas {path} is on a mesh of {source.count:,} vertices, and the data on "
                    f"one of {target.count:,}. Give it in the data's own space and density."
                )
            mesh_labels = np.zeros(source.count, int)
            mesh_labels[source.vertices] = labels[source.locations]
            out[target.locations] = mesh_labels[target.vertices]


def _workbench_names(image: Any) -> dict[int, str]:
    """The names, by label, that Workbench has put into a NIfTI header, if any."""
    header = getattr(image, "header", None)
    xml = b""
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() != _WORKBENCH_EXTENSION_CODE:
            continue
        if hasattr(extension, "content"):  # nibabel 5.3 renamed the bytes of an extension
            xml += extension.content
        else:
            xml += extension.get_content()
    entries = _WORKBENCH_LABEL.findall(xml.decode(errors="replace"))
    return {int(label): unescape(name) for label, name in entries}


def _stated_names(path: FilePath, image: Any) -> dict[int, str]:
    """The regions' names, by label.

    They come from a table beside a volume, with `index` and `name`, or from the file's own label
    table.
    """
    if isinstance(image, nib.GiftiImage):
        return image.labeltable.get_labels_as_dict()
    if isinstance(image, CiftiFile):
        entries = image.first_axis.iter("Label")
        return {int(entry.get("Key", 0)): entry.text or "" for entry in entries}
    table_path = _table_of_names(path)
    if table_path.is_file() and table_path != Path(path):
        table = read_table(table_path, "index")
        names = table.text(table.find("name") or "label")
        labels = table.complete("index").astype(int).tolist()
        return dict(zip(labels, names, strict=True))
    return _workbench_names(image)


def _region_names(path: FilePath, image: Any, distinct_labels: Array) -> dict[int, str]:
    """A name for each label but 0. If any two are alike, all get their label added."""
    stated_names = _stated_names(path, image)
    names = {}
    for label in distinct_labels[distinct_labels > 0].tolist():
        names[label] = stated_names.get(label) or str(label)
    if len(set(names.values())) < len(names):
        return {label: f"{name} {label}" for label, name in names.items()}
    return names


def read_atlas(path: FilePath, space: Space, data: FilePath, *, exact: bool = False) -> Atlas:
    """The labels in the `space` of the file `data`. With `exact`, a volume must share its grid."""
    atlas_image = open_bold(path)
    atlas_space = atlas_image.space
    atlas_labels = _read_labels(path)

    labels = atlas_labels
    has_regions = isinstance(atlas_space, NamedRegions) or isinstance(space, NamedRegions)
    if has_regions or (exact and isinstance(space, Grid)):
        require_same_space(space, data, atlas_space, path)
    elif not atlas_space.matches(space):
        labels = np.zeros(space.size, int)
        _label_voxels(atlas_labels, atlas_space, space, labels)
        _label_vertices(atlas_labels, atlas_space, space, labels, path)
    if not labels.any():
        raise InputError(f"The atlas {path} covers nothing of {data}. Give one in its space.")

    if isinstance(atlas_space, Grid) and isinstance(space, Grid):
        # Subjects' grids may differ, and must give the same regions.
        distinct_labels = np.unique(atlas_labels)
    else:
        # What the data lack, such as a medial wall, is no region.
        distinct_labels = np.unique(labels)
    return Atlas(labels, _region_names(path, atlas_image.images[0], distinct_labels))


def averaged(bold: Bold, path: FilePath, mask: Array | None) -> Bold:
    """The run as its regions' means, within the `mask`. A region with no finite voxel is NaN."""
    if isinstance(bold.space, NamedRegions):
        raise InputError(f"{bold.paths[0]} has regions already. Leave out --atlas.")
    atlas = read_atlas(path, bold.space, bold.paths[0])
    is_used = atlas.labels > 0
    if mask is not None:
        is_used = is_used & mask
    locations = np.flatnonzero(is_used)
    if not len(locations):
        raise InputError(f"The atlas {path} covers nothing of the mask. Give one in its space.")
    region_labels = list(atlas.names)
    n_regions = len(region_labels)
    region_indices = np.searchsorted(region_labels, atlas.labels[locations])

    def region_means(volume: Array) -> Array:
        values = volume.take(locations)
        is_finite = np.isfinite(values)
        finite_values = np.where(is_finite, values, 0)
        sums = np.bincount(region_indices, weights=finite_values, minlength=n_regions)
        counts = np.bincount(region_indices, weights=is_finite, minlength=n_regions)
        return sums / np.where(counts > 0, counts, np.nan)

    regions = NamedRegions(tuple(atlas.names.values()))
    return replace(bold, space=regions, average=region_means)
