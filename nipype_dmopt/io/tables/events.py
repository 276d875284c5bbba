"""Events tables and FSL three-column timing files."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError, counted, listing
from ...limits import check_limit
from ...model.design import unused_name
from ...model.events import Condition, modulate
from ...options.first_level import TimingOptions
from ..files import decode, stem_of
from .slips import measured, without_codes
from .table import Table, parse_table

DEFAULT_CONDITION = "task"
_LONGEST_RESPONSE = 60.0  # seconds
_GUESSED = {"cp1252": "Windows-1252", "cp932": "Shift-JIS", "latin-1": "Latin-1"}


@dataclass
class Timing:
    """A run's experiment as the user gave it. `columns` are ready regressors, not convolved.

    Those named in `of_interest` get a contrast by default; the others count as confounds.
    """

    source: str
    conditions: list[Condition] = field(default_factory=list)
    columns: dict[str, Array] = field(default_factory=dict)
    of_interest: list[str] = field(default_factory=list)
    high_pass: float | None = None
    notes: list[str] = field(default_factory=list)
    has_response_times: bool = False  # whether the column that was asked for could be read


def split_named(entry: str) -> tuple[str | None, str]:
    """The condition and path in `NAME=FILE`; a plain path has no name."""
    name, equals, path = entry.partition("=")
    return (name, path) if equals and not os.path.lexists(entry) else (None, entry)


def condition_of(entry: str) -> str:
    """The name of the one condition in a timing file."""
    name, path = split_named(entry)
    return name or re.sub(r"\.run\d+$", "", stem_of(path))


def read_events(entries: Sequence[str], options: TimingOptions) -> Timing:
    """Read one run's events table, or its three-column files, one a condition."""
    timing = Timing(", ".join(entries))
    for entry in entries:
        text, encoding = decode(path := split_named(entry)[1])
        if guess := _GUESSED.get(encoding):
            timing.notes.append(
                f"{path} was read as {guess}. If names look wrong, save it as UTF-8."
            )
        table = parse_table(text, path, "onset")
        check_limit("events", len(table.rows), path)
        if table.has_header:
            _read_table(table, options, timing)
        else:
            timing.conditions += _three_columns(table, condition_of(entry))
    return timing


def _times(table: Table, onset: str, duration: str, rows: Array) -> tuple[Array, Array]:
    remedy = "Give a time in seconds, or leave the row's condition unmodelled"
    onsets, durations = (table.complete(name, rows, remedy) for name in (onset, duration))
    if (durations < 0).any():
        row = int((durations < 0).argmax())
        raise table.refusal(row, duration, f"{durations[row]:g} is negative. Correct it.")
    return onsets, durations


def _three_columns(table: Table, name: str) -> list[Condition]:
    if len(table.names) != 3:
        raise InputError(
            f"{table.path} has no header and {counted(len(table.names), 'column')}. An "
            "events table needs "
            "'onset' and 'duration' in its header, and an FSL timing file three columns. "
            "AFNI's stim_times need a row a run, and may need --timing-format afni; FreeSurfer's "
            "paradigm files must end in .par."
        )
    onsets, durations = _times(
        table, table.names[0], table.names[1], np.ones(len(table.rows), bool)
    )
    amplitudes = table.complete(table.names[2])
    real = amplitudes != 0  # FEAT users mark an empty condition with "0 0 0"
    return [Condition(name, onsets[real], durations[real], amplitudes[real])]


def _labels(table: Table, options: TimingOptions, notes: list[str]) -> Array:
    column = options.condition_column or table.find("trial_type")
    if column:
        return np.array([unicodedata.normalize("NFC", c) for c in table.text(column)], object)
    if len(table.names) > 2:
        notes.append(
            f"{table.path} has no trial_type, so all events form one condition, "
            f"{DEFAULT_CONDITION!r}. Name another column with --condition-column."
        )
    return np.full(len(table.rows), DEFAULT_CONDITION, object)


def _amplitudes(table: Table, options: TimingOptions, rows: Array, notes: list[str]) -> Array:
    column = options.amplitude_column or table.find("amplitude") or table.find("modulation")
    if not column or column == "none":
        return np.ones(len(rows))
    amplitudes = measured(table, column, rows, notes)
    if rows.any() and np.isnan(amplitudes).all():
        table.complete(column, rows, "Fill it in, or pass --amplitude-column none")
    if missing := int(np.isnan(amplitudes[rows]).sum()):
        notes.append(f"{table.path}: left out {counted(missing, 'event')} whose {column!r} is n/a.")
    amplitudes = np.nan_to_num(amplitudes)
    if not options.amplitude_column and (amplitudes[rows] != 1).any():
        notes.append(f"Events are scaled by their {column!r} column; see --amplitude-column.")
    return amplitudes


def _read_table(table: Table, options: TimingOptions, timing: Timing) -> None:
    table.text("onset")
    labels = _labels(table, options, timing.notes)
    unnamed = np.array([label.lower() in ("", "n/a") for label in labels], bool)
    if unnamed.any():
        timing.notes.append(
            f"{table.path}: ignored {counted(unnamed.sum(), 'row')} whose condition is n/a."
        )
    rows = ~unnamed & np.array([label not in options.ignore_conditions for label in labels], bool)
    onsets, durations = _times(table, "onset", "duration", rows)
    amplitudes = _amplitudes(table, options, rows, timing.notes)
    names = sorted(set(labels[rows]))
    check_limit("conditions", len(names), table.path)
    for name in names:
        own = rows & (labels == name)
        order = np.flatnonzero(own)[np.argsort(onsets[own], kind="stable")]
        parent = Condition(name, onsets[order], durations[order], amplitudes[order], rows=order)
        values = {
            f"{name}_x_{column}": numbers[order]
            for column, numbers in _modulators_of(name, table, options, own, timing.notes).items()
        }
        timing.notes += missed_trials(table.path, values)
        timing.conditions += [
            parent,
            *modulate(parent, values, orthogonalize=options.orthogonalize),
        ]
    if options.response_time:
        timing.conditions.append(_response_times(table, options.response_time, onsets, rows, names))
        timing.has_response_times = True


def _response_times(
    table: Table, column: str, onsets: Array, rows: Array, taken: Sequence[str]
) -> Condition:
    """All modelled trials that have a response time, lasting as long (Mumford et al. 2024).

    A time of 0 or less marks a missed trial. Like a modulator, it has no trials of its own.
    """
    times = without_codes(table.numbers(column, rows), column)[0]
    answered = np.flatnonzero(rows & (times > 0))
    if len(answered) and np.median(times[answered]) > _LONGEST_RESPONSE:
        raise InputError(
            f"{table.path}: {column!r} looks like milliseconds, with a median of "
            f"{np.median(times[answered]):g}. Give response times in seconds."
        )
    order = answered[np.argsort(onsets[answered], kind="stable")]
    name, heights = unused_name(column, taken), np.ones(len(order))
    return Condition(name, onsets[order], times[order], heights, parent=name, rows=order)


def missed_trials(source: str, modulators: Mapping[str, Array]) -> list[str]:
    return [
        f"{source}: {np.isnan(values).sum()} of {len(values)} trials have no value for {name!r}. "
        "It is centred over the others, and these count for the condition alone."
        for name, values in modulators.items()
        if np.isnan(values).any()
    ]


def _modulators_of(
    name: str, table: Table, options: TimingOptions, rows: Array, notes: list[str]
) -> dict[str, Array]:
    """The values of a condition's `rows`. A bare column modulates wherever it has values."""
    columns = {}
    for entry in options.modulators:
        owner, _, column = ("", "", entry) if table.find(entry) else entry.rpartition(":")
        if table.find(column) is None:
            raise InputError(
                f"{table.path} has no column {column!r} for --modulators. "
                f"Its columns are {listing(table.names)}."
            )
        if owner in ("", name):
            values = measured(table, column, rows, notes)
            if owner or not np.isnan(values).all():
                columns[column] = values
    return columns
