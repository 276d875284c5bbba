"""SPM's multiple-conditions files."""

from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, require_file


def _load(path: FilePath) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    require_file(path, "bytes in a JSON or MAT file")
    wanted = ("names", "onsets", "durations", "tmod", "pmod", "orth")
    try:
        variables = whosmat(path)
        for name, shape, _ in variables:
            if name in wanted:
                check_limit("events", np.prod(shape, dtype=float), path)
        content = loadmat(path, variable_names=wanted)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it again with -v7.") from None
    except Exception as error:
        raise InputError(f"{path} is not a MATLAB file that can be read ({error}).") from None
    if not all(name in content for name in wanted[:3]):
        raise InputError(
            f"{path} is not a multiple-conditions file: it needs names, onsets and durations, "
            f"and has {listing(name for name, _, _ in variables)}."
        )
    return content


def _cells(value: Any) -> list[Any]:
    """The entries of a cell array; anything else counts as one entry."""
    return list(value.ravel()) if value.dtype.kind in "OU" else [value] * bool(value.size)


def _text(value: Any) -> str:
    while isinstance(value, np.ndarray):
        value = value.ravel()[0] if value.size else ""
    return str(value).strip()


def _scalar(content: dict[str, Any], name: str, index: int, default: int = 0) -> int:
    values = content[name].ravel() if name in content else []
    return int(np.sum(values[index])) if index < len(values) and np.size(values[index]) else default


def _modulators(content: dict[str, Any], index: int) -> list[dict[str, Any]]:
    structs = content["pmod"].ravel() if "pmod" in content else []
    if index >= len(structs):
        return []
    columns = (_cells(structs[index][field]) for field in ("name", "param", "poly"))
    return [
        {"name": _text(name), "param": values, "poly": int(np.sum(order))}
        for name, values, order in zip(*columns, strict=True)
    ]


def read_spm_conditions(path: FilePath) -> dict[str, Any]:
    """The file's conditions in the form of Nipype's `session_info`."""
    content = _load(path)
    names, onsets, durations = (_cells(content[key]) for key in ("names", "onsets", "durations"))
    if not len(names) == len(onsets) == len(durations):
        raise InputError(
            f"{path} has {len(names)} names, {len(onsets)} onsets and {len(durations)} durations. "
            "Each must be a cell array with one cell a condition."
        )
    try:
        conditions = [
            {
                "name": _text(name),
                "onset": onsets[i],
                "duration": durations[i],
                "tmod": _scalar(content, "tmod", i),
                "orth": _scalar(content, "orth", i, 1),
                "as_spm": True,
                "pmod": _modulators(content, i),
            }
            for i, name in enumerate(names)
        ]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: its pmod, tmod or orth is malformed ({error}).") from None
    return {"cond": conditions}
