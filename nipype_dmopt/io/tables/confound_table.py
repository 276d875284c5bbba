"""A table of confounds from any program, under the names that fMRIPrep uses today."""

import re
from collections.abc import Mapping, Sequence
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

# The names of early fMRIPrep releases, and today's.
_OLD_NAMES = {
    "X": "trans_x",
    "Y": "trans_y",
    "Z": "trans_z",
    "RotX": "rot_x",
    "RotY": "rot_y",
    "RotZ": "rot_z",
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
# Differences between volumes, which the first volume cannot have.
_STARTS_WITH_NA = re.compile(r"derivative|framewise.displacement|dvars|rmsd|^fd$", re.IGNORECASE)


@dataclass(frozen=True)
class ConfoundTable(Table):
    """A table of confounds that also knows its columns by their old names, and derives others.

    `aliases` lead from the names in the file to the new ones. `doubt` is about motion's unit.
    """

    aliases: Mapping[str, str] = field(default_factory=dict)
    in_degrees: bool = False
    doubt: str | None = None

    def find(self, name: str) -> str | None:
        """The heading of the column that has this name, or had it in the file."""
        return super().find(name) or self.aliases.get(name)

    def matching(self, pattern: str) -> list[str]:
        """The headings that match a wildcard pattern, or else those whose names in the file do."""
        names = [name for name in self.names if fnmatchcase(name, pattern)]
        if names:
            return names
        return [new for old, new in self.aliases.items() if fnmatchcase(old, pattern)]

    @property
    def has_motion(self) -> bool:
        return all(map(self.find, MOTION))

    def renamed(self, new_names: Mapping[str, str]) -> "ConfoundTable":
        """The table under new headings, with the old ones as aliases."""
        names = [new_names.get(name, name) for name in self.names]
        return replace(self, names=names, aliases=new_names)

    def values(self, name: str) -> Array | None:
        """A column; or FD, a derivative or a square that the table lacks; or None."""
        if heading := self.find(name):
            return self._with_first_value_filled(heading)
        if name == "framewise_displacement" and self.has_motion:
            parameters = _stacked_columns(self, MOTION)
            displacement = motion.framewise_displacement(parameters, in_degrees=self.in_degrees)
            return np.append(displacement.mean(), displacement)  # the first volume has none
        expansion = re.fullmatch(r"(.+)_(derivative1|power2)", name)
        if expansion is None:
            return None
        base_name, operation = expansion.groups()
        base = self.values(base_name)
        if base is None:
            return None
        if operation == "power2":
            return base**2
        return np.diff(base, prepend=base[0])

    def _with_first_value_filled(self, name: str) -> Array:
        """A column with no gap. A derivative's first n/a becomes 0, and that of FD its mean."""
        is_required = np.ones(len(self.rows), bool)
        if _STARTS_WITH_NA.search(name):
            is_required[:1] = False
        values = self.numbers(name)
        if np.isnan(values[is_required]).any():
            # This raises the error that names the row.
            self.complete(name, is_required, "Fill it in, or leave this confound out")
        if np.isnan(values[0]):
            if "derivative" in name.lower():
                values[0] = 0.0
            else:
                values[0] = values[1:].mean()
        return values


def _stacked_columns(table: Table, names: Sequence[str]) -> Array:
    """Columns that must have no gap, as columns × volumes."""
    return np.array([table.complete(name) for name in names])


def current_name(name: str) -> str:
    """Today's name for a column of an early fMRIPrep.

    >>> current_name("aCompCor03"), current_name("RotX"), current_name("X1")
    ('a_comp_cor_03', 'rot_x', 'X1')
    """
    stem = re.sub(r"(?<=[a-z]{2})(\d+|\*)$", "", name)
    if stem not in _OLD_NAMES:
        return name
    return _OLD_NAMES[stem] + name.removeprefix(stem)


def _read_spm_regressors(path: FilePath) -> Table:
    """The matrix `R` of SPM's multiple-regressors file as a table, with any `names`."""
    from scipy.io import loadmat

    require_file(path, "bytes in a JSON or MAT file")
    try:
        content = loadmat(path, variable_names=("R", "names"), squeeze_me=True)
        matrix = np.asarray(content["R"], float)
        matrix = matrix.reshape(len(content["R"]), -1)
    except Exception:
        raise InputError(f"{path} needs a matrix R, with a row a volume, saved with -v7.") from None
    n_rows, n_columns = matrix.shape
    stored_names = np.ravel(content.get("names", []))
    names = [str(name).strip() for name in stored_names]
    has_names = len(set(names)) == n_columns
    if not has_names:
        names = [f"R{number}" for number in range(1, n_columns + 1)]
    rows = [list(map(repr, row)) for row in matrix.tolist()]
    lines = list(range(1, n_rows + 1))
    return Table(str(path), names, rows, lines, has_header=has_names, delimiter="\t")


def read_whole(path: FilePath) -> Table:
    """All rows of a file of confounds, under the names that it gives them.

    AFNI, C-PAC and NumPy put a table's header in a comment.
    """
    if str(path).endswith(".mat"):
        return _read_spm_regressors(path)
    table, comment = parse_commented(read_text(path), path)
    if "\t" in comment:
        words = [word.strip() for word in comment.split("\t")]
        is_header = True
    else:
        words = re.split(r"[,;\s]+", comment)
        is_header = set(MOTION).issubset(words) or set(AFNI_NAMES).issubset(words)
    if is_header and not table.has_header and len(words) == len(table.names):
        return replace(table, names=words, has_header=True)
    return table


def _rename_afni_columns(table: ConfoundTable) -> ConfoundTable:
    """The table with fMRIPrep's names in place of those of 3dvolreg and DeepPrep."""
    derivatives = {f"{old}_d": f"{new}_derivative1" for old, new in _DEEPPREP_NAMES.items()}
    new_names = {}
    for old, new in (_DEEPPREP_NAMES | derivatives).items():
        heading = table.find(old)
        if heading and new not in table.names:
            new_names[heading] = new
    return table.renamed(new_names)


def _interpret_with_header(table: ConfoundTable, stated_format: str | None) -> ConfoundTable:
    """A table that has a header, under today's names and with the unit of its rotations."""
    table = replace(table, names=[current_name(name) for name in table.names])
    if not table.has_motion and all(map(table.find, AFNI_NAMES)):
        table = _rename_afni_columns(table)
        stated_format = stated_format or "afni"
    if program := stated_format or motion.format_by_name(table.path):
        return replace(table, in_degrees=FORMATS[program].in_degrees)
    if "framewise_displacement" in table.names:  # then nothing depends on the unit
        return table
    with suppress(InputError):  # a flaw matters only in columns that are used
        likeliest, _ = motion.format_by_size(_stacked_columns(table, MOTION))
        if likeliest == "hcp":
            doubt = "Its rotations were read as radians, and are as large as degrees would be."
            return replace(table, doubt=doubt)
    return table


def _interpret_without_header(table: ConfoundTable, stated_format: str | None) -> ConfoundTable:
    """Of a table that has no header, the motion parameters under their names; else all of it."""
    columns = motion.motion_columns(table)
    if columns is None:
        return table
    headings = [table.names[position] for position in columns]
    program: str | None
    if stated_format:
        program = stated_format
    elif columns.start:  # it counts the volumes first, as 3dvolreg does
        program = "afni"
    else:
        program = motion.format_by_name(table.path)
    doubt = None
    if program is None:
        parameters = _stacked_columns(table, headings[: len(MOTION)])
        program, is_in_doubt = motion.format_by_size(parameters)
        if is_in_doubt:
            doubt = f"By their sizes, they were read as {FORMATS[program]}."
    motion_format = FORMATS[program]
    table = replace(
        table,
        names=headings,
        rows=[row[columns.start : columns.stop] for row in table.rows],
        in_degrees=motion_format.in_degrees,
        doubt=doubt,
    )
    derivatives = [f"{name}_derivative1" for name in motion_format.names]  # only HCP has them
    new_names = zip(headings, motion_format.names + derivatives, strict=False)
    return table.renamed(dict(new_names))


def open_confounds(
    path: FilePath, volumes: int, span: RowSpan | None = None, motion_format: str = "auto"
) -> ConfoundTable:
    """A run's table of confounds, with one row a volume and under today's names."""
    plain = rows_of_run(read_whole(path), volumes, span)
    table = ConfoundTable(
        path=plain.path,
        names=plain.names,
        rows=plain.rows,
        lines=plain.lines,
        has_header=plain.has_header,
        delimiter=plain.delimiter,
    )
    stated_format = None if motion_format == "auto" else motion_format
    if table.has_header:
        return _interpret_with_header(table, stated_format)
    return _interpret_without_header(table, stated_format)


def further_tables(path: FilePath) -> dict[str, Path]:
    """The other tables of series for the same scan, such as rejected components, by their desc."""
    paths = {}
    for file in tables_beside(path):
        is_series = file.suffix in ("timeseries", "regressors")
        is_of_regions = bool(file.written.keys() & {"seg", "atlas", "space"})
        if is_series and "desc" in file.written and not is_of_regions:
            paths[file.written["desc"]] = file.path
    return paths


def with_further_columns(table: ConfoundTable, span: RowSpan | None = None) -> ConfoundTable:
    """The table with the columns of those beside it, so that these can be asked for by name.

    The first column of a name wins.
    """
    for path in further_tables(table.path).values():
        with suppress(InputError):  # a flaw matters only in a table that is asked for
            further = open_confounds(path, len(table.rows), span)
            table = _with_new_columns(table, further)
    return table


def _with_new_columns(table: ConfoundTable, further: ConfoundTable) -> ConfoundTable:
    """`table` with those columns of `further` whose names it lacks."""
    positions = [index for index, name in enumerate(further.names) if name not in table.names]
    new_names = [further.names[position] for position in positions]
    rows = []
    for row, further_row in zip(table.rows, further.rows, strict=True):
        rows.append(row + [further_row[position] for position in positions])
    return replace(table, names=table.names + new_names, rows=rows)
