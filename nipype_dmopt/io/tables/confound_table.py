"""A table of confounds from any program, under the names that fMRIPrep uses today."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath, read_text, require_file
from ..inheritance import tables_beside
from . import motion
from .censoring import RowSpan, parse_commented, rows_of_run
from .motion import AFNI_NAMES, FORMATS, MOTION
from .table import Table

_OLD_NAMES = {
    **dict(zip(["X", "Y", "Z", "RotX", "RotY", "RotZ"], MOTION, strict=True)),
    "CSF": "csf",
    "WhiteMatter": "white_matter",
    "GlobalSignal": "global_signal",
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    "FramewiseDisplacement": "framewise_displacement",
    "aCompCor": "a_comp_cor_",
    "tCompCor": "t_comp_cor_",
    "Cosine": "cosine",
    "NonSteadyStateOutlier": "non_steady_state_outlier",
}
_DEEPPREP_NAMES = AFNI_NAMES | {"WB": "global_signal", "vent": "csf", "wm": "white_matter"}
_STARTS_WITH_NA = re.compile(r"derivative|framewise.displacement|dvars|rmsd|^fd$", re.IGNORECASE)


@dataclass(frozen=True)
class ConfoundTable(Table):
    """`aliases` lead from the names in the file to the new ones. `doubt` is about motion's unit."""

    aliases: Mapping[str, str] = field(default_factory=dict)
    in_degrees: bool = False
    doubt: str | None = None

    def find(self, name: str) -> str | None:
        return super().find(name) or self.aliases.get(name)

    def matching(self, pattern: str) -> list[str]:
        names = [name for name in self.names if fnmatchcase(name, pattern)]
        return names or [new for old, new in self.aliases.items() if fnmatchcase(old, pattern)]

    @property
    def has_motion(self) -> bool:
        return all(map(self.find, MOTION))

    def renamed(self, new_names: Mapping[str, str]) -> "ConfoundTable":
        names = [new_names.get(name, name) for name in self.names]
        return replace(self, names=names, aliases=new_names)

    def values(self, name: str) -> Array | None:
        """A column; or FD, a derivative or a square that the table lacks; or None."""
        if heading := self.find(name):
            return self._filled(heading)
        if name == "framewise_displacement" and self.has_motion:
            parameters = np.array([self.complete(parameter) for parameter in MOTION])
            moved = motion.framewise_displacement(parameters, in_degrees=self.in_degrees)
            return np.append(moved.mean(), moved)
        parts = re.fullmatch(r"(.+)_(derivative1|power2)", name)
        base = self.values(parts[1]) if parts else None
        if parts is None or base is None:
            return None
        return base**2 if parts[2] == "power2" else np.diff(base, prepend=base[0])

    def _filled(self, name: str) -> Array:
        may_start_empty = bool(_STARTS_WITH_NA.search(name))
        wanted = np.arange(len(self.rows)) >= may_start_empty
        values = self.numbers(name)
        if np.isnan(values[wanted]).any():
            self.complete(name, wanted, "Fill it in, or leave this confound out")
        if np.isnan(values[0]):
            values[0] = 0.0 if "derivative" in name.lower() else values[1:].mean()
        return values


def current_name(name: str) -> str:
    """Today's name for a column of an early fMRIPrep.

    >>> current_name("aCompCor03"), current_name("RotX"), current_name("X1")
    ('a_comp_cor_03', 'rot_x', 'X1')
    """
    stem = re.sub(r"(?<=[a-z]{2})(\d+|\*)$", "", name)
    return _OLD_NAMES[stem] + name[len(stem) :] if stem in _OLD_NAMES else name


def _multiple_regressors(path: FilePath) -> Table:
    """SPM's matrix `R`, with any `names`."""
    from scipy.io import loadmat

    require_file(path, "bytes in a JSON or MAT file")
    try:
        content = loadmat(path, variable_names=("R", "names"), squeeze_me=True)
        matrix = np.asarray(content["R"], float).reshape(len(content["R"]), -1)
    except Exception:
        raise InputError(f"{path} needs a matrix R, with a row a volume, saved with -v7.") from None
    names = [str(name).strip() for name in np.ravel(content.get("names", []))]
    has_names = len(set(names)) == matrix.shape[1]
    names = names if has_names else [f"R{i + 1}" for i in range(matrix.shape[1])]
    rows = [list(map(repr, row)) for row in matrix.tolist()]
    return Table(str(path), names, rows, list(range(1, len(rows) + 1)), has_names, "\t")


def read_whole(path: FilePath) -> Table:
    """AFNI, C-PAC and NumPy put a table's header in a comment."""
    if str(path).endswith(".mat"):
        return _multiple_regressors(path)
    table, comment = parse_commented(read_text(path), path)
    words = comment.split("\t") if "\t" in comment else re.split(r"[,;\s]+", comment)
    words = [word.strip() for word in words]
    are_names = "\t" in comment or any({*names} <= {*words} for names in (MOTION, AFNI_NAMES))
    if are_names and not table.has_header and len(words) == len(table.names):
        return replace(table, names=words, has_header=True)
    return table


def _headed(table: ConfoundTable, stated: str | None) -> ConfoundTable:
    table = replace(table, names=[current_name(name) for name in table.names])
    if not table.has_motion and all(map(table.find, AFNI_NAMES)):
        derivatives = {f"{old}_d": f"{new}_derivative1" for old, new in _DEEPPREP_NAMES.items()}
        new_names = {}
        for old, new in (_DEEPPREP_NAMES | derivatives).items():
            if (heading := table.find(old)) and new not in table.names:
                new_names[heading] = new
        table = table.renamed(new_names)
        stated = stated or "afni"
    if program := stated or motion.format_by_name(table.path):
        return replace(table, in_degrees=FORMATS[program].in_degrees)
    if "framewise_displacement" in table.names:
        return table
    with suppress(InputError):  # a flaw matters only in columns that are used
        parameters = np.array([table.complete(name) for name in MOTION])
        if motion.format_by_size(parameters)[0] == "hcp":
            doubt = "Its rotations were read as radians, and are as large as degrees would be."
            return replace(table, doubt=doubt)
    return table


def _headerless(table: ConfoundTable, stated: str | None) -> ConfoundTable:
    if (columns := motion.motion_columns(table)) is None:
        return table
    program = stated or ("afni" if columns.start else motion.format_by_name(table.path))
    doubt = None
    if program is None:
        parameters = np.array([table.complete(table.names[at]) for at in columns[:6]])
        program, is_in_doubt = motion.format_by_size(parameters)
        doubt = f"By their sizes, they were read as {FORMATS[program]}." if is_in_doubt else None
    names = FORMATS[program].names
    names = [*names, *(f"{name}_derivative1" for name in names)]
    table = replace(
        table,
        names=[table.names[at] for at in columns],
        rows=[row[columns.start : columns.stop] for row in table.rows],
        in_degrees=FORMATS[program].in_degrees,
        doubt=doubt,
    )
    return table.renamed(dict(zip(table.names, names, strict=False)))


def open_confounds(
    path: FilePath, volumes: int, span: RowSpan | None = None, motion_format: str = "auto"
) -> ConfoundTable:
    """With one row a volume."""
    read = rows_of_run(read_whole(path), volumes, span)
    table = ConfoundTable(
        read.path, read.names, read.rows, read.lines, read.has_header, read.delimiter
    )
    stated = None if motion_format == "auto" else motion_format
    return _headed(table, stated) if table.has_header else _headerless(table, stated)


def further_tables(path: FilePath) -> dict[str, Path]:
    """The other tables of series for the same scan, such as rejected components, by their desc."""
    return {
        entry.written["desc"]: entry.path
        for entry in tables_beside(path)
        if entry.suffix in ("timeseries", "regressors") and "desc" in entry.written
        if not entry.written.keys() & {"seg", "atlas", "space"}
    }


def with_further_columns(table: ConfoundTable, span: RowSpan | None = None) -> ConfoundTable:
    """So that columns of the tables beside can be asked for by name. The first of a name wins."""
    for path in further_tables(table.path).values():
        with suppress(InputError):  # a flaw matters only in a table that is asked for
            more = open_confounds(path, len(table.rows), span)
            new = [i for i, name in enumerate(more.names) if name not in table.names]
            rows = [a + [b[i] for i in new] for a, b in zip(table.rows, more.rows, strict=True)]
            table = replace(table, names=table.names + [more.names[i] for i in new], rows=rows)
    return table
