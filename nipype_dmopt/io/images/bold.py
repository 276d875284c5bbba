"""The one reader of images. A BOLD run is read once, a volume at a time."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from threading import get_ident
from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...errors import InputError, shortage
from ...limits import check_limit
from ..files import FilePath, require_file, sampled_fingerprint, stamp
from ..held import InMemory
from ..tables import regions
from ..tables.censoring import censored_in, open_censoring
from .cifti import CiftiFile, open_cifti
from .headers import HeaderTime, check_header, header_time, space_and_length
from .in_memory import ArrayImage
from .outliers import censored_beside
from .spaces import Space
from .streams.inflate import Inflater

_HARMLESS = "SPM compatible|qfac"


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
        if shortage(error):
            raise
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
        _parse_gifti(os.path.abspath(path), (sampled_fingerprint(path), str(stamp(path))))
        if is_gifti
        else nib.load(path)
    )


def _annotation(path: FilePath) -> Any:
    """FreeSurfer's labels as a GIFTI image, numbered from 1. `unknown` is no region.

    A vertex has its region's colour. The table of colours may skip indices, which nibabel gives as
    rows of zeros, and for which it gives no name.
    """
    colours, entries, names = nib.freesurfer.read_annot(path, orig_ids=True)
    is_listed = entries.any(axis=1)
    is_listed[np.flatnonzero(~is_listed)[: len(names) - is_listed.sum()]] = True  # a black one
    table, labels = nib.gifti.GiftiLabelTable(), np.zeros(len(colours), np.int32)
    for index, name in zip(np.flatnonzero(is_listed).tolist(), names, strict=True):
        label: Any = nib.gifti.GiftiLabel(index + 1)
        label.label = name.decode(errors="replace")
        table.labels.append(label)
        if entries[index, 4] and label.label.lower() not in ("unknown", "???"):
            labels[colours == entries[index, 4]] = label.key
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(labels)], labeltable=table)


@contextmanager
def _mended() -> Iterator[list[str]]:
    """Collect what nibabel logs of the headers that it mends, which names no file."""
    logger, messages, thread = logging.getLogger("nibabel.global"), list[str](), get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread and not re.search(_HARMLESS, record.getMessage()):
            messages.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)


def _data_offset(image: Any) -> int:
    """In a .nii file, an offset inside the header means just after it (nifti1.h).

    nibabel would read the header as data.
    """
    is_single = isinstance(image, nib.Nifti1Image | nib.Nifti2Image)
    return int(max(image.dataobj.offset, image.header.single_vox_offset if is_single else 0))


def _load(path: FilePath) -> Any:
    if isinstance(path, InMemory):
        return path.content
    if require_file(path).suffix.lower() in regions.EXTENSIONS:
        return regions.read_regions(path)
    with reading(path):
        is_annot = str(path).endswith(".annot")
        image: Any = _annotation(path) if is_annot else open_cifti(str(path)) or _parse(str(path))
    if not isinstance(image, nib.GiftiImage):
        check_header(image, path)
    elif not image.darrays:
        raise InputError(f"{path} holds no data.")
    return image


def _stream(image: Any, size: int, length: int, *, threaded: bool) -> Iterator[Array]:
    """The scaled values of each volume of a NIfTI or Analyze file."""
    proxy, name = image.dataobj, image.file_map["image"].filename
    source: Any = (
        Inflater(name, threaded=threaded) if name.endswith(".gz") else nib.openers.ImageOpener(name)
    )
    scaled, needed = (proxy.slope, proxy.inter) != (1, 0), size * proxy.dtype.itemsize
    with closing(source):
        source.read(_data_offset(image))
        for _ in range(length):
            if len(raw := source.read(needed)) != needed:
                raise EOFError
            values = np.frombuffer(raw, proxy.dtype)
            yield values * np.float64(proxy.slope) + np.float64(proxy.inter) if scaled else values
        _read_to_the_end(source)


def _read_to_the_end(source: Any) -> None:
    """Only there is a packed file's checksum checked, and bytes may follow the last voxel."""
    while source.read(1 << 20):
        pass


def _volumes(image: Any, size: int, length: int, *, threaded: bool) -> Iterator[Array]:
    if isinstance(image, regions.RegionTable):
        yield from image.values
    elif isinstance(image, ArrayImage):
        yield from map(image.volume, range(length))
    elif isinstance(image, nib.GiftiImage):
        for array in image.darrays:
            yield from array.data.reshape(size, -1).T
    elif isinstance(image, CiftiFile):
        for at in range(0, length, 64):
            yield from image.rows(at, min(at + 64, length), np.arange(size))
    elif isinstance(image, nib.AnalyzeImage):
        yield from _stream(image, size, length, threaded=threaded and length > 1)
    else:
        if (name := image.get_filename()).endswith((".gz", ".mgz")):
            _read_to_the_end(Inflater(name))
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
    censored: Array | None = None  # by the program that wrote the file
    notes: tuple[str, ...] = ()  # what nibabel mended in the first header

    @property
    def volumes(self) -> int:
        return sum(self.lengths) if self.censored is None else len(self.censored)

    @property
    def data_files(self) -> list[str]:
        pairs = zip(self.images, self.paths, strict=True)
        return [image.get_filename() or path for image, path in pairs]

    @property
    def was_cut(self) -> bool:
        """Whether the file lacks the `censored` volumes, which are then read as zeros."""
        return self.volumes > sum(self.lengths)

    def chunks(self, locations: Array, rows: int, *, threaded: bool = False) -> Iterator[Array]:
        """The values at some locations, as float32, so many `rows` at a time."""
        (image, *others), volumes = self.images, self.read(threaded=threaded)
        for at in range(0, self.volumes, rows):
            stop = min(at + rows, self.volumes)
            has_rows = isinstance(image, CiftiFile | ArrayImage)
            if has_rows and not (others or self.average or self.was_cut):
                yield image.rows(at, stop, locations)
                continue
            chunk = np.empty((stop - at, len(locations)), np.float32)
            with np.errstate(over="ignore"):
                for row, volume in zip(chunk, volumes, strict=False):
                    row[:] = volume.take(locations, mode="clip")
            if stop == self.volumes:
                next(volumes, None)  # the checksum comes last
            yield chunk

    def read(self, *, threaded: bool = False) -> Iterator[Array]:
        """Each volume as a flat map."""
        stored = self._stored(threaded=threaded)
        for is_cut in self.censored if self.censored is not None and self.was_cut else ():
            yield np.zeros(self.space.size, np.float32) if is_cut else next(stored)
        yield from stored

    def _stored(self, *, threaded: bool) -> Iterator[Array]:
        for path, image, length in zip(self.paths, self.images, self.lengths, strict=True):
            with reading(path):
                size = space_and_length(image, path)[0].size if self.average else self.space.size
                yield from map(
                    self.average or np.asarray, _volumes(image, size, length, threaded=threaded)
                )


def require_same_space(space: Space, path: FilePath, other: Space, other_path: FilePath) -> None:
    if not space.matches(other):
        raise InputError(
            f"{other_path} is not on the same grid as {path}: it has {other}, against {space}. "
            "Resample one to the other, or give files from the same space."
        )


def open_bold(paths: FilePath | Sequence[FilePath]) -> Bold:
    given: Sequence[FilePath] = [paths] if isinstance(paths, str | os.PathLike) else paths
    names = tuple(os.fspath(path) for path in given)
    with _mended() as mended:
        images = tuple(map(_load, names))
    with reading(names[0]):
        spaces, lengths = zip(*map(space_and_length, images, names), strict=True)
        time = header_time(images[0])
    for space, name in zip(spaces[1:], names[1:], strict=True):
        require_same_space(spaces[0], names[0], space, name)
    check_limit("volumes", sum(lengths), names[0])
    notes = tuple(f"{names[0]} has a faulty header: {each}." for each in dict.fromkeys(mended))
    censored = censored_beside(names[0], sum(lengths))
    return Bold(names, images, spaces[0], lengths, time, None, censored, notes)


def open_censored(paths: Sequence[FilePath], censor_file: FilePath | None) -> Bold:
    """A run that may lack the volumes that are marked in a file, as after 3dTproject."""
    bold = open_bold(paths)
    table = open_censoring(censor_file) if censor_file else None
    censored = censored_in(table) if table else None
    if censored is not None and len(censored) > bold.volumes == np.sum(~censored):
        return replace(bold, censored=censored)
    return bold


def read_map(
    path: FilePath, like: Bold | None = None, dtype: type = np.float32
) -> tuple[Array, Space]:
    """A single map, flat, which must lie in the space of `like`."""
    image = open_bold(path)
    if image.volumes != 1:
        raise InputError(f"{path} has {image.volumes} volumes, where one map is needed.")
    if like:
        require_same_space(like.space, like.paths[0], image.space, path)
    return [np.array(volume, dtype) for volume in image.read()][0], image.space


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
