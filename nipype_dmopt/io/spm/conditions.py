"""SPM's multiple-conditions files."""

from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, require_file

_REQUIRED = ("names", "onsets", "durations")
_VARIABLES = (*_REQUIRED, "tmod", "pmod", "orth")


def _load_variables(path: FilePath) -> dict[str, Any]:
    """The variables of a multiple-conditions file, whose sizes are checked before they are read."""
    from scipy.io import loadmat, whosmat

    require_file(path, "bytes in a JSON or MAT file")
    try:
        variables = whosmat(path)
        for name, shape, _ in variables:
            if name in _VARIABLES:
                check_limit("events", np.prod(shape, dtype=float), path)
        content = loadmat(path, variable_names=_VARIABLES)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with -v7.") from None
    except Exception as error:
        raise InputError(f"{path} is not a MATLAB file that can be read ({error}).") from None
    if not all(name in content for name in _REQUIRED):
        raise InputError(
            f"{path} is not a multiple-conditions file: it needs names, onsets and durations, "
            f"and has {listing(name for name, _, _ in variables)}."
        )
    return content


def _cells(value: Any) -> list[Any]:
    """The entries of a cell array; anything else counts as one entry."""
    if value.dtype.kind in "OU":
        return list(value.ravel())
    if value.size:
        return [value]
    return []


def _text(value: Any) -> str:
    """The text in a cell, however deeply `loadmat` has wrapped it in arrays."""
    while isinstance(value, np.ndarray):
        if not value.size:
            return ""
        value = value.ravel()[0]
    return str(value).strip()


def _whole_number(content: dict[str, Any], name: str, index: int, default: int = 0) -> int:
    """One condition's entry in an optional variable, or `default` if it has none."""
    if name not in content:
        return default
    entries = content[name].ravel()
    if index >= len(entries) or not np.size(entries[index]):
        return default
    return int(np.sum(entries[index]))  # the sum unwraps an array of one number


def _modulators(content: dict[str, Any], index: int) -> list[dict[str, Any]]:
    """One condition's parametric modulators, from the struct array `pmod`."""
    if "pmod" not in content:
        return []
    structs = content["pmod"].ravel()
    if index >= len(structs):
        return []
    names = _cells(structs[index]["name"])
    parameters = _cells(structs[index]["param"])
    orders = _cells(structs[index]["poly"])
    return [
        {"name": _text(name), "param": values, "poly": int(np.sum(order))}
        for name, values, order in zip(names, parameters, orders, strict=True)
    ]


def read_spm_conditions(path: FilePath) -> dict[str, Any]:
    """The file's conditions in the form of Nipype's `session_info`."""
    content = _load_variables(path)
    names = _cells(content["names"])
    onsets = _cells(content["onsets"])
    durations = _cells(content["durations"])
    if not len(names) == len(onsets) == len(durations):
        raise InputError(
            f"{path} has {len(names)} names, {len(onsets)} onsets and {len(durations)} durations. "
            "Each must be a cell array with one cell a condition."
        )
    try:
        conditions = [
            {
                "name": _text(name),
                "onset": onsets[index],
                "duration": durations[index],
                "tmod": _whole_number(content, "tmod", index),
                "orth": _whole_number(content, "orth", index, default=1),  # as in SPM
                "as_spm": True,  # our own key: centre and orthogonalise modulators as SPM does
                "pmod": _modulators(content, index),
            }
            for index, name in enumerate(names)
        ]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: its pmod, tmod or orth is malformed ({error}).") from None
    return {"cond": conditions}
