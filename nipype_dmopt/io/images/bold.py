"""The one reader of images. A BOLD run is read once, a volume at a time."""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ..files import FilePath, fingerprint, require_file
from .spaces import Grayordinates, Grid, Space, Surface

_BEST_COMPRESSION = 1032  # deflate's limit
_AHEAD = 2  # volumes that may be inflated while the caller works on the last
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


@contextmanager
def _reading(path: FilePath) -> Iterator[None]:
    """Turn whatever nibabel or the inflater raise on a damaged file into a refusal."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except EOFError:
        raise InputError(f"{path} is truncated. Copy or download it again.") from None
    except Exception as error:
        raise InputError(
            f"{path} is damaged, truncated, or not a NIfTI, CIFTI or GIFTI image "
            f"({' '.join(str(error).split())[:200]}). Copy or download it again."
        ) from None


def _load(path: FilePath) -> Any:
    require_file(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its fixes are harmless
    with _reading(path):
        image: Any = nib.load(path)
    if not isinstance(image, nib.GiftiImage):
        _check_header(image, path)
    elif not image.darrays:
        raise InputError(f"{path} holds no data.")
    return image


def _check_header(image: Any, path: FilePath) -> None:
    shape = [int(size) for size in image.shape]
    if min(shape, default=0) < 1 or np.prod(shape[4:]) != 1:
        raise InputError(f"{path} has the shape {image.shape}; a 3D or 4D image is needed.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} holds {image.get_data_dtype()} values; real numbers are needed.")
    claim = f"{path}, whose header claims {' × '.join(map(str, shape))}"
    check_limit("voxels", np.prod(shape[:3], dtype=float) if len(shape) > 2 else shape[-1], claim)
    check_limit("volumes", np.prod(shape[3:], dtype=float), claim)
    data = require_file(image.file_map["image"].filename)
    needed = np.prod(shape, dtype=float) * image.get_data_dtype().itemsize
    room = {".gz": _BEST_COMPRESSION, ".nii": 1, ".img": 1}.get(data.suffix, np.inf)
    if needed > room * data.stat().st_size:
        raise InputError(
            f"{claim}, is truncated or has a corrupt header: that needs {needed:,.0f} bytes, and "
            f"the file has {data.stat().st_size:,}. Copy or download it again."
        )


def _space_and_length(image: Any, path: FilePath) -> tuple[Space, int]:
    if isinstance(image, nib.GiftiImage):
        first = image.darrays[0]
        if first.intent == nib.nifti1.intent_codes["pointset"]:
            raise InputError(f"{path} is a surface mesh. Give the functional data on it.")
        key = "AnatomicalStructurePrimary"
        length = sum(array.data.size // len(first.data) for array in image.darrays)
        return Surface(len(first.data), image.meta.get(key) or first.meta.get(key, "")), length
    if isinstance(image, nib.Cifti2Image):
        axis = image.header.get_axis(1)
        if not isinstance(axis, nib.cifti2.BrainModelAxis):
            raise InputError(f"{path} is not a dense CIFTI file. Give a dtseries.")
        return Grayordinates(axis), image.shape[0]
    x, y, z, length = (*map(int, image.shape), 1, 1, 1)[:4]
    if not np.isfinite(image.affine).all() or not np.linalg.det(image.affine):
        raise InputError(f"{path} has an invalid affine. Mend its header.")
    is_nifti = isinstance(image, nib.Nifti1Pair)
    code = is_nifti and (int(image.header["sform_code"]) or int(image.header["qform_code"]))
    return Grid((x, y, z), image.affine, code or 2), length


def _header_tr(image: Any) -> tuple[float, bool]:
    if isinstance(image, nib.GiftiImage):  # FreeSurfer writes the step in milliseconds
        step = image.darrays[0].meta.get("TimeStep", "0")
        value = float(step) if step.replace(".", "", 1).isdigit() else 0.0
        return value / 1000 if value > 100 else value, False
    if isinstance(image, nib.Cifti2Image):
        return float(getattr(image.header.get_axis(0), "step", 0.0)), True
    zooms = image.header.get_zooms()
    code = int(image.header["xyzt_units"]) & 0x38 if isinstance(image, nib.Nifti1Pair) else 0
    unit = str(nib.nifti1.unit_codes.label.get(code))
    step = float(f"{zooms[3]:.7g}") if len(zooms) > 3 else 0.0
    return round(step * _SECONDS.get(unit, 1.0), 9), unit in _SECONDS


def _stream(image: Any, size: int, length: int) -> Iterator[Array]:
    """The scaled values of each volume of a NIfTI or Analyze file, through a few buffers."""
    proxy, name = image.dataobj, image.file_map["image"].filename
    buffers = np.empty((_AHEAD + 1, size), proxy.dtype)
    opener: Any = igzip.open if name.endswith(".gz") else nib.openers.ImageOpener
    with opener(name, "rb") as source:
        source.read(proxy.offset)
        for index in range(length):
            buffer = buffers[index % len(buffers)]
            if source.readinto(buffer.view(np.uint8)) != buffer.nbytes:
                raise EOFError
            scaled = (proxy.slope, proxy.inter) != (1, 0)
            yield buffer * np.float64(proxy.slope) + np.float64(proxy.inter) if scaled else buffer
        source.read(1)  # reaching the end makes gzip check its checksum


def _volumes(image: Any, size: int, length: int) -> Iterator[Array]:
    if isinstance(image, nib.GiftiImage):
        for array in image.darrays:
            yield from array.data.reshape(size, -1).T
    elif isinstance(image, nib.Cifti2Image):
        data = np.asanyarray(image.dataobj)  # a memory map, in which time runs fastest
        for at in range(0, length, 64):
            yield from np.ascontiguousarray(data[at : at + 64])
    elif isinstance(image, nib.AnalyzeImage):
        yield from _stream(image, size, length)
    else:
        yield from np.asanyarray(image.dataobj).reshape(size, length, order="F").T


@dataclass(frozen=True)
class Bold:
    """A run in one file, or in a list of 3D files, of which only the headers have been read."""

    paths: tuple[str, ...]
    images: tuple[Any, ...]
    space: Space
    lengths: tuple[int, ...]
    header_tr: float
    tr_has_unit: bool

    @property
    def volumes(self) -> int:
        return sum(self.lengths)

    def fingerprint(self) -> str:
        return fingerprint(self.images[0].get_filename() or self.paths[0])

    def read(self, ahead: bool = False) -> Iterator[Array]:
        """Each volume as a flat map, which is valid until the next is read.

        With `ahead`, a second thread inflates while the caller works.
        """
        volumes = self._read()
        if not ahead:
            yield from volumes
            return
        with ThreadPoolExecutor(1) as pool:
            coming = deque(pool.submit(next, volumes, None) for _ in range(_AHEAD))
            while (volume := coming.popleft().result()) is not None:
                coming.append(pool.submit(next, volumes, None))
                yield volume

    def _read(self) -> Iterator[Array]:
        for path, image, length in zip(self.paths, self.images, self.lengths, strict=True):
            with _reading(path):
                yield from _volumes(image, self.space.size, length)


def require_same_space(space: Space, path: FilePath, other: Space, other_path: FilePath) -> None:
    if not space.matches(other):
        raise InputError(
            f"{other_path} is not on the same grid as {path}: it has {other}, against {space}. "
            "Resample one to the other, or give files from the same space."
        )


def open_bold(paths: FilePath | Sequence[FilePath]) -> Bold:
    names = tuple(map(str, [paths] if isinstance(paths, str | os.PathLike) else paths))
    images = tuple(map(_load, names))
    with _reading(names[0]):
        spaces, lengths = zip(*map(_space_and_length, images, names), strict=True)
        tr = _header_tr(images[0])
    for space, name in zip(spaces[1:], names[1:], strict=True):
        require_same_space(spaces[0], names[0], space, name)
    check_limit("volumes", sum(lengths), names[0])
    return Bold(names, images, spaces[0], lengths, *tr)


def read_map(path: FilePath, like: Bold | None = None) -> tuple[Array, Space]:
    """A single map, flat, which must lie in the space of `like`."""
    image = open_bold(path)
    if image.volumes != 1:
        raise InputError(f"{path} has {image.volumes} volumes, where one map is needed.")
    if like:
        require_same_space(like.space, like.paths[0], image.space, path)
    return [np.array(volume, np.float32) for volume in image.read()][0], image.space


def read_mask(paths: Sequence[FilePath], like: Bold) -> Array | None:
    """The intersection of masks, as a flat boolean map; None if there are none."""
    mask = None
    for path in paths:
        inside = read_map(path, like)[0] > 0
        mask = inside if mask is None else mask & inside
        if not mask.any():
            cause = "shares no voxel with the other masks" if inside.any() else "is empty"
            raise InputError(f"The mask {path} {cause}. Check that it is the right file.")
    return mask
