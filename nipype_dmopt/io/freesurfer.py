"""FS-FAST's paradigm files: onset, condition number, duration, and perhaps a weight and a name."""

import numpy as np

from ..errors import InputError
from ..limits import check_limit
from ..model.events import Condition

EXTENSIONS = (".par", ".para")


def _parse_row(row: list[str]) -> tuple[int, list[float], str]:
    """A row's condition number; its onset, duration and weight; and its name, which may be empty.

    A bad row raises IndexError or ValueError.
    """
    onset = float(row[0])
    code = int(row[1])
    duration = float(row[2])
    weight = 1.0
    words = row[3:]
    if words and _starts_like_a_number(words[0]):
        weight = float(words.pop(0))
    event = [onset, duration, weight]
    if not np.isfinite(event).all() or duration < 0:
        raise ValueError
    return code, event, " ".join(words)


def _starts_like_a_number(word: str) -> bool:
    return word.lstrip("-.")[:1].isdigit()


def _condition_names(names_by_code: dict[int, set[str]]) -> dict[int, str]:
    """The file's names if each condition has one of its own; else the numbers of all."""
    names = {code: min(row_names) for code, row_names in names_by_code.items()}
    are_consistent = all(len(row_names) == 1 for row_names in names_by_code.values())
    are_distinct = len(set(names.values())) == len(names)
    if are_consistent and are_distinct and all(names.values()):
        return names
    return {code: str(code) for code in names_by_code}


def read_paradigm(rows: list[list[str]], path: str) -> list[Condition]:
    """The conditions of a paradigm file. Condition 0 is the baseline, and is not modelled."""
    check_limit("events", len(rows), path)
    events_by_code: dict[int, list[list[float]]] = {}
    names_by_code: dict[int, set[str]] = {}
    for number, row in enumerate(rows, 1):
        try:
            code, event, name = _parse_row(row)
        except (IndexError, ValueError):
            raise InputError(
                f"{path}, row {number}: a FreeSurfer paradigm file needs an onset, a whole "
                "condition number and a duration. For FSL's columns, pass --timing-format fsl."
            ) from None
        if code != 0:
            events_by_code.setdefault(code, []).append(event)
            names_by_code.setdefault(code, set()).add(name)
    names = _condition_names(names_by_code)
    conditions = []
    for code in sorted(events_by_code):
        onsets, durations, weights = np.transpose(events_by_code[code])
        conditions.append(Condition.of(names[code], onsets, durations, weights))
    return conditions
