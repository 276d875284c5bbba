"""The `.npz` file of candidate models. It is never unpickled.

A user writes it for `dmopt optimize --candidates`. Each candidate is a model that might be true
(Pendse et al. 2010). docs/commands.md gives the shape and meaning of each array.
"""

import zipfile
import zlib

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, require_file

_REQUIRED = ("designs", "snr", "contrast")
_OPTIONAL = ("weights", "phi", "fixed", "A", "B", "C", "d")
_FLOAT64_BYTES = 8


def read_candidates(path: FilePath) -> dict[str, Array]:
    """The arrays in a file of candidates, by name. Names and sizes are checked before any loads."""
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            _check_archive(archive, path)
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except InputError:  # which is a ValueError too
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"{path} is not an .npz file from numpy.savez ({error}).") from None


def _check_archive(archive: zipfile.ZipFile, path: FilePath) -> None:
    """Refuse an archive whose arrays are too large, wrongly named, or of Python objects."""
    total_bytes = sum(member.file_size for member in archive.infolist())
    check_limit("bytes of candidates", total_bytes, path)
    filenames = archive.namelist()
    _check_names([filename.removesuffix(".npy") for filename in filenames], path)
    for filename in filenames:
        shape, dtype = _shape_and_dtype(archive, filename)
        bytes_as_floats = _FLOAT64_BYTES * np.prod(shape, dtype=float)
        check_limit("bytes of candidates", bytes_as_floats, path)
        if dtype.hasobject:
            name = filename[: -len(".npy")]
            raise InputError(
                f"{path}: {name!r} is ragged or holds pickled objects, which are "
                "never loaded. Pad the designs with columns of zeros to one shape."
            )


def _shape_and_dtype(archive: zipfile.ZipFile, filename: str) -> tuple[tuple[int, ...], np.dtype]:
    """What the header of one .npy file in an archive says of its array."""
    with archive.open(filename) as member:
        version = np.lib.format.read_magic(member)
        if version == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    return shape, dtype


def _check_names(names: list[str], path: FilePath) -> None:
    missing = [name for name in _REQUIRED if name not in names]
    if missing:
        raise InputError(f"{path} lacks {listing(missing)}. It holds {listing(names)}.")
    allowed = _REQUIRED + _OPTIONAL
    unknown = [name for name in names if name not in allowed]
    if unknown:
        raise InputError(
            f"{path} holds {listing(unknown)}, which would be ignored. "
            f"It may hold {listing(allowed)}."
        )
