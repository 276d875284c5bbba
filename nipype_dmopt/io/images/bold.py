"""The one reader of images. A BOLD run is read once, a volume at a time."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ..files import FilePath, fingerprint, require_file, stamp
from ..tables import regions
from .cifti import CiftiFile, open_cifti
from .headers import HeaderTime, check_header, header_time, space_and_length
from .spaces import Space
from .streams.inflate import Inflater


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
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


@lru_cache(1)
def _parse_gifti(path: str, _: object) -> Any:
    """A GIFTI file's header cannot be read without its data, and several steps ask for it."""
    return nib.load(path)


def _parse(path: str) -> Any:
    is_gifti = path.endswith(".gii")
    return (
        _parse_gifti(os.path.abspath(path), (fingerprint(path), str(stamp(path))))
        if is_gifti
        else nib.load(path)
    )


def _load(path: FilePath) -> Any:
    if require_file(path).suffix.lower() in regions.EXTENSIONS:
        return regions.read_regions(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its fixes are harmless
    with reading(path):
        image: Any = open_cifti(str(path)) or _parse(str(path))
    if not isinstance(image, nib.GiftiImage):
        check_header(image, path)
    elif not image.darrays:
        raise InputError(f"{path} holds no data.")
    return image


def _stream(image: Any, size: int, length: int, threaded: bool) -> Iterator[Array]:
    """The scaled values of each volume of a NIfTI or Analyze file."""
    proxy, name = image.dataobj, image.file_map["image"].filename
    source: Any = (
        Inflater(name, threaded) if name.endswith(".gz") else nib.openers.ImageOpener(name)
    )
    scaled, needed = (proxy.slope, proxy.inter) != (1, 0), size * proxy.dtype.itemsize
    with closing(source):
        source.read(proxy.offset)
        for _ in range(length):
            if len(raw := source.read(needed)) != needed:
                raise EOFError
            values = np.frombuffer(raw, proxy.dtype)
            yield values * np.float64(proxy.slope) + np.float64(proxy.inter) if scaled else values
        source.read(1)  # reaching the end makes gzip check its checksum


def _volumes(image: Any, size: int, length: int, threaded: bool) -> Iterator[Array]:
    if isinstance(image, regions.RegionTable):
        yield from image.values
    elif isinstance(image, nib.GiftiImage):
        for array in image.darrays:
            yield from array.data.reshape(size, -1).T
    elif isinstance(image, CiftiFile):
        for at in range(0, length, 64):
            yield from image.rows(at, min(at + 64, length), np.arange(size))
    elif isinstance(image, nib.AnalyzeImage):
        yield from _stream(image, size, length, threaded and length > 1)
    else:
        yield from np.asanyarray(image.dataobj).reshape(size, length, order="F").T


@dataclass(frozen=True)
class Bold:
    """A run in one file, or in a list of 3D files, of which only the headers have been read."""

    paths: tuple[str, ...]
    images: tuple[Any, ...]
    space: Space
    lengths: tuple[int, ...]
    time: HeaderTime
    average: Callable[[Array], Array] | None = None  # from the files' space to `space`

    @property
    def volumes(self) -> int:
        return sum(self.lengths)

    def fingerprint(self) -> str:
        return fingerprint(self.images[0].get_filename() or self.paths[0])

    def chunks(self, locations: Array, rows: int, threaded: bool = False) -> Iterator[Array]:
        """The values at some locations, as float32, so many `rows` at a time."""
        (image, *others), volumes = self.images, self.read(threaded)
        for at in range(0, self.volumes, rows):
            stop = min(at + rows, self.volumes)
            if isinstance(image, CiftiFile) and not others and not self.average:
                yield image.rows(at, stop, locations)
                continue
            chunk = np.empty((stop - at, len(locations)), np.float32)
            for row, volume in zip(chunk, volumes, strict=False):
                with np.errstate(over="ignore"):
                    row[:] = volume.take(locations, mode="clip")
            if stop == self.volumes:
                next(volumes, None)  # the checksum comes last
            yield chunk

    def read(self, threaded: bool = False) -> Iterator[Array]:
        """Each volume as a flat map."""
        for path, image, length in zip(self.paths, self.images, self.lengths, strict=True):
            with reading(path):
                size = space_and_length(image, path)[0].size if self.average else self.space.size
                yield from map(self.average or np.asarray, _volumes(image, size, length, threaded))


def require_same_space(space: Space, path: FilePath, other: Space, other_path: FilePath) -> None:
    if not space.matches(other):
        raise InputError(
            f"{other_path} is not on the same grid as {path}: it has {other}, against {space}. "
            "Resample one to the other, or give files from the same space."
        )


def open_bold(paths: FilePath | Sequence[FilePath]) -> Bold:
    names = tuple(map(str, [paths] if isinstance(paths, str | os.PathLike) else paths))
    images = tuple(map(_load, names))
    with reading(names[0]):
        spaces, lengths = zip(*map(space_and_length, images, names), strict=True)
        time = header_time(images[0])
    for space, name in zip(spaces[1:], names[1:], strict=True):
        require_same_space(spaces[0], names[0], space, name)
    check_limit("volumes", sum(lengths), names[0])
    return Bold(names, images, spaces[0], lengths, time)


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
