"""What the headers of NIfTI, CIFTI and GIFTI files say of space and time."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from ...errors import InputError
from ...limits import check_limit
from ..files import FilePath, require_file
from ..tables.regions import RegionTable
from .cifti import CiftiFile
from .in_memory import ArrayImage
from .spaces import (
    ALIGNED_CODE,
    MILLIMETRES,
    STRUCTURE_KEY,
    Grayordinates,
    Grid,
    NamedRegions,
    Space,
    Surface,
    scaled_affine,
)

# The most bytes of data in one byte of a file, by its extension. 1032 is deflate's limit.
_BEST_COMPRESSION = {".gz": 1032, ".nii": 1, ".img": 1}
# The parts of NIfTI's `xyzt_units`.
_SPACE_UNIT_BITS = 0x07
_TIME_UNIT_BITS = 0x38
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}  # in each of NIfTI's units of time
_OTHER_NIFTI_UNITS = ("hz", "ppm", "rads")
_OTHER_CIFTI_UNITS = ("hertz", "meter", "radian")
_TIME_DECIMALS = 9  # of a second; rounding there drops the error of changing the unit
_LONGEST_GIFTI_SECONDS = 30  # the longest TR that is accepted, so a longer step is in milliseconds


@dataclass(frozen=True)
class HeaderTime:
    """A header's time axis, in seconds. `step` is 0 where the header has none."""

    step: float = 0.0
    has_unit: bool = False  # whether the header states its unit of time
    offset: float = 0.0  # the time of the first volume


def _names_side(filename: str, side: str) -> bool:
    """Whether a name has a `side` as in hemi-L, .L., lh. or left_; the last two in any case."""
    letter = side[0]
    pattern = rf"hemi-{letter}|\.{letter}\.|(?i:(^|[._-])({letter}h|{side})[._-])"
    return re.search(pattern, filename) is not None


def structure_in(path: FilePath) -> str:
    """The hemisphere that a file's name gives, as GIFTI calls it.

    >>> [structure_in(name) for name in ("lh.pial", "sub-1_hemi-R_bold.func.gii", "bold.gii")]
    ['CortexLeft', 'CortexRight', '']
    """
    filename = os.path.basename(path)
    is_left = _names_side(filename, "Left")
    is_right = _names_side(filename, "Right")
    if is_left == is_right:
        return ""
    if is_left:
        return "CortexLeft"
    return "CortexRight"


def check_header(image: Any, path: FilePath) -> None:
    """Refuse an image whose shape or type is of no use, or whose file is too small for them."""
    shape = [int(length) for length in image.shape]
    series_axes = [length for length in shape[3:] if length > 1]
    if min(shape, default=0) < 1 or len(series_axes) > 1:
        raise InputError(f"{path} has the shape {image.shape}; a 3D or 4D image is needed.")
    dtype = image.get_data_dtype()
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype} values; real numbers are needed.")

    # The products are floats, since a corrupt header's could overflow an integer.
    claim = f"{path}, whose header claims {' × '.join(map(str, shape))}"
    if len(shape) > 2:
        check_limit("voxels", np.prod(shape[:3], dtype=float), claim)
    else:
        check_limit("voxels", shape[-1], claim)
    check_limit("volumes", np.prod(shape[3:], dtype=float), claim)

    if isinstance(image, CiftiFile):
        data_file = require_file(path)
    else:
        data_file = require_file(image.file_map["image"].filename)
    needed_bytes = np.prod(shape, dtype=float) * dtype.itemsize
    file_bytes = data_file.stat().st_size
    compression = _BEST_COMPRESSION.get(data_file.suffix, np.inf)
    if needed_bytes > compression * file_bytes:
        raise InputError(
            f"{claim}, is truncated or has a corrupt header: that needs {needed_bytes:,.0f} bytes, "
            f"and the file has {file_bytes:,}. Copy or download it again."
        )


def space_and_length(image: Any, path: FilePath) -> tuple[Space, int]:
    """The space of an image of any format, and how many volumes it has."""
    if isinstance(image, ArrayImage):
        return image.space, image.values.shape[-1]
    if isinstance(image, RegionTable):
        return NamedRegions(image.names), len(image.values)
    if isinstance(image, nib.GiftiImage):
        return _gifti_space_and_length(image, path)
    if isinstance(image, CiftiFile):
        return _cifti_space(image, path), image.shape[0]
    return _grid(image, path), int(np.prod(image.shape[3:]))


def _gifti_space_and_length(image: Any, path: FilePath) -> tuple[Surface, int]:
    first_array = image.darrays[0]
    if first_array.intent == nib.nifti1.intent_codes["pointset"]:
        raise InputError(f"{path} is a surface mesh. Give the functional data on it.")
    if first_array.intent == nib.nifti1.intent_codes["node index"]:
        raise InputError(f"{path} has values for listed vertices only. Pad it to the whole mesh.")
    n_vertices = len(first_array.data)
    # An array may hold one volume or several.
    length = sum(array.data.size // n_vertices for array in image.darrays)
    structure = image.meta.get(STRUCTURE_KEY) or first_array.meta.get(STRUCTURE_KEY)
    return Surface(n_vertices, structure or structure_in(path)), length


def _cifti_space(image: CiftiFile, path: FilePath) -> Space:
    if not image.locations or len(image.shape) != 2:
        raise InputError(f"{path} is no series of locations. Give a dtseries or ptseries.")
    parcels = image.second_axis.findall("Parcel")
    if not parcels:
        return Grayordinates(image.locations)
    names = tuple(parcel.get("Name", "") for parcel in parcels)
    return NamedRegions(names, image.locations)


def _grid(image: Any, path: FilePath) -> Grid:
    """The grid of a volume image, with its affine in millimetres."""
    padded_shape = (*image.shape, 1, 1)  # an image may have fewer than three axes
    x, y, z = map(int, padded_shape[:3])
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise InputError(f"{path} has an invalid affine. Mend its header.")
    code = 0
    if isinstance(image, nib.Nifti1Pair):
        code = int(image.header["sform_code"]) or int(image.header["qform_code"])
    unit = _nifti_unit(image, _SPACE_UNIT_BITS)
    if unit not in MILLIMETRES:
        unit = "mm"
    affine = scaled_affine(image.affine, MILLIMETRES[unit])
    return Grid((x, y, z), affine, code or ALIGNED_CODE, unit)


def _nifti_unit(image: Any, bits: int) -> str:
    """nibabel's name for the unit in these `bits` of a header; "unknown" for other formats."""
    code = 0
    if isinstance(image, nib.Nifti1Pair):
        code = int(image.header["xyzt_units"]) & bits
    return str(nib.nifti1.unit_codes.label.get(code))


def header_time(image: Any) -> HeaderTime:
    """The time axis of an image of any format."""
    if isinstance(image, ArrayImage):
        return HeaderTime(image.tr, has_unit=True)
    if isinstance(image, RegionTable):
        return HeaderTime()
    if isinstance(image, nib.GiftiImage):
        return _gifti_time(image)
    if isinstance(image, CiftiFile):
        return _cifti_time(image)
    return _volume_time(image)


def _gifti_time(image: Any) -> HeaderTime:
    for metadata in (image.darrays[0].meta, image.meta):
        with suppress(ValueError):
            step = float(metadata.get("TimeStep", 0))
            if step > _LONGEST_GIFTI_SECONDS:  # FreeSurfer writes the step in milliseconds
                return HeaderTime(step / 1000)
            if step > 0:
                return HeaderTime(step)
    return HeaderTime()


def _cifti_time(image: CiftiFile) -> HeaderTime:
    series = image.first_axis
    if series.get("SeriesUnit", "").upper() != "SECOND":
        return HeaderTime()
    exponent = float(series.get("SeriesExponent", 0))
    step = float(series.get("SeriesStep", 0))
    start = float(series.get("SeriesStart", 0))
    scale = 10**exponent
    return HeaderTime(round(step * scale, _TIME_DECIMALS), has_unit=True, offset=start * scale)


def _volume_time(image: Any) -> HeaderTime:
    zooms = image.header.get_zooms()
    unit = _nifti_unit(image, _TIME_UNIT_BITS)
    if len(zooms) < 4 or unit in _OTHER_NIFTI_UNITS:
        return HeaderTime()
    offset = 0.0
    if isinstance(image, nib.Nifti1Pair):
        offset = _in_seconds(image.header["toffset"], unit)
    return HeaderTime(_in_seconds(zooms[3], unit), has_unit=unit in _SECONDS, offset=offset)


def _in_seconds(value: Any, unit: str) -> float:
    """A header's time in seconds, which it is taken to be in if its `unit` is unknown."""
    decimal = float(f"{value:.7g}")  # a float32 holds 0.8 as 0.800000012
    return round(decimal * _SECONDS.get(unit, 1.0), _TIME_DECIMALS)


def header_notes(image: Any, path: FilePath) -> list[str]:
    """What a header says that is at odds with a run, or with itself."""
    if isinstance(image, ArrayImage):
        return []
    if isinstance(image, RegionTable):
        return list(image.notes)
    if isinstance(image, CiftiFile):
        unit = image.first_axis.get("SeriesUnit", "").lower()
    else:
        unit = _nifti_unit(image, _TIME_UNIT_BITS)
    if unit in _OTHER_NIFTI_UNITS + _OTHER_CIFTI_UNITS:
        return [f"{path}: its series is in the unit {unit!r}. Check that it is a time series."]
    if not isinstance(image, nib.Nifti1Pair):
        return []

    sform, _ = image.get_sform(coded=True)
    qform, _ = image.get_qform(coded=True)
    if sform is None or qform is None:
        return []
    has_one_handedness = np.linalg.det(sform) * np.linalg.det(qform) > 0
    if has_one_handedness:
        return []
    return [f"{path}: its sform and qform disagree on left and right. The maps follow the sform."]
