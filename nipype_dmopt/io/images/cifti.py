"""CIFTI files, read and written around their XML.

nibabel takes a good part of a second to parse or build 91,282 brain models. So the XML that says
where locations lie is carried over as it is, and parsed only when that is needed.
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

_HEADER_BYTES, _EXTENSION_CODE = 540, 32
_TURNED_AT_ONCE = 256  # locations, so that a piece stays in the cache
_MOST_XML = 1 << 28


@dataclass(frozen=True)
class CiftiLocations:
    """The XML of a file's second axis."""

    xml: str
    size: int
    is_parcelled: bool

    def _document(self, names: list[str]) -> bytes:
        maps = "".join(f"<NamedMap><MapName>{escape(name)}</MapName></NamedMap>" for name in names)
        return (
            '<CIFTI Version="2.0"><Matrix><MatrixIndicesMap AppliesToMatrixDimension="0" '
            f'IndicesMapToDataType="CIFTI_INDEX_TYPE_SCALARS">{maps}</MatrixIndicesMap>{self.xml}'
            "</Matrix></CIFTI>"
        ).encode()

    def axis(self) -> Any:
        """As nibabel has it."""
        return _parsed(self._document(["map"]))

    def file(self, maps: dict[str, Array]) -> bytes:
        """A dscalar or pscalar file."""
        text = self._document(list(maps))
        text += bytes(-(len(text) + 8) % 16)
        header = nib.Nifti2Header()
        header.set_data_shape((1, 1, 1, 1, len(maps), self.size))
        header.set_data_dtype(np.float32)
        header.set_intent("ConnParcelScalr" if self.is_parcelled else "ConnDenseScalar")
        header.set_data_offset(_HEADER_BYTES + 12 + len(text))
        extension = np.array([len(text) + 8, _EXTENSION_CODE], np.int32).tobytes()
        values = np.array([*maps.values()], np.float32).tobytes("F")
        return b"".join([header.binaryblock, b"\1\0\0\0", extension, text, values])


@lru_cache(2)
def _parsed(document: bytes) -> Any:
    parser = nib.cifti2.parse_cifti2.Cifti2Parser()
    parser.parse(fptr=io.BytesIO(document))
    return parser.header.get_axis(1)


@dataclass(frozen=True)
class CiftiFile:
    """`first` and `second` are the XML of its axes."""

    path: str
    header: Any
    first: ElementTree.Element
    second: ElementTree.Element

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.header.get_data_shape()[4:])

    def get_filename(self) -> str:
        return self.path

    def get_data_dtype(self) -> Any:
        return self.header.get_data_dtype()

    @cached_property
    def locations(self) -> CiftiLocations | None:
        kind = self.second.get("IndicesMapToDataType", "").removeprefix("CIFTI_INDEX_TYPE_")
        counts = [
            int(each.get("IndexCount", 1))
            for each in self.second
            if each.tag in ("BrainModel", "Parcel")
        ]
        if kind not in ("BRAIN_MODELS", "PARCELS") or self.first is self.second:
            return None
        if sum(counts) != self.shape[1]:
            raise ValueError("its XML does not describe its data")
        return CiftiLocations(
            ElementTree.tostring(self.second, "unicode").strip(), sum(counts), kind == "PARCELS"
        )

    def rows(self, start: int, stop: int, columns: Array) -> Array:
        """Scaled float32. In the file time runs fastest, so it is turned over in small pieces."""
        stored = np.memmap(
            self.path, self.get_data_dtype(), "r", self.header.get_data_offset(), self.shape[::-1]
        ).view(np.ndarray)
        slope, inter = self.header.get_slope_inter()
        found = np.empty((stop - start, len(columns)), np.float32)
        for at in range(0, len(columns), _TURNED_AT_ONCE):
            piece = stored[columns[at : at + _TURNED_AT_ONCE], start:stop].T
            found[:, at : at + _TURNED_AT_ONCE] = (
                piece if slope is None or (slope, inter) == (1, 0) else piece * slope + inter
            )
        return found


def _with_locations_second(file: CiftiFile) -> CiftiFile:
    """A lone map may have its locations on the first axis. Its bytes are the same either way."""
    is_first = file.first.get("IndicesMapToDataType", "").endswith(("BRAIN_MODELS", "PARCELS"))
    if not is_first or file.first is file.second or file.shape[1:] != (1,):
        return file
    file.header.set_data_shape((1, 1, 1, 1, *file.shape[::-1]))
    file.first.set("AppliesToMatrixDimension", "1")
    return CiftiFile(file.path, file.header, file.second, file.first)


def open_cifti(path: str) -> CiftiFile | None:
    """None for a file of any other kind."""
    with open(path, "rb") as file:
        block = file.read(_HEADER_BYTES + 4)
        if block[4:7] != b"n+2" or len(block) < _HEADER_BYTES + 4 or not block[_HEADER_BYTES]:
            return None
        header = nib.Nifti2Header(block[:_HEADER_BYTES], check=False)
        while file.tell() + 8 < header.get_data_offset():
            size, code = np.frombuffer(file.read(8), f"{header.endianness}i4")
            text = file.read(int(np.clip(size - 8, 8, _MOST_XML)))
            if code == _EXTENSION_CODE:
                if b"<!ENTITY" in text:
                    raise ValueError("its XML defines entities")
                maps = ElementTree.fromstring(text.rstrip(b"\0")).findall("Matrix/MatrixIndicesMap")
                axes = {
                    k: each
                    for each in maps
                    for k in each.get("AppliesToMatrixDimension", "").split(",")
                }
                return _with_locations_second(CiftiFile(path, header, axes["0"], axes["1"]))
    return None
