"""Where locations lie: a voxel grid, CIFTI grayordinates, a GIFTI surface, or named regions.

A location is an index into a flat map. Voxels are numbered in the order of a NIfTI file.

Every space has a `size` in locations and the `extension` of its files. `matches` says whether
another space has the same locations. `image` turns one flat map, or locations × maps, into what
`save_image` writes.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.affines import from_matvec, to_matvec, voxel_sizes

from ...arrays import Array
from ...errors import counted, listing
from ..tables.table import format_table, write_table
from .cifti import CiftiLocations

MILLIMETRES = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}  # in each of NIfTI's units of length
ALIGNED_CODE = 2  # NIfTI's code for coordinates that are aligned to some other image
STRUCTURE_KEY = "AnatomicalStructurePrimary"  # of a GIFTI file's hemisphere
Intent = tuple[str, tuple[float, ...]]  # NIfTI's name for a statistic, and its parameters

_NO_INTENT: Intent = ("none", ())
_AFFINE_TOLERANCE = 0.01  # of a voxel, anywhere on the grid; it allows for rounding in headers
_LONGEST_NIFTI1_AXIS = 32767  # its header has an int16 for each
_NO_EXTENSIONS = bytes(4)  # what follows a NIfTI header that has none
_GZIP_LEVEL = 1  # for speed


def scaled_affine(affine: Array, factor: float) -> Array:
    """An affine whose world coordinates are `factor` times as large, as for another unit."""
    return from_matvec(factor * np.eye(3)) @ affine


def _named_maps(values: Array, name: str) -> dict[str, Array]:
    """One flat map under its `name`, or each column of `values` under that and a number."""
    if values.ndim == 1:
        return {name: values}
    return {f"{name} {number}": column for number, column in enumerate(values.T, start=1)}


@dataclass(frozen=True, eq=False)
class Grid:
    """A volume's voxels. `affine` is in millimetres, and files are written in `unit`.

    `code` is NIfTI's for the space that the affine leads to.
    """

    shape: tuple[int, int, int]
    affine: Array
    code: int = ALIGNED_CODE
    unit: str = "mm"
    extension = ".nii.gz"

    @property
    def size(self) -> int:
        x, y, z = self.shape
        return x * y * z

    @property
    def voxel_sizes(self) -> Array:
        return voxel_sizes(self.affine)

    def __str__(self) -> str:
        _, translation = to_matvec(self.affine)
        shape = " × ".join(str(length) for length in self.shape)
        sizes = " × ".join(f"{size:.3g}" for size in self.voxel_sizes)
        origin = ", ".join(f"{coordinate:.5g}" for coordinate in translation)
        axes = "".join(str(code) for code in nib.aff2axcodes(self.affine))
        return f"{shape} voxels of {sizes} mm, {axes} from ({origin})"

    def matches(self, other: object) -> bool:
        if not isinstance(other, Grid) or other.shape != self.shape:
            return False
        # A mask that was made from a run often has the run's numbers, and not its unit.
        unit_ratio = MILLIMETRES[self.unit] / MILLIMETRES[other.unit]
        distance = min(
            self._greatest_shift(other.affine), self._greatest_shift(unit_ratio * other.affine)
        )
        return bool(distance <= _AFFINE_TOLERANCE * self.voxel_sizes.min())

    def _greatest_shift(self, other_affine: Array) -> float:
        """A bound, in mm, on how far another affine moves any voxel along any axis of the world."""
        difference = np.abs(self.affine - other_affine)[:3]
        far_corner = [*self.shape, 1]
        return np.max(difference @ far_corner)

    def voxel_indices(self, locations: Array) -> Array:
        """The indices of some locations along the grid's axes, as 3 × locations."""
        return np.array(np.unravel_index(locations, self.shape, order="F"))

    def unflatten(self, values: Array) -> Array:
        """The `values` with the grid's three axes in place of their first."""
        return values.reshape(self.shape + values.shape[1:], order="F")

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        """A NIfTI image of the `values`."""
        image_class = nib.Nifti1Image
        if max(self.shape) > _LONGEST_NIFTI1_AXIS:
            image_class = nib.Nifti2Image
        affine = scaled_affine(self.affine, 1 / MILLIMETRES[self.unit])
        image = image_class(self.unflatten(values), affine)
        image.set_sform(affine, self.code)
        image.set_qform(affine, self.code)
        image.header.set_xyzt_units(self.unit, "sec")
        image.header.set_intent(*intent)
        return image

    @cached_property
    def _header(self) -> Any:
        """The header of one float32 map, with the fields that nibabel sets only as it writes."""
        image = self.image(np.zeros(self.size, np.float32))
        header_bytes = image.to_bytes()[: image.header.sizeof_hdr]
        return image.header_class(header_bytes)

    def file(self, values: Array, intent: Intent) -> bytes:
        """The bytes of the `image` of one flat float32 map.

        All maps start from one header, since a small job has no time to build an image for each.
        """
        header_class = type(self._header)
        header = header_class(self._header.binaryblock, check=False)
        header.set_intent(*intent)
        return b"".join([header.binaryblock, _NO_EXTENSIONS, values.data])


@dataclass(frozen=True, eq=False)
class Grayordinates:
    """The brain models of a CIFTI file."""

    cifti: CiftiLocations
    extension = ".dscalar.nii"

    @property
    def size(self) -> int:
        return self.cifti.size

    def __str__(self) -> str:
        return f"{self.size} CIFTI grayordinates"

    def matches(self, other: object) -> bool:
        if not isinstance(other, Grayordinates):
            return False
        if other.cifti == self.cifti:  # the same XML need not be parsed
            return True
        return bool(other.cifti.axis() == self.cifti.axis())

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        """The bytes of a dscalar file of the `values`."""
        return self.cifti.file(_named_maps(values, name))


@dataclass(frozen=True, eq=False)
class Surface:
    """The vertices of a GIFTI file. `structure` is its hemisphere, or empty if that is unknown."""

    size: int
    structure: str = ""
    extension = ".func.gii"

    def __str__(self) -> str:
        return f"{self.size} GIFTI vertices {self.structure}".strip()

    def matches(self, other: object) -> bool:
        if not isinstance(other, Surface) or other.size != self.size:
            return False
        if self.structure and other.structure:
            return self.structure == other.structure
        return True

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        """A GIFTI image of the `values`, with an array for each map."""
        metadata = {}
        if self.structure:
            metadata[STRUCTURE_KEY] = self.structure
        intent_name, _ = intent
        arrays = []
        for map_name, map_values in _named_maps(values, name).items():
            data = map_values.astype(np.float32)
            arrays.append(nib.gifti.GiftiDataArray(data, intent_name, meta={"Name": map_name}))
        return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(metadata))


@dataclass(frozen=True, eq=False)
class NamedRegions:
    """The columns of a table, or the parcels of a CIFTI file."""

    names: tuple[str, ...]
    cifti: CiftiLocations | None = None

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def extension(self) -> str:
        if self.cifti is None:
            return ".tsv"
        return ".pscalar.nii"

    def __str__(self) -> str:
        return f"{self.size} regions ({listing(self.names, 3)})"

    def matches(self, other: object) -> bool:
        return isinstance(other, NamedRegions) and other.names == self.names

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        """The bytes of a pscalar file of the `values`, or of a table with a row a region."""
        if self.cifti is not None:
            return self.cifti.file(_named_maps(values, name))
        _, _, statistic = name.rpartition("stat-")
        columns: dict[str, Any] = {"region": self.names}
        for heading, column in _named_maps(values, statistic).items():
            # Nine digits give any float32 back exactly.
            columns[heading] = [float(f"{value:.9g}") for value in column]
        return format_table(columns).encode()


Space = Grid | Grayordinates | Surface | NamedRegions


@dataclass(frozen=True)
class MaskedSpace:
    """The sorted `locations` of a space that an analysis covers.

    `meshes` are the paths of the surface meshes, if any were given.
    """

    space: Space
    locations: Array
    meshes: tuple[str, ...] = ()

    def counted(self, count: int | None = None) -> str:
        """A `count` of locations in words, such as "3 voxels". By default it counts them all."""
        if count is None:
            count = len(self.locations)
        if isinstance(self.space, Grid):
            return counted(count, "voxel")
        if isinstance(self.space, NamedRegions):
            return counted(count, "region")
        return counted(count, "location")

    def spread(self, values: Array | float, fill: float = 0.0) -> Array:
        """A flat float32 map of the whole space, with `values` in the mask and `fill` outside."""
        shape = (self.space.size, *np.shape(values)[1:])
        whole_map = np.full(shape, fill, np.float32, order="F")
        whole_map[self.locations] = values
        return whole_map

    def save(
        self, stem: Path, values: Array | float, fill: float = 0.0, intent: Intent = _NO_INTENT
    ) -> Path:
        """Write `values`, which have a row for each of the `locations`, with `fill` elsewhere.

        `stem` is the path without its extension, which the space decides.
        """
        path = stem.with_name(stem.name + self.space.extension)
        name = stem.name.removesuffix("_statmap")
        if path.suffix == ".tsv" and not name.endswith("mask"):
            fill = np.nan  # a table has n/a for the regions that were left out
        whole_map = self.spread(values, fill)
        if isinstance(self.space, Grid) and whole_map.ndim == 1:
            return save_image(self.space.file(whole_map, intent), path)
        return save_image(self.space.image(whole_map, name, intent), path)

    def save_series(self, stem: Path, rows: Array) -> Path:
        """Write maps (count × locations) as one file, never holding a whole 4D image."""
        if isinstance(self.space, NamedRegions) and self.space.cifti is None:
            by_region = self.spread(rows.T, np.nan)
            columns = dict(zip(self.space.names, by_region, strict=True))
            return write_table(stem.with_name(f"{stem.name}.tsv"), columns)
        if not isinstance(self.space, Grid):
            return self.save(stem, rows.T)

        path = stem.with_name(f"{stem.name}.nii.gz")
        header = self.space.image(self.spread(0.0)).header
        header.set_data_shape((*self.space.shape, len(rows)))
        header.set_xyzt_units(self.space.unit)  # the fourth axis is not time
        with igzip.IGzipFile(path, "wb", _GZIP_LEVEL, mtime=0) as file:
            header.write_to(file)
            for row in rows:
                fill = 0.0
                if np.isnan(row).all():
                    fill = np.nan
                file.write(self.spread(row, fill).data)
        return path


def intent_of(stat: str, dof: float, rows: int = 1) -> Intent:
    """NIfTI's intent for a map of a statistic. `rows` is the rank of an F contrast."""
    intents: dict[str, Intent] = {
        "z": ("z score", ()),
        "p": ("p value", ()),
        "t": ("t test", (dof,)),
        "F": ("f test", (rows, dof)),
    }
    return intents.get(stat, _NO_INTENT)


def save_image(image: Any, path: Path) -> Path:
    """Write one of nibabel's images, or a file's bytes, gzipped if the path ends in .gz."""
    content = image
    if not isinstance(image, bytes):
        content = image.to_bytes()
    if path.suffix == ".gz":
        # Without a time in it, the same map always gives the same file.
        content = igzip.compress(content, _GZIP_LEVEL, mtime=0)
    path.write_bytes(content)
    return path
