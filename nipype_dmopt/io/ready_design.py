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


def contrasts_beside(design: FilePath) -> Path | None:
    """Our own sidecar, which names its columns, or else a design.con."""
    sidecar, con = sidecar_of(design), Path(design).with_suffix(".con")
    if (
        Path(design).suffix != ".mat"
        and sidecar.is_file()
        and read_json(sidecar).get("format") == "dmopt-design"
    ):
        return sidecar
    return con if con.is_file() else None


def _f_tests(path: Path, contrasts: list[Contrast]) -> list[Contrast]:
    members = read_vest(path).matrix
    if members.shape[1] != len(contrasts):
        raise InputError(
            f"{path} is for {members.shape[1]} t contrasts, but there are {len(contrasts)}."
        )
    return [
        Contrast(f"ftest{number}", tuple(contrasts[i].rows[0] for i in np.flatnonzero(row)), "F")
        for number, row in enumerate(members, 1)
    ]


def read_design_contrasts(path: FilePath, columns: Sequence[str]) -> list[Contrast]:
    """The contrasts of a design.con with its design.fts, our design.json, or a table of rows."""
    if str(path).endswith(".json"):
        stored = read_record(path, DesignSidecar)
        names, rows, columns = stored.contrast_names, stored.contrasts, stored.columns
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
    contrasts = [
        Contrast(name, ({c: float(w) for c, w in zip(columns, row, strict=True) if w},))
        for name, row in zip(names, rows, strict=True)
    ]
    fts = Path(path).with_suffix(".fts")
    return contrasts + (
        _f_tests(fts, contrasts) if Path(path).suffix == ".con" and fts.is_file() else []
    )
