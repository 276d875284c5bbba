"""The one reader and writer of tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, read_text, write_whole

_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NOT_PLAIN = re.compile("[^-+.0-9eE]")
# The lines that decide a table's dialect, and a size that float32 still holds.
_SAMPLE, _LARGEST = 60, 1e30

Row = tuple[int, list[str]]


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def _plain_numbers(cells: list[str]) -> Array | None:
    """All at once, unless a cell needs a closer look."""
    with suppress(ValueError):
        if not _NOT_PLAIN.search("".join(cells)):
            values = np.array(list(map(float, cells)))
            return values if np.abs(values).max() <= _LARGEST else None
    return None


@dataclass(frozen=True)
class Table:
    """Cells as text, with the line of the file that each row came from."""

    path: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    has_header: bool
    delimiter: str

    @cached_property
    def _names_by_key(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.names:
            names.setdefault(_key(name), []).append(name)
        return names

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its case and spacing."""
        alike = self._names_by_key.get(_key(name), [])
        matches = [heading for heading in alike if heading == name] or alike
        if len(matches) > 1:
            raise InputError(f"{self.path} has {len(matches)} columns named {name!r}. Keep one.")
        return matches[0] if matches else None

    def text(self, name: str) -> list[str]:
        found = self.find(name)
        if found is None:
            raise InputError(
                f"{self.path} has no column {name!r}. Its columns are {listing(self.names)}."
            )
        position = self.names.index(found)
        return [row[position] for row in self.rows]

    def refusal(self, row: int, name: str, cause: str) -> InputError:
        return InputError(
            f"{self.path}, row {row + 1} (line {self.lines[row]}), column {name!r}: {cause}"
        )

    @cached_property
    def _commas_are_decimal(self) -> bool:
        cells = [cell for row in self.rows for cell in row if _NUMBER.fullmatch(cell)]
        commas = [cell for cell in cells if "," in cell]
        if not all(map(_THOUSANDS.fullmatch, commas)):
            return True
        return not any("." in c for c in cells) and (self.delimiter == ";" or commas == cells)

    def numbers(self, name: str, wanted: Array | None = None) -> Array:
        """A column as numbers, with NaN where it is missing or its row is not `wanted`."""
        cells = self.text(name)
        if wanted is None and (plain := _plain_numbers(cells)) is not None:
            return plain
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(cells):
            if (wanted is not None and not wanted[row]) or is_missing(cell):
                continue
            cell = cell.replace("\N{MINUS SIGN}", "-")
            if not _NUMBER.fullmatch(cell):
                raise self.refusal(row, name, f"{cell[:50]!r} is not a number. Correct it.")
            if "," in cell and not self._commas_are_decimal:
                cause = f"the comma in {cell!r} may mark decimals or thousands. Use a point."
                raise self.refusal(row, name, cause)
            values[row] = float(cell.replace(",", "."))
            if abs(values[row]) > _LARGEST:
                raise self.refusal(row, name, f"{cell[:50]!r} is too large. Correct it.")
        return values

    def matrix(self, columns: Sequence[int]) -> Array:
        """`numbers` of these columns (rows × columns), at once where all are plain."""
        with suppress(ValueError):
            return np.array(self.rows)[:, columns].astype(float)
        return np.column_stack([self.numbers(self.names[each]) for each in columns])

    def complete(self, name: str, wanted: Array | None = None, remedy: str = "Fill it in") -> Array:
        """`numbers`, refusing a missing value in a wanted row."""
        values = self.numbers(name, wanted)
        missing = np.isnan(values) if wanted is None else np.isnan(values) & wanted
        if missing.any():
            raise self.refusal(int(missing.argmax()), name, f"the value is n/a. {remedy}.")
        return values


def _split(text: str, delimiter: str) -> Iterable[Row]:
    """The rows that hold something, without comments."""
    source = io.StringIO(text)
    if delimiter == " ":
        source = io.StringIO(re.sub(r"[ \t]+", " ", text).replace(" \n", "\n").rstrip(" "))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        cells = [_unguard(cell.strip()) for cell in cells]
        if any(cells) and not (cells[0].startswith(("# ", "%")) and not any(cells[1:])):
            yield reader.line_num, cells


def _delimiter(text: str) -> str:
    """The first delimiter that splits most lines; else one that leaves a single column."""
    lines = list(islice((line for line in io.StringIO(text) if line.strip()), _SAMPLE))
    later = lines[len(lines) // 2 :]
    for delimiter in "\t;,| ":
        trimmed = [line.strip() if delimiter == " " else line.strip("\n") for line in later]
        if delimiter == "\t":
            trimmed = [line for line in trimmed if len(line.split()) < 2 or "\t" in line.strip()]
        if 2 * sum(delimiter in line for line in trimmed) > len(later):
            if delimiter == "," and _one_column_with_decimal_commas(lines):
                break
            return delimiter
    return ";"


def _one_column_with_decimal_commas(lines: list[str]) -> bool:
    return "," not in lines[0] and all(_NUMBER.fullmatch(line.strip()) for line in lines[1:])


def _is_data(cells: list[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _first_row(rows: list[Row], key_column: str | None) -> int:
    """Where the table starts, below any title."""
    top = [cells for _, cells in rows[:_SAMPLE]]
    for index, cells in enumerate(top):
        if key_column and key_column in map(_key, cells):
            return index
    widths = [sum(map(bool, cells)) for cells in top]
    usual = Counter(widths[len(top) // 2 :]).most_common(1)[0][0]
    # A header may leave its first cell empty, as pandas does for its index.
    return next(
        i for i, width in enumerate(widths) if width + (width > 1 and not top[i][0]) >= usual
    )


def parse_table(text: str, source: str, key_column: str | None = None) -> Table:
    """Read a table; its header is the row that holds `key_column`, where that is given."""
    if hint := re.match(r"sep=([^\"\n])\n", text):
        delimiter, text = hint.group(1), "\n" + text[hint.end() :]
    else:
        delimiter = _delimiter(text)
    check_limit("cells in a table", text.count(delimiter) + text.count("\n"), source)
    check_limit("rows in a table", text.count("\n"), source)
    try:
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{source} is not a valid table: {error}. Check its quotes.") from None
    if not rows:
        raise InputError(f"{source} is empty: it holds no table.")
    rows = rows[_first_row(rows, key_column) :]
    names = list(rows[0][1])
    while not names[-1]:
        names.pop()
    check_limit("columns in a table", len(names), source)
    has_header = not _is_data(names)
    body = rows[has_header:]
    for line, cells in body:
        if any(cells[len(names) :]) or (
            len(cells) < len(names) and not (key_column and has_header)
        ):
            raise InputError(
                f"{source}, line {line}: {len(cells)} values, where the first row has "
                f"{len(names)}. Look for a missing or stray delimiter."
            )
    check_limit("cells in a table", len(names) * len(body), source)
    return Table(
        source,
        names if has_header else [f"column_{i + 1}" for i in range(len(names))],
        [(cells + [""] * (len(names) - len(cells)))[: len(names)] for _, cells in body],
        [line for line, _ in body],
        has_header,
        delimiter,
    )


def read_table(path: FilePath, key_column: str | None = None) -> Table:
    return parse_table(read_text(path), str(path), key_column)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cell(value: object) -> str:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value  # or a spreadsheet would run it
    if value is None or (isinstance(value, float) and not np.isfinite(value)):
        return "n/a"
    return str(value)


def _is_finite(column: Sequence[object] | Array) -> bool:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return False
    return bool(len(column) and np.isfinite(column).all())


def _cells(column: Sequence[object] | Array) -> Iterable[object]:
    return map(_cell, column.tolist() if isinstance(column, np.ndarray) else column)


def format_table(columns: Mapping[str, Sequence[object] | Array]) -> str:
    """Tab-separated text in which numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    if columns and all(map(_is_finite, columns.values())):  # ten times as fast, for a design
        rows = msgspec.json.encode(
            np.transpose([*map(np.asarray, columns.values())]).tolist()
        ).decode()
        return text.getvalue() + rows[2:-2].replace("],[", "\n").replace(",", "\t") + "\n"
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue()


def write_table(path: Path, columns: Mapping[str, Sequence[object] | Array]) -> Path:
    return write_whole(path, format_table(columns))


def write_records(path: Path, records: Sequence[Mapping[str, object]]) -> Path:
    """Write one row a record."""
    names = dict.fromkeys(name for record in records for name in record)
    return write_table(path, {name: [record.get(name) for record in records] for name in names})
