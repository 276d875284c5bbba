"""Designs that arrive as a matrix, with their contrasts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import check_limit
from ..model.contrasts import Contrast
from .documents import read_json
from .files import FilePath, sidecar_of
from .fsl.vest import is_vest, read_vest
from .held import InMemory
from .stored.designs import DesignSidecar
from .stored.records import read_record
from .tables.table import read_table


def read_design_columns(path: FilePath) -> dict[str, Array]:
    """The columns of a table, or of a design.mat, whose columns are named ev1, ev2 and so on."""
    if not isinstance(path, InMemory) and is_vest(path):
        matrix = read_vest(path).matrix
        columns = {f"ev{number}": column for number, column in enumerate(matrix.T, 1)}
    else:
        table = read_table(path)
        check_limit("design columns", len(table.names), path)
        # A column with no name is the index that pandas writes.
        columns = {name: table.complete(name) for name in table.names if name}
        if not table.rows:
            raise InputError(f"{path} has a header and no rows.")
    check_limit("design columns", len(columns), path)
    return columns


def contrasts_beside(design: FilePath) -> Path | None:
    """The file of a design's contrasts: our sidecar, which names its columns, or a design.con."""
    sidecar = sidecar_of(design)
    con_file = Path(design).with_suffix(".con")
    has_sidecar = Path(design).suffix != ".mat" and sidecar.is_file()
    if has_sidecar and read_json(sidecar).get("format") == "dmopt-design":
        return sidecar
    if con_file.is_file():
        return con_file
    return None


def _read_f_tests(path: Path, t_contrasts: list[Contrast]) -> list[Contrast]:
    """The F tests of a design.fts, each of whose rows marks the t contrasts that it joins."""
    members = read_vest(path).matrix
    if members.shape[1] != len(t_contrasts):
        raise InputError(
            f"{path} is for {members.shape[1]} t contrasts, but there are {len(t_contrasts)}."
        )
    f_tests = []
    for number, is_member in enumerate(members, 1):
        rows = tuple(t_contrasts[index].rows[0] for index in np.flatnonzero(is_member))
        f_tests.append(Contrast(f"ftest{number}", rows, "F"))
    return f_tests


def _read_weights(
    path: FilePath, design_columns: Sequence[str]
) -> tuple[Sequence[str], Array, Sequence[str]]:
    """A file's contrasts: their names, their weights (contrasts × columns) and the columns' names.

    `design_columns` stand in where the file does not name its columns.
    """
    if str(path).endswith(".json"):
        stored = read_record(path, DesignSidecar)
        return stored.contrast_names, stored.contrasts, stored.columns
    if is_vest(path):
        vest = read_vest(path)
        return vest.names, vest.matrix, design_columns
    table = read_table(path)
    name_column = table.find("name")
    if name_column:
        names = table.text(name_column)
    else:
        names = [f"contrast{number}" for number in range(1, len(table.rows) + 1)]
    weight_columns = [heading for heading in table.names if heading != name_column]
    weights = np.array([table.complete(heading) for heading in weight_columns]).T
    if table.has_header:
        return names, weights, weight_columns
    return names, weights, design_columns


def read_design_contrasts(path: FilePath, columns: Sequence[str]) -> list[Contrast]:
    """The contrasts of a design.con with its design.fts, our design.json, or a table of rows."""
    names, weights, columns = _read_weights(path, columns)
    for row in weights:
        if len(row) != len(columns):
            raise InputError(
                f"{path} has contrasts of length {len(row)}, but the design has {len(columns)} "
                "columns. Check that the two files belong together."
            )
    contrasts = []
    for name, row in zip(names, weights, strict=True):
        pairs = zip(columns, row, strict=True)
        nonzero_weights = {column: float(weight) for column, weight in pairs if weight}
        contrasts.append(Contrast(name, (nonzero_weights,)))
    fts_file = Path(path).with_suffix(".fts")
    if Path(path).suffix == ".con" and fts_file.is_file():
        return contrasts + _read_f_tests(fts_file, contrasts)
    return contrasts
