"""The one reader of images. A BOLD run is read once, a volume at a time.

A `Bold` is any image that has been opened, so also a mask, an atlas or a table of regions. A
*location* is a voxel, vertex or region, given as an index into a *flat map*, which has one value
for each location of a space.
"""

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

_HARMLESS_REPAIRS = "SPM compatible|qfac"  # a pattern of nibabel's messages
_LONGEST_CAUSE = 200  # characters of another library's error in one of ours
_CIFTI_ROWS_AT_ONCE = 64  # affects speed and memory alone
_TRAILING_BYTES_AT_ONCE = 1 << 20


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
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path} is damaged, truncated, or not a NIfTI, CIFTI or GIFTI image "
            f"({cause[:_LONGEST_CAUSE]}). Copy or download it again."
        ) from None


@lru_cache(1)
def _load_gifti(path: str, file_version: object) -> Any:
    """A GIFTI image, which is kept until another is read or its `file_version` changes.

    Its header cannot be read without its data, and several steps ask for it.
    """
    return nib.load(path)


def _load_annotation(path: FilePath) -> Any:
    """FreeSurfer's labels as a GIFTI image, numbered from 1. `unknown` is no region.

    A vertex has its region's colour. The table of colours may skip indices, which nibabel gives as
    rows of zeros, and for which it gives no name.
    """
    vertex_colours, colour_table, names = nib.freesurfer.read_annot(path, orig_ids=True)
    is_listed = colour_table.any(axis=1)
    # A black entry is a row of zeros too, but it has a name.
    n_black = len(names) - is_listed.sum()
    zero_rows = np.flatnonzero(~is_listed)
    is_listed[zero_rows[:n_black]] = True

    label_table = nib.gifti.GiftiLabelTable()
    vertex_labels = np.zeros(len(vertex_colours), np.int32)
    listed_rows = np.flatnonzero(is_listed).tolist()
    for row, name in zip(listed_rows, names, strict=True):
        label: Any = nib.gifti.GiftiLabel(row + 1)
        label.label = name.decode(errors="replace")
        label_table.labels.append(label)
        colour = colour_table[row, 4]  # red, green and blue in one number
        if colour and label.label.lower() not in ("unknown", "???"):
            vertex_labels[vertex_colours == colour] = label.key
    array = nib.gifti.GiftiDataArray(vertex_labels)
    return nib.GiftiImage(darrays=[array], labeltable=label_table)


def _load_unchecked(path: str) -> Any:
    """The image in a file, from the reader for its format."""
    if path.endswith(".annot"):
        return _load_annotation(path)
    cifti = open_cifti(path)
    if cifti:
        return cifti
    if path.endswith(".gii"):
        file_version = (sampled_fingerprint(path), str(stamp(path)))
        return _load_gifti(os.path.abspath(path), file_version)
    return nib.load(path)


def _load_image(path: FilePath) -> Any:
    """The image or table of regions at a path, once its header has passed the checks."""
    if isinstance(path, InMemory):
        return path.content
    if require_file(path).suffix.lower() in regions.EXTENSIONS:
        return regions.read_regions(path)
    with reading(path):
        image = _load_unchecked(str(path))
    if not isinstance(image, nib.GiftiImage):
        check_header(image, path)
    elif not image.darrays:
        raise InputError(f"{path} holds no data.")
    return image


@contextmanager
def _header_repairs() -> Iterator[list[str]]:
    """Collect what nibabel logs of the headers that it mends, which names no file."""
    logger = logging.getLogger("nibabel.global")
    this_thread = get_ident()
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        """Take this thread's records out of the log, and let those of others pass."""
        if record.thread != this_thread:
            return True
        message = record.getMessage()
        if not re.search(_HARMLESS_REPAIRS, message):
            messages.append(message)
        return False

    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)


def _data_offset(image: Any) -> int:
    """The byte at which the voxels start.

    In a .nii file, an offset inside the header means just after it (nifti1.h). nibabel would read
    the header as data.
    """
    earliest = 0
    if isinstance(image, nib.Nifti1Image | nib.Nifti2Image):
        earliest = image.header.single_vox_offset
    return int(max(image.dataobj.offset, earliest))


def _stream_volumes(image: Any, size: int, length: int, *, threaded: bool) -> Iterator[Array]:
    """The scaled values of each volume of a NIfTI or Analyze file."""
    proxy = image.dataobj
    filename = image.file_map["image"].filename
    stream: Any
    if filename.endswith(".gz"):
        stream = Inflater(filename, threaded=threaded)
    else:
        stream = nib.openers.ImageOpener(filename)
    is_scaled = proxy.slope != 1 or proxy.inter != 0
    volume_bytes = size * proxy.dtype.itemsize
    with closing(stream):
        stream.read(_data_offset(image))
        for _ in range(length):
            raw = stream.read(volume_bytes)
            if len(raw) != volume_bytes:
                raise EOFError
            values = np.frombuffer(raw, proxy.dtype)
            if is_scaled:
                yield values * np.float64(proxy.slope) + np.float64(proxy.inter)
            else:
                yield values
        _read_to_the_end(stream)


def _read_to_the_end(stream: Any) -> None:
    """Read and drop the rest of a file.

    Only at its end is a packed file's checksum checked, and bytes may follow the last voxel.
    """
    while stream.read(_TRAILING_BYTES_AT_ONCE):
        pass


def _flat_volumes(image: Any, size: int, length: int, *, threaded: bool) -> Iterator[Array]:
    """The `length` volumes of an image of any format, each as a flat map of `size` locations."""
    if isinstance(image, regions.RegionTable):
        yield from image.values
    elif isinstance(image, ArrayImage):
        yield from map(image.volume, range(length))
    elif isinstance(image, nib.GiftiImage):
        for array in image.darrays:
            yield from array.data.reshape(size, -1).T
    elif isinstance(image, CiftiFile):
        for start in range(0, length, _CIFTI_ROWS_AT_ONCE):
            stop = min(start + _CIFTI_ROWS_AT_ONCE, length)
            yield from image.rows(start, stop, np.arange(size))
    elif isinstance(image, nib.AnalyzeImage):  # which NIfTI images are too
        yield from _stream_volumes(image, size, length, threaded=threaded and length > 1)
    else:
        filename = image.get_filename()
        if filename.endswith((".gz", ".mgz")):
            _read_to_the_end(Inflater(filename))
        yield from np.asanyarray(image.dataobj).reshape(size, length, order="F").T


@dataclass(frozen=True)
class Bold:
    """A run in one file, or in a list of 3D files, of which only the headers have been read.

    `images` and `lengths`, in volumes, have one entry for each of the `paths`.
    """

    paths: tuple[str, ...]
    images: tuple[Any, ...]
    space: Space
    lengths: tuple[int, ...]
    time: HeaderTime
    average: Callable[[Array], Array] | None = None  # turns a flat map into an atlas's region means
    censored: Array | None = None  # True for the volumes that an earlier program censored
    notes: tuple[str, ...] = ()  # what nibabel mended in the first header

    @property
    def volumes(self) -> int:
        """How many volumes the run has, with any that were cut from its file."""
        if self.censored is None:
            return sum(self.lengths)
        return len(self.censored)

    @property
    def data_files(self) -> list[str]:
        """The files that hold the voxels, such as the .img of a .hdr."""
        pairs = zip(self.images, self.paths, strict=True)
        return [image.get_filename() or path for image, path in pairs]

    @property
    def was_cut(self) -> bool:
        """Whether the file lacks the `censored` volumes, which are then read as zeros."""
        return self.volumes > sum(self.lengths)

    def chunks(self, locations: Array, rows: int, *, threaded: bool = False) -> Iterator[Array]:
        """The run as float32 arrays of volumes × `locations`, with `rows` volumes at a time."""
        image = self.images[0]
        is_as_stored = len(self.images) == 1 and not self.average and not self.was_cut
        has_random_access = is_as_stored and isinstance(image, CiftiFile | ArrayImage)
        volumes = self.read(threaded=threaded)
        for start in range(0, self.volumes, rows):
            stop = min(start + rows, self.volumes)
            if has_random_access:
                yield image.rows(start, stop, locations)
                continue
            chunk = np.empty((stop - start, len(locations)), np.float32)
            with np.errstate(over="ignore"):
                for row, volume in zip(chunk, volumes, strict=False):
                    row[:] = volume.take(locations, mode="clip")
            if stop == self.volumes:
                next(volumes, None)  # the checksum comes last
            yield chunk

    def read(self, *, threaded: bool = False) -> Iterator[Array]:
        """Each volume as a flat map."""
        stored_volumes = self._stored_volumes(threaded=threaded)
        if self.censored is not None and self.was_cut:
            for is_cut in self.censored:
                if is_cut:
                    yield np.zeros(self.space.size, np.float32)
                else:
                    yield next(stored_volumes)
        yield from stored_volumes  # of a cut run none is left, but its checksum is

    def _stored_volumes(self, *, threaded: bool) -> Iterator[Array]:
        """Each volume that the files hold, as a flat map of `space`."""
        for path, image, length in zip(self.paths, self.images, self.lengths, strict=True):
            with reading(path):
                file_space = self.space
                if self.average:
                    file_space, _ = space_and_length(image, path)
                volumes = _flat_volumes(image, file_space.size, length, threaded=threaded)
                yield from map(self.average or np.asarray, volumes)


def require_same_space(space: Space, path: FilePath, other: Space, other_path: FilePath) -> None:
    """Refuse the file at `other_path` unless it lies in the `space` of that at `path`."""
    if not space.matches(other):
        raise InputError(
            f"{other_path} is not on the same grid as {path}: it has {other}, against {space}. "
            "Resample one to the other, or give files from the same space."
        )


def open_bold(paths: FilePath | Sequence[FilePath]) -> Bold:
    """Read and check the headers of a run, which is one file or several."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    names = tuple(os.fspath(path) for path in paths)
    with _header_repairs() as repairs:
        images = tuple(_load_image(name) for name in names)
    first_name = names[0]
    with reading(first_name):
        spaces, lengths = zip(*map(space_and_length, images, names), strict=True)
        time = header_time(images[0])
    space = spaces[0]
    for other_space, other_name in zip(spaces[1:], names[1:], strict=True):
        require_same_space(space, first_name, other_space, other_name)
    check_limit("volumes", sum(lengths), first_name)
    distinct_repairs = dict.fromkeys(repairs)
    notes = tuple(f"{first_name} has a faulty header: {repair}." for repair in distinct_repairs)
    censored = censored_beside(first_name, sum(lengths))
    return Bold(names, images, space, lengths, time, censored=censored, notes=notes)


def open_censored(paths: Sequence[FilePath], censor_file: FilePath | None) -> Bold:
    """Open a run from whose file the censored volumes may have been cut, as by 3dTproject.

    If the run has just as many volumes as the `censor_file` keeps, it gets that file's length, and
    the cut volumes are read as zeros. Otherwise it is opened as it is.
    """
    bold = open_bold(paths)
    if not censor_file:
        return bold
    table = open_censoring(censor_file)
    if not table:
        return bold
    censored = censored_in(table)
    if censored is None or len(censored) <= bold.volumes:
        return bold
    n_kept = np.sum(~censored)
    if bold.volumes == n_kept:
        return replace(bold, censored=censored)
    return bold


def read_map(
    path: FilePath, like: Bold | None = None, dtype: type = np.float32
) -> tuple[Array, Space]:
    """A single flat map, and its space. That must be the space of the run `like`, if given."""
    image = open_bold(path)
    if image.volumes != 1:
        raise InputError(f"{path} has {image.volumes} volumes, where one map is needed.")
    if like:
        require_same_space(like.space, like.paths[0], image.space, path)
    # Unlike `next`, a list reads on to the checksum.
    maps: list[Array] = [np.array(volume, dtype) for volume in image.read()]
    return maps[0], image.space


def read_mask(paths: Sequence[FilePath], like: Bold) -> Array | None:
    """The intersection of masks, as a flat boolean map; None if there are none."""
    mask = None
    for path in paths:
        values, _ = read_map(path, like)
        is_inside = values > 0
        if mask is None:
            mask = np.ones_like(is_inside)
        mask &= is_inside
        if not mask.any():
            cause = "is empty"
            if is_inside.any():
                cause = "shares no voxel with the other masks"
            raise InputError(f"The mask {path} {cause}. Check that it is the right file.")
    return mask
