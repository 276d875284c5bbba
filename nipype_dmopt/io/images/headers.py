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
from .spaces import MILLIMETRES, Grayordinates, Grid, NamedRegions, Space, Surface

_BEST_COMPRESSION = 1032  # deflate's limit
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


@dataclass(frozen=True)
class HeaderTime:
    """In seconds. `step` is 0 where the header has no time axis."""

    step: float = 0.0
    has_unit: bool = False
    offset: float = 0.0


def structure_in(path: FilePath) -> str:
    """The hemisphere that a file's name gives, as GIFTI calls it.

    >>> [structure_in(name) for name in ("lh.pial", "sub-1_hemi-R_bold.func.gii", "bold.gii")]
    ['CortexLeft', 'CortexRight', '']
    """
    name = os.path.basename(path)
    left, right = (
        re.search(rf"hemi-{s[0]}|\.{s[0]}\.|(?i:(^|[._-])({s[0]}h|{s})[._-])", name)
        for s in ("Left", "Right")
    )
    return "" if bool(left) == bool(right) else "CortexLeft" if left else "CortexRight"


def check_header(image: Any, path: FilePath) -> None:
    shape = [int(size) for size in image.shape]
    if min(shape, default=0) < 1 or sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(f"{path} has the shape {image.shape}; a 3D or 4D image is needed.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} holds {image.get_data_dtype()} values; real numbers are needed.")
    claim = f"{path}, whose header claims {' × '.join(map(str, shape))}"
    check_limit("voxels", np.prod(shape[:3], dtype=float) if len(shape) > 2 else shape[-1], claim)
    check_limit("volumes", np.prod(shape[3:], dtype=float), claim)
    data = require_file(path if isinstance(image, CiftiFile) else image.file_map["image"].filename)
    needed = np.prod(shape, dtype=float) * image.get_data_dtype().itemsize
    room = {".gz": _BEST_COMPRESSION, ".nii": 1, ".img": 1}.get(data.suffix, np.inf)
    if needed > room * data.stat().st_size:
        raise InputError(
            f"{claim}, is truncated or has a corrupt header: that needs {needed:,.0f} bytes, and "
            f"the file has {data.stat().st_size:,}. Copy or download it again."
        )


def space_and_length(image: Any, path: FilePath) -> tuple[Space, int]:
    if isinstance(image, ArrayImage):
        return image.space, image.values.shape[-1]
    if isinstance(image, RegionTable):
        return NamedRegions(image.names), len(image.values)
    if isinstance(image, nib.GiftiImage):
        first = image.darrays[0]
        if first.intent == nib.nifti1.intent_codes["pointset"]:
            raise InputError(f"{path} is a surface mesh. Give the functional data on it.")
        if first.intent == nib.nifti1.intent_codes["node index"]:
            raise InputError(
                f"{path} has values for listed vertices only. Pad it to the whole mesh."
            )
        key = "AnatomicalStructurePrimary"
        length = sum(array.data.size // len(first.data) for array in image.darrays)
        return Surface(
            len(first.data), image.meta.get(key) or first.meta.get(key) or structure_in(path)
        ), length
    if isinstance(image, CiftiFile):
        if not image.locations or len(image.shape) != 2:
            raise InputError(f"{path} is no series of locations. Give a dtseries or ptseries.")
        names = tuple(each.get("Name", "") for each in image.second.findall("Parcel"))
        return NamedRegions(names, image.locations) if names else Grayordinates(
            image.locations
        ), image.shape[0]
    (x, y, z), length = (*map(int, image.shape), 1, 1)[:3], int(np.prod(image.shape[3:]))
    if not np.isfinite(image.affine).all() or not np.linalg.det(image.affine):
        raise InputError(f"{path} has an invalid affine. Mend its header.")
    is_nifti = isinstance(image, nib.Nifti1Pair)
    code = is_nifti and (int(image.header["sform_code"]) or int(image.header["qform_code"]))
    unit = name if (name := _unit(image, 0x07)) in MILLIMETRES else "mm"
    affine = np.diag([*[MILLIMETRES[unit]] * 3, 1]) @ image.affine
    return Grid((x, y, z), affine, code or 2, unit), length


def _unit(image: Any, bits: int) -> str:
    code = int(image.header["xyzt_units"]) & bits if isinstance(image, nib.Nifti1Pair) else 0
    return str(nib.nifti1.unit_codes.label.get(code))


def header_time(image: Any) -> HeaderTime:
    if isinstance(image, ArrayImage):
        return HeaderTime(image.tr, has_unit=True)
    if isinstance(image, RegionTable):
        return HeaderTime()
    if isinstance(image, nib.GiftiImage):  # FreeSurfer writes the step in milliseconds
        for meta in (image.darrays[0].meta, image.meta):
            with suppress(ValueError):
                if (step := float(meta.get("TimeStep", 0))) > 0:
                    return HeaderTime(step / 1000 if step > 30 else step)
        return HeaderTime()
    if isinstance(image, CiftiFile):
        if image.first.get("SeriesUnit", "").upper() != "SECOND":
            return HeaderTime()
        power, step, start = (
            float(image.first.get(f"Series{key}", 0)) for key in ("Exponent", "Step", "Start")
        )
        return HeaderTime(round(step * 10**power, 9), True, start * 10**power)
    zooms, unit = image.header.get_zooms(), _unit(image, 0x38)
    if len(zooms) < 4 or unit in ("hz", "ppm", "rads"):
        return HeaderTime()
    offset = image.header["toffset"] if isinstance(image, nib.Nifti1Pair) else 0.0
    step, offset = (
        round(float(f"{v:.7g}") * _SECONDS.get(unit, 1.0), 9) for v in (zooms[3], offset)
    )
    return HeaderTime(step, unit in _SECONDS, offset)


def header_notes(image: Any, path: FilePath) -> list[str]:
    """What a header says that is at odds with a run, or with itself."""
    if isinstance(image, ArrayImage):
        return []
    if isinstance(image, RegionTable):
        return list(image.notes)
    unit = _unit(image, 0x38)
    if isinstance(image, CiftiFile):
        unit = image.first.get("SeriesUnit", "").lower()
    if unit in ("hz", "ppm", "rads", "hertz", "meter", "radian"):
        return [f"{path}: its series is in the unit {unit!r}. Check that it is a time series."]
    if not isinstance(image, nib.Nifti1Pair):
        return []
    forms = [image.get_sform(coded=True)[0], image.get_qform(coded=True)[0]]
    if any(form is None for form in forms) or np.prod(np.linalg.det(forms)) > 0:
        return []
    return [f"{path}: its sform and qform disagree on left and right. The maps follow the sform."]
