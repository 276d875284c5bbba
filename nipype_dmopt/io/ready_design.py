"""Designs that arrive as a matrix, with their contrasts."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import check_limit
from ..model.contrasts import Contrast
from .documents import read_document
from .files import FilePath
from .tables import read_table
from .vest import is_vest, read_vest


def read_design_columns(path: FilePath) -> dict[str, Array]:
    """The columns of a table, or of a design.mat, whose columns are named ev1, ev2 and so on."""
    if is_vest(path):
        columns = {f"ev{i + 1}": column for i, column in enumerate(read_vest(path).matrix.T)}
    else:
        table = read_table(path)
        check_limit("design columns", len(table.names), path)
        # A column with no name is the index that pandas writes.
        columns = {name: table.complete(name) for name in table.names if name}
        if not table.rows:
            raise InputError(f"{path} has a header and no rows.")
    check_limit("design columns", len(columns), path)
    return columns


def read_design_contrasts(path: FilePath, columns: Sequence[str]) -> list[Contrast]:
    """The t contrasts of a design.con, of our design.json, or of a table with one row each."""
    if str(path).endswith(".json"):
        content = read_document(path, "design")
        names, rows = content["contrast_names"], content["contrasts"]
    elif is_vest(path):
        vest = read_vest(path)
        names, rows = vest.names, vest.matrix
    else:
        table = read_table(path)
        label = table.find("name")
        given = [name for name in table.names if name != label]
        names = table.text(label) if label else [f"contrast{i + 1}" for i in range(len(table.rows))]
        rows = np.array([table.complete(name) for name in given]).T
        columns = given if table.has_header else columns
    for row in rows:
        if len(row) != len(columns):
            raise InputError(
                f"{path} has contrasts of length {len(row)}, but the design has {len(columns)} "
                "columns. Check that the two files belong together."
            )
    return [
        Contrast(name, ({c: float(w) for c, w in zip(columns, row, strict=True) if w},))
        for name, row in zip(names, rows, strict=True)
    ]
