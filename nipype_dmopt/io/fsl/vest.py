"""FSL's VEST text format: design.mat, design.con and design.fts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import check_limit
from ..files import FilePath, read_text, require_file, write_whole
from ..tables.table import LARGEST_NUMBER


@dataclass(frozen=True)
class Vest:
    """A matrix and its header lines."""

    source: str
    header: dict[str, str]
    matrix: Array

    @property
    def names(self) -> list[str]:
        """Each contrast's name, or its number where it has none."""
        names = []
        for number in range(1, len(self.matrix) + 1):
            name = self.header.get(f"ContrastName{number}")
            names.append(name or f"contrast{number}")
        return names

    def heights(self) -> Array | None:
        """A contrast file's /PPheights, the peak-to-peak height of each contrast, if any."""
        if not self.header.get("PPheights"):
            return None
        heights = _parse_numbers(self.header["PPheights"], f"{self.source}, /PPheights")
        if len(heights) != len(self.matrix):
            raise InputError(
                f"{self.source} has {len(heights)} /PPheights for {len(self.matrix)} contrasts."
            )
        return np.array(heights)


def _parse_numbers(line: str, where: str) -> list[float]:
    try:
        values = [float(word) for word in line.split()]
    except ValueError:
        raise InputError(f"{where}: {line[:60]!r} is not a row of numbers.") from None
    if not all(abs(value) < LARGEST_NUMBER for value in values):
        raise InputError(f"{where}: a value is not a finite number.")
    return values


def _parse_header(lines: list[str]) -> dict[str, str]:
    """The values of lines such as `/NumWaves 2`, by their keys."""
    header = {}
    for line in lines:
        if match := re.fullmatch(r"/(\S+)\s*(.*)", line):
            key, value = match.groups()
            header[key] = value
    return header


def _parse_rows(lines: list[str], first_number: int, source: str) -> list[list[float]]:
    """The matrix's rows, which must be equally long. `first_number` is that of the first line."""
    rows: list[list[float]] = []
    for number, line in enumerate(lines, first_number):
        if not line:
            continue
        row = _parse_numbers(line, f"{source}, line {number}")
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{source}, line {number}: {len(row)} values, where the first row has "
                f"{len(rows[0])}. The file may be cut short."
            )
        rows.append(row)
    return rows


def parse_vest(text: str, source: str) -> Vest:
    """Read VEST text, and check the matrix against the sizes that its header states."""
    check_limit("rows in a table", text.count("\n"), source)
    check_limit("cells in a table", text.count(" ") + text.count("\t"), source)
    lines = [line.strip() for line in text.split("\n")]
    if "/Matrix" not in lines:
        raise InputError(f"{source} has no /Matrix line, so it is not an FSL design file.")
    start = lines.index("/Matrix") + 1
    header = _parse_header(lines[: start - 1])
    rows = _parse_rows(lines[start:], start + 1, source)
    if not rows:
        raise InputError(f"{source} has nothing after /Matrix. The file may be cut short.")
    sizes = {"NumWaves": len(rows[0]), "NumPoints": len(rows), "NumContrasts": len(rows)}
    for key, size in sizes.items():
        if key in header and header[key].lstrip("0") != str(size):
            raise InputError(f"{source}: /{key} says {header[key]}, but its matrix has {size}.")
    return Vest(source, header, np.array(rows))


def is_vest(path: FilePath) -> bool:
    """Whether a file is in FSL's format, by its extension or else by its text."""
    extension = require_file(path).suffix.lower()
    return extension in (".mat", ".con") or "/Matrix" in read_text(path)


def read_vest(path: FilePath) -> Vest:
    """Read and check one of FSL's design files."""
    return parse_vest(read_text(path), str(path))


def _format_row(values: Sequence[float] | Array) -> str:
    template = "\t".join(["%.12e"] * len(values))
    return template % tuple(np.asarray(values).tolist())


def _format_header_value(value: object) -> str:
    if isinstance(value, np.ndarray):
        return _format_row(value)
    return " ".join(str(value).split())  # on one line


def format_vest(matrix: Array, header: Mapping[str, object]) -> str:
    """The VEST text of a matrix, below a line for each entry of `header`."""
    lines = [f"/{key}\t{_format_header_value(value)}" for key, value in header.items()]
    lines += ["", "/Matrix"]
    lines += map(_format_row, matrix)
    return "\n".join(lines) + "\n"


def write_design_mat(path: Path, matrix: Array) -> Path:
    """Write a design (volumes × columns) as a design.mat."""
    header = {
        "NumWaves": matrix.shape[1],
        "NumPoints": len(matrix),
        "PPheights": np.ptp(matrix, axis=0),
    }
    return write_whole(path, format_vest(matrix, header))


def write_design_con(path: Path, names: Sequence[str], weights: Array, **lines: Array) -> Path:
    """Write t contrasts (contrasts × columns) as a design.con.

    `lines` are further header lines, such as PPheights.
    """
    header: dict[str, object] = {}
    for number, name in enumerate(names, 1):
        header[f"ContrastName{number}"] = name
    header["NumWaves"] = weights.shape[1]
    header["NumContrasts"] = len(weights)
    return write_whole(path, format_vest(weights, header | lines))


def write_design_fts(path: Path, members: Array) -> Path:
    """Write F tests as a design.fts. `members` is F tests × t contrasts, of zeros and ones."""
    header = {"NumWaves": members.shape[1], "NumContrasts": len(members)}
    header_text = format_vest(members[:0], header)  # the rows follow as whole numbers
    rows = [" ".join(map(str, row)) for row in members.astype(int)]
    return write_whole(path, header_text + "\n".join(rows) + "\n")
