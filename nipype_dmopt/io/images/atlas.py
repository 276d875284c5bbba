"""Label images, laid over the data's locations; and a run averaged within their regions."""

import re
from dataclasses import dataclass, replace
from html import unescape
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath, stem_of
from ..tables.table import read_table
from .bold import Bold, open_bold, read_map, require_same_space
from .cifti import CiftiFile
from .spaces import Grid, NamedRegions, Space
from .surfaces import SubcorticalStructure, parts_of

_WORKBENCH = 30  # the code of its NIfTI extension
_LABEL = re.compile(r'<Label\s[^>]*?Key="(\d+)"[^>]*>\s*(?:<!\[CDATA\[)?(.*?)(?:]]>)?\s*</Label>')


@dataclass(frozen=True)
class Atlas:
    """`labels` has one for each of the data's locations, or 0. `names` are by label."""

    labels: Array
    names: dict[int, str]


def atlas_files(path: FilePath) -> list[Path]:
    """The image, and the table of names that may lie beside it."""
    return [Path(path), Path(path).with_name(f"{stem_of(path)}.tsv")]


def _as_labels(values: Array, path: FilePath) -> Array:
    values = np.nan_to_num(values)
    if not values.any() or values.min() < 0 or np.abs(values - values.round()).max() > 1e-3:
        raise InputError(f"{path} is not a label image: it needs whole numbers from 1.")
    return values.round().astype(int)


def _volumes_of(space: Space) -> list[SubcorticalStructure]:
    if isinstance(space, Grid):
        return [SubcorticalStructure("", np.arange(space.size), np.arange(space.size), space)]
    return parts_of(space)[1]


def _in_volumes(labels: Array, own: Space, wanted: Space, found: Array) -> None:
    """Give each voxel of `wanted` the label of the nearest voxel, by its place in the world."""
    if not (sources := _volumes_of(own)):
        return
    grid, whole = sources[0].grid, np.zeros(sources[0].grid.size, int)
    for part in sources:
        whole[part.voxels] = labels[part.locations]
    for part in _volumes_of(wanted):
        mapping = np.linalg.solve(grid.affine, part.grid.affine)[:3]
        voxels = np.array(np.unravel_index(part.voxels, part.grid.shape, order="F"))
        nearest = np.floor(mapping[:, :3] @ voxels + mapping[:, 3:] + 0.5 + 1e-4).astype(int)
        inside = ((nearest >= 0) & (nearest < np.array(grid.shape)[:, None])).all(axis=0)
        found[part.locations[inside]] = grid.unflatten(whole)[tuple(nearest[:, inside])]


def _on_sheets(labels: Array, own: Space, wanted: Space, found: Array, path: FilePath) -> None:
    """Match by hemisphere and vertex, so that either side may lack the medial wall."""
    sources, targets = parts_of(own)[0], parts_of(wanted)[0]
    for target in targets:
        named = [each for each in sources if each.structure == target.structure]
        unnamed = [each for each in sources if not (each.structure and target.structure)]
        if not named and unnamed and len(sources) * len(targets) > 1:
            raise InputError(
                f"{path} or the data do not say which hemisphere they are. Put hemi-L or hemi-R "
                "in the file's name."
            )
        for source in named or unnamed:
            if source.count != target.count:
                raise InputError(
                    f"The atlas {path} is on a mesh of {source.count:,} vertices, and the data on "
                    f"one of {target.count:,}. Give it in the data's own space and density."
                )
            whole = np.zeros(source.count, int)
            whole[source.vertices] = labels[source.locations]
            found[target.locations] = whole[target.vertices]


def _names(path: FilePath, image: Any) -> dict[int, str]:
    """From a table beside a volume, with `index` and `name`; or from the file's own label table."""
    if isinstance(image, nib.GiftiImage):
        return image.labeltable.get_labels_as_dict()
    if isinstance(image, CiftiFile):
        return {int(each.get("Key", 0)): each.text or "" for each in image.first.iter("Label")}
    if (beside := atlas_files(path)[1]).is_file() and beside != Path(path):
        table = read_table(beside, "index")
        names = table.text(table.find("name") or "label")
        return dict(zip(table.complete("index").astype(int).tolist(), names, strict=True))
    extensions = getattr(getattr(image, "header", None), "extensions", ())
    own = (each for each in extensions if each.get_code() == _WORKBENCH)
    # nibabel 5.3 renamed the bytes of an extension.
    text = b"".join(e.content if hasattr(e, "content") else e.get_content() for e in own)
    return {int(key): unescape(name) for key, name in _LABEL.findall(text.decode(errors="replace"))}


def read_atlas(path: FilePath, space: Space, data: FilePath, *, exact: bool = False) -> Atlas:
    """The labels in the `space` of the file `data`. With `exact`, a volume must share its grid."""
    image = open_bold(path)
    own, labels = image.space, _as_labels(read_map(path, dtype=float)[0], path)
    numbers = np.unique(labels)
    if NamedRegions in (type(own), type(space)) or (exact and isinstance(space, Grid)):
        require_same_space(space, data, own, path)
    elif not own.matches(space):
        found = np.zeros(space.size, int)
        _in_volumes(labels, own, space, found)
        _on_sheets(labels, own, space, found, path)
        labels = found
    if not labels.any():
        raise InputError(f"The atlas {path} covers nothing of {data}. Give one in its space.")
    # Subjects' grids may differ, and must give the same regions. A medial wall is none.
    numbers = numbers if isinstance(own, Grid) and isinstance(space, Grid) else np.unique(labels)
    known = _names(path, image.images[0])
    names = {number: known.get(number) or str(number) for number in numbers[numbers > 0].tolist()}
    if len(set(names.values())) < len(names):
        names = {number: f"{name} {number}" for number, name in names.items()}
    return Atlas(labels, names)


def averaged(bold: Bold, path: FilePath, mask: Array | None) -> Bold:
    """The run as its regions' means, within the `mask`. A region with no finite voxel is NaN."""
    if isinstance(bold.space, NamedRegions):
        raise InputError(f"{bold.paths[0]} has regions already. Leave out --atlas.")
    atlas = read_atlas(path, bold.space, bold.paths[0])
    used = np.flatnonzero((atlas.labels > 0) & (True if mask is None else mask))
    if not len(used):
        raise InputError(f"The atlas {path} covers nothing of the mask. Give one in its space.")
    numbers, names = list(atlas.names), atlas.names.values()
    which = np.searchsorted(numbers, atlas.labels[used])

    def average(volume: Array) -> Array:
        finite = np.isfinite(values := volume.take(used))
        sums, counts = (
            np.bincount(which, each, len(numbers)) for each in (np.where(finite, values, 0), finite)
        )
        return sums / np.where(counts > 0, counts, np.nan)

    return replace(bold, space=NamedRegions(tuple(names)), average=average)
