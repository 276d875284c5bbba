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


@dataclass(frozen=True)
class Vest:
    """A matrix and its header lines."""

    source: str
    header: dict[str, str]
    matrix: Array

    @property
    def names(self) -> list[str]:
        """Each contrast's name, or its number where it has none."""
        numbers = range(1, len(self.matrix) + 1)
        return [self.header.get(f"ContrastName{i}") or f"contrast{i}" for i in numbers]

    def heights(self) -> Array | None:
        """A contrast file's /PPheights."""
        if not self.header.get("PPheights"):
            return None
        heights = _numbers(self.header["PPheights"], f"{self.source}, /PPheights")
        if len(heights) != len(self.matrix):
            raise InputError(
                f"{self.source} has {len(heights)} /PPheights for {len(self.matrix)} contrasts."
            )
        return np.array(heights)


def _numbers(line: str, where: str) -> list[float]:
    try:
        values = [float(word) for word in line.split()]
    except ValueError:
        raise InputError(f"{where}: {line[:60]!r} is not a row of numbers.") from None
    if not all(abs(value) < 1e30 for value in values):
        raise InputError(f"{where}: a value is not a finite number.")
    return values


def parse_vest(text: str, source: str) -> Vest:
    """Read VEST text, and check the matrix against the sizes that its header states."""
    check_limit("rows in a table", text.count("\n"), source)
    check_limit("cells in a table", text.count(" ") + text.count("\t"), source)
    lines = [line.strip() for line in text.split("\n")]
    if "/Matrix" not in lines:
        raise InputError(f"{source} has no /Matrix line, so it is not an FSL design file.")
    start = lines.index("/Matrix") + 1
    pairs = (re.fullmatch(r"/(\S+)\s*(.*)", line) for line in lines[: start - 1])
    header = {pair[1]: pair[2] for pair in pairs if pair}
    rows: list[list[float]] = []
    for number, line in enumerate(lines[start:], start + 1):
        if line:
            rows.append(_numbers(line, f"{source}, line {number}"))
            if len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"{source}, line {number}: {len(rows[-1])} values, where the first row has "
                    f"{len(rows[0])}. The file may be cut short."
                )
    if not rows:
        raise InputError(f"{source} has nothing after /Matrix. The file may be cut short.")
    sizes = {"NumWaves": len(rows[0]), "NumPoints": len(rows), "NumContrasts": len(rows)}
    for key, size in sizes.items():
        if key in header and header[key].lstrip("0") != str(size):
            raise InputError(f"{source}: /{key} says {header[key]}, but its matrix has {size}.")
    return Vest(source, header, np.array(rows))


def is_vest(path: FilePath) -> bool:
    return require_file(path).suffix.lower() in (".mat", ".con") or "/Matrix" in read_text(path)


def read_vest(path: FilePath) -> Vest:
    return parse_vest(read_text(path), str(path))


def _row(values: Sequence[float] | Array) -> str:
    return "\t".join(["%.12e"] * len(values)) % tuple(np.asarray(values).tolist())


def format_vest(matrix: Array, header: Mapping[str, object]) -> str:
    lines = [
        f"/{key}\t{_row(value) if isinstance(value, np.ndarray) else ' '.join(str(value).split())}"
        for key, value in header.items()
    ]
    return "\n".join([*lines, "", "/Matrix", *map(_row, matrix), ""])


def write_design_mat(path: Path, matrix: Array) -> Path:
    header = {"NumWaves": matrix.shape[1], "NumPoints": len(matrix)}
    return write_whole(path, format_vest(matrix, header | {"PPheights": np.ptp(matrix, axis=0)}))


def write_design_con(path: Path, names: Sequence[str], weights: Array, **lines: Array) -> Path:
    """`lines` are further header lines, such as PPheights."""
    header: dict[str, object] = {f"ContrastName{i + 1}": name for i, name in enumerate(names)}
    header |= {"NumWaves": weights.shape[1], "NumContrasts": len(weights)}
    return write_whole(path, format_vest(weights, header | lines))


def write_design_fts(path: Path, members: Array) -> Path:
    """`members` is F tests × t contrasts, of zeros and ones."""
    header = {"NumWaves": members.shape[1], "NumContrasts": len(members)}
    rows = "\n".join(" ".join(map(str, row)) for row in members.astype(int))
    return write_whole(path, format_vest(members[:0], header) + rows + "\n")
