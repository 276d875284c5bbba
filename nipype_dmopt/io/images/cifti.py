"""CIFTI files, read and written around their XML.

A CIFTI file is a NIfTI-2 file with XML in an extension of its header. nibabel takes a good part of
a second to parse or build 91,282 brain models. So the XML that says where locations lie is carried
over as it is, and parsed only when that is needed.
"""

import io
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np

from ...arrays import Array

# These are fixed by the NIfTI-2 and CIFTI-2 standards.
_HEADER_BYTES = 540
_EXTENSION_FLAG_BYTES = 4  # follow the header; the first says whether there are extensions
_EXTENSION_HEAD_BYTES = 8  # an extension's size and code, as two int32
_CIFTI_EXTENSION_CODE = 32
_UNUSED_AXES = (1, 1, 1, 1)  # NIfTI's space and time, which CIFTI's own axes follow
_LOCATION_AXIS_TYPES = ("BRAIN_MODELS", "PARCELS")

_TRANSPOSED_AT_ONCE = 256  # locations, so that a piece stays in the cache
_MOST_XML_BYTES = 1 << 28  # far above real use, against a corrupt size


@dataclass(frozen=True)
class CiftiLocations:
    """The XML of a file's second axis, which describes `size` grayordinates or parcels."""

    xml: str
    size: int
    is_parcelled: bool

    def _document(self, names: list[str]) -> bytes:
        """The whole XML of a file that has a map of each name at these locations."""
        maps = "".join(f"<NamedMap><MapName>{escape(name)}</MapName></NamedMap>" for name in names)
        return (
            '<CIFTI Version="2.0"><Matrix><MatrixIndicesMap AppliesToMatrixDimension="0" '
            f'IndicesMapToDataType="CIFTI_INDEX_TYPE_SCALARS">{maps}</MatrixIndicesMap>{self.xml}'
            "</Matrix></CIFTI>"
        ).encode()

    def axis(self) -> Any:
        """The locations as nibabel's `BrainModelAxis` or `ParcelsAxis`, which is slow to make."""
        return _parse_second_axis(self._document(["map"]))

    def file(self, maps: dict[str, Array]) -> bytes:
        """The bytes of a dscalar or pscalar file of these flat maps, by name."""
        header = nib.Nifti2Header()
        header.set_data_shape((*_UNUSED_AXES, len(maps), self.size))
        header.set_data_dtype(np.float32)
        if self.is_parcelled:
            header.set_intent("ConnParcelScalr")
        else:
            header.set_intent("ConnDenseScalar")
        # A plain extension carries the XML as it is, where a `Cifti2Extension` would parse it.
        document = self._document(list(maps))
        header.extensions.append(nib.nifti1.Nifti1Extension(_CIFTI_EXTENSION_CODE, document))

        content = io.BytesIO()
        header.write_to(content)
        # A `Nifti2Image` would write several maps one location at a time, which is slow.
        values = np.array(list(maps.values()), np.float32)
        content.write(values.tobytes(order="F"))
        return content.getvalue()


@lru_cache(2)
def _parse_second_axis(document: bytes) -> Any:
    parser = nib.cifti2.parse_cifti2.Cifti2Parser()
    parser.parse(fptr=io.BytesIO(document))
    return parser.header.get_axis(1)


@dataclass(frozen=True)
class CiftiFile:
    """A CIFTI file's NIfTI-2 `header`, and the XML of its two axes.

    In a run, the first axis is time and the second has the locations.
    """

    path: str
    header: Any
    first_axis: ElementTree.Element
    second_axis: ElementTree.Element

    @property
    def shape(self) -> tuple[int, ...]:
        nifti_shape = self.header.get_data_shape()
        return tuple(nifti_shape[len(_UNUSED_AXES) :])

    def get_filename(self) -> str:
        return self.path

    def get_data_dtype(self) -> Any:
        return self.header.get_data_dtype()

    @cached_property
    def locations(self) -> CiftiLocations | None:
        """The locations of the second axis; None if it has none, or is the first axis too."""
        axis_type = self.second_axis.get("IndicesMapToDataType", "")
        axis_type = axis_type.removeprefix("CIFTI_INDEX_TYPE_")
        size = 0
        for element in self.second_axis:
            if element.tag in ("BrainModel", "Parcel"):
                size += int(element.get("IndexCount", 1))
        if axis_type not in _LOCATION_AXIS_TYPES or self.first_axis is self.second_axis:
            return None
        if size != self.shape[1]:
            raise ValueError("its XML does not describe its data")
        xml = ElementTree.tostring(self.second_axis, "unicode").strip()
        return CiftiLocations(xml, size, is_parcelled=axis_type == "PARCELS")

    def rows(self, start: int, stop: int, locations: Array) -> Array:
        """The volumes from `start` to `stop` × `locations`, as scaled float32.

        In the file time runs fastest, so it is transposed in small pieces.
        """
        by_location = np.memmap(
            self.path,
            dtype=self.get_data_dtype(),
            mode="r",
            offset=self.header.get_data_offset(),
            shape=self.shape[::-1],
        ).view(np.ndarray)
        slope, intercept = self.header.get_slope_inter()
        is_scaled = slope is not None and (slope != 1 or intercept != 0)
        rows = np.empty((stop - start, len(locations)), np.float32)
        for first_column in range(0, len(locations), _TRANSPOSED_AT_ONCE):
            columns = slice(first_column, first_column + _TRANSPOSED_AT_ONCE)
            piece = by_location[locations[columns], start:stop].T
            if is_scaled:
                piece = piece * slope + intercept
            rows[:, columns] = piece
        return rows


def _with_locations_second(file: CiftiFile) -> CiftiFile:
    """The file, with its axes swapped if it is a lone map with its locations on the first.

    Its bytes are the same either way.
    """
    first_type = file.first_axis.get("IndicesMapToDataType", "")
    if not first_type.endswith(_LOCATION_AXIS_TYPES):
        return file
    if file.first_axis is file.second_axis or file.shape[1:] != (1,):
        return file
    file.header.set_data_shape(_UNUSED_AXES + file.shape[::-1])
    file.first_axis.set("AppliesToMatrixDimension", "1")
    return CiftiFile(
        file.path, file.header, first_axis=file.second_axis, second_axis=file.first_axis
    )


def _first_two_axes(document: bytes) -> tuple[ElementTree.Element, ElementTree.Element]:
    """The XML of a file's first and second axes. One element may serve as both."""
    if b"<!ENTITY" in document:  # entities can expand without bound
        raise ValueError("its XML defines entities")
    root = ElementTree.fromstring(document.rstrip(b"\0"))
    axes = {}
    for axis in root.findall("Matrix/MatrixIndicesMap"):
        for dimension in axis.get("AppliesToMatrixDimension", "").split(","):
            axes[dimension] = axis
    return axes["0"], axes["1"]


def open_cifti(path: str) -> CiftiFile | None:
    """Read a CIFTI file's header and XML. A file of any other kind gives None."""
    with open(path, "rb") as file:
        header_bytes = file.read(_HEADER_BYTES)
        extension_flag = file.read(_EXTENSION_FLAG_BYTES)
        is_nifti2 = header_bytes[4:7] == b"n+2"
        has_extensions = len(extension_flag) == _EXTENSION_FLAG_BYTES and extension_flag[0] != 0
        if not is_nifti2 or not has_extensions:
            return None
        header = nib.Nifti2Header(header_bytes, check=False)
        while file.tell() + _EXTENSION_HEAD_BYTES < header.get_data_offset():
            head = file.read(_EXTENSION_HEAD_BYTES)
            size, code = np.frombuffer(head, f"{header.endianness}i4")
            # The size counts the head too, and the smallest extension has 8 bytes after that.
            content_bytes = np.clip(size - _EXTENSION_HEAD_BYTES, 8, _MOST_XML_BYTES)
            content = file.read(int(content_bytes))
            if code == _CIFTI_EXTENSION_CODE:
                first_axis, second_axis = _first_two_axes(content)
                return _with_locations_second(CiftiFile(path, header, first_axis, second_axis))
    return None
