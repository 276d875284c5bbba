"""The volumes that XCP-D censored, which it either cut from a series or interpolated."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath
from ..inheritance import BidsFile, tables_beside
from ..tables.table import read_table

# Where no column has XCP-D's name and most values are not 0 or 1, they are another program's
# scores.
_LEAST_SHARE_OF_FLAGS = 0.5


def _outliers_file(path: FilePath) -> Path | None:
    """The _outliers.tsv beside a run, if there is one."""
    if BidsFile.of(Path(path)).suffix not in ("bold", "timeseries"):
        return None
    for table in tables_beside(path):
        if table.suffix == "outliers":
            return table.path
    return None


def censored_beside(path: FilePath, n_stored: int) -> Array | None:
    """For each volume of a run, whether XCP-D censored it; None if no table beside it tells.

    The run's file has `n_stored` volumes, which must be all of them or the kept ones.
    """
    if n_stored < 2:
        return None
    table_path = _outliers_file(path)
    if not table_path:
        return None
    table = read_table(table_path, "framewise_displacement")
    # Where there is a column "denoising", it is the union of the others.
    known_column = table.find("denoising") or table.find("framewise_displacement")
    column = known_column or table.names[0]
    marks = table.complete(column)

    is_flag = np.isin(marks, (0, 1))
    if not is_flag.all():
        if not known_column and is_flag.mean() < _LEAST_SHARE_OF_FLAGS:
            return None
        row = int(is_flag.argmin())
        cause = f"{marks[row]:g} is neither 0 nor 1, so it is unknown which volumes are censored."
        raise table.refusal(row, column, f"{cause} Correct it.")
    n_kept = int(np.sum(marks == 0))
    if n_stored not in (len(marks), n_kept):
        raise InputError(
            f"{path} has {n_stored} volumes, but {table_path.name} describes {len(marks)}, of "
            f"which {n_kept} are kept. So its volumes' times are unknown. Check that they belong "
            "together."
        )
    return marks == 1
