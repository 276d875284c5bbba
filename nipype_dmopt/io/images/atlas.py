"""Average a run within the regions of a label image."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath, stem_of
from ..tables.table import read_table
from .bold import Bold, open_bold, read_map
from .cifti import CiftiFile
from .spaces import Grid, Regions


def as_labels(values: Array, path: FilePath) -> Array:
    values = np.nan_to_num(values)
    if not values.any() or values.min() < 0 or np.abs(values - values.round()).max() > 1e-3:
        raise InputError(f"{path} is not a label image: it needs whole numbers from 1.")
    return values.round().astype(int)


def _on_the_grid(labels: Array, own: Grid, wanted: Grid) -> Array:
    """Each voxel's nearest label."""
    from scipy import ndimage

    mapping = np.linalg.solve(own.affine, wanted.affine)
    moved = ndimage.affine_transform(
        own.unflatten(labels), mapping, output_shape=wanted.shape, order=0
    )
    return moved.ravel("F")


def _names(path: FilePath, image: Any) -> dict[int, str]:
    """From the file's own label table, or from a table beside it with `index` and `name`."""
    if isinstance(image, nib.GiftiImage):
        return image.labeltable.get_labels_as_dict()
    if isinstance(image, CiftiFile):
        return {int(each.get("Key", 0)): each.text or "" for each in image.first.iter("Label")}
    if not (beside := Path(path).with_name(f"{stem_of(path)}.tsv")).is_file():
        return {}
    table = read_table(beside, "index")
    names = table.text(table.find("name") or "label")
    return dict(zip(table.complete("index").astype(int).tolist(), names, strict=True))


def averaged(bold: Bold, path: FilePath, mask: Array | None) -> Bold:
    """The run as its regions' means, within the `mask`. A region with no finite voxel is NaN."""
    atlas = open_bold(path)
    if isinstance(bold.space, Regions):
        raise InputError(f"{bold.paths[0]} has regions already. Leave out --atlas.")
    if (
        isinstance(atlas.space, Grid)
        and isinstance(bold.space, Grid)
        and not atlas.space.matches(bold.space)
    ):
        whole = as_labels(read_map(path)[0], path)
        labels = _on_the_grid(whole, atlas.space, bold.space)
    else:
        whole = labels = as_labels(read_map(path, bold)[0], path)
    numbers = np.unique(whole[whole > 0])
    used = np.flatnonzero((labels > 0) & (True if mask is None else mask))
    if not len(used):
        raise InputError(
            f"The atlas {path} covers nothing of {bold.paths[0]}. Give one in its space."
        )
    known, which = _names(path, atlas.images[0]), np.searchsorted(numbers, labels[used])
    names = [known.get(number) or str(number) for number in numbers.tolist()]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for name, number in zip(names, numbers, strict=True)]

    def average(volume: Array) -> Array:
        finite = np.isfinite(values := volume.take(used))
        sums, counts = (
            np.bincount(which, each, len(numbers)) for each in (np.where(finite, values, 0), finite)
        )
        return sums / np.where(counts > 0, counts, np.nan)

    return replace(bold, space=Regions(tuple(names)), average=average)
