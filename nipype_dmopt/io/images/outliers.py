"""The volumes that XCP-D censored, which it either cut from a series or made up."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath
from ..inheritance import BidsFile, tables_beside
from ..tables.table import read_table

_COLUMNS = ("denoising", "framewise_displacement")  # the first is the union, where there is one


def outliers_file(path: FilePath) -> Path | None:
    if BidsFile.of(Path(path)).suffix not in ("bold", "timeseries"):
        return None
    return next((each.path for each in tables_beside(path) if each.suffix == "outliers"), None)


def censored_beside(path: FilePath, stored: int) -> Array | None:
    """For each volume of the run, whether it was censored; the file has `stored` volumes."""
    if stored < 2 or not (beside := outliers_file(path)):
        return None
    table = read_table(beside, "framewise_displacement")
    column = next(filter(None, map(table.find, _COLUMNS)), None)
    marks = table.complete(column or table.names[0])
    if not (is_flag := np.isin(marks, (0, 1))).all():
        if column is None and is_flag.mean() < 0.5:  # another program's scores
            return None
        row = int(is_flag.argmin())
        cause = f"{marks[row]:g} is neither 0 nor 1, so it is unknown which volumes are censored."
        raise table.refusal(row, column or table.names[0], f"{cause} Correct it.")
    if stored not in (len(marks), kept := int(np.sum(marks == 0))):
        raise InputError(
            f"{path} has {stored} volumes, but {beside.name} describes {len(marks)}, of which "
            f"{kept} are kept. So its volumes' times are unknown. Check that they belong together."
        )
    return marks == 1
