"""The one reader of images. A BOLD run is read once, a volume at a time."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ..files import FilePath, fingerprint, require_file
from ..tables import regions
from .headers import HeaderTime, check_header, header_time, space_and_length
from .inflate import Inflater
from .spaces import Space

_AHEAD = 2  # volumes that may be inflated while the caller works on the last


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


def _load(path: FilePath) -> Any:
    if require_file(path).suffix.lower() in regions.EXTENSIONS:
        return regions.read_regions(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its fixes are harmless
    with reading(path):
        image: Any = nib.load(path)
    if not isinstance(image, nib.GiftiImage):
        check_header(image, path)
    elif not image.darrays:
        raise InputError(f"{path} holds no data.")
    return image


def _stream(image: Any, size: int, length: int) -> Iterator[Array]:
    """The scaled values of each volume of a NIfTI or Analyze file."""
    proxy, name = image.dataobj, image.file_map["image"].filename
    opener: Any = Inflater if name.endswith(".gz") else nib.openers.ImageOpener
    scaled, needed = (proxy.slope, proxy.inter) != (1, 0), size * proxy.dtype.itemsize
    with closing(opener(name)) as source:
        source.read(proxy.offset)
        for _ in range(length):
            if len(raw := source.read(needed)) != needed:
                raise EOFError
            values = np.frombuffer(raw, proxy.dtype)
            yield values * np.float64(proxy.slope) + np.float64(proxy.inter) if scaled else values
        source.read(1)  # reaching the end makes gzip check its checksum


def _volumes(image: Any, size: int, length: int) -> Iterator[Array]:
    if isinstance(image, regions.RegionTable):
        yield from image.values
    elif isinstance(image, nib.GiftiImage):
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
    time: HeaderTime
    average: Callable[[Array], Array] | None = None  # from the files' space to `space`

    @property
    def volumes(self) -> int:
        return sum(self.lengths)

    def fingerprint(self) -> str:
        return fingerprint(self.images[0].get_filename() or self.paths[0])

    def read(self, ahead: bool = False) -> Iterator[Array]:
        """Each volume as a flat map.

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
            with reading(path):
                size = space_and_length(image, path)[0].size if self.average else self.space.size
                yield from map(self.average or np.asarray, _volumes(image, size, length))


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
