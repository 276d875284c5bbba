"""The one reader and writer of tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import msgspec
import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...limits import check_limit
from ..files import FilePath, read_text, write_whole

_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")  # as in 1,250, which could be 1.25
_FORMULA = re.compile(r"'*\s*[=+\-@]")  # how a spreadsheet's formula starts, after any guards
_NOT_PLAIN = re.compile("[^-+.0-9eE]")
_DELIMITERS = "\t;,| "  # in the order in which they are tried
_SAMPLE_LINES = 60  # the lines that decide a table's dialect; a round choice
LARGEST_NUMBER = 1e30  # a round size that float32 still holds

Row = tuple[int, list[str]]  # the number of a line in the file, and its cells


def _name_key(name: str) -> str:
    """A column's name in one spelling, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or has one of the usual words for no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or a decimal comma."""
    return bool(_NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-")))


def _plain_numbers(cells: list[str]) -> Array | None:
    """The cells as numbers, converted at once; or None if a cell needs a closer look."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    with suppress(ValueError):
        values = np.array(list(map(float, cells)))
        if np.abs(values).max() <= LARGEST_NUMBER:
            return values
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
            names.setdefault(_name_key(name), []).append(name)
        return names

    def find(self, name: str) -> str | None:
        """The heading of the column of this name, whatever its case and spacing."""
        alike = self._names_by_key.get(_name_key(name), [])
        exact = [heading for heading in alike if heading == name]
        matches = exact or alike
        if len(matches) > 1:
            raise InputError(f"{self.path} has {len(matches)} columns named {name!r}. Keep one.")
        return matches[0] if matches else None

    def text(self, name: str) -> list[str]:
        """The cells of a column that the table must have."""
        heading = self.find(name)
        if heading is None:
            raise InputError(
                f"{self.path} has no column {name!r}. Its columns are {listing(self.names)}."
            )
        position = self.names.index(heading)
        return [row[position] for row in self.rows]

    def refusal(self, row: int, name: str, cause: str) -> InputError:
        """The error for one cell, which says where it is. `row` counts from 0."""
        return InputError(
            f"{self.path}, row {row + 1} (line {self.lines[row]}), column {name!r}: {cause}"
        )

    @cached_property
    def _commas_are_decimal(self) -> bool:
        """Whether the commas in this table's numbers surely mark decimals, and not thousands."""
        cells = chain.from_iterable(self.rows)
        numbers = list(filter(_NUMBER.fullmatch, cells))
        with_commas = [cell for cell in numbers if "," in cell]
        if not all(map(_THOUSANDS.fullmatch, with_commas)):
            return True
        if any("." in cell for cell in numbers):
            return False
        # Spreadsheets split by semicolons where the comma marks decimals.
        return self.delimiter == ";" or with_commas == numbers

    def numbers(self, name: str, row_mask: Array | None = None) -> Array:
        """A column as numbers, with NaN where it is missing or its row is outside `row_mask`."""
        cells = self.text(name)
        if row_mask is None:
            plain = _plain_numbers(cells)
            if plain is not None:
                return plain
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(cells):
            is_needed = row_mask is None or row_mask[row]
            if not is_needed or is_missing(cell):
                continue
            cell = cell.replace("\N{MINUS SIGN}", "-")
            if not _NUMBER.fullmatch(cell):
                raise self.refusal(row, name, f"{cell[:50]!r} is not a number. Correct it.")
            if "," in cell and not self._commas_are_decimal:
                cause = f"the comma in {cell!r} may mark decimals or thousands. Use a point."
                raise self.refusal(row, name, cause)
            values[row] = float(cell.replace(",", "."))
            if abs(values[row]) > LARGEST_NUMBER:
                raise self.refusal(row, name, f"{cell[:50]!r} is too large. Correct it.")
        return values

    def matrix(self, columns: Sequence[int]) -> Array:
        """The numbers of these columns (rows × columns), converted at once where all are plain."""
        with suppress(ValueError):
            return np.array(self.rows)[:, columns].astype(float)
        names = [self.names[position] for position in columns]
        return np.column_stack([self.numbers(name) for name in names])

    def complete(
        self, name: str, row_mask: Array | None = None, remedy: str = "Fill it in"
    ) -> Array:
        """A column as numbers, refusing a missing value in any row, or in those of `row_mask`."""
        values = self.numbers(name, row_mask)
        is_gap = np.isnan(values)
        if row_mask is not None:
            is_gap = is_gap & row_mask
        if is_gap.any():
            first_gap = int(is_gap.argmax())
            raise self.refusal(first_gap, name, f"the value is n/a. {remedy}.")
        return values


def _split_rows(text: str, delimiter: str) -> Iterable[Row]:
    """The rows that hold something, without comments."""
    if delimiter == " ":
        text = re.sub(r"[ \t]+", " ", text)
        text = text.replace(" \n", "\n").rstrip(" ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        cells = [_without_guard(cell.strip()) for cell in cells]
        if not any(cells):
            continue
        is_comment = cells[0].startswith(("# ", "%")) and not any(cells[1:])
        if not is_comment:
            yield reader.line_num, cells


def _is_split_by(line: str, delimiter: str) -> bool:
    """Whether a line has this delimiter, other than as padding at its ends."""
    if delimiter == " ":
        return " " in line.strip()
    if delimiter == "\t" and len(line.split()) >= 2:
        return "\t" in line.strip()
    return delimiter in line


def _guess_delimiter(text: str) -> str:
    """The first delimiter that splits most lines; else one that leaves a single column."""
    filled_lines = (line for line in io.StringIO(text) if line.strip())
    lines = list(islice(filled_lines, _SAMPLE_LINES))
    later_lines = lines[len(lines) // 2 :]  # the first ones may be a title
    for delimiter in _DELIMITERS:
        n_split = sum(_is_split_by(line, delimiter) for line in later_lines)
        if 2 * n_split > len(later_lines):
            if delimiter == "," and _is_one_column_with_decimal_commas(lines):
                break
            return delimiter
    return ";"


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    if "," in lines[0]:
        return False
    return all(_NUMBER.fullmatch(line.strip()) for line in lines[1:])


def _is_data(cells: list[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _first_row(rows: list[Row], key_column: str | None) -> int:
    """The index of the row where the table starts, below any title."""
    top_rows = [cells for _, cells in rows[:_SAMPLE_LINES]]
    for index, cells in enumerate(top_rows):
        if key_column and key_column in map(_name_key, cells):
            return index
    widths = [sum(map(bool, cells)) for cells in top_rows]
    later_widths = widths[len(widths) // 2 :]
    usual_width, _ = Counter(later_widths).most_common(1)[0]
    for index, cells in enumerate(top_rows):
        # A header may leave its first cell empty, as pandas does for its index.
        if widths[index] > 1 and not cells[0]:
            widths[index] += 1
    return next(index for index, width in enumerate(widths) if width >= usual_width)


def _check_widths(rows: list[Row], width: int, source: str, *, may_be_short: bool) -> None:
    """Refuse a row with values beyond the table's `width`, or one that ends too soon."""
    for line, cells in rows:
        is_long = any(cells[width:])
        is_short = len(cells) < width
        if is_long or (is_short and not may_be_short):
            raise InputError(
                f"{source}, line {line}: {len(cells)} values, where the first row has "
                f"{width}. Look for a missing or stray delimiter."
            )


def _fit_to_width(cells: list[str], width: int) -> list[str]:
    padding = [""] * (width - len(cells))
    return cells[:width] + padding


def parse_table(text: str, source: str, key_column: str | None = None) -> Table:
    """Read a table; its header is the row that holds `key_column`, where that is given."""
    if hint := re.match(r"sep=([^\"\n])\n", text):  # Excel's line that names the delimiter
        delimiter = hint.group(1)
        text = "\n" + text[hint.end() :]  # the other lines keep their numbers
    else:
        delimiter = _guess_delimiter(text)
    n_lines = text.count("\n")
    check_limit("cells in a table", text.count(delimiter) + n_lines, source)
    check_limit("rows in a table", n_lines, source)
    try:
        rows = list(_split_rows(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{source} is not a valid table: {error}. Check its quotes.") from None
    if not rows:
        raise InputError(f"{source} is empty: it holds no table.")
    rows = rows[_first_row(rows, key_column) :]

    names = list(rows[0][1])
    while not names[-1]:
        names.pop()
    width = len(names)
    check_limit("columns in a table", width, source)
    has_header = not _is_data(names)
    if has_header:
        rows = rows[1:]
    else:
        names = [f"column_{number}" for number in range(1, width + 1)]

    _check_widths(rows, width, source, may_be_short=has_header and bool(key_column))
    check_limit("cells in a table", width * len(rows), source)
    return Table(
        path=source,
        names=names,
        rows=[_fit_to_width(cells, width) for _, cells in rows],
        lines=[line for line, _ in rows],
        has_header=has_header,
        delimiter=delimiter,
    )


def read_table(path: FilePath, key_column: str | None = None) -> Table:
    """Read a table's file; its header is the row that holds `key_column`, where that is given."""
    return parse_table(read_text(path), str(path), key_column)


def _without_guard(cell: str) -> str:
    """A cell without the apostrophe that `_format_cell` puts before a formula."""
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return cell


def _format_cell(value: object) -> str:
    if isinstance(value, str):
        if _FORMULA.match(value):
            return "'" + value  # or a spreadsheet would run it
        return value
    if value is None:
        return "n/a"
    if isinstance(value, float) and not np.isfinite(value):
        return "n/a"
    return str(value)


def _format_column(column: Sequence[object] | Array) -> Iterable[str]:
    if isinstance(column, np.ndarray):
        return map(_format_cell, column.tolist())
    return map(_format_cell, column)


def _is_finite_floats(column: Sequence[object] | Array) -> bool:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return False
    return bool(len(column) and np.isfinite(column).all())


def _format_float_rows(columns: Iterable[Sequence[object] | Array]) -> str:
    """Tab-separated rows of finite floats. By way of JSON, this is ten times as fast as `csv`."""
    matrix = np.transpose([np.asarray(column) for column in columns])
    as_json = msgspec.json.encode(matrix.tolist()).decode()
    lines = as_json[2:-2].replace("],[", "\n")  # from [[1.0,2.0],[3.0,4.0]]
    return lines.replace(",", "\t") + "\n"


def format_table(columns: Mapping[str, Sequence[object] | Array]) -> str:
    """Tab-separated text in which numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_format_cell, columns))
    if columns and all(map(_is_finite_floats, columns.values())):  # as in a design
        return text.getvalue() + _format_float_rows(columns.values())
    formatted = map(_format_column, columns.values())
    writer.writerows(zip(*formatted, strict=True))
    return text.getvalue()


def write_table(path: Path, columns: Mapping[str, Sequence[object] | Array]) -> Path:
    """Write columns as a tab-separated file, and return its path."""
    return write_whole(path, format_table(columns))


def write_records(path: Path, records: Sequence[Mapping[str, object]]) -> Path:
    """Write a table with a row for each record, and n/a where a record lacks a column."""
    names = dict.fromkeys(name for record in records for name in record)
    columns = {}
    for name in names:
        columns[name] = [record.get(name) for record in records]
    return write_table(path, columns)
