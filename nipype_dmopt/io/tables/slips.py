"""Slips in a table's column, as events, covariates and participants all have them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...errors import listing
from .table import Table, is_missing, is_number
from .typos import misspelt_pairs

# What SPSS users and data-entry systems write for a missing number: ±99 up to ±9999999.
_CODES = [sign * (10.0**digits - 1) for digits in range(2, 8) for sign in (1, -1)]
# How far a code lies beyond the range of a column's other values, in such ranges. A round choice.
_FAR_OUT = 3.0
_RESPONSE_TIME = re.compile(r"(resp(onse)?|react(ion)?).?time|(^|[\W_])rts?($|[\W_\d])", re.I)
_INDEX_HEADING = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|x|\.\.\.1", re.I)
_WITH_A_UNIT = re.compile(r"[-+]?\d[\d\s.,]*\s*[^\W\d_]{0,7}[%°]?\.?")
_REAL_LEVELS = ("none", "null")  # such as no medication, and a null group
_MOST_LEVELS = 5  # a column of numbers that has more values is a measure; a round choice
_FEW_TRIALS = 2  # a measure's values seldom recur more often; a round choice


def is_missing_level(cell: str) -> bool:
    """Whether a cell in a column of groups or other text stands for no value.

    >>> [is_missing_level(cell) for cell in ("NA", "-9999", "None", "99")]
    [True, True, False, False]
    """
    if is_missing(cell) and cell.lower() not in _REAL_LEVELS:
        return True
    return bool(re.fullmatch(r"-9{2,}(\.0*)?", cell))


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
    is_far_below = values < others.min() - reach
    is_far_above = values > others.max() + reach
    is_code &= is_far_below | is_far_above
    if _RESPONSE_TIME.search(column):
        non_positive = others[others <= 0]
        if np.isin(non_positive, (0, -1)).all():
            is_code |= values <= 0
    codes = [f"{code:.0f}" for code in np.unique(values[is_code])]
    return np.where(is_code, np.nan, values), codes


def code_notes(source: str, column: str, codes: Sequence[str]) -> list[str]:
    """The warning that a column's `codes` are taken as missing values, if it has any."""
    if not codes:
        return []
    return [f"{source}: in {column!r}, {listing(codes)} is taken as a code for a missing value."]


def measured(table: Table, column: str, row_mask: Array, notes: list[str]) -> Array:
    """A column's numbers in the rows of `row_mask`, with NaN where one is missing or coded so."""
    numbers = table.numbers(column, row_mask)
    values, codes = without_codes(numbers, column)
    for note in code_notes(table.path, column, codes):
        if note not in notes:
            notes.append(note)
    return values


def index_columns(table: Table) -> list[str]:
    """The columns in which pandas or R saved the rows' numbers."""
    if not table.has_header:
        return []
    names = []
    for position, name in enumerate(table.names):
        if not _INDEX_HEADING.fullmatch(name):
            continue
        cells = [row[position] for row in table.rows]
        are_distinct = len(set(cells)) == len(cells)
        if are_distinct and all(map(str.isdecimal, cells)):
            names.append(name)
    return names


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
    most_have_units = 2 * len(with_units) > len(levels)
    has_many_levels = len(levels) > _MOST_LEVELS
    if are_most_numbers or (most_have_units and has_many_levels):
        return words[0]
    return None


def level_notes(variable: str, values: Iterable[object]) -> list[str]:
    """Warnings about a variable's text: a measure that is spoilt, or levels that look misspelt.

    `values` has one for each subject or session.
    """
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
    """Warnings about conditions that look like a measure, a missing value or a misspelling.

    `counts` are each condition's events, in all runs.

    >>> len(condition_notes(Counter(go=9, GO=1))), condition_notes(Counter({"1.5": 2, "15": 2}))
    (1, [])
    """
    trial_counts = [count for name, count in counts.items() if is_number(name)]
    n_numbers = len(trial_counts)
    if n_numbers > _MOST_LEVELS and np.median(trial_counts) <= _FEW_TRIALS:
        return [
            f"The conditions are {n_numbers} different numbers, most with a trial or two, so "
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
