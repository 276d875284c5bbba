"""Slips in a table's column, as events, covariates and participants all have them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...errors import listing
from .table import Table, is_missing, is_number
from .typos import misspelt_pairs

# What SPSS users and data-entry systems write for a missing number.
_CODES = [sign * (10.0**digits - 1) for digits in range(2, 8) for sign in (1, -1)]
_FAR_OUT = 3.0  # times the range of a column's other values, beyond that range
_RESPONSE_TIME = re.compile(r"(resp(onse)?|react(ion)?).?time|(^|[\W_])rts?($|[\W_\d])", re.I)
_INDEX_HEADING = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|x|\.\.\.1", re.I)
_WITH_A_UNIT = re.compile(r"[-+]?\d[\d\s.,]*\s*[^\W\d_]{0,7}[%°]?\.?")
_REAL_LEVELS = ("none", "null")  # such as no medication, and a null group
_MOST_LEVELS = 5  # a column of numbers that has more values is a measure


def is_missing_level(cell: str) -> bool:
    """In a column of groups or other text.

    >>> [is_missing_level(cell) for cell in ("NA", "-9999", "None", "99")]
    [True, True, False, False]
    """
    is_word = is_missing(cell) and cell.lower() not in _REAL_LEVELS
    return is_word or bool(re.fullmatch(r"-9{2,}(\.0*)?", cell))


def without_codes(values: Array, column: str) -> tuple[Array, list[str]]:
    """The values, with NaN in place of the codes for a missing one; and those codes.

    A code is a row of nines far from all other values. Among response times, 0 and −1 are codes
    too, unless other times are negative, as centred ones are.

    >>> without_codes(np.array([21.0, 99, 70, -9999]), "age")
    (array([21., 99., 70., nan]), ['-9999'])
    """
    is_code = np.isin(values, _CODES)
    others = values[~is_code & ~np.isnan(values)]
    if len(np.unique(others)) < 2:
        return values, []
    reach = _FAR_OUT * np.ptp(others)
    is_code &= (values < others.min() - reach) | (values > others.max() + reach)
    if _RESPONSE_TIME.search(column) and np.isin(others[others <= 0], (0, -1)).all():
        is_code |= values <= 0
    codes = [f"{code:.0f}" for code in np.unique(values[is_code])]
    return np.where(is_code, np.nan, values), codes


def code_notes(source: str, column: str, codes: Sequence[str]) -> list[str]:
    if not codes:
        return []
    return [f"{source}: in {column!r}, {listing(codes)} is taken as a code for a missing value."]


def measured(table: Table, column: str, wanted: Array, notes: list[str]) -> Array:
    """A column's numbers in the `wanted` rows, with NaN where one is missing or coded so."""
    values, codes = without_codes(table.numbers(column, wanted), column)
    notes += [note for note in code_notes(table.path, column, codes) if note not in notes]
    return values


def index_columns(table: Table) -> list[str]:
    """The columns in which pandas or R saved the rows' numbers."""
    if not table.has_header:
        return []
    indices = []
    for position, name in enumerate(table.names):
        if _INDEX_HEADING.fullmatch(name):
            cells = [row[position] for row in table.rows]
            if all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells):
                indices.append(name)
    return indices


def spoilt_numbers(cells: Iterable[str]) -> str | None:
    """If a column of text is really a measure: a cell whose unit or space makes it text.

    >>> spoilt_numbers([f"{age} y" for age in range(20, 30)]), spoilt_numbers(["5mg", "10mg"])
    ('20 y', None)
    """
    levels = list(dict.fromkeys(cells))
    words = [cell for cell in levels if not is_number(cell)]
    if not words:
        return None
    are_most_numbers = 2 * len(words) < len(levels)
    with_units = [cell for cell in levels if _WITH_A_UNIT.fullmatch(cell)]
    have_units = len(levels) > _MOST_LEVELS and 2 * len(with_units) > len(levels)
    return words[0] if are_most_numbers or have_units else None


def level_notes(variable: str, values: Iterable[object]) -> list[str]:
    """`values` has one for each subject or session."""
    counts = Counter(value for value in values if isinstance(value, str))
    if cell := spoilt_numbers(counts):
        return [
            f"The variable {variable!r} is taken as text, not as numbers, because of its value "
            f"{cell!r}. Correct that, or write n/a."
        ]
    return [
        f"The values {first!r} and {second!r} of {variable!r} look like slips of one name, and "
        "count as different groups. If they are one group, spell them alike."
        for first, second in misspelt_pairs(counts)
    ]


def condition_notes(counts: Mapping[str, int]) -> list[str]:
    """`counts` are each condition's events, in all runs.

    >>> len(condition_notes(Counter(go=9, GO=1))), condition_notes(Counter({"1.5": 2, "15": 2}))
    (1, [])
    """
    numeric = [count for name, count in counts.items() if is_number(name)]
    if len(numeric) > _MOST_LEVELS and np.median(numeric) <= 2:
        return [
            f"The conditions are {len(numeric)} different numbers, most with a trial or two, so "
            "their column looks like a measure. To test its effect, give it another heading than "
            "trial_type, and name it in --modulators."
        ]
    notes = [
        f"The condition {name!r} looks like a code for a missing value, and is modelled. To leave "
        "it out, write n/a, or pass --ignore-conditions."
        for name in counts
        if is_missing_level(name)
    ]
    return notes + [
        f"The conditions {first!r} and {second!r} look like slips of one name, and are modelled "
        "apart. If they are one condition, spell them alike."
        for first, second in misspelt_pairs(counts)
    ]
