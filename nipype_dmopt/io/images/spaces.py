"""Where locations lie: a voxel grid, CIFTI grayordinates, a GIFTI surface, or named regions.

A location is an index into a flat map. Voxels are numbered in the order of a NIfTI file.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from ...arrays import Array
from ...errors import counted, listing
from ..tables.table import format_table, write_table
from .cifti import CiftiLocations

MILLIMETRES = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}
Intent = tuple[str, tuple[float, ...]]  # NIfTI's name for a statistic, and its parameters
_NO_INTENT: Intent = ("none", ())
_AFFINE_TOLERANCE = 0.01  # of a voxel, anywhere on the grid


def _named_maps(values: Array, name: str) -> dict[str, Array]:
    return (
        {name: values}
        if values.ndim == 1
        else {f"{name} {i}": v for i, v in enumerate(values.T, 1)}
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """A volume's voxels. `affine` is in millimetres, and files are written in `unit`."""

    shape: tuple[int, int, int]
    affine: Array
    code: int = 2
    unit: str = "mm"
    extension = ".nii.gz"

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def voxel_sizes(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def __str__(self) -> str:
        sizes = " × ".join(f"{size:.3g}" for size in self.voxel_sizes)
        origin = ", ".join(f"{x:.5g}" for x in self.affine[:3, 3])
        axes = "".join(str(code) for code in nib.aff2axcodes(self.affine))
        return f"{' × '.join(map(str, self.shape))} voxels of {sizes} mm, {axes} from ({origin})"

    def matches(self, other: object) -> bool:
        if not isinstance(other, Grid) or other.shape != self.shape:
            return False
        # A mask that was made from a run often has the run's numbers, and not its unit.
        scales = (1.0, MILLIMETRES[self.unit] / MILLIMETRES[other.unit])
        drifts = (np.abs(self.affine - k * other.affine)[:3] @ [*self.shape, 1] for k in scales)
        return bool(min(map(np.max, drifts)) <= _AFFINE_TOLERANCE * self.voxel_sizes.min())

    def unflatten(self, values: Array) -> Array:
        return values.reshape(self.shape + values.shape[1:], order="F")

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        kind = nib.Nifti2Image if max(self.shape) > 32767 else nib.Nifti1Image
        affine = np.diag([*[1 / MILLIMETRES[self.unit]] * 3, 1]) @ self.affine
        image = kind(self.unflatten(values), affine)
        image.set_sform(affine, self.code)
        image.set_qform(affine, self.code)
        image.header.set_xyzt_units(self.unit, "sec")
        image.header.set_intent(*intent)
        return image

    @cached_property
    def _header(self) -> Any:
        image = self.image(np.zeros(self.size, np.float32))
        return image.header_class(image.to_bytes()[: image.header.sizeof_hdr])

    def file(self, values: Array, intent: Intent) -> bytes:
        """What `image` gives of one flat float32 map. A small job has no time to build each."""
        header = type(self._header)(self._header.binaryblock, check=False)
        header.set_intent(*intent)
        return b"".join([header.binaryblock, bytes(4), values.data])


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
        return isinstance(other, Grayordinates) and (
            other.cifti == self.cifti or bool(other.cifti.axis() == self.cifti.axis())
        )

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        return self.cifti.file(_named_maps(values, name))


@dataclass(frozen=True, eq=False)
class Surface:
    """The vertices of a GIFTI file."""

    size: int
    structure: str = ""
    extension = ".func.gii"

    def __str__(self) -> str:
        return f"{self.size} GIFTI vertices {self.structure}".strip()

    def matches(self, other: object) -> bool:
        if not isinstance(other, Surface) or other.size != self.size:
            return False
        return len({self.structure, other.structure} - {""}) < 2

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        meta = {"AnatomicalStructurePrimary": self.structure} if self.structure else {}
        arrays = [
            nib.gifti.GiftiDataArray(each.astype(np.float32), intent[0], meta={"Name": label})
            for label, each in _named_maps(values, name).items()
        ]
        return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData(meta))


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
        return ".tsv" if self.cifti is None else ".pscalar.nii"

    def __str__(self) -> str:
        return f"{self.size} regions ({listing(self.names, 3)})"

    def matches(self, other: object) -> bool:
        return isinstance(other, NamedRegions) and other.names == self.names

    def image(self, values: Array, name: str = "map", intent: Intent = _NO_INTENT) -> Any:
        if self.cifti is not None:
            return self.cifti.file(_named_maps(values, name))
        columns = _named_maps(values, name.rpartition("stat-")[2])
        text = {label: [float(f"{v:.9g}") for v in each] for label, each in columns.items()}
        return format_table({"region": self.names, **text}).encode()


Space = Grid | Grayordinates | Surface | NamedRegions


@dataclass(frozen=True)
class MaskedSpace:
    """The sorted `locations` of a space that an analysis covers, and any files of its `meshes`."""

    space: Space
    locations: Array
    meshes: tuple[str, ...] = ()

    def counted(self, count: int | None = None) -> str:
        """So many of its locations, or all, in words."""
        names: dict[type, str] = {Grid: "voxel", NamedRegions: "region"}
        kind = names.get(type(self.space), "location")
        return counted(len(self.locations) if count is None else count, kind)

    def spread(self, values: Array | float, fill: float = 0.0) -> Array:
        """A flat float32 map of the whole space."""
        whole = np.full((self.space.size, *np.shape(values)[1:]), fill, np.float32, order="F")
        whole[self.locations] = values
        return whole

    def save(
        self, stem: Path, values: Array | float, fill: float = 0.0, intent: Intent = _NO_INTENT
    ) -> Path:
        """Write a map; the space decides the extension."""
        path = stem.with_name(stem.name + self.space.extension)
        name = stem.name.removesuffix("_statmap")
        fill = np.nan if path.suffix == ".tsv" and not name.endswith("mask") else fill
        whole = self.spread(values, fill)
        if isinstance(self.space, Grid) and whole.ndim == 1:
            return save_image(self.space.file(whole, intent), path)
        return save_image(self.space.image(whole, name, intent), path)

    def save_series(self, stem: Path, rows: Array) -> Path:
        """Write maps (count × locations) as one file, never holding a whole 4D image."""
        if isinstance(self.space, NamedRegions) and self.space.cifti is None:
            columns = dict(zip(self.space.names, self.spread(rows.T, np.nan), strict=True))
            return write_table(stem.with_name(f"{stem.name}.tsv"), columns)
        if not isinstance(self.space, Grid):
            return self.save(stem, rows.T)
        header = self.space.image(self.spread(0.0)).header
        path = stem.with_name(f"{stem.name}.nii.gz")
        header.set_data_shape((*self.space.shape, len(rows)))
        header.set_xyzt_units(self.space.unit)
        with igzip.IGzipFile(path, "wb", 1, mtime=0) as file:
            header.write_to(file)
            for row in rows:
                file.write(self.spread(row, np.nan if np.isnan(row).all() else 0.0).data)
        return path


def intent_of(stat: str, dof: float, rows: int = 1) -> Intent:
    known: dict[str, Intent] = {
        "z": ("z score", ()),
        "p": ("p value", ()),
        "t": ("t test", (dof,)),
        "F": ("f test", (rows, dof)),
    }
    return known.get(stat, _NO_INTENT)


def save_image(image: Any, path: Path) -> Path:
    content = image if isinstance(image, bytes) else image.to_bytes()
    path.write_bytes(igzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content)
    return path
