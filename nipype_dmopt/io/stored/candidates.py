"""The `.npz` file of candidate models. It is never unpickled."""

import zipfile
import zlib

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, require_file

_REQUIRED = ("designs", "snr", "contrast")
_OPTIONAL = ("weights", "phi", "fixed", "A", "B", "C", "d")


def read_candidates(path: FilePath) -> dict[str, Array]:
    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            check_limit("bytes of candidates", sum(e.file_size for e in archive.infolist()), path)
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            _check_names(names, path)
            for name in archive.namelist():
                with archive.open(name) as member:
                    old = np.lib.format.read_magic(member) == (1, 0)
                    read = (
                        np.lib.format.read_array_header_1_0
                        if old
                        else np.lib.format.read_array_header_2_0
                    )
                    shape, _, dtype = read(member)
                check_limit("bytes of candidates", 8 * np.prod(shape, dtype=float), path)
                if dtype.hasobject:
                    raise InputError(
                        f"{path}: {name[:-4]!r} is ragged or holds pickled objects, which are "
                        "never loaded. Pad the designs with columns of zeros to one shape."
                    )
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"{path} is not an .npz file from numpy.savez ({error}).") from None


def _check_names(names: list[str], path: FilePath) -> None:
    if missing := [name for name in _REQUIRED if name not in names]:
        raise InputError(f"{path} lacks {listing(missing)}. It holds {listing(names)}.")
    if unknown := [name for name in names if name not in _REQUIRED + _OPTIONAL]:
        raise InputError(
            f"{path} holds {listing(unknown)}, which would be ignored. "
            f"It may hold {listing(_REQUIRED + _OPTIONAL)}."
        )
